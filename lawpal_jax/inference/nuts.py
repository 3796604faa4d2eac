"""NumPyro's NUTS, run in short compiled stretches on a thread for each chain."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from lawpal_jax.inference.optimise import Point
from lawpal_jax.inference.running import in_parallel
from lawpal_jax.inference.target import Target

# Iterations between returns to Python, which updates the progress bar and notices an interrupt.
_STRETCH = 25
# A full mass matrix needs far more warm-up draws than it has rows.
_LARGEST_DENSE = 50


class NutsSettings(NamedTuple):
    warmup: int
    draws: int
    target_accept: float
    max_tree_depth: int


class Frame(NamedTuple):
    """Coordinates in which the normal approximation at a mode is standard."""

    centre: Any
    factor: Any


class ChainStart(NamedTuple):
    frame: Frame
    offset: Any
    """The first position, in the frame's coordinates."""
    point: Point
    key: Any


class Chain(NamedTuple):
    positions: Any
    stats: dict[str, Any]


def _kernel(target: Target, start: ChainStart, settings: NutsSettings) -> tuple[Any, Any]:
    centre, factor = start.frame
    begin, transition = hmc(lambda z: -target.log_density(centre + factor @ z), algo="NUTS")
    state = begin(
        ParamInfo(start.offset, -start.point.value, -start.point.gradient @ factor),
        settings.warmup,
        step_size=0.25,
        dense_mass=target.size <= _LARGEST_DENSE,
        target_accept_prob=settings.target_accept,
        trajectory_length=None,
        max_tree_depth=settings.max_tree_depth,
        rng_key=start.key,
    )
    return state, transition


def run_stretch(
    target: Target, start: ChainStart, state: Any, settings: NutsSettings, length: int
) -> tuple[Any, Chain]:
    """Take ``length`` iterations. A state of None, or one at iteration 0, starts the chain."""
    fresh, transition = _kernel(target, start, settings)
    if state is not None:
        fresh = jax.lax.cond(state.i == 0, lambda: fresh, lambda: state)

    def iterate(state: Any, _: None) -> tuple[Any, Chain]:
        state = transition(state)
        stats = {
            "lp": -state.potential_energy,
            "energy": state.energy,
            "diverging": state.diverging,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }
        return state, Chain(start.frame.centre + start.frame.factor @ state.z, stats)

    return jax.lax.scan(iterate, fresh, length=length)


_stretch_compiled = jax.jit(run_stretch, static_argnums=(3, 4))


def run_chains(
    target: Target, starts: list[ChainStart], settings: NutsSettings, advance: Callable[[int], None]
) -> Chain:
    """Arrays by chain and draw, with the warm-up dropped. Chains spread over the local devices."""
    total, devices, stop = settings.warmup + settings.draws, jax.local_devices(), threading.Event()
    shapes = jax.eval_shape(lambda: _kernel(target, starts[0], settings)[0])
    blank = jax.tree.map(
        lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes._replace(rng_key=None)
    )

    def run(index: int) -> Chain:
        inputs = target, starts[index], blank._replace(rng_key=starts[index].key)
        local_target, start, state = jax.device_put(inputs, devices[index % len(devices)])
        stretches = []
        for done in range(0, total, _STRETCH):
            if stop.is_set():
                break
            state, stretch = _stretch_compiled(local_target, start, state, settings, _STRETCH)
            stretches.append(jax.device_get(stretch))
            advance(min(_STRETCH, total - done))
        return jax.tree.map(
            lambda *parts: np.concatenate(parts)[settings.warmup : total], *stretches
        )

    chains = in_parallel(run, range(len(starts)), on_exit=stop.set)
    return jax.tree.map(lambda *parts: np.stack(parts), *chains)
