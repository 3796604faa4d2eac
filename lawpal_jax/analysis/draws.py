"""Run a function once for each draw of the parameters."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from lawpal_jax.numerics.placement import map_rows
from lawpal_jax.shapes import PyTree


def map_draws(function: Callable[[tuple[PyTree, Array]], Any], draws: PyTree, key: Array) -> PyTree:
    """Stack ``function((params, key))`` over the rows of ``draws``, each with its own key."""
    keys = jax.random.split(key, len(jax.tree.leaves(draws)[0]))
    return map_rows(function, (draws, keys))
