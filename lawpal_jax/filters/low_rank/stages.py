"""The stages of a step, each linearised at the mean, for the low-rank filter.

A stage is the opening of a step, or one of its sub-steps, or the draw of the state at time 0. (It
has nothing to do with the stages of a compartment.) The error e is the difference between the
filter's variables and their mean. All of a stage's randomness is written in terms of independent
standard normal shocks s, so that the error after it is

    e' = J e + G s

The covariance P therefore becomes J P J^T + G G^T, which is the linear-noise approximation of
``moment/predict.py``. Here J and G are functions from ``jax.linearize``, and no matrix is formed.

Errors and shocks are named arrays. The shocks have these groups:

    "shock"          process noise, for each stratum
    "shared shock"   the part of a noise that its strata have in common
    "flow"           demographic stochasticity in each flow
    "state"          the counts at time 0

See docs/moment.md.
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
    PerturbedMover,
    Splits,
    Substep,
    departures,
    initial_state,
    nth,
    with_destination_axis,
)
from lawpal_jax.model.noise.draws import noise_axes, noise_moments, noises_with_memory, white_noises
from lawpal_jax.model.noise.process import MULTIPLIER
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.streams import gather, reporting_at
from lawpal_jax.model.structure import Axes
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.derivatives import behind_barrier, held_fixed
from lawpal_jax.numerics.safe import ratio

LinearMap = Callable[[Parts, Parts], Parts]
"""The function (e, s) -> J e + G s. If a ``lax.scan`` is to store one, it must be a pytree."""


class Stage(NamedTuple):
    """One stage, linearised at the mean."""

    mean: Parts
    """The mean after the stage."""
    jacobian: LinearMap
    at_fixed_rates: Callable[[Parts], Parts]
    """The map e -> K e on the counts of people, where K is J with every rate held fixed."""
    shocks: Parts
    """Arrays of zeros, with the keys and shapes of the stage's shocks."""

    def then(self, later: "Stage") -> "Stage":
        """Compose this stage with a later one."""

        def jacobian(errors: Parts, shocks: Parts) -> Parts:
            first, second = (_restrict(stage.shocks, shocks) for stage in (self, later))
            return later.jacobian(self.jacobian(errors, first), second)

        def at_fixed_rates(errors: Parts) -> Parts:
            return later.at_fixed_rates(self.at_fixed_rates(errors))

        return Stage(later.mean, jacobian, at_fixed_rates, self.shocks | later.shocks)


def _restrict(wanted: Parts, parts: Parts) -> Parts:
    """The parts whose keys are in ``wanted``."""
    return {key: part for key, part in parts.items() if key in wanted}


def people_in(layout: LowRankLayout, parts: Parts) -> Parts:
    """The parts that count whole people or events."""
    return {key: part for key, part in parts.items() if layout.is_people(key)}


def _smooth_sqrt(variance: Array) -> Array:
    """The square root as v / sqrt(|v| + eps), whose derivative is finite even at v = 0."""
    return variance * jax.lax.rsqrt(jnp.abs(variance) + jnp.finfo(variance.dtype).eps)


def noise_shock_axes(model: Model, names: list[str]) -> dict[Key, Axes]:
    """The keys and strata of the shocks of these noises.

    Each variable of a noise has a shock for each stratum, and one more if the strata share a part.
    """
    axes: dict[Key, Axes] = {}
    for name in names:
        for variable in model.noise[name].carries or (MULTIPLIER,):
            axes["shock", f"{name}.{variable}"] = noise_axes(model, name)
            if model.noise[name].shared is not None:
                axes["shared shock", f"{name}.{variable}"] = ()
    return axes


def _opening_shocks(layout: LowRankLayout) -> Parts:
    """Zeros for the shocks of the noise that is drawn once in a step."""
    model = layout.model
    return layout.zeros(
        noise_shock_axes(model, [*noises_with_memory(model), *white_noises(model, "step")])
    )


def step_shocks(layout: LowRankLayout) -> tuple[Parts, Parts]:
    """Zeros for the shocks of a step's opening, and for those of all its sub-steps."""
    model = layout.model
    axes = layout.flow_axes | noise_shock_axes(model, white_noises(model, "substep"))
    return _opening_shocks(layout), layout.zeros(axes, model.substeps)


def _noise_given_shocks(
    model: Model, name: str, state: Arrays | None, shocks: Parts, scope: Scope
) -> Arrays:
    """The next values of one noise's variables, each as mean + sd * shock.

    If the strata share the fraction r of the variance, then

        shock = sqrt(1 - r) * (the stratum's own shock) + sqrt(r) * (the common shock)

    ``state`` holds the noise's variables from the step before. It is empty for white noise, and
    None at time 0.
    """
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
    """Set each prevalence stream's "window" variable to its true count in the current state."""
    names = [name for name, channel in model.structure.channels.items() if not channel.is_incidence]
    return parts | as_parts(
        "window", {n: gather(model, n, select_group("state", parts)) for n in names}
    )


def _linearise(
    function: Callable[..., tuple[Parts, Arrays]], scope: Scope, *at: Parts
) -> tuple[Parts, Callable[..., Parts]]:
    """Linearise a function, and record in ``scope`` the faults that it returns beside its value.

    A fault is a flag for an invalid value, such as a negative rate.
    """
    mean, jacobian, faults = jax.linearize(function, *at, has_aux=True)
    scope.absorb(faults)
    return mean, jacobian


def initial_stage(layout: LowRankLayout, scope: Scope, opening_scope: Scope) -> Stage:
    """The stage that draws the variables at time 0. It has shocks, and ignores earlier errors.

    ``opening_scope`` is ``scope`` with the first sub-step's covariates added.
    """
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
        # Poisson counts, given their total, are multinomial. So within each group that has a fixed
        # total, the Poisson errors u of counts with means m become u - m sum(u) / sum(m).
        surplus, total = (
            sum(arrays[n].sum(summed_axes[n]) for n in people) for arrays in (errors, state)
        )
        share = ratio(surplus, total)
        return {n: errors[n] - state[n] * jnp.expand_dims(share, summed_axes[n]) for n in people}

    def given_shocks(shocks: Parts) -> tuple[Parts, Arrays]:
        inner = opening_scope.child()
        noise = {
            n: _noise_given_shocks(model, n, None, shocks, inner) for n in noises_with_memory(model)
        }
        counts = state | {name: state[name] + error for name, error in state_errors(shocks).items()}
        parts = layout.zeros(layout.axes) | as_parts("state", counts) | carried_as_parts(noise)
        return parts, inner.faults

    shocks = layout.zeros(
        as_parts("state", people) | noise_shock_axes(model, noises_with_memory(model))
    )
    mean, jacobian = _linearise(given_shocks, scope, shocks)
    return Stage(
        mean, Partial(lambda linear, _, shocks: linear(shocks), jacobian), Partial(dict), shocks
    )


def opening_stage(layout: LowRankLayout, mean: Parts, scope: Scope, now: Timeline) -> Stage:
    """The stage that opens a step, as ``begin_step`` does in the full filter.

    It keeps the compartments and any reporting window that is still open, and sets the other
    variables to 0. It then draws the step's noise, and computes the values that are held fixed
    through the step.
    """
    model, white_noise = layout.model, white_noises(layout.model, "step")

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
    """Turn standard normal shocks into errors with the flows' demographic covariance.

    Each flow with mean F first gets the Poisson error u = sqrt(F) * shock, which is all that an
    inflow needs. If the n people in one cell take its exits k with probabilities p_k, the errors

        u_k - p_k sum(u) / (1 + sqrt(1 - sum(p)))

    have the multinomial covariance, n (diag(p) - p p^T).
    """
    transfers = model.structure.transfers
    errors = {name: _smooth_sqrt(mean) * shocks[name] for name, mean in flows.items()}
    for probabilities in splits.probabilities:
        leaving, surplus = (
            sum(departures(transfers[name], arrays[name]) for name in probabilities)
            for arrays in (probabilities, errors)
        )
        correction = surplus / (1 + _smooth_sqrt(jnp.asarray(1 - leaving)))
        for name, probability in probabilities.items():
            errors[name] -= probability * with_destination_axis(correction, probability)
    return errors


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SubstepJacobian:
    """A sub-step's ``LinearMap``, kept as two maps that are applied in turn.

    They are separate because ``guide.py`` needs gradients with respect to the errors in the flows.
    """

    given_flow_errors: Callable[[Parts, Parts, Arrays], Parts]
    """The map (errors before, the noise's shocks, errors in the flows) -> errors after."""
    flow_errors: Callable[[Arrays], Arrays]
    """The map from the flows' shocks to the errors in the flows."""

    def __call__(self, errors: Parts, shocks: Parts) -> Parts:
        noise_shocks = {key: shock for key, shock in shocks.items() if key[0] != "flow"}
        return self.given_flow_errors(
            errors, noise_shocks, self.flow_errors(select_group("flow", shocks))
        )


def substep_stage(layout: LowRankLayout, mean: Parts, scope: Scope, row: Substep) -> Stage:
    """Linearise one sub-step at ``mean``.

    If the covariance has no blocks, its diagonal of Poisson variances already accounts for
    demographic stochasticity, so the flows need no shocks. A detailed layout gives them shocks all
    the same, because the smoother simulates them.
    """
    model, (_, t, drivers) = layout.model, row
    white_noise, channels = white_noises(model, "substep"), model.structure.channels

    def move(
        parts: Parts,
        shocks: Parts,
        errors_in_flows: Arrays,
        with_rates: Callable[[Arrays], Arrays] = dict,
    ) -> tuple[Parts, tuple[Arrays, tuple[Arrays, Splits] | None]]:
        inner = scope.child(drivers)
        mover = PerturbedMover(model, errors_in_flows) if errors_in_flows else ExpectedMover()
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
        moves = (flows, mover.splits) if isinstance(mover, PerturbedMover) else None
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
    # Several passes read the Jacobian's coefficients, so XLA should compute them only once.
    after, given_flow_errors = behind_barrier((after, given_flow_errors))
    flow_errors = Partial(partial(_flow_errors, model), *moves) if moves else Partial(dict)
    if layout.form.blocks is None or model.structure.moves_across(layout.form.blocks):
        _, at_fixed_rates = jax.linearize(move_at_fixed_rates, people_in(layout, mean))
    else:
        at_fixed_rates = Partial(dict)  # With blocks, K is used only if people cross them.
    return Stage(
        after,
        SubstepJacobian(given_flow_errors, flow_errors),
        at_fixed_rates,
        noise_shocks | flow_shocks,
    )


def closing_jacobian(
    layout: LowRankLayout, mean: Parts, scope: Scope, now: Timeline, counts: Arrays
) -> LinearMap:
    """The map that ends a step, for streams whose reporting reads a noise or a held value.

    An error in such a value shifts the report's mean r. The map replaces it by the error in the
    true count z that would shift r equally, and adds that to the error in the stream's window:

        e'_window = e_window + (dr / d variables) e / (dr / dz)
    """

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
        # A window without a report may stay open, and must then hold only its true events.
        count_per_report = ratio(1.0 * ~jnp.isnan(counts[name]), derivative_in_count)
        effects["window", name] = (
            count_per_report,
            jax.linearize(partial(report_mean, name, true), mean)[1],
        )

    def jacobian(effects: dict[Key, tuple[Array, Callable]], errors: Parts, _: Parts) -> Parts:
        return errors | {
            k: errors[k] + scale * report_error(errors)
            for k, (scale, report_error) in effects.items()
        }

    return Partial(jacobian, effects)
