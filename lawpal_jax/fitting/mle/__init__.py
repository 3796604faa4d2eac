"""Maximum likelihood: by gradients, iterated filtering or EM."""
