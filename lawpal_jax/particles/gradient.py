"""The gradient of the exact log-likelihood from one run, at a cost that no parameter adds to.

By Fisher's identity, the gradient is the mean, over histories x given all the counts y, of the
gradient of their log density:

    grad log p(y) = E[grad log p(x, y) | y]

A particle filter would estimate that by weighting each step's particles by their descendants at the
end. After many steps, though, all the particles share one ancestor. So a particle is weighted by
its descendants about ten steps on. With r = ``MEMORY``, and W for the filter's weights after a
step, the backward pass gives particle i of that step the weight

    V_i = (1 - r) W_i + r * (the sum of V over its children)

The gradient is the V-weighted sum of the derivatives of the particles' log weights, which
``differentiable.py`` supplies. A parameter also acts through the state, and that effect is
multiplied by r at each step too. This leaves out what much later counts say. The result still has
mean 0 at the true parameters, and its root is near the maximum.

See docs/particles.md, and:

- Poyiadjis, Doucet and Singh (2011), https://doi.org/10.1093/biomet/asq062
- Olsson et al. (2008), https://doi.org/10.3150/07-BEJ6150
- Tan, Hooker and Ionides (2024), https://arxiv.org/abs/2407.03085
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.errors import InputError
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.numerics.parallel import map_in_lanes
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.particles.differentiable import DifferentiableParticles
from lawpal_jax.particles.driver import (
    Cloud,
    ParticleKernel,
    Stages,
    lanes_at_once,
    select_ancestors,
)
from lawpal_jax.particles.exact import ExactParticles
from lawpal_jax.shapes import Float, PyTree

# The share of a step's evidence that reaches the step before it. It lasts about 1 / (1 - MEMORY)
# steps. A longer memory has less bias, and more Monte Carlo error.
MEMORY = 0.9


class ExactGradient(NamedTuple):
    """The log-likelihood terms of one run, and the estimate of their sum's gradient."""

    terms: Float[Array, "step block"]
    gradients: Arrays
    """The gradient in each free parameter, with a first axis for the step that it acts through."""


def why_no_gradient(model: Model, kernel: ParticleKernel) -> str | None:
    """The reason that this model and kernel have no gradient by particles, or None if they do."""
    if type(kernel) is not ExactParticles:
        return "It needs method 'particle', with the guided or the bootstrap proposal."
    for name, stream in model.streams.items():
        if stream.misreporting is not None or stream.spurious is not None:
            return f"It cannot take the wrong or spurious reports of stream {name!r}."
    for name, noise in model.noise.items():
        if not type(noise).__module__.startswith("lawpal_jax."):
            return f"It cannot tell how noise {name!r}, of a class of your own, is drawn."
    return None


def exact_gradient(
    kernel: ExactParticles, model: Model, free: Arrays, fixed: Arrays, aligned: Aligned, key: Array
) -> ExactGradient:
    """Estimate the log-likelihood and its gradient in the ``free`` parameters, from one run.

    The filter runs forwards, and keeps its particles. Then, from the last step to the first, each
    step is taken again with the same random draws, and is differentiated.
    """
    if reason := why_no_gradient(model, kernel):
        raise InputError(f"There is no gradient by particles here. {reason}")
    differentiable, lanes = DifferentiableParticles(**vars(kernel)), jnp.arange(kernel.particles)

    def stages_at(values: Arrays) -> Stages:
        return Stages(
            differentiable, model, Scope.from_parameters(fixed | values, aligned.constants), key
        )

    stages = stages_at(free)
    initial = stages.initialise(aligned)
    axes = differentiable.blocks_of(model).block_axes(initial.cloud.particles)

    def forward(cloud: Cloud, step: PyTree) -> tuple[Cloud, PyTree]:
        resampled = stages.resample(cloud, *step)
        outcome = stages.move(cloud.particles, resampled.ancestors, lanes, *step)
        after, record = stages.weigh(resampled, *outcome)
        return after, (record.terms, (cloud.particles, resampled, after.log_weights))

    def backward(later: tuple[Array, PyTree], row: PyTree) -> tuple[tuple[Array, PyTree], Arrays]:
        """Go back through one step, and return its part of the gradient.

        ``later`` has two things for each particle after the step: the sum of V over its children,
        and the gradient in its state.
        """
        (index, now), (parents, resampled, log_weights) = row
        weights = (1 - MEMORY) * jnp.exp(log_weights) + MEMORY * later[0]
        particles, to_parents = jax.vjp(
            lambda cloud: select_ancestors(cloud, resampled.ancestors, axes), parents
        )

        def particle_gradients(arguments: PyTree) -> tuple[Arrays, PyTree]:
            """One particle's part of the gradient: in the parameters, and in its previous state."""
            before, lane, cotangents = arguments[0], arguments[1], arguments[2:]

            def step(values: Arrays, particle: PyTree) -> PyTree:
                sampler = Sampler(stages.samplers(index)[2].seed, lane)
                outcome = differentiable.step(
                    model, particle, stages_at(values).scope, now, sampler
                )
                return outcome.particle, outcome.log_weight.reshape(-1), outcome.trace.reshape(-1)

            # A dead particle has no weight, but its derivatives may be infinite.
            gradients = jax.vjp(step, free, before)[1](cotangents)
            return jax.tree.map(
                lambda gradient: jnp.where(jnp.isfinite(gradient), gradient, 0.0), gradients
            )

        # The last three are the cotangents of the new state, the log weight and the scores. Under
        # the weights from before the counts, the scores have mean 0. So subtracting that weighted
        # mean lowers the variance, as a control variate.
        rows = particles, lanes, later[1], weights, -jnp.exp(resampled.log_weights)
        parameter_gradients, state_gradients = map_in_lanes(
            particle_gradients, rows, lanes_at_once(model, len(lanes))
        )
        inherited = jnp.zeros_like(weights).at[resampled.ancestors, jnp.arange(weights.shape[1])]
        damped = jax.tree.map(lambda gradient: MEMORY * gradient, to_parents(state_gradients)[0])
        earlier = inherited.add(weights), damped
        return earlier, jax.tree.map(lambda gradient: gradient.sum(0), parameter_gradients)

    steps = jnp.arange(len(aligned.timeline.start)), initial.inputs
    last, (terms, stored) = jax.lax.scan(forward, initial.cloud, steps)
    end = jnp.exp(last.log_weights), jax.tree.map(jnp.zeros_like, last.particles)
    (weights, first_state_gradients), gradients = jax.lax.scan(
        backward, end, (steps, stored), reverse=True
    )
    # The parameters also act through the first particles. That part counts as the first step's.
    _, from_start = jax.vjp(lambda values: stages_at(values).initialise(aligned).cloud, free)
    (first,) = from_start(Cloud(first_state_gradients, MEMORY * weights))
    gradients = jax.tree.map(lambda rows, at_start: rows.at[0].add(at_start), gradients, first)
    return ExactGradient(terms, gradients)
