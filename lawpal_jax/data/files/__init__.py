"""Turn a file, as people save it, into a ``Table`` of named columns of text.

Read ``table.py`` first, for ``Table`` and ``Column``, and then ``opening.py``, whose ``read_table``
is the way in. It hands each kind of source to one of these:

- ``delimited.py`` reads CSV and the like, once ``encodings.py`` has decoded the bytes.
- ``workbooks.py`` reads xlsx files.
- ``frames.py`` reads pandas objects and Parquet files, and the data frames that ``r_files.py``
  finds in R's files.

For text and workbooks, ``layout.py`` then finds the table among any titles and footnotes.
``limits.py`` refuses files that are too large. Every cell stays text, even a number or a date.
"""
