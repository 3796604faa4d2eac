"""Observation laws: the distribution of a report, given the true count behind it.

Read ``law.py`` first, for the interface. Two families build on it. In ``thinning.py`` each event is
reported with some probability, which ``beta.py`` and ``truncated_normal.py`` make random. In
``proportional.py`` the report's mean is a multiple of the true count, as for the Poisson, negative
binomial and normal laws. ``stream.py`` adds misreporting, spurious reports and ``outliers.py`` to a
law. Each of the other files holds one law.
"""
