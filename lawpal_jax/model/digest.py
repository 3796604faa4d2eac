"""Tell whether two models compute the same thing, by tracing their functions alone."""

import hashlib
from collections.abc import Mapping
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import held_values, initial_state, transfer_values, visible
from lawpal_jax.model.noise.draws import noise_moments, noise_shape
from lawpal_jax.model.reporting.custom import CustomReporting
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.streams import reporting_at
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.concrete import Floats
from lawpal_jax.numerics.safe import in_float32
from lawpal_jax.numerics.xla.identity import UnknownCodeError, describe, is_versioned

_PHASES = ("death", "flow", "inflow", "report")


def _declared_values(
    model: Model, params: Arrays, covariates: Arrays, noise: Arrays, state: Arrays, t: Array
) -> PyTree:
    """Call each of the model's functions, with the names that it sees in earnest."""
    scope = Scope(params)
    opening = scope.child(covariates)
    opening.opening = visible(model, state), t
    held = held_values(model, state, opening.child(noise), t)
    now = Timeline(t, {name: value[None] for name, value in covariates.items()}, {}, t, {})
    reports = [reporting_at(model, name, scope, now, noise | held) for name in model.streams]
    return (
        initial_state(model, scope),
        held,
        [transfer_values(model, own, state, opening.child(noise | held), t) for own in _PHASES],
        [(own.values, own.spurious, own.misreporting, own.outliers) for own in reports],
        [
            noise_moments(model, name, dict.fromkeys(own.carries, t), opening)
            for name, own in model.noise.items()
        ],
    )


class Declared(NamedTuple):
    """A model, and the shapes of its parameters. Its covariates' values are data."""

    holder: Model
    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    @classmethod
    def of(cls, model: Model, params: Mapping[str, Floats], leading: int = 0) -> "Declared":
        return cls(model, tuple(sorted((n, np.shape(v)[leading:]) for n, v in params.items())))

    def digest(self, afresh: bool) -> str:
        return _digest(self) if afresh else _first_digest(self, in_float32())


def _traced(model: Model, shapes: Mapping[str, tuple[int, ...]]) -> str:
    """With derivatives, since a function may bring its own."""
    structure = model.structure
    groups = (
        shapes,
        {name: np.shape(own.values)[1:] for name, own in model.covariates.items()},
        {name: noise_shape(model, name) for name in model.noise},
        {name: structure.shape(axes) for name, axes in structure.compartments.items()},
    )
    inputs = (*({n: np.ones(shape) for n, shape in own.items()} for own in groups), np.ones(()))
    with_slopes = jax.jit(partial(jax.jvp, partial(_declared_values, model)))
    try:
        text = with_slopes.lower(inputs, inputs).as_text()
    except Exception:  # The program itself will meet the fault, and report it.
        raise UnknownCodeError from None
    if "callback" in text:
        raise UnknownCodeError
    return text


def _digest(declared: Declared) -> str:
    model = declared.holder
    parts = [*model.noise.values(), *(own.law for own in model.structure.channels.values())]
    if type(model) is not Model or any(
        isinstance(part, CustomReporting) or not is_versioned(type(part)) for part in parts
    ):
        raise UnknownCodeError
    settings = vars(model) | {
        "structure": vars(model.structure),
        "covariates": list(model.covariates),
        "parameters": None,
    }
    text = describe(settings, lambda part: "function" if callable(part) else None)
    return hashlib.sha256((text + _traced(model, dict(declared.shapes))).encode()).hexdigest()


@lru_cache(maxsize=32)
def _first_digest(declared: Declared, is_float32: bool) -> str:
    return _digest(declared)
