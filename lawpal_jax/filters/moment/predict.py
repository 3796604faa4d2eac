"""The moment filter's prediction, which carries a mean and a covariance through one step.

A step begins with its opening, ``begin_step``, and then has its sub-steps. Given the variables x
and the sub-step's white noise e, a sub-step has an expected result g(x, e). Linearising g at the
means gives the linear-noise approximation:

    m' = g(m, E[e]),        P' = J P J^T + G Var(e) G^T + A C A^T

Each array has a first axis for the block, and then:

    m   mean             (variable,)
    P   covariance       (variable, variable)
    J   jacobian         (variable, variable)   the Jacobian of g in x
    G   noise_jacobian   (variable, noise)      its Jacobian in e
    A   flow_jacobian    (variable, flow)       its Jacobian in an error added to each flow
    C                    (flow, flow)           the flows' covariance given x

The last term is demographic stochasticity. Inflows are Poisson, and the exits from a cell of n
people with probabilities p are multinomial, with covariance n (diag(p) - p p^T). C is never formed.
With F for the flows' means:

    A C A^T = A diag(F) A^T - sum over the cells of n (A p) (A p)^T

One reverse pass through the model gives J, G and A. See docs/moment.md.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from lawpal_jax.filters.moment.layout import Layout
from lawpal_jax.filters.moment.noise import move_noise, noise_covariance, noise_parts
from lawpal_jax.filters.moment.packing import (
    Packing,
    Parts,
    as_parts,
    block_jacobians,
    select_group,
)
from lawpal_jax.filters.moment.state import Moments, StateLayout, diagonal
from lawpal_jax.filters.moment.strong_noise import add_cross_terms
from lawpal_jax.model.dynamics import (
    Mover,
    PerturbedMover,
    Splits,
    Substep,
    checked_state_after,
    departures,
    held_values,
    initial_state,
    nth,
    over_substeps,
    substep,
)
from lawpal_jax.model.noise.draws import (
    central_noise,
    noise_moments,
    noises_with_memory,
    open_step,
    white_noises,
)
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.streams import gather
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.derivatives import sandwich, symmetric, weighted_square
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.shapes import Float


def initial_moments(layout: StateLayout, scope: Scope, opening_scope: Scope) -> Moments:
    """The mean and covariance of the variables at time 0.

    The counts of people have no variance if the start is exact. A Poisson start has diag(m), and a
    multinomial one has diag(m) - m m^T / n within each group of n people.

    ``opening_scope`` is ``scope`` with the first sub-step's covariates added.
    """
    model, variables, structure = layout.model, layout.variables, layout.model.structure
    layout.require_small()
    state = initial_state(model, scope)
    random_compartments = [name for name in structure.people if name not in structure.real]
    people = variables.pack({("state", name): state[name] for name in random_compartments})
    noise = {
        name: noise_moments(model, name, None, opening_scope) for name in noises_with_memory(model)
    }
    means, *sds_and_shares = noise_parts("carried", noise)
    covariance = noise_covariance(variables, *sds_and_shares)
    covariance += diagonal(people * (model.initial_distribution != "exact"))
    if model.initial_distribution == "multinomial":
        shared = structure.shared_axes
        cells = np.arange(np.prod(structure.shape(shared), dtype=int)).reshape(
            structure.shape(shared)
        )
        group_numbers = {
            name: np.expand_dims(cells, [i for i, axis in enumerate(axes) if axis not in shared])
            for name, axes in structure.people.items()
        }
        groups = variables.pack(as_parts("state", group_numbers), default=-1.0)
        people_in_same_group = (groups[:, :, None] == groups[:, None, :]) * people[:, None, :]
        covariance -= ratio(people, people_in_same_group.sum(-1))[..., None] * people_in_same_group
    return Moments(variables.pack(as_parts("state", state) | means), symmetric(covariance))


def begin_step(
    layout: StateLayout, before: Moments, scope: Scope, now: Timeline
) -> tuple[Moments, Float[Array, "block variable variable"]]:
    """Open a step: reset the variables that it fills anew, move its noise, and set held values.

    Only the compartments, the noise with memory and the windows that stay open are kept from the
    step before. Returns the new moments, and their mean's Jacobian in the old mean.
    """
    open_step(layout.model, select_group("state", layout.variables.unpack(before.mean)), scope, now)
    model = layout.model
    variables = layout.variables
    opening_scope = scope.child(nth(now.drivers, 0))
    lasting = {key: 1.0 for key in variables.shapes if key[0] in ("state", "carried")}
    open_windows = as_parts("window", {name: 1.0 * ~opens for name, opens in now.opens.items()})
    kept = variables.pack({**lasting, **open_windows})
    noise = {
        name: noise_moments(model, name, {}, opening_scope) for name in white_noises(model, "step")
    }
    means, *sds_and_shares = noise_parts("step noise", noise)
    covariance = before.covariance * kept[:, :, None] * kept[:, None, :]
    mean, jacobian = before.mean * kept, diagonal(kept)
    if noise:
        mean = mean + variables.pack(means)
        covariance = covariance + noise_covariance(variables, *sds_and_shares)
    if layout.carried.width:
        (mean, covariance), jacobian = move_noise(
            layout, Moments(mean, covariance), jacobian, opening_scope
        )
    scope.absorb(opening_scope.faults)
    if not model.held:
        return Moments(mean, covariance), jacobian

    def set_held_values(packed: Array) -> Array:
        return variables.pack(
            with_held_values(layout, variables.unpack(packed), opening_scope, now.start)
        )

    mean, pull_back = jax.vjp(set_held_values, mean)
    (held_jacobian,) = block_jacobians(pull_back, mean)
    return Moments(mean, sandwich(held_jacobian, covariance)), held_jacobian @ jacobian


def with_held_values(layout: Layout, parts: Parts, opening_scope: Scope, t: Array) -> Parts:
    """The same variables, with the held values computed from the others.

    Noise that is drawn in each sub-step is taken at its mean.
    """
    model = layout.model
    inner = opening_scope.child(
        central_noise(model, opening_scope.child()) | layout.multipliers(parts)
    )
    return parts | as_parts("held", held_values(model, select_group("state", parts), inner, t))


def expected_substep(
    layout: Layout,
    scope: Scope,
    t: Array,
    parts: Parts,
    noise: Arrays,
    mover: Mover,
    with_rates: Callable[[Arrays], Arrays] = dict,
) -> tuple[Parts, Arrays, Arrays]:
    """Take one sub-step with this noise. Returns the new variables, the flows and the faults.

    This is g. The ``mover`` gives each flow its expected value, perhaps with an error added. Every
    rate passes through ``with_rates``, which can stop its derivative.
    """
    model = layout.model
    inner = scope.child(layout.multipliers(parts) | noise | select_group("held", parts))
    move = substep(model, select_group("state", parts), inner, t, mover, with_rates)
    increments = as_parts(
        "window", {name: gather(model, name, move.flows) for name in select_group("window", parts)}
    )
    increments |= as_parts("flow", move.flows)
    increments |= as_parts(
        "substep noise", {name: value / model.substeps for name, value in noise.items()}
    )
    after = parts | as_parts(
        "state", checked_state_after(model, layout.mask_derivatives_between_blocks(move), inner)
    )
    after |= {key: parts[key] + increment for key, increment in increments.items() if key in parts}
    return after, move.flows, inner.faults


def packed_substep(
    layout: StateLayout,
    packings: tuple[Packing, Packing, Packing],
    scope: Scope,
    t: Array,
    *packed: Array,
) -> tuple[Array, tuple[Arrays, Splits, Arrays]]:
    """The function g on packed arrays, in the form that is differentiated.

    ``packed`` has the variables, the sub-step's noise and the errors in its flows, and ``packings``
    has their three packings. Besides the new variables it returns the flows, the people and
    probabilities behind each compartment's exits, and the faults.
    """
    parts, noise, flow_errors = (
        packing.unpack(array) for packing, array in zip(packings, packed, strict=True)
    )
    mover = PerturbedMover(layout.model, select_group("flow", flow_errors))
    after, flows, faults = expected_substep(
        layout, scope, t, parts, select_group("substep noise", noise), mover
    )
    return packings[0].pack(after), (flows, mover.splits, faults)


def _exit_effects(
    layout: StateLayout, flow_jacobian: Float[Array, "block variable flow"], splits: Splits
) -> tuple[Float[Array, "block variable cell"], Float[Array, "block cell"]]:
    """For each cell that people leave: A p, the mean effect of one person's move, and n."""
    structure = layout.model.structure
    cells = layout.packing(
        {
            (str(i), source): structure.compartments[source]
            for i, source in enumerate(splits.sources)
        }
    )

    def mean_effects(row: Array) -> Array:
        by_flow = select_group("flow", layout.flows.unpack(row))
        means = [
            sum(
                departures(structure.transfers[name], by_flow[name] * probability)
                for name, probability in probabilities.items()
            )
            for probabilities in splits.probabilities
        ]
        return cells.pack(dict(zip(cells.shapes, means, strict=True)))

    effects = jax.vmap(mean_effects, 1, 1)(flow_jacobian)
    people = cells.pack(dict(zip(cells.shapes, splits.people, strict=True)))
    return effects, people


class Linearised(NamedTuple):
    """A sub-step, linearised at the mean: m', J, the added covariance, G and A."""

    mean: Float[Array, "block variable"]
    jacobian: Float[Array, "block variable variable"]
    added_covariance: Float[Array, "block variable variable"]
    """G Var(e) G^T + A C A^T, from process noise and demographic stochasticity."""
    noise_jacobian: Float[Array, "block variable noise"]
    flow_jacobian: Float[Array, "block variable flow"]


def linearised_substep(layout: StateLayout, before: Moments, scope: Scope, t: Array) -> Linearised:
    """Linearise the sub-step that starts at time ``t``, at the mean of ``before``.

    If the model has both real amounts and noise, the new mean also gains second-order terms.
    """
    model = layout.model
    noise = {name: noise_moments(model, name, {}, scope) for name in white_noises(model, "substep")}
    means, sds, shares = noise_parts("substep noise", noise)
    packings = layout.variables, layout.substep_noise, layout.flows
    step = partial(packed_substep, layout, packings, scope, t)
    expansion_point = layout.substep_noise.pack(means), layout.flows.pack({})
    mean, pull_back, extras = jax.vjp(step, before.mean, *expansion_point, has_aux=True)
    flows, splits, faults = extras
    scope.absorb(faults)
    if model.structure.real and model.noise:
        mean = add_cross_terms(
            lambda x: step(x, *expansion_point)[0], before, mean, layout.nonnegative_mask(before)
        )
    jacobian, noise_jacobian, flow_jacobian = block_jacobians(pull_back, mean)
    added_covariance = weighted_square(flow_jacobian, layout.flows.pack(as_parts("flow", flows)))
    if splits.sources:
        added_covariance -= weighted_square(*_exit_effects(layout, flow_jacobian, splits))
    if shares:
        added_covariance += sandwich(
            noise_jacobian, noise_covariance(layout.substep_noise, sds, shares)
        )
    elif noise:
        added_covariance += weighted_square(noise_jacobian, layout.substep_noise.pack(sds) ** 2)
    return Linearised(mean, jacobian, added_covariance, noise_jacobian, flow_jacobian)


def predict(
    layout: StateLayout, before: Moments, scope: Scope, now: Timeline
) -> tuple[Moments, Array]:
    """Predict the moments at the step's end.

    Also returns their mean's Jacobian in the mean before the step. That is complete only if the
    layout is detailed, and otherwise covers just the opening.
    """

    def body(carry: tuple[Moments, Array], inputs: Substep) -> tuple[tuple[Moments, Array], Arrays]:
        (moments, jacobian_so_far), (_, t, drivers) = carry, inputs
        inner = scope.child(drivers)
        mean, jacobian, added_covariance, *_ = linearised_substep(layout, moments, inner, t)
        after = Moments(mean, symmetric(sandwich(jacobian, moments.covariance) + added_covariance))
        return (
            after,
            jacobian @ jacobian_so_far if layout.detailed else jacobian_so_far,
        ), inner.faults

    (mean, covariance), jacobian = begin_step(layout, before, scope, now)
    after_opening = Moments(mean, symmetric(covariance)), jacobian
    ((mean, covariance), jacobian), faults = over_substeps(layout.model, body, after_opening, now)
    scope.absorb(faults)
    return Moments(mean, covariance), jacobian
