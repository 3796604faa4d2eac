"""A model's identity: the one test of whether two models are the same computation.

Saved fits, batches, checkpoints and the cache of compiled code all use it. It is a digest of the
model's attributes, so renaming one of their classes or fields changes it. Each function among them,
such as a rate, is represented by its JAX trace, with the inputs that it reads, its constants and
its derivative rules. The values of covariates are data, and are left out.

Tracing a whole filter would take seconds, so only the functions in the model's declaration are
traced. Two checks make that safe. First, if ``call_every_function`` misses one of them, the
identity is marked as uncertain, and then proves nothing. Second, a compiled program is stored only
if every call that it made to those functions was also traced here.
"""

from collections.abc import Mapping
from functools import singledispatch
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import held_values, initial_state, transfer_values, user_compartments
from lawpal_jax.model.noise.draws import noise_moments, noise_shape
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.streams import reporting_at
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.safe import in_float32
from lawpal_jax.numerics.trees import Structure, by_path, from_paths, structure_of
from lawpal_jax.numerics.xla.cache.identity import Description, Identity
from lawpal_jax.numerics.xla.cache.in_memory import Log, code_of, fresh_traces
from lawpal_jax.shapes import PyTree

# Every value of ``Transfer.phase``, which says when in a sub-step a transfer applies.
_PHASES = ("death", "flow", "number", "inflow", "report")


@singledispatch
def call_every_function(model: Model, params: Arrays, t: Array) -> None:
    """Call each of the model's functions on dummy inputs, so that its trace is logged.

    The inputs have the names and shapes that a filter would give. Other kinds of model register
    their own version.
    """
    structure, ones = model.structure, jnp.ones
    state = {name: ones(structure.shape(axes)) for name, axes in structure.compartments.items()}
    covariates = {
        name: ones(np.shape(covariate.values)[1:]) for name, covariate in model.covariates.items()
    }
    noise = {name: ones(noise_shape(model, name)) for name in model.noise}
    scope = Scope(params)
    initial_state(model, scope)
    at_start = scope.child(covariates)
    at_start.step_start = user_compartments(model, state), t
    for name, process in model.noise.items():
        noise_moments(model, name, dict.fromkeys(process.carries, t), at_start)
    latent = noise | held_values(model, state, at_start.child(noise), t)
    for phase in _PHASES:
        transfer_values(model, phase, state, at_start.child(latent), t)
    # Only the shapes matter, so the time also stands in for the weekday.
    now = Timeline(t, {name: value[None] for name, value in covariates.items()}, {}, t, {})
    for name in model.streams:
        reporting_at(model, name, scope, now, latent)


def _call_keys(log: Log) -> set[tuple[int, Identity]]:
    """Each logged call as the ``id`` of its function and the identity of its trace."""
    return {(id(call.function), identity) for call, identity in log.items()}


class Declared(NamedTuple):
    """A model and the shapes of its parameters, which together determine its identity."""

    holder: Model
    """The model."""
    structure: Structure
    """How the parameters nest, for those that are pytrees."""
    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    """The path and the shape of each array among the parameters."""

    @classmethod
    def of(cls, model: Model, params: Mapping[str, PyTree], leading: int = 0) -> "Declared":
        """Describe a model at these parameters, ignoring their first ``leading`` (batch) axes."""
        params = {name: params[name] for name in sorted(params)}
        shapes = ((path, np.shape(leaf)[leading:]) for path, leaf in by_path(params).items())
        return cls(model, structure_of(params), tuple(shapes))

    def identity(self) -> Identity:
        return self._cached_trace()[0]

    def covers(self, log: Log) -> bool:
        """Whether every call in a program's log was also traced for the identity."""
        return _call_keys(log) <= self._cached_trace()[1]

    def _cached_trace(self) -> tuple[Identity, set[tuple[int, Identity]]]:
        return code_of(self.holder).get_or_build(
            (self.structure, self.shapes, in_float32()), self._trace
        )

    def _trace(self) -> tuple[Identity, set[tuple[int, Identity]]]:
        """Trace every declared function, and return the model's identity and the calls made."""
        model = self.holder
        params = from_paths(self.structure, {path: np.ones(shape) for path, shape in self.shapes})

        def traces_of(part: object) -> str | None:
            """The text that represents a function in the digest, or None for any other value."""
            if not callable(part) or isinstance(part, type | Distribution):
                return None
            identities = sorted(identity for address, identity in calls if address == id(part))
            if not identities or not all(identity.is_certain for identity in identities):
                description.unknown()
            return repr([identity.digest for identity in identities])

        description = Description(traces_of)
        with code_of(model).recording() as log, fresh_traces():
            try:
                jax.eval_shape(lambda *args: call_every_function(model, *args), params, 0.0)
            except Exception:  # The real computation will meet the same error, and report it.
                description.unknown()
        calls = _call_keys(log)
        # Covariates count only by name. The parameters' declared supports and shapes are left out,
        # since they are checked before any program runs.
        attributes = vars(model) | {"covariates": list(model.covariates), "parameters": None}
        return description.identity(description.of([type(model), attributes])), calls


class _HoldsModel(Protocol):
    @property
    def model(self) -> Model: ...


def declared_by_draws(holder: Model | _HoldsModel, draws: Arrays, *_: object) -> Declared:
    """The ``Declared`` of a program whose first arguments are a model and draws of parameters.

    The model may be inside an estimator. Each array in ``draws`` has a row for each draw.
    """
    return Declared.of(holder if isinstance(holder, Model) else holder.model, draws, leading=1)
