"""The multinomial filter (Whiteley and Rimella 2021), for closed populations."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.driver import Belief
from lawpal_jax.filters.poisson.pal import Evidence, Intensities, PoissonFilter, StepCounts
from lawpal_jax.filters.poisson.update import correct
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.scope import Arrays
from lawpal_jax.model.stochastic import Population, draw_multinomial_state
from lawpal_jax.model.streams import gather
from lawpal_jax.model.structure import Axes
from lawpal_jax.numerics.densities import log_poisson
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio


def separate_axes(model: Model) -> Axes:
    """Strata that no flow or report crosses. Each of their cells is a multinomial of its own."""
    structure = model.structure
    crossed = {axis for item in structure.transfers.values() for axis in (item.shift, item.across)}
    for channel in structure.channels.values():
        crossed |= set(channel.pooled)
        if channel.stream.misreporting is not None:
            crossed.add(channel.axes[0])
    return tuple(axis for axis in structure.shared_axes if axis not in crossed)


def _per_group(model: Model, array: Array, axes: Axes) -> Array:
    groups = separate_axes(model)
    return array.sum(tuple(index for index, axis in enumerate(axes) if axis not in groups))


def _over(model: Model, per_group: Array, axes: Axes) -> Array:
    groups = separate_axes(model)
    return jnp.expand_dims(per_group, [i for i, axis in enumerate(axes) if axis not in groups])


def group_sizes(model: Model, state: Arrays) -> Array:
    first, *rest = (_per_group(model, state[n], a) for n, a in model.structure.compartments.items())
    return sum(rest, first)


@dataclass(frozen=True)
class MultinomialFilter(PoissonFilter):
    """Poisson counts given their total: PAL's update, with the unreported people rescaled."""

    def weigh(
        self,
        reports: StepCounts,
        earlier: Mapping[str, Array | float],
        amounts: Arrays,
        rest: Arrays,
    ) -> Evidence:
        model, structure = reports.model, reports.model.structure
        if not earlier:
            return Evidence(jnp.zeros(()), amounts, rest, {}, {})
        size = group_sizes(model, reports.initial)
        intensities = {name: gather(model, name, amounts) for name in earlier}
        updates, left, expected_left, term = {}, size, size, jnp.zeros(())
        for name, intensity in intensities.items():
            seen, count, update = reports.weigh(name, intensity, self.rule)
            axes = structure.channels[name].axes
            left = left - _per_group(model, count, axes)
            expected_left = expected_left - _per_group(model, seen * update.expected, axes)
            updates[name], term = update, term + update.terms.sum()
        names = ", ".join(map(repr, earlier))
        reports.scope.require(left > -0.5, f"The counts in {names} sum above the population")
        left, expected_left = jnp.where(left < 0.5, 0.0, left), jnp.maximum(expected_left, 0.0)
        term = term + jnp.sum(log_poisson(left, expected_left) - log_poisson(size, size))

        scale = ratio(left, expected_left)
        axes_of = structure.compartments
        if structure.channels[next(iter(earlier))].is_incidence:
            axes_of = {name: item.axes for name, item in structure.transfers.items()}
        result = {n: amount * _over(model, scale, axes_of[n]) for n, amount in amounts.items()}
        known: Arrays = {}
        for name, update in updates.items():
            unreported = update.unreported * _over(model, scale, structure.channels[name].axes)
            scaled = update._replace(unreported=unreported)
            corrected, certain = correct(
                model, name, reports.now, amounts, intensities[name], scaled
            )
            result, known = result | corrected, known | certain
        rest = {
            n: people * _over(model, scale, structure.compartments[n]) for n, people in rest.items()
        }
        return Evidence(term, result, rest, known, updates)

    def draw_last(self, model: Model, last: Intensities, sampler: Sampler) -> Population:
        return Population(
            draw_multinomial_state(model, last.state, separate_axes(model), sampler), {}, {}
        )

    def variances(self, model: Model, uncertain: Belief, initial: Arrays) -> Belief:
        structure, size = model.structure, group_sizes(model, initial)

        def binomial(mean: Array, axes: Axes) -> Array:
            return mean * jnp.maximum(1 - ratio(mean, _over(model, size, axes)), 0.0)

        return uncertain._replace(
            state_variances={
                name: binomial(mean, structure.axes_of_state(name))
                for name, mean in uncertain.state_variances.items()
            },
            flow_variances={
                name: binomial(mean, structure.axes_of_flow(name))
                for name, mean in uncertain.flow_variances.items()
            },
        )
