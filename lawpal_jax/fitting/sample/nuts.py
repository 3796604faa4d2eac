"""Run NUTS or HMC, with warm-up and checkpoints, for every chain of every unit.

``transition`` makes one iteration, in the coordinates of a ``Preconditioner``, which takes the
place of a mass matrix. The warm-up tunes two things:

- The step size, at every iteration, by dual averaging towards ``target_accept`` (Hoffman and Gelman
  2014, https://arxiv.org/abs/1111.4246).
- The preconditioner, a few times, from the pooled draws of the chains that began in one mode.

A lane is one chain of one unit. On a CPU each lane is a task for the executor, and an accelerator
takes them all at once. Iterations go in short compiled runs, and the warm-up's linear algebra
happens between those, so that each run is one kernel. A chain's draws do not depend on where the
runs end.

A chain's state is packed into one vector, and a record is a state followed by ``_STATS``:

    coordinates [size] | gradient [size] | log density | excess | terms [steps, or 0]

The last two are those of ``Pointwise``. The terms are each step's log-likelihood.
"""

import time
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc_util import dual_averaging

from lawpal_jax.fitting.records import Settings
from lawpal_jax.fitting.run.executor import Executor
from lawpal_jax.fitting.sample.modes import ChainStart
from lawpal_jax.fitting.sample.preconditioner import (
    Preconditioner,
    fit_preconditioner,
    linear_preconditioner,
)
from lawpal_jax.fitting.sample.transition import transition
from lawpal_jax.fitting.target.evaluation import (
    Evaluator,
    pack_evaluation,
    rows_per_call,
    traced_evaluation,
    unpack_evaluation,
    without_terms,
)
from lawpal_jax.fitting.target.identity import within_rounding
from lawpal_jax.fitting.target.stack import Stack
from lawpal_jax.likelihood.estimators import Pointwise
from lawpal_jax.model.dynamics import nth
from lawpal_jax.numerics.placement import working_on
from lawpal_jax.numerics.xla.cache.identity import Identity
from lawpal_jax.numerics.xla.fusion import fused
from lawpal_jax.numerics.xla.programs import program
from lawpal_jax.shapes import Float, Int, UInt32
from lawpal_jax.storage.checkpoints import Checkpoint, State, in_rounds

# The preconditioner is fitted again after these shares of the warm-up.
_REFITS = (0.1, 0.25, 0.5, 0.85)
# A warm-up of fewer iterations than this tunes only the step size.
_MIN_WARMUP_TO_REFIT = 100
# In the preconditioner's coordinates, where the posterior's sds are near 1.
_FIRST_STEP_SIZE = 0.25
# The chains wait for each other after a round, so a round lasts about this many seconds, and has
# at least this many iterations.
SECONDS_IN_A_ROUND = 2.0
_MIN_ITERATIONS_IN_A_ROUND = 4
# The statistics in a record, in order, under ArviZ's names.
_STATS = {
    "energy": float,
    "diverging": bool,
    "n_steps": int,
    "acceptance_rate": float,
    "step_size": float,
}
_, _dual_averaging_update = dual_averaging()


class Chain(NamedTuple):
    """The draws of several chains. Every array's first axes are the chain and the draw."""

    positions: Float[Any, "chains draws size"]
    stats: dict[str, Any]
    """The sampler's statistics, which include the log density as ``lp``."""
    pointwise: Pointwise | None = None
    """Each step's log-likelihood. It is None for PMMH and for a panel's units."""


class _Lanes(NamedTuple):
    """The state of many chains, with a row for each. Checkpoints store the fields in this order."""

    unit: Int[Any, " lanes"]
    """The row of each chain's unit in the stack of densities."""
    seed: UInt32[Any, "lanes 2"]
    preconditioner: Preconditioner
    state: Float[Any, "lanes width"]
    """The last draw, packed, in the preconditioner's coordinates."""
    tuning: Float[Any, "lanes 5"]
    """Dual averaging's state, as NumPyro keeps it.

    Its columns are the log step size, the average of that, the mean error in the acceptance rate,
    the count of iterations, and the log step size towards which it shrinks.
    """


class _SamplerOptions(NamedTuple):
    """The settings that are fixed when the sampler is compiled."""

    max_tree_depth: int | None
    """The most doublings of a tree, or None for HMC."""
    keeps_terms: bool
    """Whether a state includes each step's log-likelihood."""

    @classmethod
    def of(cls, settings: Settings, keeps_terms: bool) -> "_SamplerOptions":
        return cls(
            None if settings["algorithm"] == "hmc" else settings["max_tree_depth"], keeps_terms
        )

    def state_width(self, stack: Stack) -> int:
        """The length of a packed state."""
        return 2 * stack.density.space.size + 2 + stack.steps * self.keeps_terms


@program("the sampler", (1,), Stack.declared, Stack.preferred_device)
def _run_iterations(
    stack: Stack,
    options: _SamplerOptions,
    lanes: _Lanes,
    target_accept: Array,
    first: Array,
    count: Array,
) -> tuple[_Lanes, Float[Array, "lanes rows record"]]:
    """Run ``count`` iterations in every lane, numbered from ``first``, and record each.

    The step size is tuned towards ``target_accept``. If that is 0, as after the warm-up, the step
    size stays at its average. The records have a fixed number of rows, so that one program serves
    every ``count``, and only the first ``count`` are filled.
    """

    def run_lane(lane: _Lanes) -> tuple[_Lanes, Array]:
        evaluate, unit = traced_evaluation(stack.density), stack.unit(lane.unit)

        def target(coordinates: Array) -> Array:
            point, pointwise = evaluate(unit, lane.preconditioner.position(coordinates)[0])
            pointwise = pointwise if options.keeps_terms else without_terms(pointwise)
            return pack_evaluation(
                lane.preconditioner.to_coordinates(coordinates, point), pointwise
            )

        def iterate(row: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            state, tuning, records = carry
            step_size = jnp.exp(jnp.where(target_accept > 0, tuning[0], tuning[1]))
            size = unit.space.size
            move = transition(
                target, state, size, step_size, lane.seed, first + row, options.max_tree_depth
            )
            tuned = jnp.stack(
                _dual_averaging_update(target_accept - move.acceptance_rate, tuple(tuning))
            )
            record = jnp.hstack([*move, step_size])
            return (
                move.state,
                jnp.where(target_accept > 0, tuned, tuning),
                records.at[row].set(record),
            )

        empty_records = jnp.zeros((rows_per_call(len(lane.state)), len(lane.state) + len(_STATS)))
        state, tuning, records = jax.lax.fori_loop(
            0, count, iterate, (lane.state, lane.tuning, empty_records)
        )
        return lane._replace(state=state, tuning=tuning), records

    if len(lanes.unit) > 1:
        return jax.vmap(run_lane)(lanes)
    return jax.tree.map(lambda array: array[None], fused(run_lane, nth(lanes, 0)))


class _Runner:
    """The compiled sampler for one stack, which copies the data to the device only once.

    It is pickled without that copy, so that another process makes its own.
    """

    def __init__(self, stack: Stack, options: _SamplerOptions) -> None:
        self.arguments = stack, options

    def __reduce__(self) -> tuple[type, tuple[Stack, _SamplerOptions]]:
        return _Runner, self.arguments

    @cached_property
    def run(self) -> Callable[..., tuple[_Lanes, np.ndarray]]:
        return _run_iterations.bind(*self.arguments)


def _advance_lanes(
    runner: _Runner, target_accept: float, begin: int, end: int, lanes: _Lanes
) -> tuple[_Lanes, np.ndarray]:
    """Run the iterations from ``begin`` up to ``end``, and return the lanes and their records."""
    (count, width), records = lanes.state.shape, []
    # Round the number of lanes up, by an eighth at most, so that most chunks share a program.
    spare = -count % (1 << max(count.bit_length() - 4, 0))
    lanes = nth(lanes, np.minimum(np.arange(count + spare), count - 1))
    for first in range(begin, end, rows_per_call(width)):
        rows = min(rows_per_call(width), end - first)
        lanes, new_records = runner.run(lanes, float(target_accept), first, rows)
        records.append(new_records[:count, :rows])
    return nth(lanes, np.s_[:count]), np.concatenate(records, axis=1)


def _restart_lanes(
    evaluator: Evaluator, options: _SamplerOptions, lanes: _Lanes, positions: np.ndarray
) -> _Lanes:
    """Put each chain at its position, in the coordinates of the lanes' preconditioner.

    The tuning of the step size starts afresh, from its average so far.
    """
    preconditioner, log_step = lanes.preconditioner, lanes.tuning[:, 1]
    points, (terms, excess) = evaluator.evaluate_with_terms(
        positions[:, None], lanes.unit[:, None], options.keeps_terms
    )
    points = preconditioner.with_point_axis().to_coordinates(
        preconditioner.coordinates(positions)[:, None], points
    )
    columns = points.position, points.gradient, points.value, excess, terms
    states = np.hstack([column.reshape(len(positions), -1) for column in columns])
    tuning = np.column_stack([log_step, log_step, 0 * log_step, 0 * log_step, log_step + np.log(2)])
    floats = jax.tree.map(
        lambda array: array.astype(evaluator.dtype), (preconditioner, states, tuning)
    )
    return _Lanes(*lanes[:2], *floats)


def _initial_lanes(
    evaluator: Evaluator, options: _SamplerOptions, starts: list[ChainStart]
) -> _Lanes:
    """The lanes before the first iteration, each preconditioned by its mode's covariance."""
    units, _, centres, factors, positions, seeds = map(np.array, zip(*starts, strict=True))
    tuning = np.full((len(starts), 5), np.log(_FIRST_STEP_SIZE))
    blank = _Lanes(
        units.astype(np.int32), seeds, linear_preconditioner(centres, factors), None, tuning
    )
    return _restart_lanes(evaluator, options, blank, positions)


def prepare_sampler(evaluator: Evaluator, settings: Settings, keeps_terms: bool) -> None:
    """Compile the sampler ahead of its use, for a CPU, which takes one lane at a time."""
    stack, size = evaluator.stack.chunk(0, evaluator.capacity), evaluator.space.size
    floats = partial(np.zeros, dtype=evaluator.dtype)
    options = _SamplerOptions.of(settings, keeps_terms)
    preconditioner = Preconditioner._make([*floats((3, 1, size)), floats((1, size, size))])
    lane = _Lanes(
        np.zeros(1, np.int32),
        np.zeros((1, 2), np.uint32),
        preconditioner,
        floats((1, options.state_width(stack))),
        floats((1, 5)),
    )
    _run_iterations.bind(stack, options)(lane, 0.0, 0, 0, runs=False)


def _as_chain(lanes: _Lanes, records: np.ndarray, size: int) -> Chain:
    """Unpack records into draws, converting from the preconditioner's coordinates to positions."""
    point, pointwise = unpack_evaluation(records[..., : -len(_STATS)], size)
    columns = zip(_STATS.items(), np.moveaxis(records[..., -len(_STATS) :], -1, 0), strict=True)
    stats = {
        name: column if kind is float else column.astype(kind) for (name, kind), column in columns
    }
    positions, derivatives = lanes.preconditioner.with_point_axis().position(point.position)
    return Chain(positions, {"lp": point.value - np.log(derivatives).sum(-1)} | stats, pointwise)


def _refit_preconditioners(
    preconditioners: Preconditioner,
    groups: Int[np.ndarray, " lanes"],
    recent: Float[np.ndarray, "lanes draws size"],
) -> Preconditioner:
    """Fit each lane's preconditioner to the ``recent`` draws of all the lanes in its group.

    A group is the chains that began in one mode of one unit.
    """
    refitted = Preconditioner(*(column.astype(float) for column in preconditioners))
    order = np.argsort(groups, kind="stable")
    group_sizes = np.bincount(groups)[groups[order]]
    # Groups with the same number of lanes are fitted in one call.
    for group_size in np.unique(group_sizes):
        members = order[group_sizes == group_size].reshape(-1, group_size)
        draws = recent[members].reshape(len(members), -1, recent.shape[-1]).astype(float)
        by_group = fit_preconditioner(nth(preconditioners, members[:, 0]), draws)
        for column, new in zip(refitted, by_group, strict=True):
            column[members] = new[:, None]
    return refitted


def run_chains(
    evaluator: Evaluator,
    starts: list[ChainStart],
    settings: Settings,
    executor: Executor,
    checkpoint: Path | None,
    identify: Callable[[], Identity],
    progress: bool,
    label: str,
    keeps_terms: bool,
) -> Chain:
    """Run a chain from each start, and return their draws after the warm-up.

    The chains advance together in rounds, between which the state may be saved to ``checkpoint``.
    ``identify`` gives the identity that ties that file to this run, and ``label`` names the
    progress bar.
    """
    stack, size = evaluator.stack.chunk(0, evaluator.capacity), evaluator.space.size
    runner = _Runner(stack, options := _SamplerOptions.of(settings, keeps_terms))
    warmup, round_length = settings["warmup"], _MIN_ITERATIONS_IN_A_ROUND
    total = warmup + settings["draws"]
    refits = [int(share * warmup) for share in _REFITS if warmup >= _MIN_WARMUP_TO_REFIT]
    _, groups = np.unique([start[:2] for start in starts], return_inverse=True, axis=0)
    lanes_per_task = len(starts) if stack.is_accelerated() else 1

    def lanes_in(state: State) -> _Lanes:
        """The lanes of a state. A checkpoint gives tuples back as plain lists."""
        unit, seed, preconditioner, *others = state["lanes"]
        return _Lanes(unit, seed, Preconditioner(*preconditioner), *others)

    def advance(state: State, done: int) -> tuple[State, int]:
        """Run one round. It ends early at a refit, or at the end of the warm-up."""
        nonlocal round_length
        end = min(done + round_length, *(stop for stop in (*refits, warmup, total) if stop > done))
        target_accept = settings["target_accept"] * (done < warmup)
        began = time.perf_counter()
        task = partial(_advance_lanes, runner, target_accept, done, end)
        pieces = [
            nth(lanes_in(state), np.s_[i : i + lanes_per_task])
            for i in range(0, len(starts), lanes_per_task)
        ]
        lanes, records = jax.tree.map(
            lambda *parts: np.concatenate(parts), *executor.map(task, pieces)
        )
        # Size the next round from this one's speed. It grows at most sixteenfold.
        rate = (end - done) / (time.perf_counter() - began)
        round_length = int(
            np.clip(SECONDS_IN_A_ROUND * rate, _MIN_ITERATIONS_IN_A_ROUND, 16 * round_length)
        )
        if done >= warmup:
            return state | {"lanes": lanes, "records": np.hstack([state["records"], records])}, end
        positions = np.hstack([state["warm-up"], _as_chain(lanes, records, size).positions])
        if end in refits:  # Fit to the draws since the refit before last.
            since = [0, 0, *refits][refits.index(end)]
            recent = positions[:, since:]
            lanes = lanes._replace(
                preconditioner=_refit_preconditioners(lanes.preconditioner, groups, recent)
            )
            lanes = _restart_lanes(evaluator, options, lanes, recent[:, -1])
        return state | {"lanes": lanes, "warm-up": positions}, end

    def agrees(state: State) -> bool:
        """Whether a stored state has this run's plan, and this density's values at its draws."""
        lanes = lanes_in(state)
        if (
            jax.tree.map(np.shape, lanes) != jax.tree.map(np.shape, first_lanes)
            or state["plan"] != plan
        ):
            return False
        records: np.ndarray = np.pad(lanes.state, ((0, 0), (0, len(_STATS))))
        last = _as_chain(lanes, records[:, None], size)
        recomputed = evaluator(last.positions[:, 0], lanes.unit).value
        return within_rounding(last.stats["lp"][:, 0], recomputed)

    first_lanes = _initial_lanes(evaluator, options, starts)
    plan = [
        warmup,
        total,
        settings["target_accept"],
        options.max_tree_depth,
        first_lanes.seed.tolist(),
    ]
    state = {
        "lanes": first_lanes,
        "plan": plan,
        "warm-up": np.zeros((len(starts), 0, size), evaluator.dtype),
        "records": np.zeros(
            (len(starts), 0, options.state_width(stack) + len(_STATS)), evaluator.dtype
        ),
    }
    with working_on(stack.preferred_device()):
        last = in_rounds(
            label, total, advance, state, Checkpoint(checkpoint, identify, agrees), progress
        )
    return _as_chain(lanes_in(last), last["records"], size)
