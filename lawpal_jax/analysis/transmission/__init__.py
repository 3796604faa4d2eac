"""R_t, growth and infections by date, with how much of each date the counts have shown.

Start with ``table.py``, which builds the table that docs/rt.md describes. ``reported_share.py``
finds the share of each date's infections that has been reported, and ``words.py`` puts the table
into sentences.
"""
