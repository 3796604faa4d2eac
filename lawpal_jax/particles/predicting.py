"""A particle filter that also predicts each count from the earlier ones, for residuals.

Besides its usual step, each particle takes a second one that ignores the counts, and simulates
reports from it. Their mean over the particles describes the one-step predictive distribution.
"""

from dataclasses import dataclass

import jax.numpy as jnp

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.scope import Scope
from lawpal_jax.model.stochastic import Population, draw_step
from lawpal_jax.model.streams import latent_values, reporting_at
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.particles.driver import ParticleStep
from lawpal_jax.particles.exact import ExactParticles


@dataclass(frozen=True)
class PredictingParticles(ExactParticles):
    """Exact particles whose traces hold predictions of the step's counts.

    It must resample at every step, so that the unweighted mean of its traces is a prediction. A
    trace has four rows for each stream: whether a simulated report is below the count, whether it
    equals the count, and the report's mean and mean square given the true count.
    """

    def step(
        self, model: Model, particle: Population, scope: Scope, inputs: Aligned, sampler: Sampler
    ) -> ParticleStep:
        # The filter's step is guided by the counts, so the prediction needs a separate one.
        outcome, unguided = super().step(model, particle, scope, inputs, sampler), sampler.fork(0)
        now, inner, trace = inputs.timeline, scope.child(), {}
        *_, true_by_stream, noisy = draw_step(model, particle, inner, now, unguided)
        hidden = latent_values(model, particle.state, inner, noisy)
        for name, count in inputs.counts.items():
            reporting = reporting_at(model, name, inner, now, hidden)
            drawn = reporting.sample(true_by_stream[name], unguided)[0]
            mean, variance = reporting.moments(true_by_stream[name])
            rows = jnp.broadcast_arrays(drawn < count, drawn == count, mean, variance + mean**2)
            trace[name] = jnp.stack(rows)
        return outcome._replace(trace=trace)
