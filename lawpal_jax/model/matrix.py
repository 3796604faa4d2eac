"""Flows from a transition matrix, as the papers write their models."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import permutations
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.errors import InputError, require_known
from lawpal_jax.model.parts import Flow
from lawpal_jax.model.scope import Scope, rounding_slack
from lawpal_jax.numerics.safe import as_float, ratio


def flows_from_matrix(
    compartments: Sequence[str],
    matrix: Callable[..., Any],
    transitions: Sequence[tuple[str, str]] | None = None,
) -> dict[str, Flow]:
    """Turn a row-stochastic matrix into flows named like ``"S->I"``, for a model without strata.

    Args:
        compartments: The names of the matrix's rows and columns.
        matrix: A function of ``(t, eta, p)``, where eta is each compartment's share of the
            population. As for a rate, t is the start of the sub-step: a paper's K_t, which
            leads from t - 1 to t, needs ``t + 1``.
        transitions: The (source, target) pairs that can occur. Naming them is faster than the
            default, which is every pair.

    Returns:
        The ``flows`` of a ``Model``.
    """
    names = list(compartments)
    pairs = list(permutations(names, 2) if transitions is None else transitions)
    require_known("compartment", [name for pair in pairs for name in pair], names, "transitions")
    allowed = np.eye(len(names), dtype=bool)
    for source, target in pairs:
        allowed[names.index(source), names.index(target)] = True

    def entry(row: int, column: int, x: Mapping[str, Array], p: Scope, t: Array) -> Array:
        """One flow's probability: an entry of the matrix, after checks on its row."""
        people = jnp.stack([x[name] for name in names])
        if people.ndim > 1:
            raise InputError("flows_from_matrix is for models without strata.")
        kernel = as_float(matrix(t, ratio(people, people.sum()), p))
        if kernel.shape != allowed.shape:
            raise InputError(f"The matrix has shape {kernel.shape}, and needs {allowed.shape}.")
        probabilities, what = kernel[row], f"Row {names[row]!r} of the transition matrix"
        is_stochastic = jnp.all(probabilities >= 0) & (
            jnp.abs(probabilities.sum() - 1) <= rounding_slack()
        )
        p.require(is_stochastic, f"{what} is not stochastic: it must be non-negative and sum to 1")
        p.require(
            allowed[row] | (probabilities == 0), f"{what} has a move that transitions leaves out"
        )
        if row == names.index(pairs[0][0]):
            # Rows without a flow would go unchecked, so the first source's flows check them.
            for closed_row in set(range(len(names))) - {names.index(source) for source, _ in pairs}:
                stays = (
                    jnp.abs(kernel[closed_row] - np.eye(len(names))[closed_row]) <= rounding_slack()
                )
                p.require(
                    stays, f"Row {names[closed_row]!r} of the transition matrix must stay put"
                )
        return jnp.where(is_stochastic, probabilities[column], 0.0)

    return {
        f"{source}->{target}": Flow(
            source, target, probability=partial(entry, names.index(source), names.index(target))
        )
        for source, target in pairs
    }
