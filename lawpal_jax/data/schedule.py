"""When a stream reports, and the window of time that each report covers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from lawpal_jax.errors import InputError, unknown_name
from lawpal_jax.model.timeline import TIME_SLACK

# A gap this many times the usual one is taken for a typing error.
_LONGEST_GAP = 10_000
Window: TypeAlias = float | str | Sequence[float] | np.ndarray | None


@dataclass(frozen=True, eq=False)
class Schedule:
    """Report i covers the model times from ``starts[i]`` to ``times[i]``."""

    times: np.ndarray
    starts: np.ndarray
    is_settled: bool = True
    """False if the times are uneven and no window was declared, which only prevalence allows."""

    @cached_property
    def _key(self) -> tuple[bytes, bytes, bool]:
        return self.times.tobytes(), self.starts.tobytes(), self.is_settled

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Schedule) and self._key == other._key

    def select(self, rows: np.ndarray) -> "Schedule":
        return Schedule(self.times[rows], self.starts[rows], self.is_settled)

    def overlaps(self) -> np.ndarray:
        """The reports whose windows begin before the previous one ends."""
        return np.flatnonzero(self.starts[1:] < self.times[:-1] - TIME_SLACK) + 1


def refuse_bad_gaps(times: np.ndarray, describe: Callable[[float], str]) -> None:
    """Check sorted times for repeats and for strays."""
    gaps = np.diff(times)
    if np.any(gaps < TIME_SLACK):
        raise InputError(
            f"There are two reports for {describe(times[np.argmin(gaps)])}. Keep one or add them "
            "up; if they belong to different groups, name the column that says so in strata."
        )
    if gaps.size and gaps.max() > _LONGEST_GAP * gaps.min():
        before, after = times[np.argmax(gaps) :][:2]
        raise InputError(
            f"The gap from {describe(before)} to {describe(after)} is over {_LONGEST_GAP:,} times "
            "the shortest. Check both for a typing error."
        )


def make_schedule(times: np.ndarray, window: Window, lone_window: float) -> Schedule:
    """Windows for sorted times. Undeclared, each is as long as the shortest gap."""
    gaps = np.diff(times)
    shortest = float(np.round(gaps.min(), 9)) if gaps.size else lone_window
    if window is None:
        even = np.allclose(gaps / shortest, np.round(gaps / shortest), rtol=0, atol=1e-4)
        return Schedule(times, times - shortest, bool(even))
    if isinstance(window, str):
        if window != "accumulate":
            raise unknown_name("window", window, ["accumulate"])
        return Schedule(times, np.concatenate([times[:1] - shortest, times[:-1]]))
    lengths = np.asarray(window, dtype=float)
    if lengths.shape not in ((), times.shape) or not np.all((lengths > 0) & (lengths < np.inf)):
        raise InputError(
            f"window must be one positive length, or one for each of {len(times)} rows."
        )
    return Schedule(times, times - lengths)
