"""Particle marginal Metropolis-Hastings (PMMH), with or without delayed acceptance.

PMMH is a random walk in which a particle filter estimates the likelihood. The chain keeps the
estimate at its current position, so if the estimate is unbiased, it targets the exact posterior
(Andrieu, Doucet and Holenstein 2010, https://doi.org/10.1111/j.1467-9868.2009.00736.x).

    x        [size]        the position                                      position
    F        [size size]   a square root of the walk's covariance            factor
    P(x)     []            the prior times the estimated likelihood          exp(value)
    S(x)     []            the surrogate's posterior density, or 1 if none   exp(surrogate_value)
    R        []            the Hastings ratio: 1, except for a mode jump     exp(log_ratio)

The walk proposes x' = x + F e, with e standard normal. The proposal must then pass two tests, with
probabilities

    min(1, R S(x') / S(x))      and      min(1, P(x') S(x) / (P(x) S(x')))

The surrogate is a cheap deterministic filter, and the particle filter runs only if the first test
is passed. That is delayed acceptance (Golightly, Henderson and Sherlock 2015,
https://doi.org/10.1007/s11222-014-9469-x). See docs/particles.md.
"""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lawpal_jax.data.counts import Counts
from lawpal_jax.fitting.optimise.starts import no_valid_start_error
from lawpal_jax.fitting.records import Settings
from lawpal_jax.fitting.sample.jumps import ModeJumps
from lawpal_jax.fitting.sample.modes import ChainStart, Mode, nearest_mode
from lawpal_jax.fitting.sample.nuts import Chain
from lawpal_jax.fitting.target.density import LogDensity
from lawpal_jax.fitting.target.identity import run_identity, within_noise
from lawpal_jax.numerics.parallel import in_parallel
from lawpal_jax.numerics.xla.cache.in_memory import jit_for_model
from lawpal_jax.shapes import Bool, Float
from lawpal_jax.storage.checkpoints import Checkpoint, State, in_rounds

# The iterations in one compiled call. The walk is tuned, and the state saved, only between calls.
_CHUNK_ITERATIONS = 50
# How often the particles may all die at a chain's start before the fit gives up.
_START_ATTEMPTS = 20
# In log density: the surrogate is floored this far below its peak, plus 1 for each entry. It is
# then positive wherever the exact density is, so the chain can reach all of the posterior.
SURROGATE_DEPTH = 30.0


class Surrogate(NamedTuple):
    """The deterministic log density that screens proposals, and the floor put under it."""

    density: LogDensity
    floor: ArrayLike


class ChainState(NamedTuple):
    """One chain's current draw. Checkpoints store the fields in this order."""

    position: Float[Any, " size"]
    value: Float[Any, ""]
    """The log prior plus the estimated log-likelihood."""
    surrogate_value: Float[Any, ""]


def _surrogate_value(surrogate: Surrogate | None, position: Array) -> Array:
    """log S at a position: the floored log density of the surrogate, or 0 if there is none."""
    if surrogate is None:
        return jnp.zeros(())
    return jnp.maximum(surrogate.density(position), surrogate.floor)


@jit_for_model()
def _run_chunk(
    density: LogDensity,
    surrogate: Surrogate | None,
    current: ChainState,
    factor: Array,
    jumps: ModeJumps | None,
    key: Array,
) -> tuple[ChainState, Chain]:
    """Run one chain for ``_CHUNK_ITERATIONS``, and return its last state and all its draws.

    The statistic ``filtered`` says whether the particle filter ran, and ``collapsed`` whether all
    its particles then died.
    """

    def iterate(state: ChainState, key: Array) -> tuple[ChainState, Chain]:
        move_key, filter_key, accept_key = jax.random.split(key, 3)
        log_u1, log_u2 = jnp.log(jax.random.uniform(accept_key, (2,)))
        position = state.position + factor @ jax.random.normal(move_key, state.position.shape)
        if jumps is not None:
            position, log_ratio = jumps.propose(
                state.position, position, jax.random.fold_in(move_key, 1)
            )
            log_u1 -= log_ratio
        surrogate_value = _surrogate_value(surrogate, position)
        passed = log_u1 < surrogate_value - state.surrogate_value
        value = jax.lax.cond(passed, lambda: density(position, filter_key), lambda: -jnp.inf)
        accepted = (value > -jnp.inf) & (
            log_u2 < (value - surrogate_value) - (state.value - state.surrogate_value)
        )
        state = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old),
            ChainState(position, value, surrogate_value),
            state,
        )
        stats = {
            "lp": state.value,
            "accepted": accepted,
            "filtered": passed,
            "collapsed": passed & (value == -jnp.inf),
        }
        return state, Chain(state.position, stats)

    # A checkpoint from another release may hold another value of the surrogate.
    current = current._replace(surrogate_value=_surrogate_value(surrogate, current.position))
    return jax.lax.scan(iterate, current, jax.random.split(key, _CHUNK_ITERATIONS))


@jit_for_model()
def _state_at(
    density: LogDensity, surrogate: Surrogate | None, position: Array, key: Array
) -> ChainState:
    """A chain's state at a position, from one run of the particle filter."""
    return ChainState(position, density(position, key), _surrogate_value(surrogate, position))


def _first_state(
    data: Counts,
    density: LogDensity,
    surrogate: Surrogate | None,
    position: np.ndarray,
    centre: np.ndarray,
    key: Array,
) -> ChainState:
    """A state with a finite value, found by halving the way from ``position`` to ``centre``."""
    for attempt in range(_START_ATTEMPTS):
        nearer = centre + (position - centre) / 2**attempt
        current = jax.device_get(
            _state_at(density, surrogate, nearer, jax.random.fold_in(key, attempt))
        )
        if np.isfinite(current.value):
            return current
    raise no_valid_start_error(density, data, centre, _START_ATTEMPTS)


def _adapted_factor(
    modes: list[Mode],
    positions: Float[np.ndarray, "chains draws size"],
    accepted: Bool[np.ndarray, "chains draws"],
) -> np.ndarray:
    """A square root of the posterior's covariance in its main mode, from the warm-up so far.

    It blends the Laplace covariance with that of the later half of the draws. The more moves were
    accepted there, the more weight the draws get.
    """
    half, laplace_factor = positions.shape[1] // 2, modes[0].factor
    recent = positions[:, half:].reshape(-1, len(laplace_factor))
    # A covariance over several modes would give steps too long for any one of them.
    is_main = nearest_mode(modes, recent) == 0
    if is_main.sum() < 2:
        return laplace_factor
    moves = accepted[:, half:].ravel()[is_main].sum()
    sample_covariance = np.atleast_2d(np.cov(recent[is_main].T))
    # The Laplace covariance counts as 20 accepted moves for each entry.
    weight = moves / (moves + 20 * len(laplace_factor))
    covariance = (1 - weight) * laplace_factor @ laplace_factor.T + weight * sample_covariance
    # A noisy likelihood lowers the acceptance rate at any step size, so the usual rates are no
    # guide. Steps shrink only while almost nothing is accepted.
    shrink = 0.3 if accepted[:, half:].mean() < 0.02 else 1.0
    return shrink * np.linalg.cholesky(covariance)


def run_pmmh(
    data: Counts,
    density: LogDensity,
    surrogate: Surrogate | None,
    starts: list[ChainStart],
    modes: list[Mode],
    settings: Settings,
    checkpoint: Path | None,
    progress: bool,
) -> Chain:
    """Run a chain of PMMH from each start, and return their draws after the warm-up.

    The walk's covariance starts as the first mode's, and the warm-up refines it. With a
    ``surrogate``, acceptance is delayed.
    """
    centre, jumps = modes[0].point.position, ModeJumps.between(modes)
    start_key, run_key = jax.random.split(jax.random.key(settings["seed"]))
    warmup, draws = settings["warmup"], settings["draws"]
    chains = [
        _first_state(
            data, density, surrogate, start.position, centre, jax.random.fold_in(start_key, i)
        )
        for i, start in enumerate(starts)
    ]
    # 2.38 / sqrt(size) is the usual scale for a random walk on a normal target. Screening makes a
    # rejection cheap, so with a surrogate longer moves pay.
    scale = (2.38 if surrogate is None else 3.0) / np.sqrt(density.space.size)

    def advance(state: State, index: int) -> tuple[State, int]:
        """Run the chunk ``index`` of every chain. In the warm-up, tune the walk afterwards."""
        factor = (scale * state["factor"]).astype(centre.dtype)

        def run_chain(chain: int) -> tuple[ChainState, Chain]:
            key = jax.random.fold_in(jax.random.fold_in(run_key, chain), index)
            current = ChainState(*state["walkers"][chain])
            return jax.device_get(_run_chunk(density, surrogate, current, factor, jumps, key))

        moved, chunks = zip(*in_parallel(run_chain, range(len(chains))), strict=True)
        new = jax.tree.map(
            lambda *parts: np.stack(parts),
            *({"positions": chunk.positions, **chunk.stats} for chunk in chunks),
        )
        trace = {
            name: np.concatenate([state["trace"][name], values], 1) if index else values
            for name, values in new.items()
        }
        is_tuning = (index + 1) * _CHUNK_ITERATIONS <= warmup
        tuned = (
            _adapted_factor(modes, trace["positions"], trace["accepted"])
            if is_tuning
            else state["factor"]
        )
        return {"walkers": [*map(list, moved)], "factor": tuned, "trace": trace}, index + 1

    first_state = {"walkers": [list(current) for current in chains], "factor": modes[0].factor}
    label = "PMMH" if surrogate is None else "Delayed acceptance"
    rounds = -(-(warmup + draws) // _CHUNK_ITERATIONS)

    def agrees(state: State) -> bool:
        """Whether a stored state fits this run, and fresh filters could give its stored value."""
        count, length, size = state["trace"]["positions"].shape
        position, value, surrogate_value = state["walkers"][0]
        has_same_shape = (count, size) == (len(chains), density.space.size)
        if not has_same_shape or length > rounds * _CHUNK_ITERATIONS:
            return False
        fresh = [
            _state_at(density, surrogate, position, key) for key in jax.random.split(run_key, 5)
        ]
        is_same_algorithm = bool(surrogate_value == 0) == (surrogate is None)
        return is_same_algorithm and within_noise(value, [rerun.value for rerun in fresh])

    identify = partial(
        run_identity, [density], "pmmh", first_state, warmup, draws, settings["seed"]
    )
    trace = in_rounds(
        label, rounds, advance, first_state, Checkpoint(checkpoint, identify, agrees), progress
    )["trace"]
    kept = {name: values[:, warmup : warmup + draws] for name, values in trace.items()}
    return Chain(kept.pop("positions"), kept)
