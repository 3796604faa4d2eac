"""Tests of a density at a fit's result, from which its status follows."""
