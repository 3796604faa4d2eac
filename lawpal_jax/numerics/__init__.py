"""Gradient-safe densities, integrals and samplers. No epidemiology."""
