"""The table of R_t, the growth rate, the doubling time and infections, by the date of infection."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lawpal_jax.analysis.labelled import usable_draws
from lawpal_jax.analysis.paths.result import fit_paths
from lawpal_jax.analysis.reproduction import Transmission, in_stages, transmission_of
from lawpal_jax.analysis.transmission.evidence import Shown, responses, shown_by_counts
from lawpal_jax.data.calendar import days_in
from lawpal_jax.fitting.results.result import Result
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.parts import Names
from lawpal_jax.numerics.trees import repeated
from lawpal_jax.shapes import Float

if TYPE_CHECKING:
    import pandas as pd

_LEVELS = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
# The least share of a date's infections that must have shown in the counts, for each word.
_BASES = {"counts": 0.8, "partly counts": 0.5}
LITTLE = "mostly the model"
# R_t is the model's own guess unless the infections around a date led to this many reports. With
# fewer, chance alone leaves a coefficient of variation above 0.3 (Cori et al. 2013).
_LEAST_REPORTS, _DAYS_AROUND, _STEPS_AROUND = 11, 7, 3


def _infections(
    fit: Result, found: Transmission, draws: int, seed: int
) -> Float[np.ndarray, "3 steps"]:
    """The 5%, 50% and 95% quantiles of each step's new infections."""
    model, levels = fit.require_model(), np.array([0.05, 0.5, 0.95])
    names = list(
        dict.fromkeys(model.structure.transfers[n].declared for n in found.roles.infections)
    )
    belief, (first, *others) = found.belief, names
    if not others and belief.flows[first].ndim == 2:
        moments = np.array([belief.flows[first], belief.flow_variances[first]])
        means, variances = moments[:, ~np.isnan(moments).any((0, 2))]
        # The draws differ by factors, with the share reported, so no one law fits them all.
        normals = np.random.default_rng(seed).normal(
            size=(math.ceil(4000 / len(means)), *means.shape)
        )
        spread = np.log1p(variances / np.maximum(means, 1e-12) ** 2)
        drawn = means * np.exp(np.sqrt(spread) * normals - spread / 2)
        return np.quantile(drawn, levels, axis=(0, 1)).round()
    # The variance of a sum needs its parts' covariances, which only joint paths have.
    flows = fit_paths(fit, draws, seed, None).flows
    totals = sum(flows[name].reshape(*flows[name].shape[:2], -1).sum(2) for name in names)
    return np.quantile(totals, levels, axis=0)


def _shown(fit: Result, found: Transmission) -> Shown:
    model, steps = fit.require_model(), len(found.timeline.start)
    states, noise = jax.tree.map(
        lambda rows: np.nanmean(rows[:, -1], 0), (found.belief.states, found.belief.noise)
    )
    now, params = nth(found.timeline, steps - 1), repeated(fit.params, 1)
    by_stream = responses(model, params, in_stages(model, states), noise, now, found.roles)
    return shown_by_counts(model, fit.data, by_stream, steps)


def transmission_table(
    fit: Result, draws: int, infections: Names | None, seed: int
) -> pd.DataFrame:
    import pandas as pd

    model, calendar = fit.require_model(), fit.data.calendar
    found = transmission_of(fit, draws, False, infections, seed)
    usable, is_dated = usable_draws(found.r_t), calendar.unit is not None
    days_in_unit = days_in(calendar.unit or "day")
    # A step of several days gives a row for each, so that no value is dated late.
    days = model.step * days_in_unit
    rows = round(days) if is_dated and math.isclose(days, round(days)) else 1
    ends = np.ravel(found.timeline.start[:, None] + model.step * np.arange(1, rows + 1) / rows)

    r_t, (shown, reports) = found.r_t[usable], _shown(fit, found)
    reach = round(_DAYS_AROUND / days) if is_dated else _STEPS_AROUND
    is_informed = (
        sliding_window_view(np.pad(reports, reach), 2 * reach + 1).sum(1) >= _LEAST_REPORTS
    )
    bases = [is_informed & (shown >= least) for least in _BASES.values()]
    by_step = dict(zip(_LEVELS, np.quantile(r_t, list(_LEVELS.values()), axis=0), strict=True))
    by_step["chance_growing"] = np.mean(r_t > 1, 0)
    growth = np.quantile(found.growth[usable], [0.05, 0.5, 0.95], axis=0) / days_in_unit
    with np.errstate(divide="ignore"):
        doubling = math.log(2) / growth
    counts = _infections(fit, found, draws, seed) / rows
    for name, (low, middle, high) in {"growth_rate": growth, "infections": counts}.items():
        by_step |= {name: middle, f"{name}_q05": low, f"{name}_q95": high}
    by_step |= {
        "doubling_time": doubling[1],
        "doubling_time_at_q05": doubling[0],
        "doubling_time_at_q95": doubling[2],
        "share_reported": shown,
        "rests_on": np.select(bases, list(_BASES), LITTLE),
    }
    columns = {name: np.repeat(values, rows) for name, values in by_step.items()}
    return pd.DataFrame({"date" if is_dated else "time": calendar.labels(ends)} | columns)
