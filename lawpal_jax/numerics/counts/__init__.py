"""The moment filter's update: a true count with a given mean and variance, and its report.

Read ``dispersed.py`` first. It defines the count's distribution, and thins it by a known
probability. ``dispersed_normal.py`` integrates over a random probability. For any other law of
reporting, ``summation.py`` sums over the true count, with probabilities from ``whole_counts.py``.
"""
