"""The moment filter: linear-noise prediction, joined to an update that respects counts."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lawpal_jax.filters.driver import Belief, Record, ReportingEstimate, observed
from lawpal_jax.filters.moment.packing import named
from lawpal_jax.filters.moment.predict import initial_moments, predict
from lawpal_jax.filters.moment.smooth import History, smooth, standardised
from lawpal_jax.filters.moment.state import Moments, StateLayout
from lawpal_jax.filters.moment.update import assimilate
from lawpal_jax.filters.population import head_count, refuse_excess
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import held_values, initial_state, nth
from lawpal_jax.model.noise.draws import calm_noise
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.stochastic import Population
from lawpal_jax.model.streams import reporting_at
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio

# Past this many covariances, the gradient recomputes each step in place of storing its parts.
_MOST_STORED = 1500


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Shapes:
    """What a later pass needs in order to rebuild the layout."""

    held: tuple[tuple[str, tuple[int, ...]], ...]
    long_windows: tuple[str, ...]


class _Carry(NamedTuple):
    moments: Moments
    shapes: _Shapes


@dataclass(frozen=True)
class MomentFilter:
    blocks: str | None = None
    """A stratum between whose labels covariances are dropped."""
    detailed: bool = False

    def in_detail(self) -> "MomentFilter":
        return replace(self, detailed=True)

    def _layout(self, model: Model, carry_shapes: _Shapes) -> StateLayout:
        return StateLayout(model, self.blocks, dict(carry_shapes.held), self.detailed)

    def start(self, model: Model, scope: Scope, timeline: Timeline) -> _Carry:
        inner = scope.child(nth(timeline.drivers, (0, 0)) | calm_noise(model))
        held = held_values(model, initial_state(model, scope.child()), inner, timeline.start[0])
        shapes = _Shapes(
            tuple((name, value.shape) for name, value in held.items()), tuple(timeline.opens)
        )
        return _Carry(initial_moments(self._layout(model, shapes), scope), shapes)

    def step(
        self, model: Model, carry: _Carry, scope: Scope, now: Timeline, counts: Arrays
    ) -> tuple[_Carry, Record]:
        layout = self._layout(model, carry.shapes)

        def whole(before: Moments) -> tuple[Moments, Record, Arrays]:
            inner = scope.child()
            predicted, slope = predict(layout, before, inner, now)
            population = head_count(initial_state(model, scope.child()))
            moments, terms, expected, reporting, truth = predicted, {}, {}, {}, {}
            for name in model.streams:
                seen, count = observed(name, counts[name], inner)
                refuse_excess(model, name, count, population, inner)
                moments, terms[name], expected[name], (mean, variance), truth[name] = assimilate(
                    layout, name, moments, seen, count, reporting_at(model, name, inner, now)
                )
                reporting[name] = ReportingEstimate(mean, jnp.sqrt(variance))
            beliefs: Any = (
                (layout.belief(predicted), layout.belief(moments))
                if self.detailed
                else (None, None)
            )
            history = History(before, slope, predicted) if self.detailed else None
            term = sum((value.sum() for value in terms.values()), jnp.zeros(()))
            is_in_range = layout.in_range(moments)
            term = jnp.where(is_in_range, term, -jnp.inf)
            moments = jax.tree.map(lambda part: jnp.where(is_in_range, part, 0.0), moments)
            record = Record(
                term, beliefs[0], beliefs[1], expected, reporting, truth, terms, history
            )
            return moments, record, inner.faults

        is_large = carry.moments.covariance.size > _MOST_STORED
        moments, record, faults = (jax.checkpoint(whole, prevent_cse=False) if is_large else whole)(
            carry.moments
        )
        scope.absorb(faults)
        return _Carry(moments, carry.shapes), record

    def smooth(self, model: Model, last: _Carry, history: History) -> tuple[Arrays, Belief]:
        return smooth(self._layout(model, last.shapes), last.moments, history)

    def draw_last(self, model: Model, last: _Carry, sampler: Sampler) -> Population:
        """Correlated normals, made log-normal for counts so that none is negative."""
        variables, mean = self._layout(model, last.shapes).variables, last.moments.mean
        sd, values, vectors = standardised(last.moments)
        normal = (
            vectors * (jnp.sqrt(jnp.maximum(values, 0.0)) * sampler.normal(mean.shape))[:, None, :]
        ).sum(-1)
        spread = jnp.log1p(jnp.minimum(ratio(sd, mean), 1e6) ** 2)
        people = jnp.floor(
            mean * jnp.exp(jnp.sqrt(spread) * normal - spread / 2) + sampler.uniform(mean.shape)
        )
        parts = variables.unpack(jnp.where(variables.mask("walk"), mean + sd * normal, people))
        windows = {name: parts["window", name] for name in last.shapes.long_windows}
        return Population(named("state", parts), windows, named("walk", parts))
