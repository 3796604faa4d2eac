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
from lawpal_jax.filters.moment.layout import carried_as_parts
from lawpal_jax.filters.moment.packing import Key, Parts, as_parts, select_group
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

LinearMap = Callable[[Parts, Parts], Parts]
"""From the variables' errors and some shocks, to their errors after a stage. Each is a pytree."""


class Stage(NamedTuple):
    mean: Parts
    """After the stage."""
    jacobian: LinearMap
    at_fixed_rates: Callable[[Parts], Parts]
    """The slope of the people's cells in each other, with no rate allowed to respond."""
    shocks: Parts
    """Zeros, in the shapes of its shocks."""

    def then(self, later: "Stage") -> "Stage":
        def jacobian(errors: Parts, shocks: Parts) -> Parts:
            first, second = (_restrict(stage.shocks, shocks) for stage in (self, later))
            return later.jacobian(self.jacobian(errors, first), second)

        def at_fixed_rates(errors: Parts) -> Parts:
            return later.at_fixed_rates(self.at_fixed_rates(errors))

        return Stage(later.mean, jacobian, at_fixed_rates, self.shocks | later.shocks)


def _restrict(wanted: Parts, parts: Parts) -> Parts:
    return {key: part for key, part in parts.items() if key in wanted}


def people_in(layout: LowRankLayout, parts: Parts) -> Parts:
    return {key: part for key, part in parts.items() if layout.is_people(key)}


def _smooth_sqrt(variance: Array) -> Array:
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


def _noise_given_shocks(
    model: Model, name: str, state: Arrays | None, shocks: Parts, scope: Scope
) -> Arrays:
    means, sds, shared = noise_moments(model, name, state, scope)
    values = {}
    for variable, mean in means.items():
        shock = shocks["shock", f"{name}.{variable}"]
        if shared is not None:
            common = shocks["shared shock", f"{name}.{variable}"]
            shock = _smooth_sqrt(1 - shared) * shock + _smooth_sqrt(shared) * common
        values[variable] = mean + sds[variable] * shock
    return values


def _fill_prevalence_windows(model: Model, parts: Parts) -> Parts:
    names = [name for name, channel in model.structure.channels.items() if not channel.is_incidence]
    return parts | as_parts(
        "window", {n: gather(model, n, select_group("state", parts)) for n in names}
    )


def _linearise(
    function: Callable[..., tuple[Parts, Arrays]], scope: Scope, *at: Parts
) -> tuple[Parts, Callable[..., Parts]]:
    """For a function that also returns its faults."""
    mean, jacobian, faults = jax.linearize(function, *at, has_aux=True)
    scope.absorb(faults)
    return mean, jacobian


def initial_stage(layout: LowRankLayout, scope: Scope, opening_scope: Scope) -> Stage:
    """From nothing to the variables at time 0. ``opening`` has the first covariates too."""
    model, structure = layout.model, layout.model.structure
    people = {n: axes for n, axes in structure.people.items() if n not in structure.real}
    summed_axes = {
        name: tuple(i for i, axis in enumerate(axes) if axis not in structure.shared_axes)
        for name, axes in people.items()
    }
    state = initial_state(model, scope)

    def state_errors(shocks: Parts) -> Arrays:
        errors = {name: _smooth_sqrt(state[name]) * shocks["state", name] for name in people}
        if model.initial_distribution != "multinomial":
            return errors if model.initial_distribution == "poisson" else {}
        # Poisson counts given their total are multinomial.
        surplus, total = (
            sum(arrays[n].sum(summed_axes[n]) for n in people) for arrays in (errors, state)
        )
        share = ratio(surplus, total)
        return {n: errors[n] - state[n] * jnp.expand_dims(share, summed_axes[n]) for n in people}

    def given_shocks(shocks: Parts) -> tuple[Parts, Arrays]:
        inner = opening_scope.child()
        noise = {n: _noise_given_shocks(model, n, None, shocks, inner) for n in with_memory(model)}
        counts = state | {name: state[name] + error for name, error in state_errors(shocks).items()}
        parts = layout.zeros(layout.axes) | as_parts("state", counts) | carried_as_parts(noise)
        return parts, inner.faults

    shocks = layout.zeros(as_parts("state", people) | noise_shock_axes(model, with_memory(model)))
    mean, jacobian = _linearise(given_shocks, scope, shocks)
    return Stage(
        mean, Partial(lambda linear, _, shocks: linear(shocks), jacobian), Partial(dict), shocks
    )


def opening_stage(layout: LowRankLayout, mean: Parts, scope: Scope, now: Timeline) -> Stage:
    """Empty what each step fills anew, move its noise, and fix its held values."""
    model, white_noise = layout.model, drawn_afresh(layout.model, "step")

    def reset(opens: Arrays, before: Parts) -> Parts:
        windows = {
            n: jnp.where(does_open, 0.0, before["window", n]) for n, does_open in opens.items()
        }
        lasting = as_parts("state", select_group("state", before)) | as_parts("window", windows)
        return jax.tree.map(jnp.zeros_like, before) | lasting

    def begin(before: Parts, shocks: Parts) -> tuple[Parts, Arrays]:
        parts, inner = reset(now.opens, before), scope.child(nth(now.drivers, 0))
        for name, state in layout.noise_state(before).items():
            parts |= carried_as_parts(
                {name: _noise_given_shocks(model, name, state, shocks, inner)}
            )
        for name in white_noise:
            values = _noise_given_shocks(model, name, {}, shocks, inner)
            parts["step noise", name] = values[MULTIPLIER]
        return with_held_values(layout, parts, inner, now.start), inner.faults

    shocks = _opening_shocks(layout)
    return Stage(*_linearise(begin, scope, mean, shocks), Partial(reset, now.opens), shocks)


def _flow_errors(model: Model, flows: Arrays, splits: Splits, shocks: Arrays) -> Arrays:
    """Errors with the covariance of Poisson inflows, and of multinomial exits."""
    transfers = model.structure.transfers
    errors = {name: _smooth_sqrt(mean) * shocks[name] for name, mean in flows.items()}
    for probabilities in splits.chances:
        leaving, surplus = (
            sum(departures(transfers[name], arrays[name]) for name in probabilities)
            for arrays in (probabilities, errors)
        )
        correction = surplus / (1 + _smooth_sqrt(jnp.asarray(1 - leaving)))
        for name, probability in probabilities.items():
            errors[name] -= probability * widen(correction, probability)
    return errors


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SubstepJacobian:
    """A sub-step's ``Slope``."""

    given_flow_errors: Callable[[Parts, Parts, Arrays], Parts]
    """In the variables, the noise's shocks, and errors that are added to the flows."""
    flow_errors: Callable[[Arrays], Arrays]
    """Those errors, given the flows' shocks."""

    def __call__(self, errors: Parts, shocks: Parts) -> Parts:
        noise_shocks = {key: shock for key, shock in shocks.items() if key[0] != "flow"}
        return self.given_flow_errors(
            errors, noise_shocks, self.flow_errors(select_group("flow", shocks))
        )


def substep_stage(layout: LowRankLayout, mean: Parts, scope: Scope, row: Substep) -> Stage:
    """Without blocks the filter takes chance from the Poisson, so the flows have no shocks."""
    model, (_, t, drivers) = layout.model, row
    white_noise, channels = drawn_afresh(model, "substep"), model.structure.channels

    def move(
        parts: Parts,
        shocks: Parts,
        errors_in_flows: Arrays,
        with_rates: Callable[[Arrays], Arrays] = dict,
    ) -> tuple[Parts, tuple[Arrays, tuple[Arrays, Splits] | None]]:
        inner = scope.child(drivers)
        mover = NudgedMover(model, errors_in_flows) if errors_in_flows else ExpectedMover()
        noise = {
            name: _noise_given_shocks(model, name, {}, shocks, inner)[MULTIPLIER]
            for name in white_noise
        }
        without_prevalence = {
            k: v for k, v in parts.items() if k[0] != "window" or channels[k[1]].is_incidence
        }
        after, flows, faults = expected_substep(
            layout, inner, t, without_prevalence, noise, mover, with_rates
        )
        inner.absorb(faults)
        moves = (flows, mover.splits) if isinstance(mover, NudgedMover) else None
        return _fill_prevalence_windows(model, after), (inner.faults, moves)

    def move_at_fixed_rates(people: Parts) -> Parts:
        return people_in(layout, move(mean | people, noise_shocks, {}, held_fixed)[0])

    has_flow_shocks = layout.form.blocks is not None or layout.detailed
    noise_shocks = layout.zeros(noise_shock_axes(model, white_noise))
    flow_shocks = layout.zeros(layout.flow_axes if has_flow_shocks else {})
    after, given_flow_errors, (faults, moves) = jax.linearize(
        move, mean, noise_shocks, select_group("flow", flow_shocks), has_aux=True
    )
    scope.absorb(faults)
    # Several passes read the slope's coefficients.
    after, given_flow_errors = behind_barrier((after, given_flow_errors))
    flow_errors = Partial(partial(_flow_errors, model), *moves) if moves else Partial(dict)
    if layout.form.blocks is None or model.structure.moves_across(layout.form.blocks):
        _, at_fixed_rates = jax.linearize(move_at_fixed_rates, people_in(layout, mean))
    else:
        at_fixed_rates = Partial(dict)  # Nothing asks for it.
    return Stage(
        after,
        SubstepJacobian(given_flow_errors, flow_errors),
        at_fixed_rates,
        noise_shocks | flow_shocks,
    )


def closing_jacobian(
    layout: LowRankLayout, mean: Parts, scope: Scope, now: Timeline, counts: Arrays
) -> LinearMap:
    """Where reporting reads a variable, put its effect on the report down to the true count."""

    def report_mean(name: str, true: Array, parts: Parts) -> Array:
        hidden = layout.values_read_by(name, parts)
        law, values, *_ = reporting_at(layout.model, name, scope.child(), now, hidden)
        return jnp.broadcast_to(law.moments(true, values)[0], true.shape)

    effects = {}
    for name in filter(layout.shapes.read_by, layout.model.streams):
        true = mean["window", name]
        _, derivative_in_count = jax.jvp(
            partial(report_mean, name, parts=mean), (true,), (jnp.ones_like(true),)
        )
        # A window without a report may stay open, and must then go on holding its events alone.
        per_report = ratio(1.0 * ~jnp.isnan(counts[name]), derivative_in_count)
        effects["window", name] = (
            per_report,
            jax.linearize(partial(report_mean, name, true), mean)[1],
        )

    def jacobian(effects: dict[Key, tuple[Array, Callable]], errors: Parts, _: Parts) -> Parts:
        return errors | {
            k: errors[k] + scale * report_error(errors)
            for k, (scale, report_error) in effects.items()
        }

    return Partial(jacobian, effects)
