"""Histories given the counts, drawn from the moment filters.

There are three parts, best read in this order. ``normal.py`` draws all the variables from their
joint normal approximation. ``targets.py`` turns that draw into a valid total for each flow in each
step. ``whole_people.py`` rounds the totals, and moves whole people through the model by them. See
docs/paths.md.
"""
