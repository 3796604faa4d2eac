"""Find the time in a table: its columns, each row's date or number, and the window that it covers.

Read ``row_times.py`` first. Its ``Times`` holds each row's time, and passes through these steps:

1. ``finding.py`` chooses the columns that hold the time.
2. ``parsing.py`` reads them as ``Times``. It calls ``dates.py`` for whole dates, ``periods.py`` for
   numbered weeks and months, and ``evidence.py`` to infer the period that a date stands for.
3. ``windows.py`` turns the ``Times`` into the ends and lengths of the reports' windows.

``words.py`` has the patterns for headers and cells, and ``indexes.py`` takes a pandas index through
the same steps. docs/data.md lists the ways of writing a time that are understood.

A *part* is what a column gives of the time: "date", "day", "week", "month", "quarter", "year", or
just "time". A *week system* is "iso", whose weeks end on Sunday, or "mmwr", the CDC's, whose weeks
end on Saturday.
"""
