"""Where compiled code is kept, and how it is known to be the same computation.

Read ``identity.py`` first: it digests a computation. ``installation.py`` describes the software and
hardware that the code is for. ``in_memory.py`` keeps code in this process, and ``store.py`` keeps
it on disk. ``../programs.py`` puts them together.
"""
