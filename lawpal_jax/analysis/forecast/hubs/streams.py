"""Choose the stream that answers a hub's target, and convert it to that target's unit."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lawpal_jax.analysis.forecast.hubs.sizes import Sizes, sizes_for
from lawpal_jax.analysis.forecast.hubs.targets import Target
from lawpal_jax.errors import InputError, LawpalWarning

if TYPE_CHECKING:
    import xarray as xr

# The starter's names for streams of counts, and the words by which a target asks for each.
_EVENT_PATTERNS = {"admissions": r"hosp|admission", "deaths": r"death", "cases": r"\bcases?\b"}


class Stream(NamedTuple):
    """One stream of a forecast, with its entries from the fields of ``Forecast``."""

    name: str
    kind: str
    future: xr.DataArray
    """The forecast's samples, by sample, time and stratum."""
    past: xr.DataArray | None
    """The data, scaled up for late reports."""
    unreported: xr.DataArray | None
    denominators: xr.DataArray | None

    def rescale(self, factor: float, divisor: xr.DataArray | float = 1.0) -> Stream:
        """A copy whose samples and data are multiplied by ``factor`` and divided by ``divisor``."""
        future, past, unreported = (
            None if array is None else array * factor / divisor
            for array in (self.future, self.past, self.unreported)
        )
        assert future is not None
        return self._replace(future=future, past=past, unreported=unreported)

    def samples_on(self, ends: np.ndarray) -> xr.DataArray:
        """The simulated reports on these dates. They are NaN where there are none."""
        times = ends.astype(self.future["time"].dtype)
        values = self.future.reindex(time=times)
        if self.unreported is None or not self.unreported.size:
            return values
        return values.fillna(self.unreported.reindex(time=times))

    def samples_or_data_on(self, ends: np.ndarray) -> xr.DataArray:
        """The simulated reports on these dates, and the data in every sample on the other dates."""
        values = self.samples_on(ends)
        return values if self.past is None else values.fillna(self.past.reindex(time=values.time))


class Divisors(NamedTuple):
    """What the user gave to turn counts into rates and shares, and the fit's population."""

    location: str
    population: Sizes | None
    denominator: Sizes | None
    fitted_population: Sizes | None

    def sizes(self, given: Sizes, name: str, stream: Stream) -> xr.DataArray:
        """The population or denominator, as ``name`` says, for each of the stream's strata."""
        # One number can be the base of every stratum's measurements, but not the size of each.
        return sizes_for(given, name, stream.future, self.location, stream.kind == "measurement")

    def population_of(self, stream: Stream, target: Target) -> xr.DataArray:
        """Each stratum's population: the user's or, for a stream of counts, else the fit's."""
        # A measurement may be a rate already, so it is never divided without being asked.
        given = self.population
        if given is None and stream.kind == "count":
            given = self.fitted_population
        if given is None:
            remedy = f" If {stream.name!r} is a rate already, give the number that it is out of."
            raise InputError(
                f"The hub's target {target.name!r} needs the population of each location. Give "
                "population (--population): a number, or the hub's locations.csv."
                + remedy
                * (stream.kind == "measurement")
            )
        return self.sizes(given, "population", stream)


def natural_units(kinds: Collection[str]) -> set[str]:
    """The units of the targets that streams of these kinds answer as they stand."""
    return {"share" if kind in ("share", "percent", "positives") else "count" for kind in kinds}


def choose_stream(streams: Sequence[Stream], target: Target, is_user_chosen: bool) -> Stream:
    """The only stream that suits the target by its kind or, failing that, by its name.

    Unless the user chose the streams, it warns if the stream's name suggests other events than the
    target's.
    """
    wanted = "share" if target.unit == "share" else "count"
    suited = [stream for stream in streams if wanted in natural_units([stream.kind])] or streams
    events = [
        name for name, pattern in _EVENT_PATTERNS.items() if re.search(pattern, target.names_text)
    ]
    if len(suited) > 1:
        suited = [stream for stream in suited if [stream.name] == events] or suited
    if len(suited) > 1:
        raise InputError(
            f"Name the stream to submit for {target.name!r}, with stream (--stream): "
            f"{', '.join(stream.name for stream in suited)}."
        )
    # Any stream may have been called cases for want of a better name.
    name = suited[0].name
    if not is_user_chosen and name in ("admissions", "deaths") and events and name not in events:
        warnings.warn(
            f"The hub's target {target.name!r} is about {events[0]}, and it is written from the "
            f"stream {name!r}. If that is meant, name it with stream (--stream).",
            LawpalWarning,
            stacklevel=2,
        )
    return suited[0]


def _as_share(stream: Stream, target: Target, divisors: Divisors) -> Stream:
    """The stream as a share on the target's scale.

    Unless it is one already, it is divided by the user's denominator, or else by the numbers
    tested.
    """
    if stream.kind == "share":
        return stream.rescale(target.scale)
    if divisors.denominator is not None:
        totals = divisors.sizes(divisors.denominator, "denominator", stream)
        if (stream.future > totals).any():
            raise InputError(
                f"The forecast of {stream.name!r} reaches above its denominator, so "
                f"{target.name!r} would be more than the whole. Check denominator (--denominator)."
            )
        return stream.rescale(target.scale, totals)
    if stream.denominators is not None:
        # The numbers tested are kept only for the dates that were simulated.
        tested = stream.denominators.where(stream.denominators > 0)
        return stream._replace(past=None).rescale(target.scale, tested)
    example = "such as all the visits in a week"
    if stream.kind == "measurement":
        example = "which is 1 for proportions and 100 for percentages"
    raise InputError(
        f"The hub's target {target.name!r} is a share, and the stream {stream.name!r} holds "
        f"{'measurements' if stream.kind == 'measurement' else 'counts'}. Fit the share itself, "
        f"or give denominator (--denominator): what the stream is out of, {example}."
    )


def convert_to_target_unit(target: Target, stream: Stream, divisors: Divisors) -> Stream:
    """The stream as the count, share or rate that the target asks for."""
    if target.unit == "share":
        return _as_share(stream, target, divisors)
    if stream.kind == "share":
        raise InputError(
            f"The hub's target {target.name!r} is made from counts, and the stream "
            f"{stream.name!r} was fitted as a share. Choose another target (--target) or stream "
            "(--stream)."
        )
    if target.unit == "rate":
        return stream.rescale(target.scale, divisors.population_of(stream, target))
    return stream
