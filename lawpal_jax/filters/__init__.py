"""Deterministic filters and smoothers, which approximate the likelihood of a model's counts.

Read ``driver.py`` first. It has the loop over the steps, and the interface of a filter. Then:

- ``poisson/`` has the filters that carry only a mean for each compartment: PAL, LawPAL and the
  multinomial filter.
- ``moment/`` has the filter that also carries a covariance, as an extended Kalman filter does.
- ``low_rank/`` has the same filter for large models, with a covariance of low rank.
- ``smoothing/`` has the moment filter's estimates given all the counts, earlier and later.
- ``paths/`` draws whole histories from those estimates.

These words have the same meaning in all of them, and in ``particles/``.

    step           The interval after which counts can be reported. It has one or more sub-steps.
    cell           One entry of a compartment's array, such as one age group in one town.
    transfer       One array of people who move in a sub-step. A declared flow has one or several.
    stream         One series of reports. Its ``channel`` says which transfers or cells it counts.
    true count     What a stream would report if it missed nothing.
    window         The steps that one incidence report covers, and the running total over them.
    law            The distribution of a report given its true count, with arguments ``values``.
    thinning       The law under which each event is reported with probability q.
    record         A count after misreporting and spurious reports, if the stream has those.
    weigh          To compute a count's log-likelihood, and what it implies about its true count.
    term           The log-likelihood of one step's counts, or of one count, given the earlier ones.
    belief         A filter's approximation to the distribution of the state.
    multiplier     The value of a process noise, which multiplies a rate.
    carried noise  What a noise with memory keeps between steps, such as a random walk's logarithm.
    held value     A function of the state that is computed at a step's start, and is then fixed.
    real amount    A compartment that holds a real number, and has no demographic stochasticity.
    block          One label of a stratum, such as a town, with a separate covariance or weights.
    scope          The parameters and covariates by name. It also collects faults.
    fault          An invalid value, such as a negative rate. Compiled code cannot raise an error,
                   so it records a message, with a flag that says whether the message applies.
    now            The row of the ``Timeline`` for the current step. Its ``drivers`` are covariates.
"""
