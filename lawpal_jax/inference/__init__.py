"""The method table, the NumPyro factor, the fitters, and their results."""
