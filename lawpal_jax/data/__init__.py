"""Reported counts: how they are read from files, held, and lined up with a model's steps.

Read ``counts.py`` first. Its ``Counts`` is the data set that every filter and fitter takes. It
holds a ``Schedule`` of reporting windows for each stream (``schedule.py``), and a ``Calendar`` that
maps the model's time to dates (``calendar.py``).

From a file to ``Counts``:

- ``reading.py`` has ``read_counts`` and ``read_line_list``, and ``options.py`` their options.
- ``files/`` turns a file into columns of text, ``times/`` parses its times, ``numbers.py`` parses
  its numbers, and ``readers/`` turns its rows into counts.
- ``versions.py`` reads counts as they were known at an earlier date, and ``late_reports.py``
  estimates how complete the newest counts are.
- ``advice.py`` words the options that errors suggest, and ``registry.py`` fetches published data.

From ``Counts`` to a model:

- ``alignment.py`` puts the counts on the model's steps, and ``padding.py`` pads them to a standard
  length.
- ``simulated.py`` goes the other way, and draws ``Counts`` from a model.
"""

from lawpal_jax.data.counts import Counts
from lawpal_jax.data.reading import read_counts, read_line_list

__all__ = ["Counts", "read_counts", "read_line_list"]
