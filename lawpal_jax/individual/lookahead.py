"""Bootstrap, auxiliary and look-ahead particle filters for individual-based models.

A particle is a vector x of state codes, one for each individual. ``declaration.py`` defines the
transition matrix K_n and the emission probabilities e_n, and ``messages.py`` the messages xi_n. The
look-ahead filter draws each individual's next state j in proportion to

    g_n(j) = K_n(x_n, j) e_n(j) xi_n(j),    with z_n = sum_j g_n(j)

The step's weight is prod_n z_n / xi_n(x'_n), for the new states x'. Before the step, particles are
resampled with the auxiliary weight prod_n z_n, which ``particles/driver.py`` divides out again. At
time 0, the initial probabilities take the place of K_n e_n.

The auxiliary filter has xi = 1 and no auxiliary weight. The bootstrap filter draws from K_n alone,
and its weight is prod_n e_n(x'_n). All three estimate the likelihood without bias. See Rimella,
Jewell and Fearnhead (2023), https://doi.org/10.5705/ss.202022.0198.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.errors import require_count, require_known
from lawpal_jax.individual.declaration import (
    STREAM,
    IndividualModel,
    emission_probabilities,
    exits_at,
    indicators,
    initial_probabilities,
    propagate,
    reporting_probabilities,
)
from lawpal_jax.individual.messages import look_ahead_messages
from lawpal_jax.individual.simulation import draw_states, indicators_by_name
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.particles.driver import ParticleKernel, ParticleStep, Path
from lawpal_jax.shapes import Float, Int


class _Inputs(NamedTuple):
    """What all particles share in one step: its start time, and e and xi at its end."""

    start: Array
    emission: Float[Array, "states individuals"]
    message: Float[Array, "states individuals"]


def _select_by_state(
    codes: Int[Array, " individuals"], values: Float[Array, "states individuals"]
) -> Float[Array, " individuals"]:
    """For each individual, the entry of ``values`` in the row of its state."""
    return sum(
        (jnp.where(codes == number, row, 0.0) for number, row in enumerate(values)), jnp.zeros(())
    )


def _draw_twisted(weights: Array, message: Array, sampler: Sampler) -> tuple[Array, Array]:
    """Draw codes in proportion to weights times message, and return them with their log weight."""
    twisted = weights * message
    codes = draw_states(twisted, sampler)
    normaliser = sum(twisted[1:], twisted[0])
    return codes, jnp.log(ratio(normaliser, _select_by_state(codes, message))).sum()


@dataclass(frozen=True)
class IndividualParticles(ParticleKernel):
    """The three filters above, as a kernel for ``particles/driver.py``."""

    particles: int = 512
    resample_below: float = 1.0
    horizon: int = 5
    """How many reports ahead the proposal and the resampling look."""
    proposal: str = "lookahead"
    """``"lookahead"``, ``"auxiliary"``, which sees only the step's reports, or ``"bootstrap"``."""
    is_auxiliary_noisy: ClassVar[bool] = False
    # A trace holds codes of one byte each.
    trace_compression: ClassVar[int] = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("horizon", self.horizon, least=0)
        require_known("proposal", [self.proposal], ("lookahead", "auxiliary", "bootstrap"))

    def prepare(self, model: Any, scope: Scope, aligned: Aligned) -> tuple[Array, _Inputs]:
        """Compute what all particles share: the message at time 0, and each step's inputs."""

        def emission_at(reports: Array, t: Array) -> tuple[Array, Arrays]:
            inner = scope.child()
            reporting = reporting_probabilities(model, inner, t + 1)
            return emission_probabilities(model, reports, reporting, inner), inner.faults

        emitted, faults = jax.vmap(emission_at)(aligned.counts[STREAM], aligned.timeline.start)
        scope.absorb(faults)
        if self.proposal == "lookahead" and self.horizon:
            messages = look_ahead_messages(model, scope, aligned, emitted, self.horizon)
        else:
            messages = jnp.ones((len(emitted) + 1, len(model.compartments), 1))
        return messages[0], _Inputs(aligned.timeline.start, emitted, messages[1:])

    def start(
        self, model: Any, scope: Scope, shared: Array, sampler: Sampler
    ) -> tuple[Array, Array]:
        return _draw_twisted(initial_probabilities(model, scope), shared, sampler)

    def _transition_probabilities(
        self, model: IndividualModel, codes: Array, scope: Scope, inputs: _Inputs
    ) -> Float[Array, "states individuals"]:
        """Each individual's probability of each next state, given this particle: K_n(x_n, j)."""
        occupancy = indicators(model, codes)
        return propagate(model, exits_at(model, occupancy, scope, inputs.start), occupancy)

    def auxiliary_weight(
        self, model: Any, particle: Array, scope: Scope, inputs: _Inputs, sampler: Sampler
    ) -> Array | None:
        if self.proposal != "lookahead":
            return None
        probabilities = self._transition_probabilities(model, particle, scope, inputs)
        twisted = probabilities * inputs.emission * inputs.message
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
        self,
        model: Any,
        scope: Scope,
        first: Array,
        last: Array,
        trace: Int[Array, "steps individuals"],
        sampler: Sampler,
    ) -> Path:
        return indicators_by_name(model, first), indicators_by_name(model, trace), {}, {}
