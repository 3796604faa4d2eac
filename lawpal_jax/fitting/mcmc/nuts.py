"""NumPyro's NUTS transition, run in short compiled stretches on a thread for each chain.

The warm-up's linear algebra happens between stretches, so that each is one kernel.
"""

import threading
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import PyTree
from numpyro.infer.hmc_util import (
    IntegratorState,
    build_tree,
    dual_averaging,
    euclidean_kinetic_energy,
    velocity_verlet,
)

from lawpal_jax.fitting.maximise import Point, evaluate_compiled
from lawpal_jax.fitting.mcmc.preconditioner import Preconditioner, linear_preconditioner, refined
from lawpal_jax.fitting.objective import Objective
from lawpal_jax.numerics.parallel import in_parallel
from lawpal_jax.numerics.safe import Floats
from lawpal_jax.numerics.xla.fusion import fused
from lawpal_jax.numerics.xla.scan import with_invariants_hoisted

# Iterations between returns to Python, which updates the progress bar and notices an interrupt.
_STRETCH = 50
# The preconditioner is fitted again after these shares of the warm-up.
_REFITS = (0.1, 0.25, 0.5, 0.85)
_, _tune = dual_averaging()


class NutsSettings(NamedTuple):
    warmup: int
    draws: int
    target_accept: float
    max_tree_depth: int


class ChainStart(NamedTuple):
    mode: int
    """Chains of one mode share their warm-up draws."""
    preconditioner: Preconditioner
    point: Point
    key: Floats


class Chain(NamedTuple):
    positions: Any
    stats: dict[str, Any]


class _State(NamedTuple):
    """In the preconditioner's coordinates."""

    here: IntegratorState
    tuning: tuple[Floats, ...]
    key: Floats


_STATS = {
    "lp": float,
    "energy": float,
    "diverging": bool,
    "n_steps": int,
    "acceptance_rate": float,
    "step_size": float,
}


@partial(jax.jit, static_argnums=6)
def _stretch(
    objective: Objective,
    preconditioner: Preconditioner,
    state: _State,
    length: Array,
    is_tuning: Array,
    target_accept: Array,
    depth: int,
) -> tuple[_State, Chain]:
    """Take ``length`` iterations. The arrays returned have ``_STRETCH`` rows."""
    ones = jnp.ones_like(state.here.z)

    def log_stretch(coordinates: Array) -> Array:
        return jnp.log(preconditioner.position(coordinates)[1]).sum()

    def whole() -> tuple[_State, Chain]:
        log_prior = with_invariants_hoisted(objective.log_prior, ones)

        def potential(coordinates: Array) -> Array:
            position = preconditioner.position(coordinates)[0]
            value = (
                log_prior(position) + objective.log_likelihood(position) + log_stretch(coordinates)
            )
            return jnp.where(value < jnp.inf, -value, jnp.inf)

        _, leapfrog = velocity_verlet(potential, euclidean_kinetic_energy)

        def iterate(index: Array, carry: tuple[_State, Chain]) -> tuple[_State, Chain]:
            (here, tuning, key), chain = carry
            key, for_momentum, for_tree = jax.random.split(key, 3)
            step_size = jnp.exp(jnp.where(is_tuning, tuning[0], tuning[1]))
            here = here._replace(r=jax.random.normal(for_momentum, ones.shape))
            tree = build_tree(
                leapfrog,
                euclidean_kinetic_energy,
                here,
                ones,
                step_size,
                for_tree,
                max_tree_depth=depth,
            )
            here = IntegratorState(tree.z_proposal, ones, tree.z_proposal_pe, tree.z_proposal_grad)
            acceptance = tree.sum_accept_probs / tree.num_proposals
            tuning = jax.tree.map(
                partial(jnp.where, is_tuning), _tune(target_accept - acceptance, tuning), tuning
            )
            log_density = -here.potential_energy - log_stretch(here.z)
            stats = (
                log_density,
                tree.z_proposal_energy,
                tree.diverging,
                tree.num_proposals,
                acceptance,
                step_size,
            )
            row = Chain(preconditioner.position(here.z)[0], dict(zip(_STATS, stats, strict=True)))
            return _State(here, tuning, key), jax.tree.map(
                lambda rows, new: rows.at[index].set(new), chain, row
            )

        blank = {name: jnp.zeros(_STRETCH, kind) for name, kind in _STATS.items()}
        return jax.lax.fori_loop(
            0, length, iterate, (state, Chain(jnp.zeros((_STRETCH, len(ones))), blank))
        )

    return fused(whole)


def _state_in(preconditioner: Preconditioner, point: Point, log_step: float, key: Floats) -> _State:
    """Express a point in a preconditioner, and begin tuning the step size afresh."""
    v, coordinates = (
        preconditioner.unskewed(point.position),
        preconditioner.coordinates(point.position),
    )
    slopes = preconditioner.position(coordinates)[1]
    gradient = (
        point.gradient * slopes + preconditioner.skew / (v * v + 1) ** 1.5 / slopes
    ) @ preconditioner.factor
    here = IntegratorState(coordinates, 0 * v + 1, -point.value - np.log(slopes).sum(), -gradient)
    # Dual averaging's state: the log step, its average, the mean error, the count, the centre.
    tuning = log_step, log_step, 0.0, 0, log_step + np.log(2)
    return _State(
        _as_numbers(here, point.position.dtype), _as_numbers(tuning, point.position.dtype), key
    )


def _as_numbers(tree: PyTree, dtype: DTypeLike) -> PyTree:
    return jax.tree.map(lambda x: np.asarray(x, np.int32 if isinstance(x, int) else dtype), tree)


def compile_ahead(objective: Objective, settings: NutsSettings) -> None:
    origin = np.zeros(objective.size, jnp.result_type(float))
    preconditioner = linear_preconditioner(origin, np.eye(objective.size))
    state = _state_in(preconditioner, Point(origin, 0.0, origin), 0.0, np.zeros(2, np.uint32))
    inputs = jax.device_put(
        (objective, _as_numbers(preconditioner, origin.dtype), state), jax.local_devices()[0]
    )
    _stretch(*inputs, 0, False, settings.target_accept, settings.max_tree_depth)


def _joined(parts: list[Chain]) -> Chain:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def run_chains(
    objective: Objective,
    starts: list[ChainStart],
    settings: NutsSettings,
    advance: Callable[[int], None],
) -> Chain:
    """Arrays by chain and draw, without the warm-up. Chains spread over the local devices."""
    devices, dtype = jax.local_devices(), starts[0].point.position.dtype
    preconditioners = [start.preconditioner for start in starts]
    states = [
        _state_in(start.preconditioner, start.point, np.log(0.25), start.key) for start in starts
    ]

    def run_all(length: int, is_tuning: bool) -> list[Chain]:
        stop = threading.Event()

        def run(index: int) -> Chain:
            inputs = objective, _as_numbers(preconditioners[index], dtype), states[index]
            own, preconditioner, state = jax.device_put(inputs, devices[index % len(devices)])
            parts: list[Chain] = []
            for size in np.diff([*range(0, length, _STRETCH), length]).tolist():
                if parts and stop.is_set():
                    break
                state, part = _stretch(
                    own,
                    preconditioner,
                    state,
                    size,
                    is_tuning,
                    settings.target_accept,
                    settings.max_tree_depth,
                )
                parts.append(jax.tree.map(lambda rows, size=size: np.asarray(rows)[:size], part))
                advance(size)
            states[index] = jax.device_get(state)
            return _joined(parts)

        return in_parallel(run, range(len(starts)), on_exit=stop.set)

    refits = [int(share * settings.warmup) for share in _REFITS if settings.warmup >= 100]
    windows: list[list[Chain]] = []
    for begin, end in pairwise(sorted({0, *refits, settings.warmup})):
        windows.append(run_all(end - begin, is_tuning=True))
        for index, start in enumerate(starts if end in refits else []):
            peers = [
                w[i].positions
                for w in windows[-2:]
                for i, other in enumerate(starts)
                if other.mode == start.mode
            ]
            preconditioners[index] = refined(
                preconditioners[index], np.concatenate(peers).astype(float)
            )
            point = jax.device_get(evaluate_compiled(objective, windows[-1][index].positions[-1]))
            states[index] = _state_in(
                preconditioners[index], point, float(states[index].tuning[1]), states[index].key
            )
    return jax.tree.map(lambda *parts: np.stack(parts), *run_all(settings.draws, is_tuning=False))
