"""Checks on the parameters that a user passes, and errors for the faults that they cause.

``prepare_parameters`` runs before anything is compiled, and ``raise_first_fault`` afterwards.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from lawpal_jax.errors import FLOAT64_ADVICE, InputError, LawpalWarning
from lawpal_jax.model.declaration import Model, parameter_shape
from lawpal_jax.model.dynamics import initial_state
from lawpal_jax.model.parts import Parameters
from lawpal_jax.model.scope import Scope
from lawpal_jax.numerics.concrete import is_concrete
from lawpal_jax.numerics.random.samplers import largest_count
from lawpal_jax.numerics.safe import as_float, in_float32
from lawpal_jax.numerics.trees import as_parameters, is_tree, map_leaves

Prepared = dict[str, Any]
"""Checked parameters: arrays of floats, NumPy's or JAX's, or pytrees of them."""


def prepare_parameters(
    model: Model, params: Parameters, most_in_float32: float | None = None
) -> Prepared:
    """Convert parameters to arrays of floats, and check their names and shapes.

    In float32, it warns of a population of ``most_in_float32`` or more. By default, that is the
    size beyond which whole numbers are not exact.
    """
    if not isinstance(model, Model):
        raise InputError(f"The first argument must be a Model, not a {type(model).__name__}.")
    if not isinstance(params, Mapping):
        raise InputError(f"Parameters must be a dict by name, not a {type(params).__name__}.")
    prepared = as_parameters(params)
    for name, value in prepared.items():
        if name in (*model.covariates, *model.noise, *model.held, *model.structure.couplings):
            raise InputError(f"{name!r} is not a parameter: the model itself gives its value.")
        is_declared = name in model.parameters and not is_tree(value)
        if is_declared and value.shape != parameter_shape(model, name):
            raise InputError(
                f"Parameter {name!r} has shape {value.shape}, and is declared with "
                f"{parameter_shape(model, name)}."
            )
    if in_float32() and not model.is_individual:
        _advise_on_population(model, prepared, most_in_float32 or largest_count())
    return prepared


def _advise_on_population(model: Model, params: Mapping[str, Any], most: float) -> None:
    """Warn if the initial population is at least ``most``, and so too large for float32."""
    # A traced parameter has no value yet, so 1 stands in. The population seldom depends much on
    # one.
    with jax.ensure_compile_time_eval():
        nominal = map_leaves(
            lambda leaf: as_float(leaf if is_concrete(leaf) else np.ones(leaf.shape)), params
        )
        state = initial_state(model, Scope(nominal))
    population = sum(np.sum(people, dtype=float) for people in jax.device_get(state).values())
    if population >= most:
        what = "exactly" if population >= largest_count() else "finely enough for this method"
        warnings.warn(
            f"float32 cannot count a population of {population:,.0f} {what}. {FLOAT64_ADVICE}",
            LawpalWarning,
            stacklevel=4,
        )


def raise_first_fault(faults: Mapping[str, Any], describe_step: Callable[[int], str]) -> None:
    """Raise the earliest fault that compiled code recorded, if there is one.

    ``faults`` maps each complaint to a flag for each step. A fault of the initial state comes
    before those of the first step. ``describe_step`` gives the words for a step's index.
    """
    recorded = [
        (int(np.argmax(flags)), not complaint.startswith("The initial"), complaint)
        for complaint, flags in jax.device_get(dict(faults)).items()
        if np.any(flags)
    ]
    if recorded:
        step, is_after_start, complaint = min(recorded)
        raise InputError(
            f"{complaint} (at {describe_step(step)})." if is_after_start else f"{complaint}."
        )
