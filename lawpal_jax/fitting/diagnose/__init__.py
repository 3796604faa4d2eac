"""The checks of a finished fit, from which its status and warnings follow.

Read ``status`` first, and then ``verdicts`` for an estimate or ``chains`` for a posterior.

    status            The statuses, and the remedy for each.
    verdicts          An estimate's status, from the curvature and the check of the gradient.
    chains            A posterior's status, from R-hat, effective sample sizes and divergences.
    gradient, places  Whether the gradient matches the changes in the log density.
    widths            Whether a Poisson filter's intervals are too narrow.
    truncation        Whether the low-rank moment filter keeps enough of the covariance.
    small_outbreaks   Whether too few people are infected for the moment filter.

Most of the numbers by which a fit is judged are in ``fitting/thresholds.py``.
"""
