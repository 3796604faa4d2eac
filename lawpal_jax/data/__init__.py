"""Counts and their windows, file readers, calendars, and the data set registry."""

from lawpal_jax.data.counts import Counts
from lawpal_jax.data.reading import read_counts, read_line_list

__all__ = ["Counts", "read_counts", "read_line_list"]
