"""The inputs of each step that do not depend on the state: times, covariates and windows.

A ``Timeline`` holds them for all steps. Filters and simulators scan over it, and call one step's
row ``now``.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lawpal_jax.errors import InputError, require_known
from lawpal_jax.model.parts import Covariate, DayOfYear
from lawpal_jax.numerics.concrete import is_concrete, unmasked

MAX_STEPS = 1_000_000
# Times come from decimal text and from sums of steps, so they match only to within this.
TIME_SLACK = 1e-6
DAYS_IN_YEAR = 365.2425
_MIN_ROWS = {"linear": 2, "cubic": 4}


class Timeline(NamedTuple):
    """What each step needs besides the state. Every array's first axis is the step."""

    start: Any
    """The time at which the step begins."""
    drivers: dict[str, Any]
    """Covariates and any given noise, by step and sub-step, which rates read from ``p``."""
    opens: dict[str, Any]
    """Whether a window opens with the step, for streams whose windows span several steps."""
    weekday: Any
    """The day of the week at the step's end, from 0 for Monday."""
    completeness: dict[str, Any]
    """The share of a report that has come in, for streams whose latest ones are incomplete."""
    is_unpadded: Any = None
    """False for steps that only pad the timeline to a common length. None if it has no padding."""


def covariate_times(name: str, covariate: Covariate) -> np.ndarray:
    """Check a covariate, and return the edges of its rows or, if interpolated, their times."""
    try:
        values, interpolation = unmasked(covariate.values), covariate.interpolate
    except (TypeError, ValueError):
        raise InputError(
            f"Covariate {name!r} must be an array of numbers, not {covariate.values!r:.60}."
        ) from None
    if values.ndim == 0 or len(values) == 0:
        raise InputError(f"Covariate {name!r} needs at least one row of values.")
    if not np.all(np.isfinite(values)):
        row = int(np.argwhere(~np.isfinite(values))[0, 0])
        raise InputError(f"Covariate {name!r} is missing or infinite at index {row}.")
    require_known(
        "interpolate", [interpolation] if interpolation else [], _MIN_ROWS, f"Covariate {name!r}"
    )
    if (covariate.edges if interpolation else covariate.times) is not None:
        raise InputError(f"Covariate {name!r} takes times with interpolate, and edges without it.")
    if interpolation and len(values) < _MIN_ROWS[interpolation]:
        raise InputError(
            f"Covariate {name!r} has {len(values)} rows, and {interpolation} interpolation needs "
            f"{_MIN_ROWS[interpolation]}."
        )
    declared = covariate.times if interpolation else covariate.edges
    evenly_spaced = covariate.start + covariate.every * np.arange(len(values) + (not interpolation))
    times = np.asarray(evenly_spaced if declared is None else declared, dtype=float)
    if times.shape != evenly_spaced.shape or not np.all(np.diff(times) > 0):
        wanted = "times, one for each row" if interpolation else "edges, to bound its rows"
        raise InputError(f"Covariate {name!r} needs {len(evenly_spaced)} increasing {wanted}.")
    return times


def covariate_at(
    name: str,
    covariate: Covariate | DayOfYear,
    starts: np.ndarray,
    step: float,
    substeps: int,
    values: Any = None,
) -> Any:
    """A covariate's value at the start of each sub-step, by step and sub-step.

    ``starts`` has the time at which each step begins. If ``values`` are given, they replace the
    covariate's, and may be traced.
    """
    dt = step / substeps
    times = starts[:, None] + dt * np.arange(substeps)
    if isinstance(covariate, DayOfYear):
        if covariate.first is None:
            raise InputError(f"Covariate {name!r} needs data with dates, or DayOfYear(first=...).")
        return (covariate.first + times) % DAYS_IN_YEAR
    knots = covariate_times(name, covariate)
    values = np.asarray(covariate.values, dtype=float) if values is None else values
    # A time on an edge belongs to the row that starts there, but a curve includes its last knot.
    slack = -dt * TIME_SLACK if covariate.interpolate else dt * TIME_SLACK
    if times.min() + dt * TIME_SLACK < knots[0] or times.max() + slack >= knots[-1]:
        raise InputError(
            f"Covariate {name!r} covers times {knots[0]:g} to {knots[-1]:g}, but it is "
            f"needed from {starts[0]:g} to {starts[-1] + step:g}."
        )
    rows = np.clip(np.searchsorted(knots, times + slack, side="right") - 1, 0, None)
    if not covariate.interpolate:
        return values[rows]
    widths = np.diff(knots)[rows].reshape(rows.shape + (1,) * (values.ndim - 1))
    fraction = (times - knots[rows]).reshape(widths.shape) / widths
    linear = values[rows] + fraction * (values[rows + 1] - values[rows])
    if covariate.interpolate == "linear":
        return linear
    from scipy.interpolate import CubicSpline

    if is_concrete(values):
        curvatures = CubicSpline(knots, values)(knots, 2)
    else:
        import jax.numpy as jnp  # Reading a file needs this module, and no JAX.

        # A spline is linear in its values, so SciPy's splines of the unit vectors serve traced
        # ones.
        curvatures = jnp.tensordot(CubicSpline(knots, np.eye(len(knots)))(knots, 2), values, 1)
    # With u the fraction, h the width, and M0 and M1 the second derivatives at the two knots, the
    # spline is linear - u (1 - u) h^2 ((2 - u) M0 + (1 + u) M1) / 6.
    weighted = (2 - fraction) * curvatures[rows] + (1 + fraction) * curvatures[rows + 1]
    return linear - fraction * (1 - fraction) * widths**2 / 6 * weighted


def build_timeline(
    covariates: Mapping[str, Covariate | DayOfYear],
    step: float,
    substeps: int,
    steps: int,
    first: int = 0,
) -> Timeline:
    """Build the timeline of ``steps`` steps, which begin after ``first`` steps have passed.

    It has no windows and no completeness, which depend on the data.
    """
    if first + steps > MAX_STEPS:
        raise InputError(
            f"That takes {first + steps:,} steps of length {step:g}, past the limit of "
            f"{MAX_STEPS:,}. Check the times for a typing error."
        )
    starts = step * np.arange(first, first + steps, dtype=float)
    drivers = {
        name: covariate_at(name, covariate, starts, step, substeps)
        for name, covariate in covariates.items()
    }
    # Without dates, time 1 is a Monday.
    return Timeline(starts, drivers, {}, np.round(starts + step - 1) % 7, {})
