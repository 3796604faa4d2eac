"""Individual-based models and their filters.

Read ``declaration.py`` first, for the model and the notation. ``histories.py`` builds its data, and
``simulation.py`` simulates it. ``categorical.py`` is a deterministic filter. ``lookahead.py`` holds
the particle filters, which ``messages.py`` steers. See ``docs/individuals.md``.
"""

from lawpal_jax.individual.declaration import IndividualModel
from lawpal_jax.individual.histories import individual_data, read_individuals

__all__ = ["IndividualModel", "individual_data", "read_individuals"]
