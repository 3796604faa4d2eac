"""Bootstrap, auxiliary and look-ahead particle filters (Rimella, Jewell and Fearnhead 2023)."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.errors import require_count, require_known
from lawpal_jax.individual.declaration import (
    STREAM,
    emission_probabilities,
    exits_at,
    indicators,
    initial_probabilities,
    propagate,
    reporting_probabilities,
)
from lawpal_jax.individual.messages import look_ahead_messages
from lawpal_jax.individual.simulation import draw_states, indicators_by_name
from lawpal_jax.model.scope import Scope
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.particles.driver import ParticleKernel, ParticleStep
from lawpal_jax.shapes import PyTree


class _Inputs(NamedTuple):
    start: Array
    emission: Array
    message: Array


def _select_by_state(codes: Array, values: Array) -> Array:
    """Each individual's value in its own state."""
    return sum(
        (jnp.where(codes == number, row, 0.0) for number, row in enumerate(values)), jnp.zeros(())
    )


def _draw_twisted(weights: Array, message: Array, sampler: Sampler) -> tuple[Array, Array]:
    """Draw by weight times message, with the log weight that undoes the message."""
    twisted = weights * message
    codes = draw_states(twisted, sampler)
    return codes, jnp.log(
        ratio(sum(twisted[1:], twisted[0]), _select_by_state(codes, message))
    ).sum()


@dataclass(frozen=True)
class IndividualParticles(ParticleKernel):
    particles: int = 512
    resample_below: float = 1.0
    horizon: int = 5
    """How many reports ahead the proposal and the resampling look."""
    proposal: str = "lookahead"
    """Or ``"auxiliary"``, which sees only the step's own reports, or ``"bootstrap"``."""
    is_auxiliary_noisy: ClassVar[bool] = False
    trace_compression: ClassVar[int] = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("horizon", self.horizon, least=0)
        require_known("proposal", [self.proposal], ("lookahead", "auxiliary", "bootstrap"))

    def prepare(self, model: Any, scope: Scope, aligned: Aligned) -> tuple[Array, Any]:
        def emission_at(reports: Array, t: Array) -> Any:
            inner = scope.child()
            return emission_probabilities(
                model, reports, reporting_probabilities(model, inner, t + 1), inner
            ), inner.faults

        emitted, faults = jax.vmap(emission_at)(aligned.counts[STREAM], aligned.timeline.start)
        scope.absorb(faults)
        if self.proposal == "lookahead" and self.horizon:
            messages = look_ahead_messages(model, scope, aligned, emitted, self.horizon)
        else:
            messages = jnp.ones((len(emitted) + 1, len(model.compartments), 1))
        return messages[0], _Inputs(aligned.timeline.start, emitted, messages[1:])

    def start(self, model: Any, scope: Scope, shared: Array, sampler: Sampler) -> tuple[Any, Array]:
        return _draw_twisted(initial_probabilities(model, scope), shared, sampler)

    def _transition_probabilities(
        self, model: Any, codes: Array, scope: Scope, inputs: _Inputs
    ) -> Array:
        occupancy = indicators(model, codes)
        return propagate(model, exits_at(model, occupancy, scope, inputs.start), occupancy)

    def auxiliary_weight(
        self, model: Any, particle: Array, scope: Scope, inputs: _Inputs, sampler: Sampler
    ) -> Array | None:
        if self.proposal != "lookahead":
            return None
        twisted = (
            self._transition_probabilities(model, particle, scope, inputs)
            * inputs.emission
            * inputs.message
        )
        return jnp.log(sum(twisted[1:], twisted[0])).sum()

    def step(
        self, model: Any, particle: Array, scope: Scope, inputs: _Inputs, sampler: Sampler
    ) -> ParticleStep:
        probabilities = self._transition_probabilities(model, particle, scope, inputs)
        if self.proposal == "bootstrap":
            codes = draw_states(probabilities, sampler)
            log_weight = jnp.log(_select_by_state(codes, inputs.emission)).sum()
        else:
            codes, log_weight = _draw_twisted(
                probabilities * inputs.emission, inputs.message, sampler
            )
        return ParticleStep(
            codes, log_weight, (indicators_by_name(model, codes), {}, {}), None, codes
        )

    def finish_path(
        self, model: Any, scope: Scope, first: Array, last: Array, trace: PyTree, sampler: Sampler
    ) -> Any:
        return indicators_by_name(model, first), indicators_by_name(model, trace), {}, {}
