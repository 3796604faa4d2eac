"""How much of each step's infections has had time to show in the counts.

Let r(k) be a stream's impulse response: the rise in its true count k sub-steps after some extra
infections, by the model's stages and delays (``response``, of shape (lags,)). Let a(s) be the share
of sub-step s's report that has arrived, which is 0 beyond the data. Then the infections of sub-step
s have shown the share

    sum over k of r(k) a(s + k)  /  sum over k of r(k).

The same average of the counts themselves gives the number of reports that they led to. The people
whom they go on to infect are left out. With several streams, the largest share is taken, and the
reports are added up. docs/rt.md says how these figures are used.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.data.alignment import stream_counts
from lawpal_jax.data.counts import Counts
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import ExpectedMover, held_values, nth, state_after, substep
from lawpal_jax.model.identity.declared import declared_by_draws
from lawpal_jax.model.reproduction.infections import Roles
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.streams import gather
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.xla.programs import program
from lawpal_jax.shapes import Float

# How long an infection is followed, in steps. That is over a year where a step is a day.
_STEPS_FOLLOWED = 400
# It is added to the rates that are raised, so that there are infections to follow even where
# transmission has stopped.
_MIN_RATE = 1e-12


@program("the delay from infection to report", (0, 5), declared_by_draws, is_brief=True)
def impulse_responses(
    model: Model, params: Arrays, state: Arrays, noise: Arrays, now: Timeline, roles: Roles
) -> dict[str, Float[Array, " lag"]]:
    """Each stream's response at each lag, in sub-steps, to a brief rise in the rates of infection.

    One sub-step of the expected dynamics is linearised at ``state`` and the time of ``now``. A rise
    in the first sub-step is then carried forwards by that linear map. ``params`` has one row.
    """
    structure, scope = model.structure, Scope(nth(params, 0) | nth(now.drivers, 0) | noise)
    scope = scope.child(held_values(model, state, scope, now.start))

    def advance(before: Arrays, relative_rise: Array) -> tuple[Arrays, Arrays]:
        """Take one expected sub-step, and return the next state and each stream's true count.

        The rates of infection respond to ``relative_rise`` and not to the state, so that the extra
        infections cause no others.
        """

        def with_rates(rates: Arrays) -> Arrays:
            held = {n: jax.lax.stop_gradient(r) for n, r in rates.items() if n in roles.infections}
            return rates | {
                name: rate + relative_rise * (rate + _MIN_RATE) for name, rate in held.items()
            }

        move = substep(model, before, scope.child(), now.start, ExpectedMover(), with_rates)
        after = state_after(model, move)
        return after, {
            name: gather(model, name, move.flows if channel.is_incidence else after).sum()
            for name, channel in structure.channels.items()
        }

    zero = jnp.zeros(())
    _, linearised = jax.linearize(advance, state, zero)

    def propagate(change: Arrays, _: None) -> tuple[Arrays, Arrays]:
        # The fall in susceptibles is dropped. It would lower all later infections, which is no part
        # of the delay.
        return linearised(change | {name: 0 * change[name] for name in roles.susceptible}, zero)

    first_change, immediate = linearised(jax.tree.map(jnp.zeros_like, state), zero + 1)
    later = jax.lax.scan(propagate, first_change, length=_STEPS_FOLLOWED * model.substeps)[1]
    return jax.tree.map(jnp.append, immediate, later)


class ReportedSoFar(NamedTuple):
    """How much the counts show of each step's infections."""

    shares: Float[np.ndarray, " steps"]
    """The share of them that has had time to be reported."""
    reports: Float[np.ndarray, " steps"]
    """The number of reports that they led to. It is infinite if a real-valued stream shows them."""


def _reports_by_substep(
    model: Model, data: Counts, name: str, steps: int
) -> Float[np.ndarray, "2 substeps"]:
    """For each sub-step, the share of its report that has arrived, and its part of that count.

    The count is summed over the strata. Both are 0 in a sub-step that no report covers.
    """
    schedule, counts = data.schedules[name], np.asarray(stream_counts(model, data, name))
    counts = counts.reshape(len(counts), -1)
    shares = np.mean(~np.isnan(counts), 1) * np.minimum(data.completeness.get(name, 1.0), 1.0)
    per_substep = np.nansum(counts, 1) * model.dt / (schedule.times - schedule.starts)
    middles = (np.arange(steps * model.substeps) + 0.5) * model.dt
    rows = np.minimum(np.searchsorted(schedule.times, middles), len(counts) - 1)
    is_covered = (schedule.starts[rows] < middles) & (middles < schedule.times[rows])
    return np.array([shares, per_substep])[:, rows] * is_covered


def reported_so_far(model: Model, data: Counts, responses: Arrays, steps: int) -> ReportedSoFar:
    """How much of each step's infections the data show, given each stream's impulse response."""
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
