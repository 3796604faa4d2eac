"""Process noise: random multipliers that rates and reporting read from ``p``.

Read ``process.py`` first, for the interface. ``draws.py`` evaluates and draws a model's noise in
each step. Each of the other files holds one kind. Those in ``gamma.py``, ``white.py`` and
``gaussian.py`` are independent from one time to the next. The rest have a memory: their logarithm
follows a Gaussian process, whose variables are carried from step to step.
"""
