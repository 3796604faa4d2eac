"""Where work runs: on threads, on devices, or on the workers of a Dask cluster.

Read ``executor.py`` first. ``planning.py`` sizes the pieces of work to fit in memory, and
``pickling.py`` pickles them for Dask.
"""
