"""Particle filters, or sequential Monte Carlo (SMC): one driver, and the proposals for it.

Read ``driver.py`` first, and then ``exact.py``. ``filters/__init__.py`` explains the shared
vocabulary, and docs/particles.md describes the methods.

- The loop: ``driver.py``, with ``resampling.py``. ``blocks.py`` gives each place separate weights,
  and ``all_cores.py`` shares one run among the cores.
- Particles of the exact model: ``exact.py``. ``guidance.py`` steers their flows towards the step's
  counts, ``twisted.py`` steers them by all later counts, and ``report_weights.py`` weighs them.
- Particles that each carry a Poisson filter: ``pal_smc.py``.
- The gradient of the exact log-likelihood: ``gradient.py``, with ``differentiable.py``.
- Other results of a run: ``histories.py`` for whole paths, and ``predicting.py`` for residuals.
"""
