"""An interval for any quantity that has a value in each draw."""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np
from numpy.typing import ArrayLike

from lawpal_jax.analysis.labelled import interval_levels
from lawpal_jax.data.calendar import as_dates, as_numbers
from lawpal_jax.errors import InputError, require_count, unknown_name
from lawpal_jax.fitting.results.result import Result
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.parts import Parameters


class Interval(NamedTuple):
    """A summary of a quantity's draws. If that is an array, so is each figure.

    Attributes:
        mean: The draws' mean.
        sd: Their standard deviation. For dates it is in days.
        lower: The central interval's lower end.
        median: The draws' median.
        upper: The central interval's upper end.
        level: The interval's probability.
    """

    mean: Any
    sd: Any
    lower: Any
    median: Any
    upper: Any
    level: float

    def __str__(self) -> str:
        median, lower, upper = map(_format_values, (self.median, self.lower, self.upper))
        return f"{median} ({100 * self.level:g}% interval {lower} to {upper})"


def _format_values(values: ArrayLike) -> str:
    """Dates as they are, and numbers to three figures, or as whole numbers from 100 up."""
    if np.asarray(values).dtype.kind == "M":
        return str(values)

    def format_one(value: Any) -> str:
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    return np.array2string(np.asarray(values, float), formatter={"all": format_one})


def _interval_of_dates(dates: np.ndarray, level: float) -> Interval:
    """Summarise draws of a date to the nearest day, with the sd in days."""
    mean, sd, *quantiles, _ = summarise_draws(as_numbers(dates)[0], level)
    lower, median, upper = (as_dates(quantile)[()] for quantile in quantiles)
    return Interval(as_dates(mean)[()], sd, lower, median, upper, level)


class _Parameters(dict[str, Any]):
    """A dictionary whose unknown keys raise an ``InputError`` that lists the parameters."""

    def __missing__(self, name: str) -> NoReturn:
        raise unknown_name("parameter", name, self)


def summarise_draws(values: ArrayLike, level: float) -> Interval:
    """The mean, sd, median and central interval of numbers or dates, over their first axis."""
    levels = interval_levels(level)
    try:
        if (dates := np.asarray(values)).dtype.kind == "M":
            return _interval_of_dates(dates, level)
        samples = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(
            "An interval needs a number, or an array of one shape, from each draw."
        ) from None
    if bad := int((~np.isfinite(samples)).reshape(len(samples), -1).any(1).sum()):
        raise InputError(f"The quantity is NaN or infinite in {bad:,} of {len(samples):,} draws.")
    lower, median, upper = np.quantile(samples, levels, axis=0)
    return Interval(samples.mean(0), samples.std(0), lower, median, upper, level)


def parameter_interval(
    fit: Result,
    function: Callable[[Parameters], ArrayLike],
    level: float,
    draws: int | None,
    seed: int,
) -> Interval:
    """Summarise a function of the parameters over a fit's draws, by default as many as it has."""
    interval_levels(level)  # Refuses a bad level before any work.
    available = int(np.prod(jax.tree.leaves(fit.draws)[0].shape[:2]))
    require_count("draws", draws := available if draws is None else draws, least=2, most=1_000_000)
    params = fit.sample(draws, seed)
    return summarise_draws([function(_Parameters(nth(params, row))) for row in range(draws)], level)  # type: ignore[arg-type]
