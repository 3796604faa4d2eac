"""The moment filter: its state, prediction, update and smoother."""
