"""A declaration resolved into named arrays, with every name and axis checked.

The dynamics know only compartments, and transfers between them. So ``Structure`` rewrites the rest
of a declaration in those terms:

- A compartment with k Erlang stages becomes k compartments, ``E[1]`` to ``E[k]``. Each is left at k
  times the declared rate, which keeps the mean time in the whole.
- A ``Death`` becomes one transfer for each compartment that it applies to.
- An ``Introduction`` gets a compartment in which its people wait to arrive.
- ``Offspring`` get a compartment that counts the last step's cases, their parents.
- A stream with a delay gets a queue: a compartment of events, with an axis for the time waited.

Each stream becomes a ``Channel``, which lists the transfers or compartments that it counts. The
attributes of all three classes enter the model's identity.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.errors import InputError, require_count, require_known
from lawpal_jax.model.coupling import CheckedCoupling, Routes
from lawpal_jax.model.delays import delay_hazard, stage_rate
from lawpal_jax.model.parts import (
    Death,
    Delay,
    ErlangDelay,
    Flow,
    Incidence,
    Inflow,
    Names,
    Prevalence,
    Stream,
    Value,
    as_names,
)
from lawpal_jax.model.reporting.law import DeclaredLaw
from lawpal_jax.model.reporting.stream import law_of
from lawpal_jax.model.reproduction.introduction import Introduction, arrival_rate, waiting_name
from lawpal_jax.model.reproduction.offspring import Offspring, as_ordinary_flow, parents_name

Axes = tuple[str, ...]
AnyFlow = Flow | Death | Inflow | Offspring | Introduction
MAX_STAGES = 50


@dataclass(frozen=True, eq=False)
class Transfer:
    """One array of people who move together. A declared flow is one transfer, or several."""

    declared: str
    """The name of the flow that it belongs to."""
    phase: Literal["death", "flow", "number", "inflow", "report"]
    """When in a sub-step it applies. Queues and parents move in the last phase, ``"report"``."""
    source: str | None
    """None for an inflow."""
    target: str | None
    """None for people who leave the population."""
    axes: Axes
    """The source's axes, then any axis of arrival labels or routes. An inflow has its target's."""
    value: Value | None
    """Its rate, probability or number. It is None if ``paced_by`` gives the rate."""
    is_rate: bool
    shift: str | None = None
    """The axis along which people advance by one label, if any."""
    across: str | None = None
    """The stratum in which people may take another label, if any."""
    speed: int = 1
    """A factor on the rate: for the exit from a last stage, the number of stages."""
    paced_by: tuple[str, ...] = ()
    """For a move to the next stage: the last stage's exits, whose total rate is also its own."""
    routes: Routes | None = None
    """For a flow along a coupling: where each entry of its last axis leads."""

    @property
    def kind(self) -> str:
        """What its value means: ``"number"``, ``"rate"`` or ``"probability"``."""
        return "number" if self.phase == "number" else "rate" if self.is_rate else "probability"


@dataclass(frozen=True, eq=False)
class Channel:
    """A stream, with the transfers or compartments behind each of its categories."""

    stream: Stream
    law: DeclaredLaw
    cells: tuple[tuple[str, ...], ...]
    """For each category, the transfers or compartments that it sums. These are its members."""
    axes: Axes
    """The axes of the counts: any categories, then the strata that are not pooled."""
    has_categories: bool
    pooled: Axes
    """The members' axes that the counts sum over."""
    joined: str | None
    """The axis along which a report depends on other true counts, by misreporting or shares."""

    @property
    def is_incidence(self) -> bool:
        return isinstance(self.stream, Incidence)

    @property
    def members(self) -> tuple[str, ...]:
        """All that it counts: transfers for an incidence, or compartments for a prevalence."""
        return tuple(member for cell in self.cells for member in cell)


class Structure:
    """The labels on every axis, and the axes of every compartment, transfer and stream."""

    def __init__(
        self,
        compartments: Sequence[str] | Mapping[str, Names],
        flows: Mapping[str, AnyFlow],
        streams: Mapping[str, Stream],
        strata: Mapping[str, Sequence[object]],
        stages: Mapping[str, int],
        real: Names | bool = False,
        dt: float = 1.0,
        couplings: Mapping[str, CheckedCoupling] | None = None,
        step: float = 1.0,
    ) -> None:
        self.couplings = dict(couplings or {})
        self.labels = {name: _checked_labels(name, labels) for name, labels in strata.items()}
        """The labels of each stratum, and of each axis that flows, streams and queues add."""
        self.strata = tuple(self.labels)
        self.stages: dict[str, tuple[str, ...]] = {}
        """The stages of each declared compartment. One without stages is its own only stage."""
        self.compartments: dict[str, Axes] = {}
        """The axes of each array in the state."""
        self.transfers: dict[str, Transfer] = {}
        self._add_compartments(compartments, stages)
        if isinstance(real, bool):
            real_names = tuple(self.stages) if real else ()
        else:
            real_names = as_names(real)
        require_known("compartment", real_names, self.stages, "real")
        self.real = tuple(
            s for name, group in self.stages.items() if name in real_names for s in group
        )
        """The compartments that hold amounts, and not whole people."""
        self.people = dict(self.compartments)
        """The axes of the population's own compartments: not queues, parents or those waiting."""
        self.waiting: dict[str, Value] = {}
        """For each introduction, by its waiting compartment: how many people will arrive."""
        for name, flow in flows.items():
            if isinstance(flow, Introduction):
                self._add_introduction(name, flow, step, dt)
            elif isinstance(flow, Offspring):
                self._add_flow(name, as_ordinary_flow(name, flow, dt))
            else:
                self._add_flow(name, flow)
        self.parents: dict[str, str] = {}
        """For each compartment that counts parents of offspring: the flow that fills it."""
        for name, flow in flows.items():
            if isinstance(flow, Offspring):
                self._add_parents(name, flow, flows)
        self._add_stage_transfers()
        self._refuse_mixed_exits()
        self.channels = {
            name: self._build_channel(name, stream) for name, stream in streams.items()
        }
        self.queues: dict[str, Channel] = {}
        """For each queue of delayed reports: the channel of the events that join it."""
        for name, stream in streams.items():
            if stream.delay is not None:
                self._add_queue(name, stream.delay, dt)

    def shape(self, axes: Axes) -> tuple[int, ...]:
        return tuple(len(self.labels[axis]) for axis in axes)

    def ordered(self, names: Names, where: str) -> Axes:
        """Check these strata and put them in the model's order, which every array follows."""
        require_known("stratum", as_names(names), self.strata, where)
        return tuple(axis for axis in self.strata if axis in as_names(names))

    def is_real(self, transfer: Transfer) -> bool:
        """Whether a transfer moves a real amount, and so has no demographic stochasticity."""
        return (transfer.source or transfer.target) in self.real

    def sees_real(self, channel: Channel) -> bool:
        """Whether any member of a channel is a real amount."""
        if channel.is_incidence:
            return any(self.is_real(self.transfers[member]) for member in channel.members)
        return any(member in self.real for member in channel.members)

    def moves_across(self, strata: Axes) -> bool:
        """Whether any flow takes people from one label of these strata to another."""
        return any(
            {transfer.shift, transfer.across} & set(strata) for transfer in self.transfers.values()
        )

    def transfers_of(self, flow: str) -> tuple[str, ...]:
        """The names of the transfers that make up a declared flow."""
        return tuple(name for name, item in self.transfers.items() if item.declared == flow)

    def axes_of_state(self, compartment: str) -> Axes:
        """The axes of a declared compartment."""
        return self.compartments[self.stages[compartment][0]]

    def axes_of_flow(self, flow: str) -> Axes:
        """The axes of a transfer, or of a declared flow's first transfer."""
        return self.transfers[flow if flow in self.transfers else self.transfers_of(flow)[0]].axes

    def exits(self, compartment: str, phase: str) -> dict[str, Transfer]:
        """The transfers that leave a compartment in one phase, by name."""
        return {
            name: item
            for name, item in self.transfers.items()
            if item.source == compartment and item.phase == phase
        }

    @property
    def flows(self) -> tuple[str, ...]:
        """The names of the declared flows, without the transfers of stages, queues and parents."""
        declared = (
            item.declared
            for item in self.transfers.values()
            if not item.paced_by and item.phase != "report"
        )
        return tuple(dict.fromkeys(declared))

    @property
    def has_arrivals(self) -> bool:
        """Whether anyone enters the population."""
        return bool(self.waiting) or any(
            transfer.phase == "inflow" for transfer in self.transfers.values()
        )

    @property
    def shared_axes(self) -> Axes:
        """The strata that every compartment of the population has."""
        return tuple(a for a in self.strata if all(a in axes for axes in self.people.values()))

    def _add_compartments(
        self, compartments: Sequence[str] | Mapping[str, Names], stages: Mapping[str, int]
    ) -> None:
        if isinstance(compartments, str) or not compartments:
            raise InputError("compartments must be a list of names, such as ['S', 'I', 'R'].")
        _refuse_repeats(list(compartments), "The compartments")
        require_known("compartment", stages, list(compartments), "stages")
        for name in compartments:
            strata = compartments[name] if isinstance(compartments, Mapping) else self.strata
            axes = self.ordered(strata, f"Compartment {name!r}")
            count = stages.get(name, 1)
            require_count(f"The number of stages of {name!r}", count, most=MAX_STAGES)
            staged = tuple(f"{name}[{index + 1}]" for index in range(count))
            self.stages[name] = staged if count > 1 else (name,)
            self.compartments |= dict.fromkeys(self.stages[name], axes)

    def _add_flow(self, name: str, flow: Flow | Death | Inflow) -> None:
        """Add a flow's transfers. If there are several, each is named ``flow[source]``."""
        where = f"Flow {name!r}"
        if isinstance(flow, Inflow):
            require_known("compartment", [flow.target], self.stages, where)
            first = self.stages[flow.target][0]
            axes = self.compartments[first]
            self.transfers[name] = Transfer(name, "inflow", None, first, axes, flow.rate, True)
            return
        if not isinstance(flow, Flow | Death):
            kinds = "a Flow, Death or Inflow, or else Offspring or an Introduction"
            raise InputError(f"{where} must be {kinds}, not {flow!r}.")
        number = flow.number if isinstance(flow, Flow) else None
        declared_values = [
            value for value in (flow.rate, flow.probability, number) if value is not None
        ]
        if len(declared_values) != 1:
            kinds = (
                "a rate or a probability, or else a number"
                if isinstance(flow, Flow)
                else "a rate or a probability"
            )
            raise InputError(f"{where} needs {kinds}, and only one of them.")
        base = Transfer(name, "death", None, None, (), declared_values[0], flow.rate is not None)
        if isinstance(flow, Death):
            _refuse_repeats(as_names(flow.compartments), f"{where}: the compartments")
            require_known("compartment", as_names(flow.compartments), self.stages, where)
            sources = [
                s for compartment in as_names(flow.compartments) for s in self.stages[compartment]
            ]
            parts = [replace(base, source=s, axes=self.compartments[s]) for s in sources]
        else:
            parts = self._flow_transfers(
                flow, replace(base, phase="flow" if number is None else "number"), where
            )
        for part in parts:
            self.transfers[name if len(parts) == 1 else f"{name}[{part.source}]"] = part

    def _add_introduction(self, name: str, flow: Introduction, step: float, dt: float) -> None:
        """Add a compartment of people who have yet to arrive, and the transfer out of it."""
        require_known("compartment", [flow.target], self.stages, f"Flow {name!r}")
        waiting, target = waiting_name(name), self.stages[flow.target][0]
        axes = self.compartments[waiting] = self.compartments[target]
        rate = arrival_rate(name, flow, step, dt)
        self.transfers[name] = Transfer(name, "flow", waiting, target, axes, rate, True)
        self.waiting[waiting] = flow.people
        self.real += (waiting,) * (target in self.real)

    def _add_parents(self, name: str, flow: Offspring, flows: Mapping[str, AnyFlow]) -> None:
        """Add a compartment for the last step's cases, and a transfer that empties it each step."""
        where, parents, axes = f"Flow {name!r}", parents_name(name), self.axes_of_flow(name)
        require_known("flow", [flow.of], flows, where)
        if not isinstance(flows[flow.of], Flow) or flow.of not in self.transfers:
            raise InputError(f"{where}: {flow.of!r} must be a Flow by which cases move on.")
        if self.transfers[flow.of].axes != axes:
            raise InputError(
                f"{where}: mismatched strata. {flow.of!r} must have {axes}, as it does."
            )
        if self.is_real(self.transfers[flow.of]) or self.is_real(self.transfers[name]):
            raise InputError(f"{where}: offspring and their parents are whole people, not amounts.")
        self.compartments[parents], self.parents[parents] = axes, flow.of
        self.transfers[parents] = Transfer(parents, "report", parents, None, axes, 1.0, False)

    def _flow_transfers(self, flow: Flow, base: Transfer, where: str) -> list[Transfer]:
        """The transfers of a ``Flow``: copies of ``base`` with their ends and axes filled in."""
        ends = [flow.source] if flow.target is None else [flow.source, flow.target]
        require_known("compartment", ends, self.stages, where)
        sources = self.stages[flow.source]
        target = None if flow.target is None else self.stages[flow.target][0]
        if sum(option is not None for option in (flow.shift, flow.across, flow.along)) > 1:
            raise InputError(f"{where} has more than one of shift, across and along. Use one.")
        if flow.along is None:
            axes = self._flow_axes(flow, sources[0], target, where)
            base = replace(base, axes=axes, shift=flow.shift, across=flow.across)
        else:
            base = self._route_transfer(flow, base, sources[0], target, where)
        # People who only change label stay in their stage. Any other flow leaves the last stage.
        if flow.source == flow.target and (len(sources) == 1 or base.phase != "number"):
            return [replace(base, source=stage, target=stage) for stage in sources]
        if len(sources) > 1 and not base.is_rate:
            raise InputError(f"{where} leaves {flow.source!r}, which has stages: give it a rate.")
        return [replace(base, source=sources[-1], target=target, speed=len(sources))]

    def _route_transfer(
        self, flow: Flow, base: Transfer, source: str, target: str | None, where: str
    ) -> Transfer:
        """``base`` for a flow along a coupling, with a last axis for the routes out of a place."""
        require_known("coupling", [flow.along], self.couplings, where)
        coupling, axis = self.couplings[str(flow.along)], f"{flow.along}_route"
        require_known("stratum", [coupling.stratum], self.compartments[source], where)
        *leaving, _ = self._flow_axes(replace(flow, across=coupling.stratum), source, target, where)
        routes = coupling.routes()
        self.labels[axis] = tuple(map(str, range(routes.destinations.shape[1])))
        return replace(base, axes=(*leaving, axis), across=coupling.stratum, routes=routes)

    def _flow_axes(self, flow: Flow, source: str, target: str | None, where: str) -> Axes:
        """The axes of a flow's transfer, after checking that its two ends' strata agree."""
        leaving = self.compartments[source]
        entering = () if target is None else self.compartments[target]
        if flow.source == flow.target and flow.shift is None and flow.across is None:
            raise InputError(f"{where} leads from {flow.source!r} to itself: add shift or across.")
        if flow.shift is not None:
            require_known("stratum", [flow.shift], [a for a in leaving if a in entering], where)
        unreached = [axis for axis in entering if axis not in (*leaving, flow.across)]
        if unreached:
            raise InputError(
                f"{where}: mismatched strata. {flow.target!r} has {unreached[0]!r} and "
                f"{flow.source!r} does not. Use across={unreached[0]!r} to say where people go."
            )
        if flow.across is None:
            return leaving
        require_known("stratum", [flow.across], entering, where)
        self.labels[f"{flow.across}_to"] = self.labels[flow.across]
        return (*leaving, f"{flow.across}_to")

    def _add_stage_transfers(self) -> None:
        """Add the transfer from each Erlang stage to the next."""
        for stages in self.stages.values():
            exits = self.exits(stages[-1], "flow")
            final_exits = tuple(name for name, item in exits.items() if item.speed > 1)
            if len(stages) > 1 and not final_exits:
                raise InputError(f"{stages[0]!r} is a stage, but no flow leaves its compartment.")
            for source, target in pairwise(stages):
                name, axes = f"{source}->{target}", self.compartments[source]
                self.transfers[name] = Transfer(
                    name, "flow", source, target, axes, None, True, paced_by=final_exits
                )

    def _refuse_mixed_exits(self) -> None:
        """Refuse a compartment that is left by both rates and probabilities in one phase."""
        for compartment in self.compartments:
            for phase in ("death", "flow"):
                kinds = {t.is_rate: t.declared for t in self.exits(compartment, phase).values()}
                if len(kinds) > 1:
                    raise InputError(
                        f"Compartment {compartment!r} is left by {kinds[True]!r} at a rate and by "
                        f"{kinds[False]!r} with a probability. Use one kind for all its exits."
                    )

    def _add_queue(
        self, name: str, delay: Delay | ErlangDelay | Sequence[float], dt: float
    ) -> None:
        """Add a queue for a stream's delayed events, and make the stream count those that leave.

        The queue's last axis has a slot for each sub-step waited, or for each Erlang stage. One
        transfer reports events, and another moves them on by a slot.
        """
        channel, queue, axis = self.channels[name], f"{name} queue", f"{name}_waited"
        if not channel.is_incidence:
            raise InputError(f"Stream {name!r} is a prevalence, and a delay is for events.")
        reported: Value
        if isinstance(delay, ErlangDelay):
            # Every stage is left at the same rate. Only the last one leads to a report.
            slots, rate = delay.stages, stage_rate(name, delay)
            reported, waiting_on = lambda *args: rate(*args) * np.eye(slots)[-1], rate
        else:
            slots, hazard = delay_hazard(name, delay, dt)
            reported, waiting_on = hazard, lambda *args: 1 - hazard(*args)[:-1]
        self.labels[axis] = tuple(map(str, range(slots)))
        axes = self.compartments[queue] = (*channel.axes, axis)
        report, wait = f"{name} report", f"{name} wait"
        is_rate = isinstance(delay, ErlangDelay)
        self.transfers[report] = Transfer(report, "report", queue, None, axes, reported, is_rate)
        self.transfers[wait] = Transfer(
            wait, "report", queue, queue, axes, waiting_on, is_rate, shift=axis
        )
        self.queues[queue] = channel
        self.real += (queue,) * self.sees_real(channel)
        self.channels[name] = replace(
            channel, cells=((report,),), has_categories=False, pooled=(axis,)
        )

    def gather(self, channel: Channel, amounts: Mapping[str, Array]) -> Array:
        """Sum flows or compartments into the true counts behind a channel."""
        totals = []
        for cell in channel.cells:
            first, *rest = (amounts[m].sum(self.member_axes(channel, m)[1]) for m in cell)
            totals.append(sum(rest, first))
        return jnp.stack(totals) if channel.has_categories else totals[0]

    def member_axes(self, channel: Channel, member: str) -> tuple[Axes, tuple[int, ...]]:
        """A member's axes, and the positions of those that the channel sums over."""
        axes = self.transfers[member].axes if channel.is_incidence else self.compartments[member]
        return axes, tuple(index for index, axis in enumerate(axes) if axis in channel.pooled)

    def _build_channel(self, name: str, stream: Stream) -> Channel:
        """Check a stream, and find its members, its axes and its law."""
        where = f"Stream {name!r}"
        if not isinstance(stream, Incidence | Prevalence):
            raise InputError(f"{where} must be an Incidence or a Prevalence, not {stream!r}.")
        groups = list(stream.of.values()) if isinstance(stream.of, Mapping) else [stream.of]
        if isinstance(stream, Incidence):
            kind, parts = "flow", {flow: self.transfers_of(flow) for flow in self.flows}
            axes_of = {part: item.axes for part, item in self.transfers.items()}
        else:
            kind, parts, axes_of = "compartment", self.stages, self.compartments
        if not groups or not all(groups):
            raise InputError(f"{where} observes nothing.")
        member_names = [member for group in groups for member in as_names(group)]
        require_known(kind, member_names, parts, where)
        _refuse_repeats(member_names, f"{where}: the {kind}s")
        cells = tuple(tuple(p for m in as_names(group) for p in parts[m]) for group in groups)
        member_axes = [axes_of[member] for cell in cells for member in cell]
        pooled = as_names(stream.sum_over)
        require_known("stratum", pooled, sorted({a for names in member_axes for a in names}), where)
        unpooled_axes = {
            tuple(axis for axis in names if axis not in pooled) for names in member_axes
        }
        if len(unpooled_axes) > 1:
            raise InputError(
                f"{where}: mismatched strata {sorted(unpooled_axes)}. Pool them with sum_over."
            )
        axes = unpooled_axes.pop()
        if isinstance(stream.of, Mapping):
            self.labels[f"{name}_category"] = _checked_labels(name, list(stream.of))
            axes = (f"{name}_category", *axes)
        if stream.misreporting is not None and not axes:
            raise InputError(f"{where} has misreporting, but no categories or strata to confuse.")
        law = law_of(name, stream)
        joined = axes[0] if stream.misreporting is not None else law._shared_axis(name, axes)
        if joined and stream.misreporting is None and stream.outliers is not None:
            raise InputError(f"{where} has outliers, which shares of a known total cannot have.")
        return Channel(stream, law, cells, axes, isinstance(stream.of, Mapping), pooled, joined)


def _checked_labels(name: str, labels: Sequence[object]) -> tuple[str, ...]:
    if isinstance(labels, str | int) or len(labels) == 0:
        raise InputError(f"Stratum {name!r} needs a list of labels, not {labels!r}.")
    if name in ("time", "chain", "draw"):
        raise InputError(f"Results use the axis name {name!r}. Give the stratum another.")
    texts = tuple(str(label) for label in labels)
    _refuse_repeats(texts, f"The labels of {name!r}")
    return texts


def _refuse_repeats(names: Sequence[str], what: str) -> None:
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{what} list {repeated!r} twice.")


def block_position(axes: tuple[str, ...], blocks: str | None, part: str) -> int | None:
    """The position of the blocks' stratum among the axes of ``part``, or None without blocks."""
    if blocks is not None and blocks not in axes:
        raise InputError(f"With blocks={blocks!r}, {part!r} needs that stratum too.")
    return None if blocks is None else axes.index(blocks)
