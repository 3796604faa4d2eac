"""The features of a model that some methods cannot handle.

The table in ``methods.py`` lists the features that each method refuses.
"""

from collections import Counter
from collections.abc import Iterator
from enum import Enum

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.reporting.thinning import RandomThinning, Thinning
from lawpal_jax.model.scope import reads_state
from lawpal_jax.model.timeline import Timeline


class Feature(Enum):
    """A feature that some method cannot handle. Its value is its name in an error message."""

    RANDOM_REPORTING = "random reporting"
    BETA_REPORTING = "Beta reporting"
    SPURIOUS = "spurious reports"
    RANDOM_SPURIOUS = "spurious reports with random reporting"
    MISREPORTING = "misreporting"
    RANDOM_MISREPORTING = "misreporting with random reporting"
    OTHER_LAW = "a law other than thinning"
    OUTLIERS = "outliers"
    MISREPORTED_OUTLIERS = "outliers with misreporting"
    NOISE = "process noise"
    STATE_NOISE = "noise that depends on the state"
    REAL = "real-valued compartments"
    DELAY = "a reporting delay"
    NUMBER = "a flow of a given number"
    OPEN = "an open population"
    POISSON_START = "a Poisson initial state"
    WINDOWS = "incidence summed over several sub-steps"
    SEEN_TWICE = "two streams on one flow or compartment"


def features(model: Model, timeline: Timeline) -> Iterator[tuple[Feature, str]]:
    """Yield each such feature that the model has, with the name of the part that has it."""
    for name in model.structure.real:
        yield Feature.REAL, f"compartment {name!r}"
    for name, noise in model.noise.items():
        yield Feature.NOISE, f"noise {name!r}"
        if any(reads_state(getattr(noise, key)) for key in (*noise.supports, "shared")):
            yield Feature.STATE_NOISE, f"noise {name!r}"
    for transfer in model.structure.transfers.values():
        if transfer.phase == "number":
            yield Feature.NUMBER, f"flow {transfer.declared!r}"
        is_inside = {transfer.source, transfer.target} <= set(model.structure.people)
        if transfer.phase != "report" and not is_inside:
            yield Feature.OPEN, f"flow {transfer.declared!r}"
    if model.initial_distribution == "poisson":
        yield Feature.POISSON_START, "initial_distribution"
    channels = model.structure.channels
    times_observed = Counter(
        (other.is_incidence, member) for other in channels.values() for member in other.members
    )
    for name, channel in channels.items():
        stream, law = channel.stream, channel.law
        is_random, has_outliers = isinstance(law, RandomThinning), stream.outliers is not None
        if not isinstance(law, Thinning):
            yield Feature.OTHER_LAW, f"{type(law).__name__} in stream {name!r}"
        present = {
            Feature.RANDOM_REPORTING: is_random,
            Feature.BETA_REPORTING: isinstance(law, RandomThinning) and not law._has_normal_prior,
            Feature.OUTLIERS: has_outliers,
            Feature.MISREPORTED_OUTLIERS: has_outliers and stream.misreporting is not None,
            Feature.DELAY: stream.delay is not None,
            Feature.SPURIOUS: stream.spurious is not None,
            Feature.RANDOM_SPURIOUS: is_random and stream.spurious is not None,
            Feature.MISREPORTING: stream.misreporting is not None,
            Feature.RANDOM_MISREPORTING: is_random and stream.misreporting is not None,
            Feature.WINDOWS: channel.is_incidence
            and (model.substeps > 1 or name in timeline.opens),
            Feature.SEEN_TWICE: any(
                times_observed[channel.is_incidence, member] > 1 for member in channel.members
            ),
        }
        yield from (
            (feature, f"stream {name!r}") for feature, is_present in present.items() if is_present
        )
