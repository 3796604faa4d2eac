"""Reproduction numbers of a declared model, and two flows for small outbreaks.

Read ``next_generation.py`` first, for the matrix whose spectral radius is R0 or R_t. It needs to
know which flows are infections, which ``infections.py`` finds. For R0 it also needs the fully
susceptible state of ``susceptible.py``. ``offspring.py`` declares superspreading, and
``introduction.py`` the arrival of the first cases.
"""
