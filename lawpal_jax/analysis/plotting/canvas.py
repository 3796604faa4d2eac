"""What the plots share: colours, panels and bands."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import product
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from lawpal_jax.errors import InputError
from lawpal_jax.fitting.diagnose.status import status_warning
from lawpal_jax.shapes import Float

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

# From Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, ORANGE, GREEN, VERMILION, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#666666"
MAX_PANELS = 56
# The ends of the central 90% and 50% bands, and the median.
BAND_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
# A y axis reaches at most this many times the highest count, or twice that to show a forecast.
_HEADROOM = 2.5

Panels: TypeAlias = "Axes | Sequence[Axes] | np.ndarray"
_HEADLESS = ContextVar("headless", default=False)
_IS_NARROW = ContextVar("is_narrow", default=False)


@contextmanager
def headless(narrow: bool = False) -> Iterator[None]:
    """Make figures without pyplot, so that saving one opens no window and leaks nothing.

    The lettering of a ``narrow`` figure stays legible on a phone.
    """
    headless_token, narrow_token = _HEADLESS.set(True), _IS_NARROW.set(narrow)
    try:
        yield
    finally:
        _HEADLESS.reset(headless_token)
        _IS_NARROW.reset(narrow_token)


def png_bytes(axes: np.ndarray, dpi: int = 130) -> bytes:
    """The figure that these axes belong to, as the contents of a PNG file."""
    file = io.BytesIO()
    axes[0].figure.savefig(file, format="png", dpi=dpi)
    return file.getvalue()


def escape_dollars(text: object) -> str:
    """Escape the dollar signs in a label, which Matplotlib would read as mathematics."""
    return str(text).replace("$", r"\$")


def panels(
    count: int, axes: Panels | None = None, size: tuple[float, float] | None = None
) -> np.ndarray:
    """An array of ``count`` axes: those that were given, or a new figure's.

    ``size`` is the width and height of each new panel, in inches.
    """
    if axes is not None:
        given = np.ravel(np.asarray(axes, dtype=object))
        if len(given) < count:
            raise InputError(f"This plot needs {count} axes, and was given {len(given)}.")
        return given[:count]
    from matplotlib.figure import Figure

    columns = 1 if count <= 3 else 2 if count <= 8 else 4
    usual = (8.0, 3.8) if count == 1 else (8.0 if columns == 1 else 5.0, 2.6)
    if _IS_NARROW.get() and count <= 8:
        columns, usual = 1, (5.6, 3.0 if count == 1 else 2.0)
    rows, (width, height) = math.ceil(count / columns), size or usual
    make: Any = Figure
    if not _HEADLESS.get():
        import matplotlib.pyplot as plt

        make = plt.figure
    figure = make(figsize=(width * columns, height * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, index + 1) for index in range(count)])


def add_status_warning(axes: np.ndarray, status: str) -> np.ndarray:
    """Write a warning under the figure if its fit's status is not sound, and return the axes."""
    if warning_text := status_warning(status):
        axes[0].figure.supxlabel(
            escape_dollars(warning_text), color=VERMILION, fontsize="small", wrap=True
        )
    return axes


def split_series(array: xr.DataArray, keep: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    """Yield a title and a slice for each combination of labels on the axes not in ``keep``."""
    strata = [axis for axis in array.dims if axis not in keep]
    for labels in product(*(array[axis].values for axis in strata)):
        title = f"{array.name} ({', '.join(map(str, labels))})" if labels else str(array.name)
        yield title, array.sel(dict(zip(strata, labels, strict=True)))


def assign_panels(
    parts: list[Any], axes: Panels | None
) -> tuple[np.ndarray, list[tuple[Any, Any]]]:
    """Give each part a panel, and return the axes and the pairs (axes, part).

    Parts past ``MAX_PANELS`` are left out, and the figure's title says so.
    """
    chosen = panels(min(len(parts), MAX_PANELS), axes)
    if len(parts) > MAX_PANELS:
        chosen[0].figure.suptitle(f"The first {MAX_PANELS} of {len(parts)} series")
    return chosen, list(zip(chosen, parts, strict=False))


def draw_quantiles(
    ax: Axes, times: np.ndarray, quantiles: Float[np.ndarray, "5 times"], colour: str, label: str
) -> None:
    """Draw the 90% and 50% bands and the median, from a row for each of ``BAND_LEVELS``."""
    low, lower, median, upper, high = quantiles
    if len(times) == 1:  # A band needs width.
        ax.vlines([*times, *times], [*low, *lower], [*high, *upper], color=colour, alpha=0.3, lw=8)
    ax.fill_between(times, low, high, color=colour, alpha=0.2, lw=0, label=f"{label}, 90%")
    ax.fill_between(times, lower, upper, color=colour, alpha=0.3, lw=0, label=f"{label}, 50%")
    ax.plot(times, median, color=colour, lw=1.4, label="median")


def draw_bands(
    ax: Axes,
    times: np.ndarray,
    samples: Float[np.ndarray, "samples times"],
    colour: str,
    label: str,
) -> None:
    """Draw the central 90% and 50% of the samples as bands, and their median as a line."""
    draw_quantiles(ax, times, np.nanquantile(samples, BAND_LEVELS, axis=0), colour, label)


def limit_y_axis(ax: Axes, counts: np.ndarray, wanted: np.ndarray | float = 0.0) -> None:
    """Cut off the y axis where a wide band would flatten the counts, and say how far the band goes.

    The axis stretches to show the values in ``wanted``, up to twice the usual headroom. It starts
    at 0 unless a count is negative.
    """
    highest = np.nanmax(counts, initial=0.0)
    top = max(_HEADROOM * highest, min(1.1 * np.max(wanted), 2 * _HEADROOM * highest), 10.0)
    if np.nanmin(counts, initial=0.0) >= 0:
        ax.set_ylim(bottom=0)
    if highest > 0 and (band_top := ax.dataLim.ymax) > top:
        ax.set_ylim(top=top)
        ax.set_title(
            f"The band goes on to {band_top:,.0f}", loc="right", fontsize="small", color=GREY
        )


def style_axes(ax: Axes, times: np.ndarray, ylabel: str, legend: bool) -> None:
    """Label and style a panel whose x axis shows ``times``, which may be dates or numbers."""
    import matplotlib.dates

    ax.set_ylabel(escape_dollars(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_yscale() == "linear" and np.ptp(ax.get_ylim()) >= 1000:
        ax.yaxis.set_major_formatter("{x:,.0f}")
    if np.asarray(times).dtype.kind == "M":
        locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    else:
        ax.set_xlabel("time")
    if legend:
        ax.legend(frameon=False, fontsize="small")


def draw_counts(ax: Axes, counts: xr.DataArray, completed: xr.DataArray | None = None) -> None:
    """Draw the counts as dots, with rings where late reports are expected to add over 3%."""
    size = 3.5 if counts.size < 200 else 2
    ax.plot(counts["time"].values, counts.values, "o", color="black", ms=size, label="data")
    if completed is not None and (is_late := (completed > 1.03 * counts.fillna(0)).values).any():
        late = counts["time"].values[is_late], completed.values[is_late]
        ax.plot(*late, "ko", mfc="none", ms=size + 1, label="with late reports")
