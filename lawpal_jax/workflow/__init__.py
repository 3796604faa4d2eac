"""The fitters that users call, the classes that they return, and what is built on those.

Read ``fitters`` first, and then ``fits``.

    fitters                fit_mle, fit_map, fit_bayes and log_density, for one data set.
    batch                  fit_batch, for many data sets.
    fits                   The results, whose methods call on ``analysis``.
    likelihoods            batch_log_likelihood, for many parameter sets.
    backtests              Forecasts from earlier dates, scored against what happened.
    report, batch_report   A fit or a batch as one HTML page.
"""
