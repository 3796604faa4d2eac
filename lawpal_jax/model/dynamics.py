"""One step of a model's dynamics, for expected values and for random counts alike.

The state is a dict with an array for each compartment. A step is a scan over sub-steps of length
dt, and each sub-step has five phases:

1. ``"death"``: deaths are taken from the state.
2. ``"flow"``: flows are taken from the survivors.
3. ``"number"``: flows of a fixed number are taken from those who are left.
4. ``"inflow"``: arrivals are drawn, with a mean of rate * dt.
5. ``"report"``: the queues of delayed reports move on, and the count of parents is cleared.

The values of phases 2 to 4 are all evaluated at the survivors. Nobody reaches a target until
``state_after`` ends the sub-step, so each person moves at most once in it.

Rates out of one compartment compete. With rates r_1, ..., r_k whose sum is R, a person takes exit j
with probability

    p_j = (r_j / R) (1 - exp(-R dt))

and stays with probability exp(-R dt). These make up an ``Exits``. A ``Mover`` turns them into
numbers of people: ``ExpectedMover`` gives n p_j for n people, and ``stochastic.RandomMover`` makes
a multinomial draw. Real amounts always move by their expectations, and may use Euler's or the
Runge-Kutta method instead. See ``docs/models.md``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.errors import InputError, require_known
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.identity.calls import call_declared
from lawpal_jax.model.parts import ErlangDelay
from lawpal_jax.model.real_valued import checked_amount
from lawpal_jax.model.scope import (
    Arrays,
    Compartments,
    Scope,
    as_numbers,
    explain_unreadable,
    rounding_slack,
)
from lawpal_jax.model.structure import Axes, Transfer
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.safe import as_float, one_minus_exp, one_minus_exp_over, ratio
from lawpal_jax.numerics.xla.scan import scan_or_call

Tree = TypeVar("Tree")
Row = TypeVar("Row")
Substep = tuple[Array, Array, Arrays]
"""One row of the scan over sub-steps: the index, the start time and the drivers."""


class Exits(NamedTuple):
    """One person's probabilities of taking each transfer out of a compartment, or of staying."""

    probabilities: Arrays
    """The probability of each transfer, by its name and with its axes."""
    stay: Array
    is_exhaustive: bool = False
    """Whether nobody can stay, so that the last transfer takes all who are left."""


class Move(NamedTuple):
    """How many stayed in each compartment, and how many took each transfer, in a sub-step."""

    stayed: Arrays
    flows: Arrays


class Mover(Protocol):
    """A way to turn probabilities and means into numbers of people, such as by random draws."""

    def split_all(self, people: Arrays, exits: dict[str, Exits]) -> Move:
        """Split the people of each compartment in ``exits`` among its transfers and staying."""

    def inflow(self, name: str, mean: Array) -> Array:
        """The people who arrive by the inflow ``name``, given their expected number."""

    def fixed_number(self, name: str, per_step: Array, index: Array, substeps: int) -> Array:
        """The people that a flow of a fixed number asks for in sub-step ``index``.

        ``per_step`` is its number for a whole step. The caller caps the result at those available.
        """


class PerCompartmentMover(ABC):
    """A base for movers that split one compartment at a time."""

    @abstractmethod
    def split(self, source: str, people: Array, exits: Exits) -> tuple[Arrays, Array]:
        """The people who take each transfer out of one compartment, and those who stay."""

    def split_all(self, people: Arrays, exits: dict[str, Exits]) -> Move:
        move = Move({}, {})
        for source, source_exits in exits.items():
            moved, move.stayed[source] = self.split(source, people[source], source_exits)
            move.flows.update(moved)
        return move


class ExpectedMover(PerCompartmentMover):
    """Moves the expected number of people, as the deterministic filters need."""

    def split(self, source: str, people: Array, exits: Exits) -> tuple[Arrays, Array]:
        moved = {
            name: with_destination_axis(people, probability) * probability
            for name, probability in exits.probabilities.items()
        }
        return moved, people * exits.stay

    def inflow(self, name: str, mean: Array) -> Array:
        return mean

    def fixed_number(self, name: str, per_step: Array, index: Array, substeps: int) -> Array:
        return per_step / substeps


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Splits:
    """The compartments that a sub-step split, in order, with their people and exit probabilities.

    These give the multinomial covariance of the flows.
    """

    sources: tuple[str, ...] = field(default=(), metadata={"static": True})
    people: tuple[Array, ...] = ()
    probabilities: tuple[Arrays, ...] = ()


class PerturbedMover(ExpectedMover):
    """Moves the expected people plus a given perturbation of each flow.

    The moment filters differentiate a sub-step with respect to the perturbations, to find how
    demographic stochasticity in the flows reaches the state. ``splits`` records what they need for
    the flows' own covariance.
    """

    def __init__(self, model: Model, perturbations: Arrays) -> None:
        self.transfers, self.perturbations = model.structure.transfers, perturbations
        self.splits = Splits()

    def split(self, source: str, people: Array, exits: Exits) -> tuple[Arrays, Array]:
        earlier = self.splits
        self.splits = Splits(
            (*earlier.sources, source),
            (*earlier.people, people),
            (*earlier.probabilities, exits.probabilities),
        )
        moved, stayed = super().split(source, people, exits)
        for name in moved:
            moved[name] += self.perturbations[name]
            stayed -= departures(self.transfers[name], self.perturbations[name])
        return moved, stayed

    def inflow(self, name: str, mean: Array) -> Array:
        return mean + self.perturbations[name]


def with_destination_axis(per_source: Array, like: Array) -> Array:
    """Give an array with a source's axes a last axis of length 1, if ``like`` has an extra axis.

    It then broadcasts against a transfer that has an axis of arrival labels or routes.
    """
    return per_source[..., None] if like.ndim > per_source.ndim else per_source


def departures(transfer: Transfer, amount: Array) -> Array:
    """A transfer's people by the cell that they leave: summed over any axis of destinations."""
    return amount if transfer.across is None else amount.sum(-1)


def _sum_by_destination(transfer: Transfer, amount: Array, target_axes: Axes) -> Array:
    """Sum a flow along a coupling by the place where each route ends, in the target's axes."""
    assert transfer.routes is not None and transfer.across is not None
    summed = tuple(
        index for index, axis in enumerate(transfer.axes[:-1]) if axis not in target_axes
    )
    position, destinations = target_axes.index(transfer.across), transfer.routes.destinations
    by_route = jnp.moveaxis(amount.sum(summed), (position, -1), (0, 1))
    flat = by_route.reshape(destinations.size, *by_route.shape[2:])
    return jnp.moveaxis(
        jax.ops.segment_sum(flat, destinations.ravel(), len(destinations)), 0, position
    )


def arrivals(model: Model, transfer: Transfer, amount: Array) -> Array:
    """A transfer's people by the cell that they enter, with the axes of its target."""
    assert transfer.target is not None
    target_axes = model.structure.compartments[transfer.target]
    if transfer.shift is not None:
        # Move every entry on by one label. The last label's entry, which is 0, drops off.
        padding = [(1, -1, 0) if axis == transfer.shift else (0, 0, 0) for axis in transfer.axes]
        amount = jax.lax.pad(amount, jnp.zeros((), amount.dtype), padding)
    if transfer.routes is not None:
        return _sum_by_destination(transfer, amount, target_axes)
    names = [f"{axis}_to" if axis == transfer.across else axis for axis in target_axes]
    summed = tuple(index for index, axis in enumerate(transfer.axes) if axis not in names)
    kept = [axis for axis in transfer.axes if axis in names]
    return amount.sum(summed).transpose([kept.index(axis) for axis in names])


def at_destination(model: Model, transfer: Transfer, per_compartment: Arrays) -> Array:
    """For each of a transfer's entries, the value in the cell where those people arrive.

    This is the transpose of the linear map ``arrivals``.
    """
    assert transfer.target is not None
    like = jnp.zeros(model.structure.shape(transfer.axes))
    transposed = jax.linear_transpose(lambda amount: arrivals(model, transfer, amount), like)
    return transposed(per_compartment[transfer.target])[0]


def state_after(model: Model, move: Move) -> Arrays:
    """The state after a sub-step: those who stayed, plus those who arrived.

    It is a sum of non-negative parts, never a difference, so rounding cannot make it negative.
    """
    state = dict(move.stayed)
    for name, transfer in model.structure.transfers.items():
        if transfer.target is not None:
            arriving = arrivals(model, transfer, move.flows[name])
            state[transfer.target] = state[transfer.target] + arriving
    return state


def checked_state_after(model: Model, move: Move, scope: Scope) -> Arrays:
    """``state_after``, with a fault where an Euler or Runge-Kutta step overdrew a real amount."""
    state, signed = state_after(model, move), model.integrator != "exponential"
    return state | {n: checked_amount(state[n], n, scope) for n in model.structure.real if signed}


def by_declared_name(model: Model, state: Mapping[str, Array]) -> Arrays:
    """The state by declared compartment: stages are summed, and internal compartments dropped."""
    groups = model.structure.stages.items()
    return {name: sum((state[s] for s in rest), state[first]) for name, (first, *rest) in groups}


def user_compartments(model: Model, state: Arrays) -> Compartments:
    """The ``x`` that the user's functions see: every compartment, and each total over stages.

    It is in the declaration's order, whichever order the method holds the state in.
    """
    ordered = {name: state[name] for name in model.structure.compartments}
    return Compartments(ordered | by_declared_name(model, state))


def initial_state(model: Model, scope: Scope) -> Arrays:
    """The expected state at time 0. People start in their compartment's first stage."""
    structure = model.structure
    unavailable = [*model.covariates, *model.noise, *model.held, *structure.couplings]
    explained = partial(explain_unreadable, "The initial state", unavailable)
    with explained():
        declared = call_declared(model.initial, scope) if callable(model.initial) else model.initial
    if not isinstance(declared, Mapping):
        raise InputError("initial must return a mapping from compartments to counts.")
    first_stage = {name: name for name in structure.compartments}
    first_stage |= {name: stages[0] for name, stages in structure.stages.items()}
    require_known("compartment", declared, first_stage, "initial")
    state = {
        name: jnp.zeros(structure.shape(axes)) for name, axes in structure.compartments.items()
    }
    for name, value in {**declared, **structure.waiting}.items():
        what, stage = f"The initial count of {name!r}", first_stage.get(name, name)
        with explained():
            count = scope.evaluate(value, state[stage].shape, what, scope)
        state[stage] = state[stage] + scope.nonnegative(count, what)
    return state


def _declared_value(model: Model, transfer: Transfer, x: Arrays, scope: Scope, t: Array) -> Array:
    """Evaluate and check a transfer's rate, probability or number, in the transfer's shape."""
    what = f"The {transfer.kind} of flow {transfer.declared!r}"
    full = model.structure.shape(transfer.axes)
    # Nobody leaves the last label of a shift, so the value is one entry short, and gets a 0.
    padding = [(0, int(axis == transfer.shift)) for axis in transfer.axes]
    shape = tuple(size - after for size, (_, after) in zip(full, padding, strict=True))
    if (routes := transfer.routes) is None:
        value = scope.evaluate(transfer.value, shape, what, x, scope, t)
    else:
        value = scope.evaluate(transfer.value, shape[:-1], what, x, scope, t)[..., None]
        others = [i for i, axis in enumerate(transfer.axes[:-1]) if axis != transfer.across]
        value *= jnp.expand_dims(routes.series.at(routes.weights, scope), others)
    if model._is_signed(transfer):
        value = scope.checked(value, jnp.abs(value) < jnp.inf, f"{what} is infinite or NaN")
    else:
        check = scope.probability if transfer.kind == "probability" else scope.nonnegative
        value = check(value, what)
    value = jnp.broadcast_to(value * transfer.speed if transfer.speed > 1 else value, shape)
    return jnp.pad(value, padding) if transfer.shift else value


def _with_couplings(model: Model, scope: Scope) -> Scope:
    """The scope with each coupling's current matrix added under the coupling's name."""
    matrices = {name: coupling.at(scope) for name, coupling in model.structure.couplings.items()}
    return scope.extended(matrices) if matrices else scope


def transfer_values(model: Model, phase: str, state: Arrays, scope: Scope, t: Array) -> Arrays:
    """The rate, probability or number of each transfer in one phase of a sub-step."""
    transfers, x = model.structure.transfers, user_compartments(model, state)
    values, scope = Arrays(), _with_couplings(model, scope)
    for name, transfer in transfers.items():
        if transfer.phase == phase and transfer.paced_by:
            # A stage is left at the total rate of the last stage's exits, which come earlier.
            first, *rest = (departures(transfers[e], values[e]) for e in transfer.paced_by)
            values[name] = sum(rest, first)
        elif transfer.phase == phase:
            values[name] = _declared_value(model, transfer, x, scope, t)
    return values


def exit_probabilities(model: Model, phase: str, values: Arrays, scope: Scope) -> dict[str, Exits]:
    """Turn rates or probabilities into the exits of each compartment that has any."""
    result = {}
    for source in model.structure.compartments:
        exits = model.structure.exits(source, phase)
        if not exits:
            continue
        first, *rest = (departures(item, values[name]) for name, item in exits.items())
        total, first_exit = sum(rest, first), next(iter(exits.values()))
        if not first_exit.is_rate:
            names = ", ".join(repr(item.declared) for item in exits.values())
            scope.require(
                total <= 1 + rounding_slack(),
                f"The probabilities of leaving {source!r} ({names}) sum above 1",
            )
            probabilities = {name: values[name] for name in exits}
            result[source] = Exits(
                probabilities, jnp.where(total > 1, 0.0, 1 - total), phase == "report"
            )
            continue
        if model._is_signed(first_exit):
            # Euler's method moves the share r dt.
            result[source] = Exits({n: values[n] * model.dt for n in exits}, 1 - total * model.dt)
            continue
        leave = one_minus_exp(total * model.dt)
        if len(exits) == 1 and first_exit.across is None:
            probabilities = dict.fromkeys(exits, leave)
        else:
            # This is (1 - exp(-R dt)) / R, in a form that is finite at R = 0.
            per_rate = model.dt * one_minus_exp_over(total * model.dt)
            probabilities = {
                name: values[name] * with_destination_axis(per_rate, values[name]) for name in exits
            }
        result[source] = Exits(probabilities, 1 - leave)
    return result


def _runge_kutta(
    model: Model, state: Arrays, scope: Scope, t: Array, with_rates: Callable[[Arrays], Arrays]
) -> Move:
    """One sub-step of the model's ODE, by the classical fourth-order Runge-Kutta method.

    The stages k_1 to k_4 are the flows over dt, evaluated at 0, 1/2, 1/2 and 1 of the way through
    the sub-step. The result is (k_1 + 2 k_2 + 2 k_3 + k_4) / 6. Deaths, flows and inflows all act
    at once.
    """
    transfers = model.structure.transfers
    zero_flows = {
        name: jnp.zeros(model.structure.shape(item.axes)) for name, item in transfers.items()
    }

    def as_move(flows: Arrays) -> Move:
        """The move in which these flows leave the state, and all other transfers are 0."""
        stayed = dict(state)
        for name, amount in flows.items():
            if (source := transfers[name].source) is not None:
                stayed[source] -= departures(transfers[name], amount)
        return Move(stayed, zero_flows | flows)

    def flows_after(fraction: float, flows: Arrays) -> Arrays:
        """The next stage: the flows at the state that a fraction of the last stage leads to."""
        trial = state_after(
            model, as_move({name: fraction * amount for name, amount in flows.items()})
        )
        trial = {name: jnp.where(amount < 0, 0.0, amount) for name, amount in trial.items()}
        trial_flows = {}
        for phase in ("death", "flow", "inflow"):
            rates = with_rates(transfer_values(model, phase, trial, scope, t + fraction * model.dt))
            for name, rate in rates.items():
                source = transfers[name].source
                trial_flows[name] = (
                    rate
                    * model.dt
                    * (with_destination_axis(trial[source], rate) if source else 1.0)
                )
        return trial_flows

    stages = [flows_after(0.0, {})]
    for fraction in (0.5, 0.5, 1.0):
        stages.append(flows_after(fraction, stages[-1]))
    return as_move(jax.tree.map(lambda a, b, c, d: (a + 2 * (b + c) + d) / 6, *stages))


def cap_at_available(people: Array, wanted: Array) -> Array:
    """The ``wanted`` people, or as many as the source has.

    If they go to several labels, the earlier labels are served first.
    """
    available = with_destination_axis(people, wanted)
    if wanted.ndim > people.ndim:
        available = jnp.maximum(available - (jnp.cumsum(wanted, -1) - wanted), 0.0)
    return jnp.where(wanted < available, wanted, available)


def new_parents(model: Model, flows: Arrays) -> Arrays:
    """The cases of this sub-step whose offspring come in the next, by compartment of parents."""
    return {name: flows[flow] for name, flow in model.structure.parents.items()}


def substep(
    model: Model,
    state: Arrays,
    scope: Scope,
    t: Array,
    mover: Mover,
    with_rates: Callable[[Arrays], Arrays] = dict,
) -> Move:
    """Run the phases of the sub-step that starts at time ``t``, and return who stayed and moved.

    Every rate and probability passes through ``with_rates`` before it is used. A caller can use it
    to alter them, or hold them fixed under differentiation.
    """

    def values_in(phase: str, before: Arrays) -> Arrays:
        return with_rates(transfer_values(model, phase, before, scope, t))

    def mover_for(compartment: str | None) -> Mover:
        return ExpectedMover() if compartment in model.structure.real else mover

    def split(phase: str, before: Arrays) -> Arrays:
        """Take one phase's exits into ``stayed`` and ``flows``, and return those who stayed."""
        exits = exit_probabilities(model, phase, values_in(phase, before), scope)
        real = model.structure.real
        # Whole people move by the given mover, and real amounts by their expectations.
        for used_mover, is_real in ((mover, False), (ExpectedMover(), True)):
            its_exits = {n: e for n, e in exits.items() if (n in real) == is_real}
            move = used_mover.split_all(before, its_exits)
            stayed.update(move.stayed)
            flows.update(move.flows)
        return dict(stayed)

    def take_numbers(before: Arrays) -> None:
        """Take each flow of a fixed number from those who have stayed so far."""
        index = jnp.round(t / model.dt) % model.substeps
        for name, number in transfer_values(model, "number", before, scope, t).items():
            transfer = model.structure.transfers[name]
            people, source_mover = stayed[str(transfer.source)], mover_for(transfer.source)
            wanted = source_mover.fixed_number(name, number * model.step, index, model.substeps)
            taken = cap_at_available(people, wanted)
            if isinstance(source_mover, ExpectedMover):
                # Written as a share of those who are left, it passes through with_rates too.
                share = with_rates({name: ratio(taken, with_destination_axis(people, taken))})[name]
                taken = with_destination_axis(people, share) * share
            flows[name] = taken
            left = people - departures(transfer, taken)
            stayed[str(transfer.source)] = jnp.where(left < 0, 0.0, left)

    def join_queues(at_rates: bool) -> None:
        """Copy this sub-step's events into the first slot of Erlang queues, or of the others."""
        for queue, channel in model.structure.queues.items():
            if isinstance(channel.stream.delay, ErlangDelay) == at_rates:
                is_first = np.arange(stayed[queue].shape[-1]) == 0
                stayed[queue] += model.structure.gather(channel, flows)[..., None] * is_first

    if model.integrator == "rk4":
        stayed, flows = _runge_kutta(model, state, scope, t, with_rates)
        take_numbers(state)
    else:
        stayed, flows = dict(state), {}
        survivors = split("death", state)
        split("flow", survivors)
        take_numbers(survivors)
        for name, rate in values_in("inflow", survivors).items():
            target = model.structure.transfers[name].target
            flows[name] = mover_for(target).inflow(name, rate * model.dt)
    # A Delay may be 0, so its events join before the reports leave. An ErlangDelay's first stage
    # takes at least a sub-step, so its events join afterwards.
    join_queues(at_rates=False)
    split("report", dict(stayed))
    join_queues(at_rates=True)
    stayed |= new_parents(model, flows)
    return Move(stayed, flows)


def held_values(model: Model, state: Arrays, scope: Scope, t: Array) -> Arrays:
    """Evaluate the model's held values at this state, which should be that of a step's start."""
    x = user_compartments(model, state)
    scope = _with_couplings(model, scope) if model.held else scope
    with explain_unreadable("A held value", [*model.held, *model.noise]):
        return {
            name: as_numbers(call_declared(function, x, scope, t), f"The held value {name!r}")
            for name, function in model.held.items()
        }


def nth(tree: Tree, index: int | slice | Array | np.ndarray | tuple[object, ...]) -> Tree:
    """Index every array in a pytree, most often to take one step or sub-step."""
    return jax.tree.map(lambda array: array[index], tree)


def over_substeps(
    model: Model, body: Callable[[Tree, Substep], tuple[Tree, Row]], carry: Tree, now: Timeline
) -> tuple[Tree, Row]:
    """Scan ``body(carry, (index, time, drivers))`` through one step."""
    indices = np.arange(model.substeps)
    return scan_or_call(body, carry, (indices, now.start + model.dt * indices, now.drivers))


def advance_with_log_weight(
    model: Model, state: Arrays, scope: Scope, now: Timeline, mover_at: Callable[[Array], Mover]
) -> tuple[Arrays, Move, Array]:
    """Take one step, and return its last state, its moves by sub-step, and its log weight.

    ``mover_at`` gives the mover for a sub-step's index. A mover that draws from a proposal keeps
    its log importance weight as ``log_weight``, and these are summed. Any other adds 0.
    """
    held = held_values(model, state, scope.child(nth(now.drivers, 0)), now.start)

    def body(before: Arrays, inputs: Substep) -> tuple[Arrays, tuple[Move, Arrays, Array]]:
        index, t, drivers = inputs
        inner, mover = scope.child(drivers | held), mover_at(index)
        move = substep(model, before, inner, t, mover)
        updated = checked_state_after(model, move, inner)
        log_weight = as_float(getattr(mover, "log_weight", 0.0))
        return updated, (move, inner.faults, log_weight)

    after, rows = over_substeps(model, body, state, now)
    moves, faults, log_weights = rows
    scope.absorb(faults)
    return after, moves, log_weights.sum(0)


def advance(
    model: Model, state: Arrays, scope: Scope, now: Timeline, mover_at: Callable[[Array], Mover]
) -> tuple[Arrays, Move]:
    """Take one step. Returns its last state, and its moves stacked by sub-step."""
    return advance_with_log_weight(model, state, scope, now, mover_at)[:2]


def step_totals(moves: Move) -> Arrays:
    """Each transfer's total over a step, from moves that are stacked by sub-step."""
    return {name: amounts.sum(0) for name, amounts in moves.flows.items()}
