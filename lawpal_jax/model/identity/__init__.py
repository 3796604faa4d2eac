"""The test of whether two models are the same computation.

Caches, saved fits and checkpoints rely on it. Read ``declared.py`` first, for the identity of a
whole model. ``calls.py`` gives that of one call of a user's function.
"""
