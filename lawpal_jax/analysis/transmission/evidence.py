"""How much of each step's infections has had time to show in the counts.

One more infection leads to a response r(k) in a stream k sub-steps later, by the model's own stages
and delays. If a(s) is the share of sub-step s's report that has arrived, the infections of sub-step
s have shown the share

    sum over k of r(k) a(s + k)  /  sum over k of r(k).

Those whom they go on to infect are left out. With several streams, the largest share is taken.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.data.alignment import stream_counts
from lawpal_jax.data.counts import Counts
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import ExpectedMover, held_values, nth, settle, substep
from lawpal_jax.model.identity.declared import declared_by_draws
from lawpal_jax.model.reproduction.infections import Roles
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.streams import gather
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.xla.programs import program
from lawpal_jax.shapes import Float

# How long an infection is followed, in steps. That is over a year where a step is a day.
_STEPS_FOLLOWED = 400
# Where transmission has stopped, this still gives some infections to follow.
_LEAST_RATE = 1e-12


@program("the delay from infection to report", (0, 5), declared_by_draws, is_brief=True)
def impulse_responses(
    model: Model, params: Arrays, state: Arrays, noise: Arrays, now: Timeline, roles: Roles
) -> dict[str, Float[Array, " lag"]]:
    """Each stream's response, with the rates held as they are now. ``params`` has one row."""
    structure, scope = model.structure, Scope(nth(params, 0) | nth(now.drivers, 0) | noise)
    scope = scope.child(held_values(model, state, scope, now.start))

    def advance(before: Arrays, relative_rise: Array) -> tuple[Arrays, Arrays]:
        """The rates of infection respond to this relative rise, and not to the state."""

        def with_rates(rates: Arrays) -> Arrays:
            held = {n: jax.lax.stop_gradient(r) for n, r in rates.items() if n in roles.infections}
            return rates | {
                name: rate + relative_rise * (rate + _LEAST_RATE) for name, rate in held.items()
            }

        move = substep(model, before, scope.child(), now.start, ExpectedMover(), with_rates)
        after = settle(model, move)
        return after, {
            name: gather(model, name, move.flows if channel.is_incidence else after).sum()
            for name, channel in structure.channels.items()
        }

    zero = jnp.zeros(())
    _, linearised = jax.linearize(advance, state, zero)

    def propagate(change: Arrays, _: None) -> tuple[Arrays, Arrays]:
        # One susceptible fewer would lower all later infections, which is no delay.
        return linearised(change | {name: 0 * change[name] for name in roles.susceptible}, zero)

    first_change, immediate = linearised(jax.tree.map(jnp.zeros_like, state), zero + 1)
    later = jax.lax.scan(propagate, first_change, length=_STEPS_FOLLOWED * model.substeps)[1]
    return jax.tree.map(jnp.append, immediate, later)


class ReportedSoFar(NamedTuple):
    """What the counts hold of each step's infections."""

    shares: Float[np.ndarray, " steps"]
    reports: Float[np.ndarray, " steps"]
    """The number of reports that they led to. It is infinite if a measurement shows them."""


def _reports_by_substep(
    model: Model, data: Counts, name: str, steps: int
) -> Float[np.ndarray, "2 substeps"]:
    """The share of each sub-step's report that is in, and its count. Without one, both are 0."""
    schedule, counts = data.schedules[name], np.asarray(stream_counts(model, data, name))
    counts = counts.reshape(len(counts), -1)
    shares = np.mean(~np.isnan(counts), 1) * np.minimum(data.completeness.get(name, 1.0), 1.0)
    per_substep = np.nansum(counts, 1) * model.dt / (schedule.times - schedule.starts)
    middles = (np.arange(steps * model.substeps) + 0.5) * model.dt
    rows = np.minimum(np.searchsorted(schedule.times, middles), len(counts) - 1)
    is_covered = (schedule.starts[rows] < middles) & (middles < schedule.times[rows])
    return np.array([shares, per_substep])[:, rows] * is_covered


def reported_so_far(model: Model, data: Counts, responses: Arrays, steps: int) -> ReportedSoFar:
    """``by_stream`` has the ``responses``."""
    shares, reports = np.zeros((2, steps * model.substeps))
    for name, response in responses.items():
        weights = np.maximum(np.nan_to_num(response), 0.0)
        if weights.any():
            padded = np.pad(
                _reports_by_substep(model, data, name, steps), ((0, 0), (0, len(weights) - 1))
            )
            share, count = (np.correlate(part, weights / weights.sum()) for part in padded)
            is_count = model.structure.channels[name].law.is_discrete
            shares = np.maximum(shares, share)
            reports = reports + (count if is_count else np.where(count > 0, np.inf, 0.0))
    return ReportedSoFar(shares.reshape(steps, -1).mean(1), reports.reshape(steps, -1).sum(1))
