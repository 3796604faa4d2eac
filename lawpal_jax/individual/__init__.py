"""Individual-based models and their filters."""

from lawpal_jax.individual.declaration import IndividualModel
from lawpal_jax.individual.histories import individual_data, read_individuals

__all__ = ["IndividualModel", "individual_data", "read_individuals"]
