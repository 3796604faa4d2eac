"""TOML configs and saved runs, resolved into models, data and priors.

Read ``problem.py`` first. Its ``load_config`` turns a config into a ``Problem``, with these:

- ``schema.py`` defines a config's keys, and ``locating.py`` locates a config and checks its names.
  Neither imports JAX, so mistakes are reported at once.
- ``model_source.py`` builds the model, and ``blame.py`` traces errors to the user's model file.
- ``priors.py`` parses the priors.

``units.py`` reads a config's table for a batch or a backtest. ``runs.py`` opens saved fits, and
rebuilds their models from the config that they keep. docs/commands.md describes the format.
"""
