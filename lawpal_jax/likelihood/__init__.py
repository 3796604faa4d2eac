"""The log-likelihood of a model, by any method: a deterministic filter or a particle filter.

Read ``methods.py`` first. It lists the methods, and its ``bind`` joins one to a model and data. The
result holds an ``Estimator`` (``estimators.py``), which is the one interface that the fitters use.
The functions that users call are in ``evaluation.py``, ``replicates.py`` and ``site.py``.

Throughout, a step's "term" is log p(its counts | the earlier counts), so the terms sum to the
log-likelihood. A "kernel" is one filter's start and step, which a driver scans over the data.
"""
