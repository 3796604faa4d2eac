"""One transition of a chain: by NUTS (Hoffman and Gelman 2014), or by plain HMC (Neal 2011).

In lockstep, each tree of NUTS takes as long as the largest of them all. HMC takes the same steps in
every lane.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.hmc_util import IntegratorState, build_tree, euclidean_kinetic_energy

Target = Callable[[Array], Array]
"""From coordinates to a state: they, their gradient, their log density, and anything else."""

# A trajectory has diverged if its energy has risen by this much, as in Stan.
_DIVERGENT_ENERGY = 1000.0


class Transition(NamedTuple):
    state: Array
    """What the target gave at the point chosen."""
    energy: Array
    diverging: Array
    n_steps: Array
    acceptance_rate: Array


def _hmc_transition(
    leapfrog: Callable[..., IntegratorState], start: IntegratorState, step_size: Array, key: Array
) -> Transition:
    """For a target that is close to a standard normal.

    There a tuned step shrinks as the fourth root of the size, and these make about half an orbit.
    The step varies at random, so that no direction keeps coming back to where it began.
    """
    steps, (jitter, uniform) = math.ceil(3 * len(start.r) ** 0.25), jax.random.uniform(key, (2,))
    step = step_size * (0.5 + jitter)
    end = jax.lax.fori_loop(0, steps, lambda _, here: leapfrog(step, None, here), start)
    before, after = (point.potential_energy + jnp.sum(point.r**2) / 2 for point in (start, end))
    energy_error = jnp.where(jnp.isnan(after), jnp.inf, after - before)
    acceptance = jnp.minimum(jnp.exp(-energy_error), 1.0)
    state, energy = (
        jnp.where(uniform < acceptance, end.z, start.z),
        jnp.where(uniform < acceptance, after, before),
    )
    return Transition(
        state, energy, energy_error > _DIVERGENT_ENERGY, jnp.asarray(steps), acceptance
    )


def transition(
    target: Target,
    state: Array,
    size: int,
    step_size: Array,
    seed: Array,
    iteration: Array,
    max_tree_depth: int | None,
) -> Transition:
    """By NumPyro's tree, or without a depth by HMC.

    Either carries whole states, so nothing is computed again for the point that it draws.
    """

    def phase_point(state: Array, momentum: Array) -> IntegratorState:
        return IntegratorState(state, momentum, -state[2 * size], ())

    def leapfrog(step: Array, masses: Array, here: IntegratorState) -> IntegratorState:
        state, momentum, *_ = here
        momentum += step / 2 * state[size : 2 * size]
        state = target(state[:size] + step * momentum)
        return phase_point(state, momentum + step / 2 * state[size : 2 * size])

    key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), iteration)
    momentum_key, trajectory_key = jax.random.split(key)
    start = phase_point(state, jax.random.normal(momentum_key, (size,)))
    if max_tree_depth is None:
        return _hmc_transition(leapfrog, start, step_size, trajectory_key)
    tree = build_tree(
        leapfrog,
        euclidean_kinetic_energy,
        start,
        jnp.ones(size),
        step_size,
        trajectory_key,
        max_tree_depth=max_tree_depth,
    )
    acceptance_rate = tree.sum_accept_probs / tree.num_proposals
    return Transition(
        tree.z_proposal, tree.z_proposal_energy, tree.diverging, tree.num_proposals, acceptance_rate
    )
