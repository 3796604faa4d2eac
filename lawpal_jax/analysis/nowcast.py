"""Nowcasts: the latest counts as they will stand once their late reports are in.

Each incomplete count is treated by a gamma-Poisson model, whose prior is the filter's one-step
prediction. The symbols, with the variables of ``final_counts`` that hold them, are:

    y    (reports, strata)  ``reported``       the count so far
    s    (reports,)         ``shares``         the probability that a report has arrived
    k    (reports, strata)  ``shape``          the shape of the complete count's gamma rate
    k/m  (reports, strata)  ``inverse_scale``  where m is the mean of the complete count

Given the counts before it, the complete count is Poisson with a rate r ~ Gamma(k, k / m), so

    r | y, s          ~  Gamma(k + y, k / m + s)
    final count | r   =  y + Poisson((1 - s) r)      if s <= 1
                      =  Binomial(y, 1 / s)          if s > 1, where counts are revised down.

log s is uncertain too, and its error has two parts. One is separate for each report, and is drawn
from its posterior given y. The other is common to all the recent counts. That part misleads the
prediction as much as the count, so the count says nothing of it: it is drawn from its prior, and
multiplies s and divides r.

docs/late-reports.md explains how the shares are estimated.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from lawpal_jax.analysis.criticism.residuals import OneStep, predict_one_step
from lawpal_jax.analysis.forecast.result import Forecast
from lawpal_jax.analysis.plotting.canvas import split_series
from lawpal_jax.errors import InputError, require_count
from lawpal_jax.fitting.results.inference_data import stream_array
from lawpal_jax.fitting.results.result import Result
from lawpal_jax.shapes import Float

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# Counts that are within this share of complete are not worth a nowcast.
_NEARLY_COMPLETE = 0.005
# The sd of log s rests on only a few weeks of errors, so the standardised error has Student's t
# distribution, not a normal one. It is drawn from this grid of nodes.
_DEGREES_OF_FREEDOM, _NODES = 4, np.linspace(-8, 8, 321)
# The share of that error's variance that is common to the recent counts. It is about a half in
# German admissions.
_COMMON_SHARE = 0.5
# A gamma distribution of this shape is as good as a known rate.
_MAX_GAMMA_SHAPE = 1e8


class Nowcast(Forecast):
    """A forecast of counts that have been reported in part."""

    _label = "nowcast"

    def summary(self) -> pd.DataFrame:
        """The forecast's table of quantiles, with a column for what has been reported so far."""
        table = super().summary()
        reported = [
            series.values
            for name, samples in self.counts.items()
            for _, series in split_series(self.history[name].sel(time=samples["time"]), ("time",))
        ]
        table.insert(2, "reported", np.concatenate(reported))
        return table.astype({"reported": "Int64"})


def _draw_standardised_errors(
    log_likelihood: Float[np.ndarray, "reports nodes"], draws: int, rng: np.random.Generator
) -> Float[np.ndarray, "draws reports"]:
    """Draw each report's error in log s, in sds, from its posterior on the grid ``_NODES``."""
    log_prior = -(_DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(_NODES**2 / _DEGREES_OF_FREEDOM)
    probabilities = special.softmax(log_likelihood + log_prior, axis=1)
    return np.column_stack([rng.choice(_NODES, draws, p=row) for row in probabilities])


def final_counts(
    counts: Float[np.ndarray, "reports strata"],
    predicted: tuple[np.ndarray, np.ndarray],
    shares: Float[np.ndarray, " reports"],
    log_share_sds: Float[np.ndarray, " reports"],
    draws: int,
    rng: np.random.Generator,
) -> Float[np.ndarray, "draws reports strata"]:
    """Draw what each incomplete count will come to, by the model in this module's docstring.

    ``counts`` is NaN where one is missing. ``predicted`` has the mean and variance of each count as
    it stands, given those before it. ``log_share_sds`` are the sds of log s.
    """
    mean = np.maximum(predicted[0], 1e-12)
    has_count = ~np.isnan(counts)
    reported = np.nan_to_num(counts)
    # The count so far is negative binomial, with mean s m and variance mean + mean^2 / k.
    shape = mean**2 / np.maximum(predicted[1] - mean, mean**2 / _MAX_GAMMA_SHAPE)
    inverse_scale = shape * shares[:, None] / mean
    common_sd, separate_sd = (
        log_share_sds * fraction**0.5 for fraction in (_COMMON_SHARE, 1 - _COMMON_SHARE)
    )
    shares_at_nodes = (shares * np.exp(separate_sd * _NODES[:, None]))[..., None] * has_count
    # log p(y | s) = y log s - (k + y) log(1 + s m / k) + a constant.
    log_likelihood = special.xlogy(reported, shares_at_nodes)
    log_likelihood -= (shape + reported) * np.log1p(shares_at_nodes / inverse_scale)
    errors = separate_sd * _draw_standardised_errors(log_likelihood.sum(2).T, draws, rng)
    drawn_shares = (shares * np.exp(errors))[..., None] * has_count
    rates = rng.gamma(shape + reported, 1 / (inverse_scale + drawn_shares))
    common_factor = np.exp(common_sd * _draw_standardised_errors(0 * _NODES[None], draws, rng))[
        ..., None
    ]
    drawn_shares, rates = drawn_shares * common_factor, rates / common_factor
    retained = rng.binomial(reported.astype(int), 1 / np.maximum(drawn_shares, 1))
    return (retained + rng.poisson(rates * np.maximum(1 - drawn_shares, 0))).astype(float)


def late_streams(fit: Result) -> dict[str, int]:
    """The row of the first incomplete report, for each stream of counts that has one."""
    streams, data = fit.require_model().streams, fit.data
    is_late = {
        name: np.abs(np.asarray(shares) - 1) > _NEARLY_COMPLETE
        for name, shares in data.completeness.items()
        if name in streams and name not in data.real
    }
    return {name: int(rows.argmax()) for name, rows in is_late.items() if rows.any()}


def nowcast(
    fit: Result, draws: int, seed: int, predictions: dict[str, OneStep] | None = None
) -> Forecast:
    """Draw the final values of the incomplete counts, at the estimate of the parameters.

    A caller that already has the fit's one-step ``predictions`` can pass them, to save a run of the
    filter.
    """
    require_count("draws", draws, least=2, most=100_000)
    model, data, rng = fit.require_model(), fit.data, np.random.default_rng(seed)
    if not (streams := late_streams(fit)):
        raise InputError(
            "The counts are complete, so there is nothing to nowcast. Read them with their "
            "versions or their dates of report, or give their completeness."
        )
    predictions = predictions or predict_one_step(fit, seed)
    history = {name: stream_array(model, data, name) for name in streams}
    samples: dict[str, xr.DataArray] = {}
    for name, first in streams.items():
        counts = history[name][first:]
        mean, variance = (moment.values[first:] for moment in predictions[name][1:])
        flat_shape, shares = (len(counts), -1), np.asarray(data.completeness[name])[first:]
        log_share_sds = np.asarray(data.completeness_sd.get(name, 0 * data.completeness[name]))[
            first:
        ]
        predicted = mean.reshape(flat_shape), variance.reshape(flat_shape)
        finals = final_counts(
            counts.values.reshape(flat_shape), predicted, shares, log_share_sds, draws, rng
        )
        samples[name] = counts.expand_dims(sample=draws).copy(
            data=finals.reshape(-1, *counts.shape)
        )
    return Nowcast(samples, {}, history, data.index[-1], status=fit.status)
