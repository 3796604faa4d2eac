"""Model criticism: whether a fit's approximation holds, and how well its model suits the data.

Start with ``checking.py``, which compares a fit with the exact model, helped by ``reference.py``
and ``by_block.py``. ``residuals.py`` has one-step predictions and their residuals. ``profiles.py``
has profile likelihoods, which ``mcap.py`` adjusts for Monte Carlo error. ``comparison.py`` ranks
fits against each other and against the benchmark in ``autoregression.py``.
"""
