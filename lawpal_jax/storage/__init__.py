"""Files: NetCDF archives, atomic writes, fingerprints and checkpoints.

Read ``archive.py`` first: it holds the format of saved fits, batches and checkpoints. ``atomic.py``
writes files safely. ``fingerprints.py`` tells whether stored work belongs to the present run, and
``checkpoints.py`` resumes it if so. ``cache.py`` switches on the cache of compiled code. The other
modules convert values to forms that a file can hold.
"""
