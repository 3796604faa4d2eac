"""The moment filter with a covariance of low rank, whose cost is linear in the variables.

It makes the same prediction and update as ``moment/kernel.py``, but keeps the covariance as

    P = D + U^T S U + sum_b V_b^T T_b V_b

D is diagonal, and holds the Poisson variances. The few rows of U are directions that run through
the whole model, and those of V_b belong to block b. ``covariance.py`` gives their shapes. Each step
has four parts.

1. Predict (``predict.py``). Move the mean, apply the Jacobians to the covariance, and truncate it
   to this form again.
2. Assimilate the counts one at a time (``update.py``). Only S, T and a few latent means change.
3. Move the variables' means once, by the total effect of the counts, and keep them valid.
4. Under strong noise, rescale the covariance so that it follows the means.

The records have no beliefs: ``beliefs.py`` computes those afterwards. See docs/moment.md.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.driver import NO_BELIEF, Record, ReportingEstimate
from lawpal_jax.filters.low_rank.covariance import (
    Covariance,
    Vector,
    drop_added_directions,
    move_poisson_to_directions,
)
from lawpal_jax.filters.low_rank.errors import BatchNames, History, StepUpdate
from lawpal_jax.filters.low_rank.form import CovarianceForm
from lawpal_jax.filters.low_rank.layout import LowRankLayout
from lawpal_jax.filters.low_rank.predict import initial_covariance, predict
from lawpal_jax.filters.low_rank.reports import Batch, group_into_batches, stream_reports
from lawpal_jax.filters.low_rank.stages import Stage, initial_stage
from lawpal_jax.filters.low_rank.update import (
    Latent,
    assimilate,
    change_in_mean,
    posterior_covariance,
    prior_latent,
)
from lawpal_jax.filters.moment.layout import Shapes, constrained_mean
from lawpal_jax.filters.moment.packing import Parts
from lawpal_jax.filters.moment.rules import is_log_normal
from lawpal_jax.filters.moment.strong_noise import SCALING_POWER, error_scales
from lawpal_jax.filters.observations import Observation, head_count, observe_stream
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import initial_state, nth
from lawpal_jax.model.reporting.law import CountUpdate, predict_report
from lawpal_jax.model.reporting.thinning import RandomThinning, Thinning
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.quadrature import mixture_moments
from lawpal_jax.numerics.safe import asinh, ratio

# A change in a mean's logarithm is eased beyond about this size, by an inverse sinh.
_MAX_LOG_STEP = 10.0


class Carry(NamedTuple):
    """The filter's belief, with the static facts from which each step rebuilds the layout."""

    mean: Parts
    covariance: Covariance
    shapes: Shapes


def _reporting_estimate(
    observation: Observation, update: CountUpdate, genuine_probability: Array
) -> ReportingEstimate:
    """The mean and sd of a thinning's q. A missing count or an outlier leaves it at its prior."""
    law, values = observation.reporting.thinning, observation.reporting.values
    mean, variance = prior = law._probability_moments(values)
    if isinstance(law, RandomThinning) and update.probability is not None:
        mean, variance = mixture_moments(
            observation.seen * genuine_probability, update.probability, prior
        )
    return ReportingEstimate(mean, jnp.sqrt(variance))


@dataclass(frozen=True)
class LowRankFilter:
    """The moment filter with a covariance of the given ``form``."""

    form: CovarianceForm
    closed_form: bool = True
    """Whether to use a law's closed-form update, in place of a sum over the true count."""
    strong_noise: bool = False
    """Whether an update rescales the covariance."""
    detailed: bool = False
    """Whether to record the smoother's history. The likelihood does not need it."""
    relative_errors: bool = False
    """Whether an update keeps each count's error in proportion to its mean."""
    carries_covariance = True
    can_report_above_one = False

    def in_detail(self) -> "LowRankFilter":
        return replace(self, detailed=True)

    def layout(self, model: Model, shapes: Shapes) -> LowRankLayout:
        return LowRankLayout(model, shapes, self.form, self.detailed)

    def initial(self, model: Model, scope: Scope, timeline: Timeline) -> tuple[Shapes, Stage]:
        """Return the layout's static facts, and the variables at time 0 as a function of shocks."""
        opening_scope = scope.child(nth(timeline.drivers, (0, 0)))
        shapes = Shapes.of(model, scope, opening_scope, timeline)
        return shapes, initial_stage(self.layout(model, shapes), scope, opening_scope)

    def start(self, model: Model, scope: Scope, timeline: Timeline) -> Carry:
        shapes, stage = self.initial(model, scope, timeline)
        return Carry(stage.mean, initial_covariance(self.layout(model, shapes), stage), shapes)

    def noise_means(self, model: Model, carry: Carry) -> Parts:
        """The means of the variables of each noise with memory."""
        return {key: carry.mean[key] for key in self.layout(model, carry.shapes).carried_axes}

    def add_jumps(self, model: Model, carry: Carry, jumps: Parts) -> tuple[Carry, Parts]:
        """Add the iterated smoother's jumps to the mean. Also returns them."""
        moved = {key: carry.mean[key] + jump for key, jump in jumps.items()}
        return carry._replace(mean=carry.mean | moved), jumps

    def _updated_mean(
        self,
        layout: LowRankLayout,
        mean: Vector,
        before: Covariance,
        after: Covariance,
        latent: Latent,
    ) -> Vector:
        """The packed mean after all of a step's counts, given the covariance before and after.

        The linear change is constrained as in the full filter. If a stream reports a log-normal
        amount, every variable that cannot be negative moves on the log scale instead:

            log(m' / m) = change / m + (new variance - old variance) / (2 m^2)
        """
        whole, intercept = layout.whole, latent.local and latent.local.intercept
        change = change_in_mean(layout, after, latent.shared.mean, intercept)
        # Without blocks no count makes a compartment known, so the knee below which a mean is eased
        # need not depend on the variances.
        old_variance = new_variance = jnp.ones(())
        if self.form.blocks is not None:
            old_variance, new_variance = before.variance(layout), after.variance(layout)
        is_count, is_logarithm = ~whole.where(layout.is_signed), whole.mask("carried")
        linear = constrained_mean(
            (mean, mean + change),
            (old_variance, new_variance),
            is_count,
            is_logarithm,
            self.relative_errors,
        )
        if not _reports_real_amounts(layout.model):
            return linear
        log_change = ratio(change + ratio(new_variance - old_variance, 2 * mean), mean)
        on_log_scale = mean * jnp.exp(_MAX_LOG_STEP * asinh(log_change / _MAX_LOG_STEP))
        return jnp.where(is_count, on_log_scale, linear)

    def _rescale_covariance(
        self, layout: LowRankLayout, covariance: Covariance, before: Vector, after: Vector
    ) -> tuple[Covariance, Vector | None]:
        """Under strong noise, scale each variable's error to follow its mean from before to after.

        Also returns the factors, or None if nothing is scaled. Without blocks, the excess holds
        only what large numbers share, which is a relative error. So it follows the means with power
        1, and the Poisson part stays as it is.
        """
        if not (self.strong_noise or self.relative_errors or _reports_real_amounts(layout.model)):
            return covariance, None
        has_blocks, is_count = self.form.blocks is not None, ~layout.whole.where(layout.is_signed)
        power = SCALING_POWER if has_blocks and not self.relative_errors else 1.0
        scales = error_scales(before, after, is_count, power)
        in_blocks = layout.local.pack(layout.whole.unpack(scales))
        if has_blocks:
            covariance = covariance._replace(poisson=covariance.poisson * scales**2)
        scale_shared = partial(jnp.multiply, scales)
        scale_local = partial(jnp.multiply, in_blocks)
        return covariance.map_directions(scale_shared, scale_local), scales

    def _assimilate_streams(
        self,
        layout: LowRankLayout,
        moments: tuple[Parts, Covariance, Parts],
        observations: dict[str, Observation],
    ) -> tuple[Latent, StepUpdate, dict[str, tuple[CountUpdate, Array]]]:
        """Update the latent variables by all of a step's counts.

        ``moments`` has the predicted means, covariance and variances. Returns the latent variables,
        a record of the update, and what ``Rule.update`` gave for each stream.
        """
        mean, covariance, variances = moments
        covariance = move_poisson_to_directions(layout, covariance, layout.share_keys)
        reports, rules, error_maps = {}, {}, {}
        for name, observation in observations.items():
            reports[name], rules[name], error_maps[name] = stream_reports(
                layout, name, (mean, covariance, variances), observation, self.closed_form
            )
        latent, batches, gains = prior_latent(covariance), group_into_batches(reports, rules), []
        by_stream: dict[str, tuple[CountUpdate, Array]] = {}
        for names in batches:
            batch = Batch(layout, names)
            latent, (batch_gains, *results) = assimilate(
                rules[names[0]], latent, batch.in_layers(reports)
            )
            by_stream |= batch.by_stream(results)
            gains.append(batch_gains)
        posterior = posterior_covariance(layout, covariance, latent)
        update = StepUpdate(BatchNames(tuple(batches)), gains, error_maps, posterior, None)
        return latent, update, by_stream

    def step(
        self, model: Model, carry: Carry, scope: Scope, now: Timeline, counts: Arrays
    ) -> tuple[Carry, Record]:
        layout = self.layout(model, carry.shapes)
        mean, predicted, linear_step = predict(
            layout, carry.mean, carry.covariance, scope, now, counts
        )
        variances = layout.variances(predicted.variance(layout))
        population = head_count(initial_state(model, scope.child()))
        observations: dict[str, Observation] = {}
        hidden = Arrays()
        for name in model.streams:
            values_read = layout.values_read_by(name, mean, variances)
            observation = observe_stream(
                model, name, counts[name], population, scope, now, values_read
            )
            observation.reporting.require_defined(mean["window", name], scope, observation.seen)
            observations[name], hidden = observation, values_read | hidden

        latent, update, by_stream = self._assimilate_streams(
            layout, (mean, predicted, variances), observations
        )
        packed = layout.whole.pack(mean)
        updated = self._updated_mean(layout, packed, predicted, update.posterior, latent)
        covariance = drop_added_directions(update.posterior)._replace(poisson=predicted.poisson)
        covariance, scales = self._rescale_covariance(layout, covariance, packed, updated)
        after = Carry(mean | layout.whole.unpack(updated), covariance, carry.shapes)
        # A covariance that overflows makes the means NaN, so they alone are checked.
        is_in_range = layout.are_in_range(layout.whole, updated, jnp.zeros(()))

        terms = {
            n: jnp.where(observed.seen, by_stream[n][0].term, 0.0)
            for n, observed in observations.items()
        }
        term = sum((value.sum() for value in terms.values()), jnp.zeros(()))
        true_moments = {
            name: (mean["window", name], variances["window", name]) for name in model.streams
        }
        history = History(
            carry.covariance, linear_step, mean, update._replace(scales=scales), after.mean
        )
        return jax.tree.map(partial(jnp.where, is_in_range), after, carry), Record(
            jnp.where(is_in_range, term, -jnp.inf),
            NO_BELIEF,
            NO_BELIEF,
            {
                name: _expected_report(observed, *true_moments[name])
                for name, observed in observations.items()
            },
            {
                name: _reporting_estimate(observed, *by_stream[name])
                for name, observed in observations.items()
                if isinstance(observed.reporting.law, Thinning)
            },
            true_moments,
            terms,
            history if self.detailed else None,
            hidden,
        )


def _reports_real_amounts(model: Model) -> bool:
    """Whether some report is of a real amount that is uncertain, and so is taken as log-normal."""
    return any(is_log_normal(model, name) for name in model.streams)


def _expected_report(observation: Observation, mean: Array, variance: Array) -> Array:
    """The predicted mean of a stream's reports, given the moments of its true counts."""
    reporting = observation.reporting
    return reporting.recorded(predict_report(reporting.law, mean, variance, reporting.values).mean)
