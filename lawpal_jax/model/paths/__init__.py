"""Whole histories of a model, and what a scenario would have changed in them.

Read ``history.py`` first, for the record of one history. ``given_flows.py`` replays recorded flows
through the model's own sub-step. ``counterfactual.py`` does so beside a second world with other
parameters.
"""
