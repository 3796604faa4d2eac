"""The stages of a step near the mean, as linear functions of errors and of normal shocks.

With slopes J in the variables' errors and G in the shocks, a covariance P becomes J P J' + G G'.
That is the linear-noise approximation, and the slopes are applied without forming a matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from lawpal_jax.filters.low_rank.layout import LowRankLayout
from lawpal_jax.filters.moment.layout import carried_keys
from lawpal_jax.filters.moment.packing import Key, Parts, keyed, named
from lawpal_jax.filters.moment.predict import expected_substep, with_held_values
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import (
    ExpectedMover,
    NudgedMover,
    Splits,
    Substep,
    departures,
    initial_state,
    nth,
    widen,
)
from lawpal_jax.model.noise.draws import drawn_afresh, noise_axes, noise_moments, with_memory
from lawpal_jax.model.noise.process import MULTIPLIER
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.streams import gather, reporting_at
from lawpal_jax.model.structure import Axes
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.derivatives import behind_barrier, held_fixed
from lawpal_jax.numerics.safe import ratio

Slope = Callable[[Parts, Parts], Parts]
"""From the variables' errors and some shocks, to their errors after a stage. Each is a pytree."""


class Stage(NamedTuple):
    mean: Parts
    """After the stage."""
    slope: Slope
    at_fixed_rates: Callable[[Parts], Parts]
    """The slope of the people's cells in each other, with no rate allowed to respond."""
    shocks: Parts
    """Zeros, in the shapes of its shocks."""

    def then(self, later: "Stage") -> "Stage":
        def slope(errors: Parts, shocks: Parts) -> Parts:
            first, second = (_among(own.shocks, shocks) for own in (self, later))
            return later.slope(self.slope(errors, first), second)

        def at_fixed_rates(errors: Parts) -> Parts:
            return later.at_fixed_rates(self.at_fixed_rates(errors))

        return Stage(later.mean, slope, at_fixed_rates, self.shocks | later.shocks)


def _among(wanted: Parts, parts: Parts) -> Parts:
    return {key: part for key, part in parts.items() if key in wanted}


def people_in(layout: LowRankLayout, parts: Parts) -> Parts:
    return {key: part for key, part in parts.items() if layout.is_people(key)}


def _root(variance: Array) -> Array:
    """The square root, made straight just above 0 so that its slope is finite there."""
    return variance * jax.lax.rsqrt(jnp.abs(variance) + jnp.finfo(variance.dtype).eps)


def noise_shock_axes(model: Model, names: list[str]) -> dict[Key, Axes]:
    """A shock for each stratum of each variable, and one more where they share a part."""
    axes: dict[Key, Axes] = {}
    for name in names:
        for variable in model.noise[name].carries or (MULTIPLIER,):
            axes["shock", f"{name}.{variable}"] = noise_axes(model, name)
            if model.noise[name].shared is not None:
                axes["shared shock", f"{name}.{variable}"] = ()
    return axes


def _opening_shocks(layout: LowRankLayout) -> Parts:
    model = layout.model
    return layout.zeros(
        noise_shock_axes(model, [*with_memory(model), *drawn_afresh(model, "step")])
    )


def step_shocks(layout: LowRankLayout) -> tuple[Parts, Parts]:
    """Zeros for the shocks of a step's opening, and for those of all its sub-steps."""
    model = layout.model
    axes = layout.flow_axes | noise_shock_axes(model, drawn_afresh(model, "substep"))
    return _opening_shocks(layout), layout.zeros(axes, model.substeps)


def _shocked_noise(
    model: Model, name: str, state: Arrays | None, shocks: Parts, scope: Scope
) -> Arrays:
    means, sds, shared = noise_moments(model, name, state, scope)
    found = {}
    for variable, mean in means.items():
        shock = shocks["shock", f"{name}.{variable}"]
        if shared is not None:
            common = shocks["shared shock", f"{name}.{variable}"]
            shock = _root(1 - shared) * shock + _root(shared) * common
        found[variable] = mean + sds[variable] * shock
    return found


def _with_prevalence(model: Model, parts: Parts) -> Parts:
    names = [name for name, own in model.structure.channels.items() if not own.is_incidence]
    return parts | keyed("window", {n: gather(model, n, named("state", parts)) for n in names})


def _linearised(
    function: Callable[..., tuple[Parts, Arrays]], scope: Scope, *at: Parts
) -> tuple[Parts, Callable[..., Parts]]:
    """For a function that also returns its faults."""
    mean, slope, faults = jax.linearize(function, *at, has_aux=True)
    scope.absorb(faults)
    return mean, slope


def initial_stage(layout: LowRankLayout, scope: Scope, opening: Scope) -> Stage:
    """From nothing to the variables at time 0. ``opening`` has the first covariates too."""
    model, structure = layout.model, layout.model.structure
    people = {n: axes for n, axes in structure.people.items() if n not in structure.real}
    within = {
        name: tuple(i for i, axis in enumerate(axes) if axis not in structure.shared_axes)
        for name, axes in people.items()
    }
    state = initial_state(model, scope)

    def of_people(shocks: Parts) -> Arrays:
        errors = {name: _root(state[name]) * shocks["state", name] for name in people}
        if model.initial_distribution != "multinomial":
            return errors if model.initial_distribution == "poisson" else {}
        # Poisson counts given their total are multinomial.
        surplus, total = (sum(own[n].sum(within[n]) for n in people) for own in (errors, state))
        share = ratio(surplus, total)
        return {n: errors[n] - state[n] * jnp.expand_dims(share, within[n]) for n in people}

    def drawn(shocks: Parts) -> tuple[Parts, Arrays]:
        inner = opening.child()
        noise = {n: _shocked_noise(model, n, None, shocks, inner) for n in with_memory(model)}
        counts = state | {name: state[name] + error for name, error in of_people(shocks).items()}
        return layout.zeros(layout.axes) | keyed("state", counts) | carried_keys(
            noise
        ), inner.faults

    shocks = layout.zeros(keyed("state", people) | noise_shock_axes(model, with_memory(model)))
    mean, slope = _linearised(drawn, scope, shocks)
    return Stage(mean, Partial(lambda own, _, shocks: own(shocks), slope), Partial(dict), shocks)


def opening_stage(layout: LowRankLayout, mean: Parts, scope: Scope, now: Timeline) -> Stage:
    """Empty what each step fills anew, move its noise, and fix its held values."""
    model, fresh = layout.model, drawn_afresh(layout.model, "step")

    def emptied(opens: Arrays, before: Parts) -> Parts:
        windows = {n: jnp.where(own, 0.0, before["window", n]) for n, own in opens.items()}
        lasting = keyed("state", named("state", before)) | keyed("window", windows)
        return jax.tree.map(jnp.zeros_like, before) | lasting

    def opened(before: Parts, shocks: Parts) -> tuple[Parts, Arrays]:
        parts, inner = emptied(now.opens, before), scope.child(nth(now.drivers, 0))
        for name, state in layout.noise_state(before).items():
            parts |= carried_keys({name: _shocked_noise(model, name, state, shocks, inner)})
        for name in fresh:
            parts["step noise", name] = _shocked_noise(model, name, {}, shocks, inner)[MULTIPLIER]
        return with_held_values(layout, parts, inner, now.start), inner.faults

    shocks = _opening_shocks(layout)
    return Stage(*_linearised(opened, scope, mean, shocks), Partial(emptied, now.opens), shocks)


def _flow_errors(model: Model, flows: Arrays, splits: Splits, shocks: Arrays) -> Arrays:
    """Errors with the covariance of Poisson inflows, and of multinomial exits."""
    transfers = model.structure.transfers
    errors = {name: _root(mean) * shocks[name] for name, mean in flows.items()}
    for chances in splits.chances:
        leaving, surplus = (
            sum(departures(transfers[name], own[name]) for name in chances)
            for own in (chances, errors)
        )
        returned = surplus / (1 + _root(jnp.asarray(1 - leaving)))
        for name, chance in chances.items():
            errors[name] -= chance * widen(returned, chance)
    return errors


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SubstepSlope:
    """A sub-step's ``Slope``."""

    of_nudges: Callable[[Parts, Parts, Arrays], Parts]
    """In the variables, the noise's shocks, and errors that are added to the flows."""
    flow_errors: Callable[[Arrays], Arrays]
    """Those errors, given the flows' shocks."""

    def __call__(self, errors: Parts, shocks: Parts) -> Parts:
        of_noise = {key: shock for key, shock in shocks.items() if key[0] != "flow"}
        return self.of_nudges(errors, of_noise, self.flow_errors(named("flow", shocks)))


def substep_stage(layout: LowRankLayout, mean: Parts, scope: Scope, row: Substep) -> Stage:
    """Without blocks the filter takes chance from the Poisson, so the flows have no shocks."""
    model, (_, t, drivers) = layout.model, row
    fresh, channels = drawn_afresh(model, "substep"), model.structure.channels

    def move(
        parts: Parts, shocks: Parts, nudges: Arrays, with_rates: Callable[[Arrays], Arrays] = dict
    ) -> tuple[Parts, tuple[Arrays, tuple[Arrays, Splits] | None]]:
        inner, mover = (
            scope.child(drivers),
            NudgedMover(model, nudges) if nudges else ExpectedMover(),
        )
        noise = {name: _shocked_noise(model, name, {}, shocks, inner)[MULTIPLIER] for name in fresh}
        filling = {
            k: v for k, v in parts.items() if k[0] != "window" or channels[k[1]].is_incidence
        }
        after, flows, faults = expected_substep(layout, inner, t, filling, noise, mover, with_rates)
        inner.absorb(faults)
        moves = (flows, mover.splits) if isinstance(mover, NudgedMover) else None
        return _with_prevalence(model, after), (inner.faults, moves)

    def frozen(people: Parts) -> Parts:
        return people_in(layout, move(mean | people, of_noise, {}, held_fixed)[0])

    has_chance = layout.form.blocks is not None or layout.detailed
    of_noise = layout.zeros(noise_shock_axes(model, fresh))
    of_flows = layout.zeros(layout.flow_axes if has_chance else {})
    after, of_nudges, (faults, moves) = jax.linearize(
        move, mean, of_noise, named("flow", of_flows), has_aux=True
    )
    scope.absorb(faults)
    # Several passes read the slope's coefficients.
    after, of_nudges = behind_barrier((after, of_nudges))
    flow_errors = Partial(partial(_flow_errors, model), *moves) if moves else Partial(dict)
    if layout.form.blocks is None or model.structure.moves_across(layout.form.blocks):
        _, at_fixed_rates = jax.linearize(frozen, people_in(layout, mean))
    else:
        at_fixed_rates = Partial(dict)  # Nothing asks for it.
    return Stage(after, SubstepSlope(of_nudges, flow_errors), at_fixed_rates, of_noise | of_flows)


def closing_slope(
    layout: LowRankLayout, mean: Parts, scope: Scope, now: Timeline, counts: Arrays
) -> Slope:
    """Where reporting reads a variable, put its effect on the report down to the true count."""

    def reported(name: str, true: Array, parts: Parts) -> Array:
        hidden = layout.hidden(name, parts)
        law, values, *_ = reporting_at(layout.model, name, scope.child(), now, hidden)
        return jnp.broadcast_to(law.moments(true, values)[0], true.shape)

    effects = {}
    for name in filter(layout.shapes.read_by, layout.model.streams):
        true = mean["window", name]
        _, rise = jax.jvp(partial(reported, name, parts=mean), (true,), (jnp.ones_like(true),))
        # A window without a report may stay open, and must then go on holding its events alone.
        per_report = ratio(1.0 * ~jnp.isnan(counts[name]), rise)
        effects["window", name] = per_report, jax.linearize(partial(reported, name, true), mean)[1]

    def slope(effects: dict[Key, tuple[Array, Callable]], errors: Parts, _: Parts) -> Parts:
        return errors | {k: errors[k] + scale * own(errors) for k, (scale, own) in effects.items()}

    return Partial(slope, effects)
