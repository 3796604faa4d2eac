"""Checks, residuals, profiles and comparisons of fits."""
