"""The moment filter: a linear-noise prediction, and an update that is made for counts.

It works as an extended Kalman filter does. Its belief is a mean m and a covariance P of the
variables that ``layout.py`` lists: chiefly the compartments, the windows and the noise.

    m   Moments.mean         (block, variable)
    P   Moments.covariance   (block, variable, variable)

There is one block, unless the user names a stratum. Each step has two parts.

1. Predict (``predict.py``). Each sub-step moves the mean by its expected flows, and the covariance
   becomes J P J^T + Q. J is the sub-step's Jacobian, and Q is the covariance that process noise
   and demographic stochasticity add.
2. Update (``update.py``), one count at a time. The true count has mean h and variance V. Unlike in
   a Kalman filter, it is given a distribution on the whole numbers, from which the report gives the
   term, a new mean E and a new variance W. With K for its covariance with the variables over V:

    m <- m + K (E - h),        P <- P + K K^T (W - V)

docs/moment.md derives both parts.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.driver import NO_BELIEF, Belief, Record, ReportingEstimate
from lawpal_jax.filters.moment.blocks import predict_by_blocks
from lawpal_jax.filters.moment.layout import Shapes
from lawpal_jax.filters.moment.many_streams import assimilate_together, groups_of_streams
from lawpal_jax.filters.moment.packing import Parts, select_group
from lawpal_jax.filters.moment.predict import initial_moments, predict
from lawpal_jax.filters.moment.state import Moments, StateLayout
from lawpal_jax.filters.moment.update import StreamResult, assimilate
from lawpal_jax.filters.observations import head_count, observe_stream
from lawpal_jax.filters.smoothing.adjoint import History, smoothed_moments, step_likelihood
from lawpal_jax.filters.smoothing.draws import correlated_normals, draw_multipliers, log_normal
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import initial_state, nth
from lawpal_jax.model.reporting.stream import Reporting
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.stochastic import Population
from lawpal_jax.model.streams import reporting_at
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.counts.summation import SUMS_OVER_COUNTS
from lawpal_jax.numerics.random.samplers import Sampler

# Past this many entries in the covariance, the gradient recomputes each step in place of storing
# its intermediate values.
_MAX_STORED_ENTRIES = 1500
# Recompute in the backward pass, but keep the results of the sums over a true count.
_checkpointed = partial(
    jax.checkpoint,
    prevent_cse=False,
    policy=jax.checkpoint_policies.save_only_these_names(SUMS_OVER_COUNTS),
)


class _Carry(NamedTuple):
    """The filter's belief, with the static facts from which each step rebuilds the layout."""

    moments: Moments
    shapes: Shapes


@dataclass(frozen=True)
class MomentFilter:
    """The moment filter with a full covariance, or with a full covariance for each block."""

    blocks: str | None = None
    """A stratum between whose labels covariances are dropped."""
    closed_form: bool = True
    """Whether to use a law's closed-form update, in place of a sum over the true count."""
    strong_noise: bool | None = None
    """Whether an update rescales the covariance. By default the model decides."""
    detailed: bool = False
    """Whether to compute beliefs and the smoother's history. The likelihood needs neither."""
    relative_errors: bool = False
    """Whether an update keeps each count's error in proportion to its mean."""
    carries_covariance = True
    can_report_above_one = False

    def in_detail(self) -> "MomentFilter":
        return replace(self, detailed=True)

    def layout(self, model: Model, carry_shapes: Shapes) -> StateLayout:
        return StateLayout(
            model, self.blocks, carry_shapes, self.detailed, self.strong_noise, self.relative_errors
        )

    def start(self, model: Model, scope: Scope, timeline: Timeline) -> _Carry:
        opening_scope = scope.child(nth(timeline.drivers, (0, 0)))
        shapes = Shapes.of(model, scope, opening_scope, timeline)
        moments = initial_moments(self.layout(model, shapes), scope, opening_scope)
        scope.absorb(opening_scope.faults)
        return _Carry(moments, shapes)

    def _update(
        self,
        layout: StateLayout,
        names: tuple[str, ...],
        before: Moments,
        scope: Scope,
        now: Timeline,
        counts: Arrays,
    ) -> tuple[dict[str, StreamResult], Arrays]:
        """Update by one group of streams from ``groups_of_streams``, and return each one's result.

        Also returns the multipliers and held values at which their reporting was evaluated. A
        stream whose reporting reads any of those is always alone in its group.
        """
        model, variances = layout.model, layout.variables.unpack(before.variance)

        def values_read(variables: Array) -> Arrays:
            return layout.values_read_by(names[0], layout.variables.unpack(variables), variances)

        def reporting_given(variables: Array) -> Reporting:
            return reporting_at(model, names[0], scope.child(), now, values_read(variables))

        population = head_count(initial_state(model, scope.child()))
        hidden = values_read(before.mean)
        observations = {
            n: observe_stream(model, n, counts[n], population, scope, now, hidden) for n in names
        }
        if len(names) > 1:
            results = assimilate_together(layout, before, observations, self.closed_form)
        else:
            reporting_function = reporting_given if hidden else None
            results = {
                n: assimilate(
                    layout, n, before, observations[n], reporting_function, self.closed_form
                )
                for n in names
            }
        for name, observation in observations.items():
            observation.reporting.require_defined(
                results[name].true_moments[0], scope, observation.seen
            )
        return results, hidden

    def step(
        self, model: Model, carry: _Carry, scope: Scope, now: Timeline, counts: Arrays
    ) -> tuple[_Carry, Record]:
        layout = self.layout(model, carry.shapes)

        def predict_and_update(before: Moments) -> tuple[Moments, Record, Arrays]:
            inner = scope.child()
            return update_by_streams(*predict(layout, before, inner, now), {}, inner.faults)

        def update_by_streams(
            predicted: Moments, jacobian: Array, travel_flows: Arrays, faults: Arrays
        ) -> tuple[Moments, Record, Arrays]:
            inner = scope.child()
            inner.absorb(faults)
            moments, results, hidden = predicted, dict[str, StreamResult](), Arrays()
            for names in groups_of_streams(layout):
                new_results, values_read = self._update(layout, names, moments, inner, now, counts)
                moments = new_results[names[-1]].moments
                results = results | new_results
                hidden = values_read | hidden
            terms = {name: result.terms for name, result in results.items()}
            beliefs = [
                layout.belief(stage, travel_flows) if self.detailed else NO_BELIEF
                for stage in (predicted, moments)
            ]
            term = sum((value.sum() for value in terms.values()), jnp.zeros(()))
            is_in_range = layout.in_range(moments)
            term = jnp.where(is_in_range, term, -jnp.inf)
            # After a runaway the filter goes on from zeros, so that later steps stay finite.
            moments = jax.tree.map(lambda part: jnp.where(is_in_range, part, 0.0), moments)
            history = None
            if self.detailed:
                likelihood = step_likelihood(
                    jacobian, [stream.for_smoother for stream in results.values()]
                )
                history = History(carry.moments, jacobian, predicted, travel_flows, likelihood)
            record = Record(
                term,
                beliefs[0],
                beliefs[1],
                {name: result.expected for name, result in results.items()},
                {
                    name: ReportingEstimate(result.probability[0], jnp.sqrt(result.probability[1]))
                    for name, result in results.items()
                    if result.probability is not None
                },
                {name: result.true_moments for name, result in results.items()},
                terms,
                history,
                hidden,
            )
            return moments, record, inner.faults

        if layout.block_count > 1:
            predicted = predict_by_blocks(layout, carry.moments, scope, now)
            moments, record, faults = _checkpointed(update_by_streams)(*predicted, {})
        else:
            is_large = carry.moments.covariance.size > _MAX_STORED_ENTRIES
            whole_step = _checkpointed(predict_and_update) if is_large else predict_and_update
            moments, record, faults = whole_step(carry.moments)
        scope.absorb(faults)
        return _Carry(moments, carry.shapes), record

    def noise_means(self, model: Model, carry: _Carry) -> Parts:
        """The means of the variables of each noise with memory."""
        layout = self.layout(model, carry.shapes)
        parts = layout.variables.unpack(carry.moments.mean)
        return {key: parts[key] for key in layout.carried_axes}

    def add_jumps(self, model: Model, carry: _Carry, jumps: Parts) -> tuple[_Carry, Array]:
        """Add the iterated smoother's jumps to the mean. Also returns them, packed."""
        jump = self.layout(model, carry.shapes).variables.pack(jumps)
        return carry._replace(moments=carry.moments._replace(mean=carry.moments.mean + jump)), jump

    def smooth(self, model: Model, last: _Carry, history: History) -> tuple[Arrays, Belief]:
        return self.smooth_and_draw_noise(model, last, history, None)[:2]

    def smooth_and_draw_noise(
        self, model: Model, last: _Carry, history: History, sampler: Sampler | None
    ) -> tuple[Arrays, Belief, Arrays]:
        """Return the smoothed state at time 0, each step's belief, and a draw of its multipliers.

        Each step's multipliers are drawn given all the counts, but independently of other steps'.
        Without a sampler, none are drawn.
        """
        layout = self.layout(model, last.shapes)
        first, later = smoothed_moments(layout, last.moments, history)

        def belief_and_noise(row: tuple[Array, Moments, Arrays]) -> tuple[Belief, Arrays]:
            index, moments, travel_flows = row
            belief = layout.belief(moments, travel_flows)
            if sampler is None or not model.noise:
                return belief, {}
            return belief, draw_multipliers(layout, moments, sampler.fork(index))

        rows = jnp.arange(len(later.mean)), later, history.travel_flows
        belief, drawn = jax.lax.map(belief_and_noise, rows)
        return layout.belief(first).states, belief, drawn

    def draw_last(self, model: Model, last: _Carry, sampler: Sampler) -> Population:
        """Draw a population from the final moments.

        It starts from correlated normals. Counts are made log-normal, so that none is negative, and
        are then rounded at random.
        """
        layout = self.layout(model, last.shapes)
        variables, mean = layout.variables, last.moments.mean
        sd, normal = correlated_normals(last.moments, sampler)
        amounts = log_normal(mean, sd, normal)
        is_real_valued = variables.where(layout.is_real_valued)
        people = jnp.where(
            is_real_valued, amounts, jnp.floor(amounts + sampler.uniform(mean.shape))
        )
        parts = variables.unpack(jnp.where(variables.mask("carried"), mean + sd * normal, people))
        windows = {name: parts["window", name] for name in last.shapes.long_windows}
        return Population(select_group("state", parts), windows, layout.noise_state(parts))
