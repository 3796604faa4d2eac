"""A stream's whole reporting at one time: its law, misreporting, spurious reports and outliers.

They apply in that order. The law turns the true counts into reported ones. Misreporting records
some of those under another kind, spurious reports are added, and outliers replace a share of the
results.
"""

from collections.abc import Mapping
from functools import partial
from itertools import groupby
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lawpal_jax.errors import InputError
from lawpal_jax.model.parts import Stream
from lawpal_jax.model.reporting.law import DeclaredLaw, ObservationLaw
from lawpal_jax.model.reporting.outliers import Contamination, Outliers
from lawpal_jax.model.reporting.thinning import Thinning
from lawpal_jax.model.scope import Arrays, Scope, check_value
from lawpal_jax.numerics.random.samplers import Sampler, in_one_call

FIXED = Thinning("mean")
"""The law to use once a reporting probability is known."""


def law_of(name: str, stream: Stream) -> DeclaredLaw:
    """A stream's law, checked against the rest of its declaration. A bare value is a thinning."""
    declared, where = stream.reporting, f"Stream {name!r}"
    if isinstance(declared, type):
        raise InputError(
            f"{where} has the class {declared.__name__} as its law. Write, for example, "
            "lp.NegativeBinomialReporting(mean=0.5, size=10)."
        )
    law = declared if isinstance(declared, DeclaredLaw) else Thinning(declared)
    law._check(name)
    kind = type(law).__name__
    if stream.misreporting is not None and not isinstance(law, Thinning):
        raise InputError(
            f"{where} has misreporting, which needs a reporting probability, not {kind}."
        )
    if stream.spurious is not None and not law._takes_spurious:
        raise InputError(
            f"{where} has spurious reports, which {kind} does not take. Put them in the law."
        )
    outliers = outliers_of(stream)
    extras = stream.misreporting, stream.spurious, stream.weekday
    for value in (*extras, *(() if outliers is None else (outliers.share, outliers.scale))):
        check_value(value, "p, t", f"Reporting in stream {name!r}")
    return law


def outliers_of(stream: Stream) -> Outliers | None:
    """A stream's ``Outliers``, if it has any. A bare value is their share."""
    declared = stream.outliers
    return declared if declared is None or isinstance(declared, Outliers) else Outliers(declared)


class Reporting(NamedTuple):
    """A stream's law and its arguments at one report. Parts that it does not declare are None."""

    law: ObservationLaw
    values: Arrays
    misreporting: Array | None = None
    """Entry (i, j) is the probability that a report of kind i is recorded as kind j."""
    spurious: Array | None = None
    """The Poisson mean of false reports that are added to a thinned count."""
    outliers: Contamination | None = None
    undefined: Arrays | None = None
    """For each argument of the law, by its description: where a held 0 leaves it undefined."""

    @property
    def thinning(self) -> Thinning:
        assert isinstance(self.law, Thinning)
        return self.law

    @property
    def has_false_records(self) -> bool:
        """Whether the stream has misreporting, or spurious reports that add to a thinned count."""
        return self.misreporting is not None or self.spurious is not None

    def require_defined(self, true: Array, scope: Scope, seen: ArrayLike = True) -> None:
        """Record a fault where an argument is undefined, and there is something to report."""
        for what, is_undefined in (self.undefined or {}).items():
            scope.require(
                ~(is_undefined & seen & (true + self.values.get("spurious", 0.0) > 0)),
                f"{what} is undefined where a held value is 0, and there is something to report. "
                "Keep it valid, for example by adding 1 to the held value",
            )

    def given_probability(self, q: Array) -> "Reporting":
        """The same reporting, with its probability fixed at ``q``."""
        return self._replace(law=FIXED, values={"mean": q})

    def recorded(self, reported: Array) -> Array:
        """The mean counts after misreporting and spurious reports, given the means before them."""
        if self.misreporting is not None:
            reported = jnp.tensordot(self.misreporting.T, reported, 1)
        return reported if self.spurious is None else reported + self.spurious

    def moments(self, true: Array) -> tuple[Array, Array]:
        """Each report's mean and variance, outliers aside.

        Misreporting and spurious reports change the variance by as much as the mean, as they would
        for a Poisson count.
        """
        mean, variance = self.law.moments(true, self.values)
        recorded = self.recorded(mean)
        return recorded, jnp.maximum(variance + recorded - mean, 0.0)

    def sample(self, true: Array, sampler: Sampler) -> tuple[Array, Array | None]:
        """Draw the reports. For a thinning, also return the probability behind them."""
        counts, probability = _sample_law(self.law, sampler, true, self.values)
        if self.misreporting is not None:
            counts = draw_records(counts, self.misreporting, sampler).sum(1)
        if self.spurious is not None:
            counts = counts + sampler.poisson(jnp.broadcast_to(self.spurious, true.shape))
        if self.outliers is not None:
            counts = self.outliers.contaminate(counts, self.law.is_discrete, sampler)
        return counts, probability


def _sample_law(
    law: ObservationLaw, sampler: Sampler, true: Array, values: Arrays
) -> tuple[Array, Array | None]:
    """Draw from the law alone, and return the counts with the probability if it is a thinning."""
    if not isinstance(law, Thinning):
        return law.sample(true, values, sampler), None
    probability = law._draw_probability(values, true.shape, sampler)
    return sampler.binomial(true, probability), probability


def draw_reports(
    reporting: Mapping[str, Reporting], truth: Arrays, sampler: Sampler
) -> dict[str, tuple[Array, Array | None]]:
    """Draw every stream's reports, just as ``Reporting.sample`` would for each in turn.

    Neighbouring streams with the same kind of law are drawn in one call, which is compiled once.
    """

    def group_key(name: str) -> object:
        """A key that is equal for streams which can be drawn in one call."""
        stream = reporting[name]
        is_plain = (
            stream.law._has_only_values and not stream.has_false_records and stream.outliers is None
        )
        return (type(stream.law), set(stream.values)) if is_plain else name

    reports = {}
    for _, run in groupby(reporting, group_key):
        first, *others = names = list(run)
        if not others:
            reports[first] = reporting[first].sample(truth[first], sampler)
            continue
        calls = sampler.calls_of(partial(reporting[first].sample, truth[first]))
        arguments = {n: (sampler.reserve(calls), truth[n], reporting[n].values) for n in names}
        reports |= in_one_call(partial(_sample_law, reporting[first].law), arguments)
    return reports


def draw_records(reported: Array, misreporting: Array, sampler: Sampler) -> Array:
    """Draw the misreporting. Entry (j, i, ...) is the reports of kind i that are recorded as j."""
    weights = misreporting.T.reshape(misreporting.shape + (1,) * (reported.ndim - 1))
    return sampler.multinomial(reported, jnp.broadcast_to(weights, (len(weights), *reported.shape)))
