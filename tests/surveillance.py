"""What the tests of agencies' files share."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import lawpal_jax as lp

FILES = Path(__file__).parent / "data" / "files"


def sample(name):
    return FILES / f"{name}.csv"


def days(first, count, every=1):
    return [
        str(np.datetime64(first) + np.timedelta64(every * index, "D")) for index in range(count)
    ]


def dates_of(data):
    return np.datetime_as_string(data.index, "D").tolist()


def lengths_of(data):
    (schedule,) = data.schedules.values()
    return (schedule.times - schedule.starts).tolist()


def assert_reads(data, counts, ends=None, lengths=None):
    (values,) = data.values.values()
    np.testing.assert_array_equal(values, np.array(counts, dtype=float))
    if ends is not None:
        assert (dates_of(data) if data.calendar.unit else data.index.tolist()) == ends
    if lengths is not None:
        assert lengths_of(data) == np.broadcast_to(lengths, len(values)).tolist()


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lp.LawpalWarning)
        yield
