"""Checks, comparison, forecasts and plots."""
