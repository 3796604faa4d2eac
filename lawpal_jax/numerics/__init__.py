"""Gradient-safe densities, integrals and samplers. Nothing here knows about epidemics.

Read ``safe.py`` first: its way of guarding an operation is used throughout.

- ``special``, ``densities`` and ``derivatives`` hold special functions, log probabilities and
  custom derivative rules.
- ``thinning`` and ``quadrature`` integrate over a random reporting probability, for the Poisson
  filters. ``counts`` holds the moment filter's update.
- ``random`` draws exact random variates, and ``pareto`` smooths importance weights.
- ``concrete`` and ``trees`` convert parameters to arrays and pytrees.
- ``memory``, ``parallel`` and ``placement`` decide where work runs.
- ``xla`` makes filters fast, and caches compiled code.
"""
