"""Deterministic filters and smoothers, on one scan driver."""
