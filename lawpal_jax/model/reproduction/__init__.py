"""Reproduction numbers of a declared model."""
