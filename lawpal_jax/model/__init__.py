"""The declaration, its validation, one step of the dynamics, and simulation."""
