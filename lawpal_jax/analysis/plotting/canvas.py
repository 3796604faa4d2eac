"""What the plots share: colours, panels and bands."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import product
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from lawpal_jax.errors import InputError
from lawpal_jax.fitting.results.status import caution

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

# From Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, ORANGE, GREEN, VERMILION, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#666666"
MOST_PANELS = 48

Panels: TypeAlias = "Axes | Sequence[Axes] | np.ndarray"
_HEADLESS = ContextVar("headless", default=False)


@contextmanager
def headless() -> Iterator[None]:
    """Make figures without pyplot, so that saving one opens no window and leaks nothing."""
    token = _HEADLESS.set(True)
    try:
        yield
    finally:
        _HEADLESS.reset(token)


def literal(text: object) -> str:
    """Matplotlib would read dollar signs in a label as mathematics."""
    return str(text).replace("$", r"\$")


def panels(
    count: int, axes: Panels | None = None, size: tuple[float, float] | None = None
) -> np.ndarray:
    """The axes that were given, or a new figure's."""
    if axes is not None:
        given = np.ravel(np.asarray(axes, dtype=object))
        if len(given) < count:
            raise InputError(f"This plot needs {count} axes, and was given {len(given)}.")
        return given[:count]
    from matplotlib.figure import Figure

    columns = 1 if count <= 3 else 2 if count <= 8 else 4
    rows = math.ceil(count / columns)
    width, height = size or ((8, 3.8) if count == 1 else (8 if columns == 1 else 5, 2.6))
    make: Any = Figure
    if not _HEADLESS.get():
        import matplotlib.pyplot as plt

        make = plt.figure
    figure = make(figsize=(width * columns, height * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, index + 1) for index in range(count)])


def flagged(axes: np.ndarray, status: str) -> np.ndarray:
    """Write under the figure that its fit is not sound, if so."""
    if words := caution(status):
        axes[0].figure.supxlabel(literal(words), color=VERMILION, fontsize="small", wrap=True)
    return axes


def cells(array: xr.DataArray, keep: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    """Split a labelled array by every axis but those to keep. Yields titles and parts."""
    strata = [axis for axis in array.dims if axis not in keep]
    for labels in product(*(array[axis].values for axis in strata)):
        title = f"{array.name} ({', '.join(map(str, labels))})" if labels else str(array.name)
        yield title, array.sel(dict(zip(strata, labels, strict=True)))


def with_panels(parts: list[Any], axes: Panels | None) -> tuple[np.ndarray, list[tuple[Any, Any]]]:
    """Pair each part with its axes. Past the limit, the figure says what it leaves out."""
    chosen = panels(min(len(parts), MOST_PANELS), axes)
    if len(parts) > MOST_PANELS:
        chosen[0].figure.suptitle(f"The first {MOST_PANELS} of {len(parts)} series")
    return chosen, list(zip(chosen, parts, strict=False))


def draw_bands(ax: Axes, times: np.ndarray, samples: np.ndarray, colour: str, label: str) -> None:
    """The central 90% and 50% of samples along the first axis, and their median."""
    low, lower, median, upper, high = np.nanquantile(samples, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    if len(times) == 1:  # A band needs width.
        ax.vlines([*times, *times], [*low, *lower], [*high, *upper], color=colour, alpha=0.3, lw=8)
    ax.fill_between(times, low, high, color=colour, alpha=0.2, lw=0, label=f"{label}, 90%")
    ax.fill_between(times, lower, upper, color=colour, alpha=0.3, lw=0, label=f"{label}, 50%")
    ax.plot(times, median, color=colour, lw=1.4, label="median")


def finish(ax: Axes, times: np.ndarray, ylabel: str, legend: bool) -> None:
    import matplotlib.dates

    ax.set_ylabel(literal(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    if np.asarray(times).dtype.kind == "M":
        locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    else:
        ax.set_xlabel("time")
    if legend:
        ax.legend(frameon=False, fontsize="small")


def draw_counts(ax: Axes, counts: xr.DataArray) -> None:
    size = 3.5 if counts.size < 200 else 2
    ax.plot(counts["time"].values, counts.values, "o", color="black", ms=size, label="data")
