"""Choose which filter draws which steps of a fit's histories.

The moment filter is fast, and accurate while many are infected. If few are at the end, particles of
the exact model take over from the last step at which there were many, which is called the handover.
They start from the state that the history has reached, so

    p(history | counts) = p(early part | counts) p(late part | state at the handover, later counts),

where only the first factor is approximate. See docs/paths.md and docs/small-outbreaks.md.
"""

import warnings
from typing import NamedTuple

import jax
import numpy as np

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.errors import InputError, LawpalWarning
from lawpal_jax.fitting.results.result import Result
from lawpal_jax.likelihood import few_infected
from lawpal_jax.likelihood.estimators import Estimator
from lawpal_jax.likelihood.few_infected import FEW_INFECTED, counts_by_step, filtered_infected
from lawpal_jax.likelihood.methods import Method, as_method, bind
from lawpal_jax.numerics.trees import repeat_parameters
from lawpal_jax.shapes import Float

# With this many infected, a count's sd is about a tenth of it, and a normal describes it well.
_MANY_INFECTED = 100
# Few particles are enough after a handover, since each history has a run of its own, whose start
# already suits the counts.
_PARTICLES_AFTER_HANDOVER = 200
# Particles take over unasked only if their steps hold at most this many values of compartments and
# flows. That is about a minute for 1,000 histories.
_MAX_VALUES_BY_PARTICLES = 20_000


class PathSource(NamedTuple):
    """The filters that draw a fit's histories, and the steps that each one draws.

    The moment filter draws the steps before ``handover``, and particles those from there up to
    ``stop``. A filter that has no steps to draw is None.
    """

    moment: Estimator | None
    particles: Estimator | None
    handover: int
    stop: int
    aligned: Aligned
    """The data, with no counts after ``stop`` steps."""
    is_user_chosen: bool = False
    """Whether the user named the particle method, and so fixed the number of particles."""


def _hide_counts_after(aligned: Aligned, stop: int) -> Aligned:
    counts = {name: np.array(values, float) for name, values in aligned.counts.items()}
    for values in counts.values():
        values[stop:] = np.nan
    return aligned._replace(counts=counts)


def _moment_method(fit: Result) -> Method:
    """The moment filter that suits a fit: the fit's method if it is one, or one with its blocks."""
    if fit.method.name == "moment":
        return fit.method
    blocks = dict(fit.method.options).get("blocks")
    return Method("moment") if blocks is None else Method("moment", blocks=blocks)


def _is_exact(method: Method) -> bool:
    """Whether a method is the particle filter on the exact model, without blocks."""
    return method.name == "particle" and dict(method.options).get("blocks") is None


def _infected_if_few(
    fit: Result, aligned: Aligned, stop: int
) -> Float[np.ndarray, " steps"] | None:
    """The filtered mean number infected at each of the first ``stop`` steps, at the estimate.

    It is None unless the model can die out, and fewer than ``FEW_INFECTED`` are infected at the
    last of them.
    """
    method = _moment_method(fit) if fit.method.is_random else fit.method
    estimator = _estimator(fit, method)
    counts = counts_by_step(aligned)
    # A last count that is large spares most fits the filter below.
    if not few_infected.can_die_out(estimator) or np.any(
        counts[~np.isnan(counts)][-1:] >= FEW_INFECTED
    ):
        return None
    one_unit = jax.tree.map(lambda array: array[None], estimator.pad_data(aligned))
    infected = filtered_infected(estimator, repeat_parameters(fit.params, 1), one_unit)[0, :stop]
    return infected if infected[-1] < FEW_INFECTED else None


def are_few_at_end(fit: Result) -> bool:
    """Whether the model can die out, and has fewer than ``FEW_INFECTED`` at the last step."""
    model = fit.require_model()
    if model.is_individual:
        return False
    aligned = bind(model, fit.data, fit.method).aligned
    return _infected_if_few(fit, aligned, len(aligned.timeline.start)) is not None


def _handover_step(fit: Result, aligned: Aligned, stop: int) -> int:
    """How many steps the moment filter draws before particles take over.

    If few are infected after ``stop`` steps, the handover follows the last step with many infected,
    or is 0 if there was none. Otherwise it is ``stop``, and no particles are used. It is also
    ``stop``, with a warning, if particles would be too slow.
    """
    if (infected := _infected_if_few(fit, aligned, stop)) is None:
        return stop
    handover = int(np.flatnonzero(infected >= _MANY_INFECTED).max(initial=-1)) + 1
    if (stop - handover) * fit.require_model()._values_per_step({}) <= _MAX_VALUES_BY_PARTICLES:
        return handover
    warnings.warn(
        f"Fewer than {FEW_INFECTED} people are infected at the end, where this filter understates "
        "the chance that an outbreak dies out. The model is too large for particles to take over "
        "unasked: pass method='particle' if you can wait.",
        LawpalWarning,
        stacklevel=5,
    )
    return stop


def _estimator(fit: Result, method: Method) -> Estimator:
    return bind(fit.require_model(), fit.data, method).estimator


def _source_with_handover(fit: Result, aligned: Aligned, handover: int, stop: int) -> PathSource:
    """A source that uses the moment filter before ``handover``, and particles from there on."""
    exact = Method("particle", **({"particles": _PARTICLES_AFTER_HANDOVER} if handover else {}))
    moment = _estimator(fit, _moment_method(fit)) if handover else None
    return PathSource(
        moment, _estimator(fit, exact) if handover < stop else None, handover, stop, aligned
    )


def choose_path_source(
    fit: Result, method: str | Method | None = None, stop: int | None = None
) -> PathSource:
    """Choose the filters that draw a fit's histories, given the counts of the first ``stop`` steps.

    A ``method`` that is named draws every step, and so does the exact particle filter if the fit
    used it. Otherwise the moment filter does, with a handover to particles if few are infected at
    the end.
    """
    model = fit.require_model()
    model._require_compartments("A fit's paths are", "For individuals, use sample_paths.")
    aligned = bind(model, fit.data, fit.method).aligned
    stop = len(aligned.timeline.start) if stop is None else stop
    aligned = _hide_counts_after(aligned, stop)
    if method is None and not _is_exact(fit.method):
        return _source_with_handover(fit, aligned, _handover_step(fit, aligned, stop), stop)
    chosen = fit.method if method is None else as_method(method)
    if chosen.name == "moment":
        return PathSource(_estimator(fit, chosen), None, stop, stop, aligned)
    if not _is_exact(chosen):
        raise InputError("Paths are drawn by method 'moment', or by 'particle' without blocks.")
    return PathSource(None, _estimator(fit, chosen), 0, stop, aligned, method is not None)


def source_if_near_extinction(fit: Result) -> PathSource | None:
    """The source of paths if particles must replace a compartmental fit's filter at the end.

    It is None if there is no handover, or if the fit is by the particle filter already.
    """
    if fit.method.name == "particle":
        return None
    aligned = bind(fit.require_model(), fit.data, fit.method).aligned
    stop = len(aligned.timeline.start)
    handover = _handover_step(fit, aligned, stop)
    return _source_with_handover(fit, aligned, handover, stop) if handover < stop else None
