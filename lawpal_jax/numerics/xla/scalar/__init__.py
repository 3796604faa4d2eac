"""A small compiler that turns a filter on arrays into arithmetic on scalars.

A small filter's arrays are largely structural zeros, mirrored entries and variables that nothing
reads. Once each entry is a separate scalar, those cost nothing. See docs/compilation.md.

Read ``graph.py`` first, and then follow the stages:

- ``interpreter.py``, with ``arrays.py``, runs a jaxpr on arrays of nodes, which builds the graph.
- ``reverse.py`` adds the nodes of the gradient.
- ``emit.py`` turns the graph back into JAX operations. For a GPU, ``../cuda`` writes C++ instead.

``terms.py`` and ``values.py`` drive those stages. Any stage may raise ``UnsuitedError``, and the
filter then runs on arrays.
"""
