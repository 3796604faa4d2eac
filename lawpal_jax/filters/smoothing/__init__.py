"""Smoothing for the moment filters: their variables given all the counts, earlier and later.

Read ``adjoint.py`` first, for the backward pass with a full covariance. ``iterated.py`` repeats the
filter and that pass until the linearisation agrees with the result. ``draws.py`` draws from a mean
and a covariance. The low-rank filter's backward pass is in ``low_rank/errors.py``.
"""
