"""Maximise the exact model's likelihood, which only a particle filter can estimate.

Read ``refine.py`` first: it corrects a surrogate's optimum, and suits a few parameters.
``ascent.py`` follows a stochastic gradient, and suits many. ``if2.py`` is iterated filtering, which
needs no gradient. docs/particles.md compares them.
"""
