"""Where compiled code is kept, and how it is known to be the same computation."""
