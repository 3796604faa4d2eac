"""The fast path and the cache of compiled code: the only code that uses JAX's or XLA's internals.

XLA dispatches each operation of a loop separately, which costs far more than a small filter's
arithmetic. The fast path avoids that, and gives the same results as plain JAX.
See docs/compilation.md.

Read ``fusion.py`` and ``scan.py`` first. They are the entry points, and fall back on plain JAX when
``switch.py`` says that the fast path is off. Behind them:

- ``hoisting`` moves work out of a scan's loop, and ``kernels`` compiles the loop as one CPU kernel.
  ``rewrites`` and ``long_loops`` replace what XLA would refuse to put in that kernel.
- ``scalar`` writes a small filter out as arithmetic on scalars, and ``cuda`` turns that into a GPU
  kernel.
- ``user_code`` and ``tested`` keep untested operations in the user's functions off the fast path.

Apart from the fast path, ``programs`` and ``cache`` keep compiled code, ``dependence`` finds which
entries of an array affect which, and ``sharding`` handles meshes of devices. ``jaxprs.py`` explains
the terms for JAX's traced programs.
"""
