"""NetCDF archives, atomic writes, fingerprints and checkpoints."""
