"""The table of methods, the likelihood as users call it, and the NumPyro site."""
