"""The moment filter with a covariance of low rank: the docs' "Large models"."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.driver import NO_BELIEF, Record, ReportingEstimate
from lawpal_jax.filters.low_rank.covariance import Covariance, Vector
from lawpal_jax.filters.low_rank.errors import History, Streams, Update
from lawpal_jax.filters.low_rank.form import Form
from lawpal_jax.filters.low_rank.layout import LowRankLayout
from lawpal_jax.filters.low_rank.predict import initial_covariance, predict
from lawpal_jax.filters.low_rank.reports import Batch, batches_of, reports_of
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
from lawpal_jax.filters.moment.strong_noise import POWER, following
from lawpal_jax.filters.observations import Observation, head_count, observe_stream
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import initial_state, nth
from lawpal_jax.model.reporting.law import CountUpdate, predict_report
from lawpal_jax.model.reporting.thinning import RandomThinning, Thinning
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.quadrature import mixture_moments
from lawpal_jax.numerics.safe import asinh, ratio

_LONGEST_LOG_STEP = 10.0


class Carry(NamedTuple):
    mean: Parts
    covariance: Covariance
    shapes: Shapes


def _reporting_estimate(
    observation: Observation, update: CountUpdate, genuine: Array
) -> ReportingEstimate:
    law, values = observation.reporting.thinning, observation.reporting.values
    mean, variance = prior = law._probability_moments(values)
    if isinstance(law, RandomThinning):
        mean, variance = mixture_moments(observation.seen * genuine, update.probability, prior)
    return ReportingEstimate(mean, jnp.sqrt(variance))


@dataclass(frozen=True)
class LowRankFilter:
    form: Form
    closed_form: bool = True
    """Whether to use a law's own update, in place of a sum over the true count."""
    strong_noise: bool = False
    """Whether an update rescales the covariance of a form with blocks."""
    detailed: bool = False
    carries_covariance = True
    can_report_above_one = False

    def in_detail(self) -> "LowRankFilter":
        return replace(self, detailed=True)

    def layout(self, model: Model, shapes: Shapes) -> LowRankLayout:
        return LowRankLayout(model, shapes, self.form, self.detailed)

    def initial(self, model: Model, scope: Scope, timeline: Timeline) -> tuple[Shapes, Stage]:
        opening = scope.child(nth(timeline.drivers, (0, 0)))
        shapes = Shapes.of(model, scope, opening, timeline)
        return shapes, initial_stage(self.layout(model, shapes), scope, opening)

    def start(self, model: Model, scope: Scope, timeline: Timeline) -> Carry:
        shapes, stage = self.initial(model, scope, timeline)
        return Carry(stage.mean, initial_covariance(self.layout(model, shapes), stage), shapes)

    def _updated_mean(
        self,
        layout: LowRankLayout,
        mean: Vector,
        before: Covariance,
        after: Covariance,
        latent: Latent,
    ) -> Vector:
        whole, intercept = layout.whole, latent.own and latent.own.intercept
        change = change_in_mean(layout, after, latent.shared.mean, intercept)
        # Without blocks no count makes a compartment known, so its knee need not move.
        old = new = jnp.ones(())
        if self.form.blocks is not None:
            old, new = before.variance(layout), after.variance(layout)
        is_count, is_logarithm = ~whole.where(layout.is_signed), whole.mask("carried")
        linear = constrained_mean((mean, mean + change), (old, new), is_count, is_logarithm)
        if not _sees_amounts(layout.model):
            return linear
        step = ratio(change + ratio(new - old, 2 * mean), mean)
        on_log_scale = mean * jnp.exp(_LONGEST_LOG_STEP * asinh(step / _LONGEST_LOG_STEP))
        return jnp.where(is_count, on_log_scale, linear)

    def _power(self, model: Model) -> float:
        """That of a mean's change, by which the errors in its variable are scaled.

        Without blocks the excess holds only what large numbers share, which is a relative error.
        """
        if self.form.blocks is None:
            return 1.0
        return POWER if self.strong_noise or _sees_amounts(model) else 0.0

    def step(
        self, model: Model, carry: Carry, scope: Scope, now: Timeline, counts: Arrays
    ) -> tuple[Carry, Record]:
        layout = self.layout(model, carry.shapes)
        mean, predicted, slopes = predict(layout, carry.mean, carry.covariance, scope, now, counts)
        variances = layout.variances(predicted.variance(layout))
        population = head_count(initial_state(model, scope.child()))
        observations, reports, rules, seen_by, hidden = {}, {}, {}, {}, Arrays()
        for name in model.streams:
            taken = layout.hidden(name, mean, variances)
            seen = observe_stream(model, name, counts[name], population, scope, now, taken)
            seen.reporting.require_defined(mean["window", name], scope, seen.seen)
            reports[name], rules[name], seen_by[name] = reports_of(
                layout, name, (mean, predicted, variances), seen, self.closed_form
            )
            observations[name], hidden = seen, taken | hidden

        latent, batches, gains, updates = (
            prior_latent(predicted),
            batches_of(reports, rules),
            [],
            {},
        )
        for names in batches:
            batch = Batch(layout, names)
            latent, (own, *found) = assimilate(rules[names[0]], latent, batch.in_layers(reports))
            updates |= batch.by_stream(found)
            gains.append(own)
        posterior, packed = posterior_covariance(layout, predicted, latent), layout.whole.pack(mean)
        updated = self._updated_mean(layout, packed, predicted, posterior, latent)
        scales, covariance = None, posterior
        if power := self._power(model):
            scales = following(packed, updated, ~layout.whole.where(layout.is_signed), power)
            own = layout.local.pack(layout.whole.unpack(scales))
            covariance = posterior.mapped(partial(jnp.multiply, scales), partial(jnp.multiply, own))
            if self.form.blocks is not None:
                covariance = covariance._replace(poisson=covariance.poisson * scales**2)

        terms = {n: jnp.where(own.seen, updates[n][0].term, 0.0) for n, own in observations.items()}
        spread = jnp.abs(latent.shared.covariance).sum()
        is_in_range = layout.are_in_range(layout.whole, updated, 0 * spread)
        term = sum((value.sum() for value in terms.values()), jnp.zeros(()))
        filtered = mean | layout.whole.unpack(updated)
        after = jax.tree.map(
            partial(jnp.where, is_in_range), Carry(filtered, covariance, carry.shapes), carry
        )
        truth = {name: (mean["window", name], variances["window", name]) for name in model.streams}
        update = Update(Streams(tuple(batches)), gains, seen_by, posterior, scales)
        return after, Record(
            jnp.where(is_in_range, term, -jnp.inf),
            NO_BELIEF,
            NO_BELIEF,
            {name: _expected(own, *truth[name]) for name, own in observations.items()},
            {
                name: _reporting_estimate(own, *updates[name])
                for name, own in observations.items()
                if isinstance(own.reporting.law, Thinning)
            },
            truth,
            terms,
            History(carry.covariance, slopes, mean, update, filtered) if self.detailed else None,
            hidden,
        )


def _sees_amounts(model: Model) -> bool:
    """Whether some report is of a real amount that is uncertain, and so is taken as log-normal."""
    return any(is_log_normal(model, name) for name in model.streams)


def _expected(observation: Observation, mean: Array, variance: Array) -> Array:
    reporting = observation.reporting
    return reporting.recorded(predict_report(reporting.law, mean, variance, reporting.values).mean)
