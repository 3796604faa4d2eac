"""Match a filter's log-likelihood terms, of which it has one for each step, to the report times."""

import numpy as np

from lawpal_jax.data.alignment import grid_for
from lawpal_jax.data.counts import Counts
from lawpal_jax.model.declaration import Model
from lawpal_jax.numerics.concrete import Floats
from lawpal_jax.shapes import Bool, Float


def terms_at_report_times(
    model: Model, data: Counts, terms: Float[Floats, "*batch steps"]
) -> Float[np.ndarray, "*batch reports"]:
    """Select, from the terms of all the steps, those of the steps that end at a report time."""
    steps = grid_for(model, data).report_steps
    return np.take(terms, steps, axis=-1)


def has_data(model: Model, data: Counts) -> Bool[np.ndarray, " reports"]:
    """Whether anything was observed at each report time.

    In an individual-based model it always was, since a missing report is itself an observation.
    """
    grid = grid_for(model, data)
    seen = np.full(len(grid.timeline.start), model.is_individual)
    for name, steps in grid.steps.items():
        seen[steps] |= ~np.isnan(np.reshape(data[name], (len(steps), -1))).all(1)
    return seen[grid.report_steps]
