"""Whole-loop kernels: the only place that touches the internals of JAX or XLA."""
