"""The latest counts as they will stand once their late reports are in.

Given the counts before it, a complete count is Poisson with a rate that has a gamma distribution,
whose mean m and shape k come from the filter's prediction. Each report has arrived with the chance
s, whose logarithm is uncertain. Given the y reports so far, the rate has the shape k + y and the
inverse scale k / m + s, and the reports to come are Poisson with 1 - s times that rate. If s is
above 1, each of the y stays with the chance 1 / s.

Part of the error in s is common to all the recent counts. It misleads the prediction as much as the
count, so the count says nothing of it, and it scales the rate one way and s the other.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from lawpal_jax.analysis.criticism.residuals import OneStep, one_step
from lawpal_jax.analysis.forecast.result import Forecast
from lawpal_jax.analysis.plotting.canvas import cells
from lawpal_jax.errors import InputError, require_count
from lawpal_jax.fitting.results.inference_data import stream_array
from lawpal_jax.fitting.results.result import Result
from lawpal_jax.shapes import Float

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# Counts that are within this share of complete are not worth a nowcast.
_NEARLY_COMPLETE = 0.005
# A share's sd rests on only a few weeks of errors, so its error has Student's t distribution with
# so many degrees of freedom. It is drawn from these nodes.
_FREEDOM, _NODES = 4, np.linspace(-8, 8, 321)
# The share of that error's variance that is common. It is about a half in German admissions.
_COMMON = 0.5
# A gamma distribution of this shape is as good as a known rate.
_LARGEST_SHAPE = 1e8


class Nowcast(Forecast):
    """A forecast of counts that have been reported in part."""

    _label = "nowcast"

    def summary(self) -> pd.DataFrame:
        """As for a forecast, with what has been reported so far."""
        table = super().summary()
        so_far = [
            part.values
            for name, samples in self.counts.items()
            for _, part in cells(self.history[name].sel(time=samples["time"]), ("time",))
        ]
        table.insert(2, "reported", np.concatenate(so_far))
        return table.astype({"reported": "Int64"})


def _drawn_nodes(
    log_likelihood: Float[np.ndarray, "reports nodes"], draws: int, rng: np.random.Generator
) -> Float[np.ndarray, "draws reports"]:
    log_prior = -(_FREEDOM + 1) / 2 * np.log1p(_NODES**2 / _FREEDOM)
    chances = special.softmax(log_likelihood + log_prior, axis=1)
    return np.column_stack([rng.choice(_NODES, draws, p=row) for row in chances])


def final_counts(
    counts: Float[np.ndarray, "reports strata"],
    predicted: tuple[np.ndarray, np.ndarray],
    shares: Float[np.ndarray, " reports"],
    sds: Float[np.ndarray, " reports"],
    draws: int,
    rng: np.random.Generator,
) -> Float[np.ndarray, "draws reports strata"]:
    """``predicted`` has the mean and variance of each count as it stands, given those before it."""
    mean, is_seen, seen = np.maximum(predicted[0], 1e-12), ~np.isnan(counts), np.nan_to_num(counts)
    shape = mean**2 / np.maximum(predicted[1] - mean, mean**2 / _LARGEST_SHAPE)
    inverse_scale = shape * shares[:, None] / mean
    common_sd, separate_sd = (sds * part**0.5 for part in (_COMMON, 1 - _COMMON))
    at_nodes = (shares * np.exp(separate_sd * _NODES[:, None]))[..., None] * is_seen
    log_likelihood = special.xlogy(seen, at_nodes)
    log_likelihood -= (shape + seen) * np.log1p(at_nodes / inverse_scale)
    errors = separate_sd * _drawn_nodes(log_likelihood.sum(2).T, draws, rng)
    arrived = (shares * np.exp(errors))[..., None] * is_seen
    rates = rng.gamma(shape + seen, 1 / (inverse_scale + arrived))
    common = np.exp(common_sd * _drawn_nodes(0 * _NODES[None], draws, rng))[..., None]
    arrived, rates = arrived * common, rates / common
    kept = rng.binomial(seen.astype(int), 1 / np.maximum(arrived, 1))
    return (kept + rng.poisson(rates * np.maximum(1 - arrived, 0))).astype(float)


def late_streams(fit: Result) -> dict[str, int]:
    """Each stream of counts that is still coming in, with the first of its incomplete reports."""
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
    require_count("draws", draws, least=2, most=100_000)
    model, data, rng = fit.require_model(), fit.data, np.random.default_rng(seed)
    if not (streams := late_streams(fit)):
        raise InputError(
            "The counts are complete, so there is nothing to nowcast. Read them with their "
            "versions or their dates of report, or give their completeness."
        )
    predictions = predictions or one_step(fit, seed)
    history = {name: stream_array(model, data, name) for name in streams}
    samples: dict[str, xr.DataArray] = {}
    for name, first in streams.items():
        counts = history[name][first:]
        mean, variance = (part.values[first:] for part in predictions[name][1:])
        rows, shares = (len(counts), -1), np.asarray(data.completeness[name])[first:]
        sds = np.asarray(data.completeness_sd.get(name, 0 * data.completeness[name]))[first:]
        predicted = mean.reshape(rows), variance.reshape(rows)
        found = final_counts(counts.values.reshape(rows), predicted, shares, sds, draws, rng)
        samples[name] = counts.expand_dims(sample=draws).copy(data=found.reshape(-1, *counts.shape))
    return Nowcast(samples, {}, history, data.index[-1], status=fit.status)
