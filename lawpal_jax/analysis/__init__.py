"""Everything that is computed from a finished fit: checks, forecasts, hidden states and plots.

The methods of a fit, in ``workflow/fits.py``, call the functions here. Start with ``states.py``,
which shows the usual pattern: draw parameters from the fit, run a compiled function for each draw
(``draws.py``), and summarise the results as labelled arrays (``labelled.py``).

- ``states.py``, ``reproduction.py``: hidden states with intervals, and R0 and R_t.
- ``predictive.py``, ``nowcast.py``: simulated data sets, and counts completed for late reports.
- ``run_folder.py``: the files of a saved run.
- ``criticism/``: checks against the exact model, residuals, profiles and model comparison.
- ``forecast/``: forecasts, scenarios, scores, and files for forecast hubs.
- ``paths/``: whole sampled histories, counterfactuals, and probabilities of extinction.
- ``transmission/``: the table of R_t, growth and infections by date.
- ``plotting/``: plots, and the parts of an HTML report.
"""
