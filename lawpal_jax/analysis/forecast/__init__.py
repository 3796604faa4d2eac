"""Forecasts, backtests and their scores. docs/forecasting.md is the guide for users.

Start with ``futures.py``, which simulates on from a fit, and ``result.py``, which has the
``Forecast`` that it returns. A future is one simulated continuation of the epidemic, and so one
sample of a forecast.

- ``dates.py``, ``kinds.py``, ``scenarios.py``: when future reports fall, what they hold, and
  changes that the user imposes.
- ``batches.py``, ``copula.py``: one forecast for many units, with correlated samples.
- ``backtesting.py``, ``scores.py``: how well past forecasts did.
- ``outlook.py``, ``prior_sensitivity.py``: a forecast in words, and the priors that it rests on.
- ``hubs/``: files for forecast hubs.
"""
