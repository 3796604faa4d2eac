"""Run a whole filter, or a rejection sampler, as one CUDA kernel with a thread for each lane.

A lane is one member of a ``vmap``. XLA launches some kernels for every iteration of a loop, and
returns to the host for every iteration of a ``while`` loop. A program in scalars (``../scalar``)
needs neither, since a thread can run it from end to end. See docs/gpu.md.

Read ``launch.py`` first: it holds the JAX primitive. ``source.py`` writes the kernel's C++, with
``expressions.py`` for single operations and ``inlining.py`` for those that were left on arrays.
``nvrtc.py`` compiles it.
"""
