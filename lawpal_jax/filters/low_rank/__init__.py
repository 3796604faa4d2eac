"""The moment filter for large models, whose covariance is PAL's plus an excess of low rank."""
