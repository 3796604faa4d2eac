"""The steps of a fit in order, from the log densities of some units to a result for each.

A unit is one data set, and a panel is a set of units that share some parameters. Read ``units``
first, and then ``fit``.

    units        The inputs, ``Units`` and ``Job``, and the search for starts and maxima.
    fit          ``fit_units``, the way in for every deterministic likelihood.
    estimates    From maxima to estimates, with standard errors and checks.
    posteriors   From starts to posteriors, with summaries and checks.
    particles    The fits whose likelihood comes from a particle filter.
"""
