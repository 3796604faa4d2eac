"""Write a forecast as a submission to a hub that follows the hubverse's rules.

A hub collects many teams' forecasts, and declares what it takes in a ``tasks.json``. Its terms:

- A round is one submission, named by its reference date.
- A target is a quantity to forecast, such as weekly admissions.
- A horizon counts days, weeks or months ahead. Horizon 0 ends on or near the reference date.
- A task id is a column that says what a row is about, such as ``location`` or ``horizon``.
- An output type is a form of answer: quantiles, samples, a pmf, a cdf, a mean or a median.
- A model task lists the task ids' values and the output types that are allowed together.

Start with ``submission.py``, which calls the rest. ``rules.py`` and ``targets.py`` read the hub's
file. ``plans.py`` and ``windows.py`` choose the round and its dates. ``streams.py`` and
``sizes.py`` put a stream into the target's unit, and ``outcomes.py`` evaluates the target in each
future. ``checks.py`` validates the table, and ``files.py`` writes it. docs/hubs.md is the guide for
users.
"""
