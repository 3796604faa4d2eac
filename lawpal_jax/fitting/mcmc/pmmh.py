"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

With a screen it uses delayed acceptance (Golightly, Henderson and Sherlock 2015).
"""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.fitting.mcmc.nuts import Chain
from lawpal_jax.fitting.objective import Target
from lawpal_jax.fitting.provenance import run_identity
from lawpal_jax.fitting.starts import refuse_start
from lawpal_jax.likelihood.methods import Bound
from lawpal_jax.numerics.parallel import in_parallel
from lawpal_jax.storage.checkpoints import in_rounds

_STRETCH = 50
_TRIES = 20
# The screen is floored this far below its peak, so that it is positive wherever the target is.
SCREEN_DEPTH = 30.0


class Screen(NamedTuple):
    target: Target
    floor: Any


class Walker(NamedTuple):
    position: Any
    value: Any
    """The log prior plus the estimated log-likelihood."""
    screened: Any


def _screened(screen: Screen | None, position: Array) -> Array:
    if screen is None:
        return jnp.zeros(())
    return jnp.maximum(screen.target.log_density(position), screen.floor)


@jax.jit
def _walk(
    target: Target, screen: Screen | None, walker: Walker, factor: Array, key: Array
) -> tuple[Walker, Chain]:
    def iterate(here: Walker, key: Array) -> tuple[Walker, Chain]:
        move, estimate, decide = jax.random.split(key, 3)
        first, second = jnp.log(jax.random.uniform(decide, (2,)))
        position = here.position + factor @ jax.random.normal(move, here.position.shape)
        screened = _screened(screen, position)
        passed = first < screened - here.screened
        value = jax.lax.cond(
            passed, lambda: target.log_density(position, estimate), lambda: -jnp.inf
        )
        accepted = (value > -jnp.inf) & (second < (value - screened) - (here.value - here.screened))
        here = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old), Walker(position, value, screened), here
        )
        stats = {
            "lp": here.value,
            "accepted": accepted,
            "filtered": passed,
            "collapsed": passed & (value == -jnp.inf),
        }
        return here, Chain(here.position, stats)

    return jax.lax.scan(iterate, walker, jax.random.split(key, _STRETCH))


@jax.jit
def _walker_at(target: Target, screen: Screen | None, position: Array, key: Array) -> Walker:
    return Walker(position, target.log_density(position, key), _screened(screen, position))


def _first_walker(
    bound: Bound, target: Target, screen: Screen | None, position: Any, centre: Any, key: Array
) -> Walker:
    for attempt in range(_TRIES):
        nearer = centre + (position - centre) / 2**attempt
        walker = jax.device_get(
            _walker_at(target, screen, nearer, jax.random.fold_in(key, attempt))
        )
        if np.isfinite(walker.value):
            return walker
    refuse_start(bound, target, centre, _TRIES)


def _adapted_factor(guess: np.ndarray, positions: np.ndarray, accepted: np.ndarray) -> np.ndarray:
    """Blend the first guess with the later half of the warm-up, by the moves made in it."""
    half, size = positions.shape[1] // 2, len(guess)
    recent, moves = positions[:, half:].reshape(-1, size), accepted[:, half:].sum()
    weight = moves / (moves + 20 * size)
    covariance = (1 - weight) * guess @ guess.T + weight * np.atleast_2d(np.cov(recent.T))
    # A noisy likelihood lowers acceptance at any scale, so shrink only while nothing moves.
    shrink = 0.3 if accepted[:, half:].mean() < 0.02 else 1.0
    return shrink * np.linalg.cholesky(covariance)


def run_pmmh(
    bound: Bound,
    target: Target,
    screen: Screen | None,
    positions: list[np.ndarray],
    centre: np.ndarray,
    guess: np.ndarray,
    warmup: int,
    draws: int,
    seed: int,
    checkpoint: str | Path | None,
    progress: bool,
) -> Chain:
    """``guess`` is a square root of the posterior's covariance, which the warm-up refines."""
    opening, later = jax.random.split(jax.random.key(seed))
    walkers = [
        _first_walker(bound, target, screen, position, centre, jax.random.fold_in(opening, chain))
        for chain, position in enumerate(positions)
    ]
    # Screening makes a rejection cheap, so longer moves pay.
    scale = (2.38 if screen is None else 3.0) / np.sqrt(target.size)

    def advance(state: dict[str, Any], index: int) -> dict[str, Any]:
        factor = (scale * state["factor"]).astype(centre.dtype)

        def walk(chain: int) -> Any:
            key = jax.random.fold_in(jax.random.fold_in(later, chain), index)
            return jax.device_get(
                _walk(target, screen, Walker(*state["walkers"][chain]), factor, key)
            )

        moved, stretches = zip(*in_parallel(walk, range(len(walkers))), strict=True)
        new = jax.tree.map(
            lambda *parts: np.stack(parts),
            *({"positions": s.positions, **s.stats} for s in stretches),
        )
        trace = {
            n: np.concatenate([state["trace"][n], v], 1) if index else v for n, v in new.items()
        }
        is_tuning = (index + 1) * _STRETCH <= warmup
        tuned = (
            _adapted_factor(guess, trace["positions"], trace["accepted"])
            if is_tuning
            else state["factor"]
        )
        return {"walkers": [list(walker) for walker in moved], "factor": tuned, "trace": trace}

    first = {"walkers": [list(walker) for walker in walkers], "factor": guess}
    identity = run_identity(bound, "pmmh", first, target.fixed, warmup, draws, seed)
    label, rounds = (
        "PMMH" if screen is None else "Delayed acceptance",
        -(-(warmup + draws) // _STRETCH),
    )
    trace = in_rounds(label, rounds, advance, first, identity, checkpoint, progress)["trace"]
    kept = {name: values[:, warmup : warmup + draws] for name, values in trace.items()}
    return Chain(kept.pop("positions"), kept)
