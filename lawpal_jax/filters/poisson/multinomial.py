"""The multinomial filter, for closed populations.

Independent Poisson counts, given their total, are multinomial. So this filter is PAL, conditioned
on the size of the population. In each group of people that no flow or report links to another:

    n       size                    the number of people
    y_j     count                   the reports, whose sum is N
    m_j     update.expected         their predicted means, whose sum is M
    n - N   not_reported
    n - M   expected_not_reported

The likelihood of the step's counts is

    Poisson(n - N; n - M) prod_j Poisson(y_j; m_j) / Poisson(n; n)

The update is PAL's, except that everyone who was not reported is rescaled by (n - N) / (n - M). The
means therefore still sum to n.

See Whiteley and Rimella (2021), https://arxiv.org/abs/2006.13700, and docs/methods.md.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.driver import Belief
from lawpal_jax.filters.poisson.pal import CorrectedMeans, Intensities, PoissonFilter, StepCounts
from lawpal_jax.filters.poisson.update import apply_update
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.scope import Arrays
from lawpal_jax.model.stochastic import Population, draw_multinomial_state
from lawpal_jax.model.streams import gather
from lawpal_jax.model.structure import Axes
from lawpal_jax.numerics.densities import log_poisson
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio


def uncrossed_strata(model: Model) -> Axes:
    """The strata that no flow or report crosses. Each combination of their labels is a group.

    The groups are independent multinomials.
    """
    structure = model.structure
    crossed = {axis for item in structure.transfers.values() for axis in (item.shift, item.across)}
    for channel in structure.channels.values():
        crossed |= set(channel.pooled)
        if channel.stream.misreporting is not None:
            crossed.add(channel.axes[0])
    return tuple(axis for axis in structure.shared_axes if axis not in crossed)


def _sum_by_group(model: Model, array: Array, axes: Axes) -> Array:
    """Sum an array whose strata are ``axes``, to one value for each group."""
    groups = uncrossed_strata(model)
    return array.sum(tuple(index for index, axis in enumerate(axes) if axis not in groups))


def _broadcast_groups(model: Model, per_group: Array, axes: Axes) -> Array:
    """Shape one value for each group to broadcast against an array whose strata are ``axes``."""
    groups = uncrossed_strata(model)
    return jnp.expand_dims(per_group, [i for i, axis in enumerate(axes) if axis not in groups])


def group_sizes(model: Model, state: Arrays) -> Array:
    """The number of people in each group, over all the compartments."""
    first, *rest = (
        _sum_by_group(model, state[n], a) for n, a in model.structure.compartments.items()
    )
    return sum(rest, first)


@dataclass(frozen=True)
class MultinomialFilter(PoissonFilter):
    """Poisson counts given their total: PAL's update, with the unreported people rescaled."""

    def weigh(
        self,
        step_counts: StepCounts,
        window_totals: Mapping[str, Array | float],
        amounts: Arrays,
        stayers: Arrays,
    ) -> CorrectedMeans:
        """Update by all the streams of one kind at once, given each group's total.

        The arguments are those of ``PoissonFilter.weigh``. Only the keys of ``window_totals`` are
        used, since this filter takes no window that is longer than one sub-step.
        """
        model, structure = step_counts.model, step_counts.model.structure
        if not window_totals:
            return CorrectedMeans(jnp.zeros(()), amounts, stayers, {}, {})
        size = group_sizes(model, step_counts.initial)
        intensities = {name: gather(model, name, amounts) for name in window_totals}
        updates, not_reported, expected_not_reported, term = {}, size, size, jnp.zeros(())
        for name, intensity in intensities.items():
            seen, count, update = step_counts.weigh(name, intensity, self.rule)
            axes = structure.channels[name].axes
            not_reported = not_reported - _sum_by_group(model, count, axes)
            expected_not_reported = expected_not_reported - _sum_by_group(
                model, seen * update.expected, axes
            )
            updates[name], term = update, term + update.terms.sum()
        names = ", ".join(map(repr, window_totals))
        # The sizes are sums of floats, so these comparisons with 0 allow half a person of rounding.
        step_counts.scope.require(
            not_reported > -0.5, f"The counts in {names} sum above the population"
        )
        not_reported = jnp.where(not_reported < 0.5, 0.0, not_reported)
        expected_not_reported = jnp.maximum(expected_not_reported, 0.0)
        term = term + jnp.sum(
            log_poisson(not_reported, expected_not_reported) - log_poisson(size, size)
        )

        scale = ratio(not_reported, expected_not_reported)
        axes_of = structure.compartments
        if structure.channels[next(iter(window_totals))].is_incidence:
            axes_of = {name: item.axes for name, item in structure.transfers.items()}
        new_amounts = {
            n: amount * _broadcast_groups(model, scale, axes_of[n]) for n, amount in amounts.items()
        }
        known: Arrays = {}
        for name, update in updates.items():
            unreported = update.unreported * _broadcast_groups(
                model, scale, structure.channels[name].axes
            )
            scaled = update._replace(unreported=unreported)
            corrected, newly_known = apply_update(
                model, name, step_counts.now, amounts, intensities[name], scaled
            )
            new_amounts, known = new_amounts | corrected, known | newly_known
        stayers = {
            n: people * _broadcast_groups(model, scale, structure.compartments[n])
            for n, people in stayers.items()
        }
        return CorrectedMeans(term, new_amounts, stayers, known, updates)

    def draw_last(self, model: Model, last: Intensities, sampler: Sampler) -> Population:
        """Draw a population with each group's exact size, in proportion to the final means."""
        return Population(
            draw_multinomial_state(model, last.state, uncrossed_strata(model), sampler), {}, {}
        )

    def variances(self, model: Model, uncertain: Belief, initial: Arrays) -> Belief:
        """Turn each Poisson variance m into the binomial one, m (1 - m / n)."""
        structure, size = model.structure, group_sizes(model, initial)

        def binomial(mean: Array, axes: Axes) -> Array:
            return mean * jnp.maximum(1 - ratio(mean, _broadcast_groups(model, size, axes)), 0.0)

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
