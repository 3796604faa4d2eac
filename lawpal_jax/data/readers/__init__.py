"""Turn a table's rows into ``Counts``.

Read ``rows.py`` first, which chooses the rows and gives each its time. Then read ``count_rows`` in
``counting.py``, for rows that each hold a count. It calls on these:

- ``columns.py`` chooses the columns of counts, and parses them.
- ``revisions.py`` deals with several versions of each count.
- ``grouping.py`` arranges the rows by time and stratum, and adds them up.
- ``totals.py`` and ``averages.py`` turn running totals and averages into counts.
- ``false_zeros.py`` deals with zeros that mean that nothing was reported.

A line list, which has a row for each case, goes to ``line_lists.py`` instead, and
``report_dates.py`` estimates how complete its latest counts are. ``units.py`` splits a table of
many places for a batch, and ``questions.py`` has the warning for a file that may be misread.
"""
