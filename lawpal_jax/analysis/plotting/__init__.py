"""Plots, and the HTML page that gathers them.

Start with ``plots.py``, which users reach as ``lp.plots``. The larger plots have files of their
own: ``diagram.py``, ``places.py`` and ``transmission.py``. ``canvas.py`` has what they all share,
and ``page.py`` has the parts of a report. Matplotlib is imported only when something is drawn.
"""
