"""Sampled histories of a fitted epidemic, and the questions that they answer.

A path, or history, is one joint draw of every compartment, flow and noise at every step, given the
counts. Each has its own draw of the parameters. docs/paths.md is the guide for users.

Start with ``result.py``, which has the paths as users hold them. ``sources.py`` chooses the filters
that draw them, ``drawing.py`` runs those, and ``intervals.py`` summarises any quantity over the
draws. ``counterfactual.py`` replays paths under a scenario, and ``extinction.py`` simulates on to
find whether an outbreak is over or takes off.
"""
