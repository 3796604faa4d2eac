"""Whether two models are the same computation."""
