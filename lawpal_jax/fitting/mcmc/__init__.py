"""Posterior sampling: NUTS and particle MCMC."""
