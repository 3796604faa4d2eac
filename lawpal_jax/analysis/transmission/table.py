"""The table of R_t, the growth rate, the doubling time and infections, by the date of infection.

``reproduction.py`` gives the draws of R_t and growth, and ``reported_share.py`` how far each date
rests on the counts. docs/rt.md describes the columns.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lawpal_jax.analysis.labelled import usable_draws
from lawpal_jax.analysis.paths.result import fit_paths
from lawpal_jax.analysis.reproduction import Transmission, estimate_transmission, spread_over_stages
from lawpal_jax.analysis.transmission.reported_share import (
    ReportedSoFar,
    impulse_responses,
    reported_so_far,
)
from lawpal_jax.data.calendar import days_in
from lawpal_jax.fitting.results.result import Result
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.parts import Names
from lawpal_jax.numerics.trees import repeat_parameters
from lawpal_jax.shapes import Float

if TYPE_CHECKING:
    import pandas as pd

_LEVELS = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
# The labels of the column ``rests_on``, each with the least share of a date's infections that must
# have shown in the counts.
_MIN_SHARE_BY_LABEL = {"counts": 0.8, "partly counts": 0.5}
MOSTLY_THE_MODEL = "mostly the model"
# R_t is the model's guess unless the infections around a date led to this many reports. With fewer,
# Poisson variation alone leaves a coefficient of variation above 0.3 (Cori et al. 2013,
# https://doi.org/10.1093/aje/kwt133). "Around" is this many days either side, or steps if the data
# have no dates.
_MIN_REPORTS, _DAYS_AROUND, _STEPS_AROUND = 11, 7, 3


def _infection_quantiles(
    fit: Result, transmission: Transmission, draws: int, seed: int
) -> Float[np.ndarray, "3 steps"]:
    """The 5%, 50% and 95% quantiles of each step's new infections."""
    model, levels = fit.require_model(), np.array([0.05, 0.5, 0.95])
    names = list(
        dict.fromkeys(model.structure.transfers[n].declared for n in transmission.roles.infections)
    )
    belief, (first, *others) = transmission.belief, names
    # With one flow of infections and no strata, its smoothed moments are enough.
    if not others and belief.flows[first].ndim == 2:
        moments = np.array([belief.flows[first], belief.flow_variances[first]])
        means, variances = moments[:, ~np.isnan(moments).any((0, 2))]
        # The draws differ by factors, with the share reported, so no one distribution fits them
        # all. They are taken as a mixture of log-normals, which is sampled about 4,000 times.
        normals = np.random.default_rng(seed).normal(
            size=(math.ceil(4000 / len(means)), *means.shape)
        )
        log_variance = np.log1p(variances / np.maximum(means, 1e-12) ** 2)
        drawn = means * np.exp(np.sqrt(log_variance) * normals - log_variance / 2)
        return np.quantile(drawn, levels, axis=(0, 1)).round()
    # The variance of a sum needs its parts' covariances, which only joint paths have.
    flows = fit_paths(fit, draws, seed, None).flows
    totals = sum(flows[name].reshape(*flows[name].shape[:2], -1).sum(2) for name in names)
    return np.quantile(totals, levels, axis=0)


def _infections_reported(fit: Result, transmission: Transmission) -> ReportedSoFar:
    """How much the counts show of each step's infections.

    The delays from infection to report are those of the last step, at its mean state and noise.
    """
    model, steps = fit.require_model(), len(transmission.timeline.start)
    states, noise = jax.tree.map(
        lambda rows: np.nanmean(rows[:, -1], 0),
        (transmission.belief.states, transmission.belief.noise),
    )
    now, params = nth(transmission.timeline, steps - 1), repeat_parameters(fit.params, 1)
    responses = impulse_responses(
        model, params, spread_over_stages(model, states), noise, now, transmission.roles
    )
    return reported_so_far(model, fit.data, responses, steps)


def transmission_table(
    fit: Result, draws: int, infections: Names | None, seed: int
) -> pd.DataFrame:
    """Build the table of ``fit.transmission``, with a row for each day, or else for each step."""
    import pandas as pd

    model, calendar = fit.require_model(), fit.data.calendar
    transmission = estimate_transmission(fit, draws, False, infections, seed)
    usable, is_dated = usable_draws(transmission.r_t), calendar.unit is not None
    days_in_unit = days_in(calendar.unit or "day")
    # A step of several days gives a row for each, so that no value is dated late.
    days_in_step = model.step * days_in_unit
    rows_per_step = (
        round(days_in_step) if is_dated and math.isclose(days_in_step, round(days_in_step)) else 1
    )
    ends = np.ravel(
        transmission.timeline.start[:, None]
        + model.step * np.arange(1, rows_per_step + 1) / rows_per_step
    )

    r_t = transmission.r_t[usable]
    share_reported, reports = _infections_reported(fit, transmission)
    half_window = round(_DAYS_AROUND / days_in_step) if is_dated else _STEPS_AROUND
    is_informed = (
        sliding_window_view(np.pad(reports, half_window), 2 * half_window + 1).sum(1)
        >= _MIN_REPORTS
    )
    earns_label = [
        is_informed & (share_reported >= least) for least in _MIN_SHARE_BY_LABEL.values()
    ]
    by_step = dict(zip(_LEVELS, np.quantile(r_t, list(_LEVELS.values()), axis=0), strict=True))
    by_step["chance_growing"] = np.mean(r_t > 1, 0)
    growth = np.quantile(transmission.growth[usable], [0.05, 0.5, 0.95], axis=0) / days_in_unit
    with np.errstate(divide="ignore"):
        doubling = math.log(2) / growth
    new_infections = _infection_quantiles(fit, transmission, draws, seed) / rows_per_step
    for name, (low, middle, high) in {"growth_rate": growth, "infections": new_infections}.items():
        by_step |= {name: middle, f"{name}_q05": low, f"{name}_q95": high}
    by_step |= {
        "doubling_time": doubling[1],
        "doubling_time_at_q05": doubling[0],
        "doubling_time_at_q95": doubling[2],
        "share_reported": share_reported,
        "rests_on": np.select(earns_label, list(_MIN_SHARE_BY_LABEL), MOSTLY_THE_MODEL),
    }
    columns = {name: np.repeat(values, rows_per_step) for name, values in by_step.items()}
    return pd.DataFrame({"date" if is_dated else "time": calendar.labels(ends)} | columns)
