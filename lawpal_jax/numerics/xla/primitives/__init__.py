"""Operations that JAX lacks, with their derivatives and batching rules.

Each file defines one primitive, and stands alone. ``blockwise.py`` is the simplest.
"""
