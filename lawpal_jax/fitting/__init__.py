"""The objective, starting points and the Laplace approximation, and the fitters on them."""
