"""The particle filter on the exact model."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.errors import require_known
from lawpal_jax.filters.driver import observed
from lawpal_jax.filters.population import head_count, refuse_excess
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import (
    advance_tallying,
    by_declared_name,
    initial_state,
    nth,
    step_totals,
)
from lawpal_jax.model.noise.draws import draw_noise
from lawpal_jax.model.scope import Scope
from lawpal_jax.model.simulation import declared_flows
from lawpal_jax.model.stochastic import Population, draw_population, require_countable, true_counts
from lawpal_jax.model.streams import reporting_at
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.particles.driver import ParticleKernel, ParticleStep
from lawpal_jax.particles.guidance import (
    GuidedMover,
    Observation,
    direct_flows,
    flow_observations,
    tilts,
)
from lawpal_jax.particles.reporting import weigh_counts


@dataclass(frozen=True)
class ExactParticles(ParticleKernel):
    proposal: str = "guided"
    """Or ``"bootstrap"``, which draws the flows blindly."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_known("proposal", [self.proposal], ("guided", "bootstrap"))

    def start(self, model: Model, scope: Scope, shared: Any, sampler: Sampler) -> tuple[Any, Array]:
        return draw_population(model, scope, shared, sampler), jnp.zeros(())

    def step(
        self, model: Model, particle: Population, scope: Scope, inputs: Aligned, sampler: Sampler
    ) -> ParticleStep:
        now, observations = inputs.timeline, {}
        population = head_count(initial_state(model, scope.child()))
        for name, counts in inputs.counts.items():
            observations[name] = Observation(
                *observed(name, counts, scope), reporting_at(model, name, scope, now)
            )
            refuse_excess(model, name, observations[name].reported, population, scope)
        walks, noise = draw_noise(model, particle.walks, scope, sampler)
        noisy = now._replace(drivers=now.drivers | noise)

        is_guided = self.proposal == "guided"
        direct = direct_flows(model, now) if is_guided else {}
        indirect = {
            n: observation for n, observation in observations.items() if n not in direct.values()
        }
        odds = tilts(model, particle, scope, noisy, indirect) if is_guided and indirect else None
        seen_flows = flow_observations(model, direct, observations)
        state, moves, log_weight = advance_tallying(
            model,
            particle.state,
            scope,
            noisy,
            lambda i: GuidedMover(sampler.fork(i), seen_flows, nth(odds, i)),
        )
        require_countable(state, scope)
        truth = true_counts(model, state, moves, particle.windows, now)
        for name, (seen, count, reporting) in indirect.items():
            log_weight += weigh_counts(seen, count, truth[name], reporting, sampler)

        values = (
            by_declared_name(model, state),
            declared_flows(model, step_totals(moves)),
            jax.tree.map(lambda multipliers: multipliers.mean(0), noise),
        )
        after = Population(state, {name: truth[name] for name in now.opens}, walks)
        return ParticleStep(after, log_weight, values, None, values)

    def finish_path(
        self, model: Model, scope: Scope, first: Any, last: Any, trace: Any, sampler: Sampler
    ) -> Any:
        return by_declared_name(model, first.state), *trace

    def population(
        self, model: Model, scope: Scope, particle: Population, sampler: Sampler
    ) -> Population:
        return particle
