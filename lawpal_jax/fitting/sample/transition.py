"""One iteration of a chain, by the No-U-Turn sampler (NUTS) or plain Hamiltonian Monte Carlo.

Both work in preconditioned coordinates z, with a standard normal momentum r and the energy

    H = -log p(z) + |r|^2 / 2

They follow it by leapfrog steps of size e:

    r <- r + (e / 2) grad log p(z);    z <- z + e r;    r <- r + (e / 2) grad log p(z)

NUTS doubles its trajectory until it turns back (Hoffman and Gelman 2014,
https://arxiv.org/abs/1111.4246), and draws a point from it in proportion to exp(-H) (Betancourt
2017, https://arxiv.org/abs/1701.02434). HMC takes a fixed number of steps, and accepts the end with
probability min(1, exp(H_start - H_end)) (Neal 2011, https://arxiv.org/abs/1206.1901).

When many chains run in lockstep, as on a GPU, each iteration of NUTS takes as long as the largest
tree among them. HMC takes the same number of steps in every chain.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.hmc_util import IntegratorState, build_tree, euclidean_kinetic_energy

Target = Callable[[Array], Array]
"""Maps coordinates to a packed state: [coordinates, gradient, log density, anything else]."""

# A trajectory has diverged if its energy has risen by this much, as in Stan.
_DIVERGENT_ENERGY = 1000.0


class Transition(NamedTuple):
    """The new state, and the iteration's statistics under ArviZ's names."""

    state: Array
    """The packed state at the point that was chosen."""
    energy: Array
    diverging: Array
    n_steps: Array
    acceptance_rate: Array


def _hmc_transition(
    leapfrog: Callable[..., IntegratorState], start: IntegratorState, step_size: Array, key: Array
) -> Transition:
    """One iteration of HMC, for a target that is close to a standard normal.

    There a tuned step size shrinks as size^(-1/4), so 3 size^(1/4) steps make about half an orbit.
    The step size varies at random, from half to one and a half times the tuned one, so that no
    direction keeps coming back to where it began.
    """
    steps = math.ceil(3 * len(start.r) ** 0.25)
    jitter, uniform = jax.random.uniform(key, (2,))
    step = step_size * (0.5 + jitter)
    end = jax.lax.fori_loop(0, steps, lambda _, here: leapfrog(step, None, here), start)
    before, after = (point.potential_energy + jnp.sum(point.r**2) / 2 for point in (start, end))
    energy_error = jnp.where(jnp.isnan(after), jnp.inf, after - before)
    acceptance = jnp.minimum(jnp.exp(-energy_error), 1.0)
    state = jnp.where(uniform < acceptance, end.z, start.z)
    energy = jnp.where(uniform < acceptance, after, before)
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
    """One iteration of NUTS, by NumPyro's tree, or of HMC if ``max_tree_depth`` is None.

    The integrator carries a whole packed state in place of a position, so nothing is computed again
    at the point that is chosen. The random key depends only on ``seed`` and ``iteration``.
    """

    def phase_point(state: Array, momentum: Array) -> IntegratorState:
        return IntegratorState(state, momentum, -state[2 * size], ())

    def leapfrog(step: Array, masses: Array, here: IntegratorState) -> IntegratorState:
        """One leapfrog step. NumPyro passes ``masses``, which are all 1 here."""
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
