"""Compare fits of the same data, by AIC, WAIC and leave-future-out cross-validation.

With l_jt the log-likelihood of the reports at time t given the earlier ones, under draw j of the
parameters (``terms``, of shape (draws, times)),

    waic = -2 sum over t of [log mean_j exp(l_jt) - var_j(l_jt)]        (Watanabe 2010)
    lfo  = sum over the last third of the t of log mean_j exp(l_jt).

For ``waic`` the draws are the posterior's. For ``lfo`` they come from a normal (Laplace)
approximation that was fitted to earlier reports only. docs/checking.md says how to read them.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lawpal_jax.analysis.criticism.autoregression import PARAMETERS_PER_SERIES, fit_autoregression
from lawpal_jax.analysis.forecast.backtesting import hide_counts_after
from lawpal_jax.data.alignment import stream_counts
from lawpal_jax.errors import InputError
from lawpal_jax.fitting.diagnose.status import OK, warn_if_unsound
from lawpal_jax.fitting.optimise.curvature import curvature, laplace
from lawpal_jax.fitting.optimise.search import search
from lawpal_jax.fitting.optimise.starts import no_valid_start_error, valid_starts
from lawpal_jax.fitting.results.pointwise import has_data, terms_at_report_times
from lawpal_jax.fitting.results.result import Estimate, Posterior, Result, density_of
from lawpal_jax.fitting.target.evaluation import Evaluator
from lawpal_jax.likelihood.methods import Likelihood, bind
from lawpal_jax.likelihood.replicates import log_mean_exp
from lawpal_jax.shapes import Float
from lawpal_jax.storage.fingerprints import fingerprint

if TYPE_CHECKING:
    import pandas as pd

BENCHMARK = "autoregression"
# Leave-future-out trades accuracy against time by its refits, and by its draws from each.
_MAX_REFITS, _LAPLACE_DRAWS = 10, 250


def _count_series(fit: Result) -> list[tuple[np.ndarray, np.ndarray]]:
    """The report times and the counts of each stratum of each stream.

    The times are the data's dates or numbers, and not the model's time.
    """
    model, series = fit.require_model(), []
    for name in sorted(model.streams):
        counts = np.asarray(stream_counts(model, fit.data, name))
        times = fit.data.calendar.labels(fit.data.schedules[name].times)
        series += [(times, column) for column in counts.reshape(len(counts), -1).T]
    return series


def waic(pointwise: Float[np.ndarray, "... times"]) -> tuple[float, float]:
    """WAIC on the deviance scale, and its standard error. Each report time is one point."""
    terms = pointwise.reshape(-1, pointwise.shape[-1])
    by_point = -2 * (log_mean_exp(terms) - terms.var(0, ddof=1))
    return float(by_point.sum()), float(np.sqrt(len(by_point) * by_point.var()))


def _held_out_blocks(times: np.ndarray) -> list[np.ndarray]:
    """The rows of the last third of the reports, in consecutive blocks that each share a refit."""
    rows = np.arange(len(times) - len(times) // 3, len(times))
    return np.array_split(rows, min(_MAX_REFITS, len(rows))) if rows.size else []


def _likelihood_until(fit: Result, time: float) -> Likelihood:
    """The likelihood of the reports up to a time.

    Its arrays keep the shapes that they have for the whole data.
    """
    model = fit.require_model()
    if not model.is_individual:
        return bind(model, hide_counts_after(fit.data, time), fit.method)
    # That an individual was not reported is data too, so the later steps must count for nothing.
    estimator, data, aligned = bind(model, fit.data, fit.method)
    is_past = aligned.timeline.start + model.step / 2 < time
    timeline = aligned.timeline._replace(is_unpadded=is_past)
    return Likelihood(estimator, data, aligned._replace(timeline=timeline))


def _leave_future_out(fit: Result, times: np.ndarray, seed: int) -> np.ndarray:
    """The one-step log score of each held-out report time, under a refit to earlier reports.

    Each block's refit is a search for the optimum, and a normal approximation around it.
    """
    model, rng, scores = fit.require_model(), np.random.default_rng(seed), [np.zeros(0)]
    on_all_data = Evaluator([density_of(fit, bind(model, fit.data, fit.method))])
    for rows in _held_out_blocks(times):
        likelihood = _likelihood_until(
            fit, float(fit.data.calendar.model_times(times[rows[0] - 1]))
        )
        on_earlier_data = Evaluator([density := density_of(fit, likelihood)])
        starts = valid_starts(on_earlier_data, density.start[None, None], 1)
        if starts.value[0, 0] == -np.inf:
            raise no_valid_start_error(density, likelihood.data, starts.position[0, 0], 1)
        best = search(on_earlier_data, starts).best
        (factor,) = laplace(
            best, curvature(on_earlier_data, best.position), density.space.is_bounded
        ).factor
        positions = best.position + rng.standard_normal((_LAPLACE_DRAWS, len(factor))) @ factor.T
        terms = terms_at_report_times(
            model, fit.data, on_all_data.evaluate_with_terms(positions)[1].terms
        )
        scores.append(log_mean_exp(terms[:, rows]))
    return np.concatenate(scores)


def _are_counts(series: list[tuple[np.ndarray, np.ndarray]]) -> bool:
    """Whether every value is missing or a non-negative whole number, as the benchmark needs."""
    return not any(np.any((counts < 0) | (np.floor(counts) < counts)) for _, counts in series)


def _benchmark_row(series: list[tuple[np.ndarray, np.ndarray]]) -> dict[str, Any]:
    """The table's row for an autoregression fitted to each series."""
    log_likelihood = sum(fit_autoregression(counts).terms(counts).sum() for _, counts in series)
    size = PARAMETERS_PER_SERIES * len(series)
    return {
        "method": "-",
        "parameters": size,
        "log_likelihood": log_likelihood,
        "aic": 2 * size - 2 * log_likelihood,
    }


def _benchmark_scores(series: list[tuple[np.ndarray, np.ndarray]], times: np.ndarray) -> np.ndarray:
    """The autoregression's one-step log scores, with the refits of ``_leave_future_out``."""
    scores, blocks = np.zeros(len(times)), _held_out_blocks(times)
    for rows in blocks:
        for series_times, counts in series:
            terms = fit_autoregression(counts[series_times < times[rows[0]]]).terms(counts)
            is_scored = np.isin(series_times, times[rows])
            scores[np.searchsorted(times, series_times[is_scored])] += terms[is_scored]
    return scores[len(times) - sum(map(len, blocks)) :]


def compare(
    fits: Mapping[str, Result], *, leave_future_out: bool = True, seed: int = 0
) -> "pd.DataFrame":
    """Compare fits in a table. For counts, it adds a negative binomial autoregression's row.

    ``aic`` is given for maximum likelihood and ``waic`` for NUTS; lower is better. ``lfo`` is the
    summed one-step log score of the last third of the reports, each predicted by a refit to
    earlier ones; higher is better. ``lfo_se`` is the standard error of its difference from the
    best. Fits of different data are refused.

    Args:
        fits: Fits of the same data, by name.
        leave_future_out: Whether to compute ``lfo``, which takes up to ten refits of each.
        seed: The same seed gives the same result.

    Returns:
        A table with a row for each model.
    """
    import pandas as pd

    if not isinstance(fits, Mapping) or not fits or BENCHMARK in fits:
        raise InputError(f"compare takes a mapping from names, other than {BENCHMARK!r}, to fits.")
    series = {name: _count_series(fit) for name, fit in fits.items()}
    digests = {
        n: fingerprint(jax.tree.map(lambda a: a.astype(float), fit_series))
        for n, fit_series in series.items()
    }
    first = next(iter(fits))
    for name in fits:
        if digests[name] != digests[first]:
            raise InputError(
                f"{first!r} and {name!r} were fitted to different data, and cannot be compared."
            )
    times = np.unique(np.concatenate([series_times for series_times, _ in series[first]]))
    rows, scores = {}, {}
    for name, fit in fits.items():
        warn_if_unsound(fit.status)
        rows[name] = {"method": fit.method.name, "parameters": len(fit.summary())}
        if isinstance(fit, Estimate):
            rows[name] |= {
                # AIC = 2 k - 2 log-likelihood, solved for the number of parameters k.
                "parameters": round(fit.aic / 2 + fit.log_likelihood),
                "log_likelihood": fit.log_likelihood,
                "aic": fit.aic,
            }
        elif isinstance(fit, Posterior) and fit.pointwise is not None:
            terms = fit.pointwise[..., has_data(fit.require_model(), fit.data)]
            rows[name] |= dict(zip(("waic", "waic_se"), waic(terms), strict=True))
        if leave_future_out and not fit.method.is_random:
            scores[name] = _leave_future_out(fit, times, seed)
    if not fits[first].require_model().is_individual and _are_counts(series[first]):
        rows[BENCHMARK] = _benchmark_row(series[first])
        if leave_future_out:
            scores[BENCHMARK] = _benchmark_scores(series[first], times)
    if scores and len(times) >= 3:
        best = max(scores.values(), key=np.sum)
        for name, by_report_time in scores.items():
            rows[name] |= {
                "lfo": by_report_time.sum(),
                "lfo_se": np.sqrt(len(by_report_time) * np.var(by_report_time - best)),
            }
    rows = {n: row | {"status": fits[n].status if n in fits else OK} for n, row in rows.items()}
    columns = ["method", "parameters", "log_likelihood", "aic", "waic", "waic_se", "lfo", "lfo_se"]
    return (
        pd.DataFrame.from_dict(rows, "index")
        .reindex(list(rows), columns=[*columns, "status"])
        .rename_axis("model")
    )
