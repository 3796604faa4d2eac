"""Observation laws: how a report arises from the true count behind it. One file for each."""
