"""Configs and saved runs, resolved into models, data and priors."""
