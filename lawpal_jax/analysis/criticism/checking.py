"""Check an approximate fit against the particle filter on the exact model.

The check measures two things, each with its Monte Carlo standard error (se).

- The gap: the approximate log-likelihood less the particle filter's, at the estimate.
- The importance correction. Draws of the parameters get weights proportional to the exact
  likelihood over the approximate one. The ``shift`` is how far that moves a parameter's mean, in
  the fit's sds, and the ``sd_ratio`` is the factor by which it changes the sd. The draws come from
  the fit of ``reference.py``, and the weights are Pareto smoothed (Vehtari et al. 2024,
  https://arxiv.org/abs/1507.02646).

The verdict is "distrust" if a figure is past its limit by two se, "trust" if all are within their
limits by one se, and otherwise "unclear". docs/checking.md has the full rules.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from lawpal_jax.analysis.criticism.by_block import describe_largest_gaps, draw_gaps, gaps_by_block
from lawpal_jax.analysis.criticism.reference import reference_fit
from lawpal_jax.analysis.plotting.canvas import (
    BLUE,
    GREY,
    Panels,
    add_status_warning,
    panels,
    style_axes,
)
from lawpal_jax.errors import InputError, require_count
from lawpal_jax.filters.low_rank.form import count_variables
from lawpal_jax.fitting.diagnose.status import OK, status_warning
from lawpal_jax.fitting.results.result import Result
from lawpal_jax.fitting.sample.reweighting import log_ratios, smooth_log_ratios, weighted_statistics
from lawpal_jax.fitting.thresholds import MAX_PARTICLE_SD
from lawpal_jax.likelihood.methods import Likelihood, Method, bind, exact_method
from lawpal_jax.likelihood.replicates import combine_runs, log_mean_exp, replicate_terms
from lawpal_jax.numerics.pareto import MAX_K_HAT
from lawpal_jax.numerics.trees import by_path
from lawpal_jax.particles.twisted import can_steer
from lawpal_jax.progress import showing_progress, waiting
from lawpal_jax.shapes import Float
from lawpal_jax.storage.json_values import to_json_values

if TYPE_CHECKING:
    import pandas as pd

# How far the correction may move a mean, in sds, and by what factor it may change an sd. Both are
# judgements: tighter limits would need more draws to reach a verdict.
MAX_MEAN_SHIFT = 0.3
MAX_SD_CHANGE = 1.25
# The numbers of particles that are tried in turn, until the filter's runs agree.
_PARTICLE_COUNTS: tuple[int, ...] = (2000, 10_000, 50_000)
# Particles are costly in a model with more variables than this, so fewer are tried first.
_MANY_VARIABLES, _FEW_PARTICLES = 200, 200
_PARTICLES_IN_BLOCKS = 1000
# The runs agree once their log-likelihoods have an sd below this. It trades time against precision.
_WANTED_RUN_SD = 0.7
# An effective sample size below this is taken to mean that the draws miss the exact posterior.
_MIN_ESS = 20


@dataclass(repr=False, eq=False, kw_only=True)
class Check:
    """How far an approximation lies from the exact model, at one fit."""

    verdict: str
    """``"trust"``, ``"distrust"``, or ``"unclear"`` when neither was shown."""
    message: str
    """The verdict's reasons, and what to do."""
    approximate: float
    """The fit's own log-likelihood, at the estimate."""
    exact: float
    """The particle filter's log-likelihood, at the estimate."""
    gap: float
    """The approximate log-likelihood less the exact one, at the estimate."""
    gap_se: float
    """The gap's Monte Carlo standard error."""
    times: np.ndarray
    """The time at the end of each step."""
    gap_by_step: np.ndarray
    """Each step's part of the gap."""
    cumulative_se: np.ndarray
    """The standard error of the gap up to each step."""
    parameters: pd.DataFrame | None
    """Under importance correction: each mean's ``shift`` in sds and each ``sd_ratio``."""
    k_hat: float
    """Pareto k of the correction's weights. Above 0.7 they are unreliable."""
    ess: float
    """The effective sample size of those weights."""
    reporting_above_one: float
    """The share of draws with an impossible reporting probability."""
    particles: int
    """How many particles each run of the particle filter had."""
    draws: int = 0
    """How many draws of the parameters were weighed."""
    status: str = OK
    """The fit's status."""
    by_block: pd.DataFrame | None = None
    """For a method with blocks: each block's number of ``counts``, and its part of the figures."""

    def __repr__(self) -> str:
        table = [] if self.parameters is None else [(self.parameters.round(2) + 0.0).to_string()]
        return "\n".join([self.message, *table])

    def to_dict(self) -> dict[str, Any]:
        """The check as the dictionary that ``check.json`` holds.

        Returns:
            The verdict and its figures, as JSON values.
        """
        table = None if self.parameters is None else self.parameters.to_dict("index")
        times = self.times.astype(str) if self.times.dtype.kind == "M" else self.times
        blocks = None if self.by_block is None else self.by_block.to_dict("index")
        return dict(
            to_json_values(vars(self) | {"parameters": table, "times": times, "by_block": blocks})
        )

    def plot(self, axes: Panels | None = None) -> np.ndarray:
        """Plot the gap at each step, and its running total with two standard errors.

        With blocks, a third panel has each block's gap against its log-likelihood.

        Args:
            axes: Matplotlib axes to draw on. By default, a new figure's.

        Returns:
            The axes.
        """
        per_step, cumulative, *_ = axes = panels(2 + (self.by_block is not None), axes)
        gaps = np.where(np.isfinite(self.gap_by_step), self.gap_by_step, np.nan)
        total, margin = np.cumsum(gaps), 2 * self.cumulative_se
        per_step.vlines(self.times, 0, gaps, color=BLUE)
        cumulative.fill_between(
            self.times, total - margin, total + margin, color=BLUE, alpha=0.25, lw=0
        )
        cumulative.plot(self.times, total, color=BLUE)
        per_step.set_title(f"Approximate less exact log-likelihood. Verdict: {self.verdict}")
        for ax, label in ((per_step, "gap in the step"), (cumulative, "gap so far")):
            ax.axhline(0, color=GREY, lw=0.8)
            style_axes(ax, self.times, label, legend=False)
        if self.by_block is not None:
            draw_gaps(axes[2], self.by_block)
        return add_status_warning(axes, self.status)


def _run_exact_filter(
    fit: Result, blocks: str | None, particles: int | None, replicates: int, key: Array
) -> tuple[Likelihood, np.ndarray]:
    """Run the particle filter ``replicates`` times at the estimate, with enough particles.

    It takes more particles until the runs agree, unless the user chose their number. A particle of
    a large model is costly, so there it starts with a few, which the moment filter steers. With
    blocks, no number would make the total steady, so only one is tried.

    Returns the likelihood that was used, and its log-likelihood terms by run and step. With blocks,
    the terms have a third axis for the block.
    """
    model, particle_counts, options = fit.require_model(), _PARTICLE_COUNTS, dict[str, str]()
    if blocks is not None:
        particle_counts, options = (_PARTICLES_IN_BLOCKS,), {"blocks": blocks}
    elif not model.is_individual and count_variables(model) > _MANY_VARIABLES:
        particle_counts = (_FEW_PARTICLES, 5 * _FEW_PARTICLES, *particle_counts)
        options = {"proposal": "moment"} if can_steer(model) else {}
    for count in particle_counts if particles is None else (particles,):
        exact = bind(model, fit.data, Method(exact_method(model), particles=count, **options))
        terms = replicate_terms(exact, fit.params, key, replicates, blocks is not None)
        if np.all(np.isfinite(terms)) and terms.sum(1).std(ddof=1) < _WANTED_RUN_SD:
            break
    return exact, terms


def _importance_corrections(
    fit: Result,
    reference: Result,
    draws: dict[str, np.ndarray],
    weights: Float[np.ndarray, " draws"],
    seed: int,
) -> pd.DataFrame:
    """A table of each parameter's ``shift`` and ``sd_ratio`` under the exact model, with their se.

    ``draws`` are a sample from the ``reference`` fit, and ``weights`` are their importance weights.
    The change has two stages. That from the fit to the reference uses all the draws of both, and
    that from the reference to the exact model uses the weights:

        shift    = (reference mean - fit mean + weighted mean - unweighted mean) / fit sd
        sd_ratio = (reference sd / fit sd) (weighted sd / unweighted sd)
    """
    import pandas as pd

    def as_matrix(arrays: Mapping[str, np.ndarray], leading: int) -> np.ndarray:
        """Draws as rows, and parameters' entries as columns. ``leading`` axes index the draws."""
        arrays = by_path(arrays)
        rows = np.prod(next(iter(arrays.values())).shape[:leading])
        return np.column_stack([arrays[name].reshape(rows, -1) for name in fit.statistics])

    weighed_draws = as_matrix(draws, 1)
    fit_draws = as_matrix(fit.draws, 2)
    reference_draws = as_matrix(reference.draws, 2)
    fit_sd = np.where(fit_draws.std(0) > 0, fit_draws.std(0), np.nan)

    def shift_and_ratio(rows: np.ndarray) -> np.ndarray:
        unweighted, weighted = (
            weighted_statistics(weighed_draws[rows], w)
            for w in (np.ones(len(rows)), weights[rows] + 1e-300)
        )
        mean_change = (
            reference_draws.mean(0) - fit_draws.mean(0) + weighted["mean"] - unweighted["mean"]
        )
        sd_factor = weighted["sd"] / np.where(unweighted["sd"] > 0, unweighted["sd"], np.nan)
        return np.stack([mean_change, sd_factor * reference_draws.std(0)]) / fit_sd

    # The second stage's se comes from a bootstrap of the weighted draws.
    resamples = np.random.default_rng(seed).integers(len(weights), size=(200, len(weights)))
    shift, ratio = shift_and_ratio(np.arange(len(weights)))
    errors = np.std([shift_and_ratio(rows) for rows in resamples], axis=0)
    if reference is not fit:
        # Add the first stage's. From n effective draws, a mean's se is sd / sqrt(n), and an sd's is
        # sd / sqrt(2 n).
        effective_sizes = [
            np.array(f.summary().get("ess", len(as_matrix(f.draws, 2)))) for f in (fit, reference)
        ]
        relative_se = np.sqrt(1 / effective_sizes[0] + 1 / effective_sizes[1])
        errors = np.hypot(
            errors, [relative_se * np.maximum(ratio, 1), relative_se * ratio / np.sqrt(2)]
        )
    columns = {"shift": shift, "shift_se": errors[0], "sd_ratio": ratio, "sd_ratio_se": errors[1]}
    return pd.DataFrame(columns, fit.summary().index)


def _inconclusive_items(check: Check, tolerance: float) -> list[str]:
    """The names of whatever is not within its limit by at least one Monte Carlo standard error."""
    items = [] if abs(check.gap) + check.gap_se < tolerance else ["the log-likelihood"]
    has_unreliable_weights = check.k_hat > MAX_K_HAT and check.ess < 0.5 * check.draws
    if check.parameters is None or has_unreliable_weights:
        return [*items, "the posterior's tails"]
    for name, shift, shift_se, ratio, ratio_se in check.parameters.dropna().itertuples():
        low, high = ratio - ratio_se, ratio + ratio_se
        if abs(shift) + shift_se > MAX_MEAN_SHIFT or max(high, 1 / max(low, 1e-9)) > MAX_SD_CHANGE:
            items.append(str(name))
    return items


def _clear_failures(check: Check, tolerance: float) -> list[str]:
    """A sentence for each figure that is past its limit by over two Monte Carlo standard errors.

    An impossible reporting probability, which comes first, and too low an effective sample size are
    failures too.
    """
    failures = []
    if check.reporting_above_one:
        failures.append(
            f"In {check.reporting_above_one:.0%} of the draws a reporting probability exceeds 1, "
            "which is impossible: use 'lawpal'."
        )
    if abs(check.gap) - 2 * check.gap_se > tolerance:
        failures.append(f"The log-likelihood is off by more than {tolerance:.1f}.")
    if check.parameters is not None and check.ess < _MIN_ESS:
        failures.append(
            f"The exact posterior lies elsewhere: its weights leave an ESS of {check.ess:.0f}."
        )
    elif check.parameters is not None:
        for name, shift, shift_se, ratio, ratio_se in check.parameters.itertuples():
            if abs(shift) - 2 * shift_se > MAX_MEAN_SHIFT:
                failures.append(f"The exact model moves {name} by {shift:+.1f} sd.")
            if ratio - 2 * ratio_se > MAX_SD_CHANGE or ratio + 2 * ratio_se < 1 / MAX_SD_CHANGE:
                failures.append(f"The exact model multiplies the sd of {name} by {ratio:.2f}.")
    return failures


def _judge(check: Check, fit: Result, run_sd: float) -> tuple[str, str]:
    """The verdict, and the message that explains it.

    ``run_sd`` is the sd of the gap between single runs of the two filters.
    """
    counts = sum(np.sum(~np.isnan(fit.data[name])) for name in fit.require_model().streams)
    # The gap may be 1, or 0.5 for each 100 counts if that is more, taking at most 20 counts a step.
    tolerance = max(1.0, min(counts, 20 * len(check.times)) / 200)
    failures = _clear_failures(check, tolerance)
    figures = f"The gap to the exact log-likelihood is {check.gap:+.2f} (se {check.gap_se:.2f})."
    if not run_sd <= MAX_PARTICLE_SD:
        problem = (
            f"its runs have an sd of {run_sd:.1f}"
            if np.isfinite(run_sd)
            else "all particles died in some runs"
        )
        figures = (
            f"The filter with {check.particles:,} particles is too noisy to judge fully: {problem}."
        )
        # A noisy particle filter underestimates the log-likelihood, which inflates the gap. So only
        # a negative gap is evidence against the approximation.
        if not check.reporting_above_one and not (failures and check.gap < 0):
            return "unclear", f"Cannot tell. {figures} Use more particles."
        failures = failures if check.gap < 0 else failures[:1]
    if failures:
        remedy = f"The method {exact_method(fit.require_model())!r} fits the exact model."
        return "distrust", " ".join(
            [f"Do not rely on {fit.method.name!r} here.", *failures, figures, remedy]
        )
    if inconclusive := _inconclusive_items(check, tolerance):
        advice = f"Monte Carlo error leaves {', '.join(inconclusive)} in doubt. Use more draws."
        return "unclear", f"Cannot tell. {figures} {advice}"
    if warning_text := status_warning(fit.status):
        return "unclear", f"Cannot tell. {warning_text} {figures}"
    return "trust", f"{fit.method.name!r} can be trusted here. {figures} No parameter moves much."


def check_fit(
    fit: Result,
    particles: int | None = None,
    replicates: int = 10,
    draws: int = 200,
    seed: int = 0,
    progress: bool = True,
) -> Check:
    """Compare a fit with the exact model, and give a verdict. ``fit.check`` has the arguments."""
    require_count("draws", draws, least=50, most=100_000)
    model, key = fit.require_model(), jax.random.key(seed)
    if fit.method.name == exact_method(model):
        raise InputError(
            f"This fit used {fit.method.name!r}, the exact model: there is nothing to check."
        )
    approximate = bind(model, fit.data, fit.method)
    blocks = approximate.estimator.blocks
    by_block = None
    approximate_replicates = replicates if fit.method.is_random else 2
    approximate_runs = replicate_terms(
        approximate, fit.params, key, approximate_replicates, blocks is not None
    )
    with showing_progress(progress), waiting("Running the particle filter"):
        exact, exact_runs = _run_exact_filter(
            fit, blocks, particles, replicates, jax.random.fold_in(key, 2**31)
        )
    if blocks is not None:
        by_block = gaps_by_block(exact, approximate_runs.sum(1), exact_runs.sum(1))
        approximate_runs, exact_runs = approximate_runs.sum(2), exact_runs.sum(2)
    by_approximation, by_particles = (
        combine_runs(approximate_runs.sum(1)),
        combine_runs(exact_runs.sum(1)),
    )
    with np.errstate(invalid="ignore"):
        run_sd = np.hypot(by_particles.values.std(ddof=1), by_approximation.values.std(ddof=1))
        exact_so_far = exact_runs.cumsum(1)
        gap_by_step = np.diff(
            log_mean_exp(approximate_runs.cumsum(1)) - log_mean_exp(exact_so_far), prepend=0
        )
        cumulative_se = exact_so_far.std(0, ddof=1) / np.sqrt(replicates)
    table, k_hat, ess = None, np.nan, np.nan
    if run_sd <= MAX_PARTICLE_SD:
        with showing_progress(progress):
            reference = reference_fit(fit, seed)
        sample = reference.sample(draws, seed)
        reference_likelihood = bind(model, fit.data, reference.method)
        weights, k_hat, ess = smooth_log_ratios(
            log_ratios(exact, reference_likelihood, sample, seed, None, progress)
        )
        table = _importance_corrections(fit, reference, sample, weights, seed)
    check = Check(
        verdict="",
        message="",
        approximate=by_approximation.log_likelihood,
        exact=by_particles.log_likelihood,
        gap=by_approximation.log_likelihood - by_particles.log_likelihood,
        gap_se=float(np.hypot(by_approximation.se, by_particles.se)),
        times=fit.data.calendar.labels(exact.aligned.timeline.start + model.step),
        gap_by_step=gap_by_step,
        cumulative_se=cumulative_se,
        parameters=table,
        k_hat=k_hat,
        ess=ess,
        reporting_above_one=fit.info.get("reporting_above_one", {}).get("share_of_draws", 0.0),
        particles=exact.estimator.kernel.particles,
        draws=draws,
        status=fit.status,
        by_block=by_block,
    )
    check.verdict, check.message = _judge(check, fit, run_sd)
    if by_block is not None:
        check.message += f" {describe_largest_gaps(by_block)}"
    return check
