"""``fit_units``, through which every fit by a deterministic likelihood goes.

It finds the starts, hands over to ``estimates`` or ``posteriors``, and fits again if a low-rank
filter proves too coarse. A lone fit is a batch of one.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lawpal_jax.errors import InputError
from lawpal_jax.fitting.algorithms import SAMPLERS
from lawpal_jax.fitting.diagnose.truncation import measure_truncation
from lawpal_jax.fitting.diagnose.widths import prepare_width_check
from lawpal_jax.fitting.pipeline.estimates import add_normal_draws, estimate_for_row, estimate_units
from lawpal_jax.fitting.pipeline.posteriors import sample_units
from lawpal_jax.fitting.pipeline.units import Job, Unit, Units, start_units
from lawpal_jax.fitting.results.estimates import Estimates
from lawpal_jax.fitting.results.result import Estimate, Result
from lawpal_jax.fitting.sample.nuts import prepare_sampler
from lawpal_jax.fitting.target.evaluation import Evaluator
from lawpal_jax.likelihood.methods import Method, bind
from lawpal_jax.likelihood.moment_estimators import LowRankEstimator
from lawpal_jax.numerics.parallel import in_background
from lawpal_jax.storage.checkpoints import path_for_stage

# How often a unit may be fitted again by a richer low-rank filter. Each time costs a whole fit.
_MAX_REFITS = 3


class FitResults(NamedTuple):
    """The results of some units, each of which is known by its row in their ``Units``."""

    results: dict[int, Result | InputError]
    """The results that exist as objects, and the error of each unit that failed."""
    estimates: Estimates | None = None
    """The other units' estimates, as arrays."""
    estimate_rows: np.ndarray = np.zeros(0, int)
    """The unit's row for each row of ``estimates``."""

    def results_by_row(self, units: Units, job: Job) -> dict[int, Result | InputError]:
        """Every unit's result or error as an object, including those that were kept as arrays."""
        results = dict(self.results)
        for index, row in enumerate(self.estimate_rows.tolist()):
            assert self.estimates is not None
            results[row] = estimate_for_row(self.estimates, index, units[row], job)
        return results


def _with_method(units: Units, method: Method) -> Units:
    """The same units, with another method's likelihood."""
    estimator = bind(units.stack.density.estimator.model, units[0].data, method).estimator
    return replace(units, stack=units.stack.replace_fields(estimator=estimator))


def _fit_once(units: Units, job: Job) -> FitResults:
    """Fit the units by the job's method, while later steps compile in the background."""
    stack, algorithm = units.stack, job.settings["algorithm"]
    # The chains have a separate program. The evaluator serves only the search and the checks, which
    # are too brief to repay a full compilation.
    if algorithm in ("nuts", "hmc") and not job.shared and stack.is_small():
        stack = replace(stack, is_brief=True)
    evaluator = Evaluator(stack, job.capacity, job.executor)
    preparations = [] if job.is_surrogate else [partial(prepare_width_check, evaluator)]
    if algorithm in ("nuts", "hmc") and not (job.shared or evaluator.is_accelerated):
        preparations.insert(0, partial(prepare_sampler, evaluator, job.settings, job.keeps_terms))
    with in_background(*preparations):
        started, failures = start_units(units, evaluator, job)
        results = dict[int, Result | InputError](failures)
        rows = np.delete(np.arange(len(units)), [*failures])
        if not rows.size:
            return FitResults(results)
        if algorithm in SAMPLERS:
            return FitResults(
                results | dict(zip(rows.tolist(), sample_units(started, job), strict=True))
            )
        return FitResults(results, estimate_units(started, job), rows)


def fit_units(units: Units, job: Job, refits_left: int | None = None) -> FitResults:
    """Fit each unit, or a panel, by a deterministic likelihood.

    If a low-rank filter drops too much of the covariance, the unit is fitted again in a richer
    form. That happens up to ``refits_left`` times, and by default never if the user gave the rank.
    The units of a panel are all fitted again together.
    """
    fitted = _fit_once(units, job)
    is_truncated = isinstance(units.stack.density.estimator, LowRankEstimator)
    if job.is_surrogate or not (is_truncated or job.shared):
        return fitted
    if refits_left is None:
        refits_left = 0 if "rank" in dict(job.method.options) else _MAX_REFITS
    results, richer = fitted.results_by_row(units, job), dict[int, Method]()
    for row, result in sorted(results.items()):
        if isinstance(result, Result):
            findings, notes, method = measure_truncation(
                units[row].density, job.method, result.params
            )
            result._add_findings(
                findings | {"shared": list(job.shared)} if job.shared else findings, notes
            )
            richer |= {row: method} if method and refits_left else {}
    if richer:
        method = next(iter(richer.values()))
        rows = np.arange(len(units)) if job.shared else np.array([*richer])
        job = job._replace(method=method, checkpoint=path_for_stage(job.checkpoint, "richer"))
        # A unit that the richer form cannot take keeps its result, and the warning with it.
        with suppress(InputError):
            richer_units = _with_method(units.take(rows), method)
            refitted = fit_units(richer_units, job, refits_left - 1).results_by_row(
                richer_units, job
            )
            results |= {
                int(rows[i]): result for i, result in refitted.items() if isinstance(result, Result)
            }
    return FitResults(results)


def fit_alone(unit: Unit, job: Job) -> Result:
    """Fit one unit, and raise its error if it fails. An estimate also gets its draws."""
    units = Units.of(unit)
    result = fit_units(units, job).results_by_row(units, job)[0]
    if isinstance(result, InputError):
        raise result
    if not isinstance(result, Estimate):
        return result
    return add_normal_draws(result, Evaluator(_with_method(units, result.method).stack))
