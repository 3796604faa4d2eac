"""The moment filter, which carries a mean and a covariance, and its update for counts.

Read ``kernel.py`` first, for the filter as a whole. docs/moment.md derives it.

- The variables: ``layout.py`` lists them, ``packing.py`` puts them into one vector, and
  ``state.py`` holds their mean and covariance.
- The prediction: ``predict.py``, with ``noise.py`` for process noise. ``blocks.py`` and
  ``travel.py`` do the same with one covariance for each block.
- The update: ``update.py``, with ``rules.py`` for a single count. ``records.py`` adds misreporting,
  ``strong_noise.py`` adds corrections for multiplicative noise, and ``many_streams.py`` saves
  compilation.
- ``guide.py`` approximates the likelihood of later counts, to guide particles.
"""
