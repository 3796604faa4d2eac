"""Random bits, and exact samplers for the simulator and the particle filters.

Read ``samplers.py`` first: its ``Sampler`` is what other code uses. ``rejection.py`` has the
algorithms, and ``bits.py`` the generator beneath them.
"""
