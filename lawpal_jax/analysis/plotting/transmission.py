"""R_t, the growth rate and infections, on one axis of dates."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lawpal_jax.analysis.plotting.canvas import (
    BLUE,
    GREY,
    ORANGE,
    Panels,
    add_status_warning,
    panels,
    style_axes,
)
from lawpal_jax.analysis.transmission.table import MOSTLY_THE_MODEL
from lawpal_jax.errors import InputError
from lawpal_jax.fitting.diagnose.status import OK

if TYPE_CHECKING:
    import pandas as pd


def transmission(table: pd.DataFrame, *, axes: Panels | None = None) -> np.ndarray:
    """Plot R_t, growth and infections, in another colour where they rest mostly on the model.

    Args:
        table: From ``fit.transmission()``.
        axes: Matplotlib axes to draw on. By default, a new figure's.

    Returns:
        The three axes.
    """
    if "rests_on" not in getattr(table, "columns", ()):
        raise InputError("plots.transmission takes the table that fit.transmission() gives.")
    axes, times, is_dated = panels(3, axes), table.iloc[:, 0].to_numpy(), "date" in table
    is_mostly_model = (table["rests_on"] == MOSTLY_THE_MODEL).to_numpy()
    # The part that rests on the model reaches one row into the other, so that the bands meet.
    joined = np.convolve(is_mostly_model, np.ones(3))[1:-1] > 0
    parts = (~is_mostly_model, BLUE, "median and 90%"), (joined, ORANGE, "mostly the model")
    # Each panel's three columns, and the level of its dashed line for no growth.
    quantities = {
        "R_t": ("q05", "median", "q95", 1),
        "growth" + " a day" * is_dated: ("growth_rate_q05", "growth_rate", "growth_rate_q95", 0),
        "infections": ("infections_q05", "infections", "infections_q95", None),
    }
    for ax, (name, (*columns, level)) in zip(axes, quantities.items(), strict=True):
        for rows, colour, label in [part for part in parts if part[0].any()]:
            low, median, high = np.where(rows, table[columns].to_numpy().T, np.nan)
            ax.fill_between(times, low, high, color=colour, alpha=0.25, lw=0)
            ax.plot(times, median, color=colour, lw=1.4, label=label)
        if level is None:
            ax.set_ylim(bottom=0)
        else:
            ax.axhline(level, color=GREY, ls="--", lw=1)
        style_axes(ax, times, name, legend=ax is axes[0])
    return add_status_warning(axes, table.attrs.get("status", OK))
