"""How well each state of each individual suits that individual's coming reports.

The messages use a smoothed guess of the population's course in place of a particle's own, so
they are computed once for all particles (Rimella, Jewell and Fearnhead 2023).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.filters.driver import run_filter
from lawpal_jax.filters.poisson.multinomial import MultinomialFilter
from lawpal_jax.filters.poisson.smoother import backward, in_proportion
from lawpal_jax.individual.declaration import (
    STREAM,
    IndividualModel,
    exits_at,
    indicators,
    initial_probabilities,
    population_size,
    propagate,
    reporting_probabilities,
)
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import Exits
from lawpal_jax.model.parts import Flow, Prevalence
from lawpal_jax.model.scope import Scope
from lawpal_jax.numerics.safe import ratio

# No declared move is ruled out by the guess, which keeps the estimate unbiased.
_LEAST_PROBABILITY = 1e-8


def _exits_given_shares(
    model: IndividualModel, shares: Array, scope: Scope, t: Array
) -> dict[str, Exits]:
    everyone = jnp.broadcast_to(shares[:, None], (len(shares), population_size(scope)))
    return exits_at(model, everyone, scope.child(), t)


def _mean_field_model(model: IndividualModel, scope: Scope) -> Model:
    """The compartmental model in which everyone has the mean individual's probabilities."""
    names, size = model.compartments, population_size(scope)

    def flow(name: str, source: str, target: Any) -> Flow:
        def mean_probability(x: Array, _: object, t: Array) -> Array:
            shares = jnp.stack([x[state] for state in names]) / size
            return _exits_given_shares(model, shares, scope, t)[source].chances[name].mean()

        return Flow(source, target, probability=mean_probability)

    return Model(
        names,
        dict(zip(names, initial_probabilities(model, scope.child()).sum(1), strict=True)),
        {
            name: flow(name, str(t.source), t.target)
            for name, t in model.structure.transfers.items()
        },
        {
            STREAM: Prevalence(
                {n: n for n in names},
                lambda _, t: reporting_probabilities(model, scope.child(), t).mean(1),
            )
        },
    )


def smoothed_shares(model: IndividualModel, scope: Scope, aligned: Aligned) -> Array:
    """Each state's share at the start of each step, by the multinomial smoother on the totals."""
    averaged = _mean_field_model(model, scope)
    totals = jax.vmap(lambda reports: indicators(model, reports).sum(1))(aligned.counts[STREAM])
    run = run_filter(
        MultinomialFilter(),
        averaged,
        {},
        Aligned(aligned.timeline, {STREAM: totals}, {}),
        lambda r: r.for_smoother,
    )
    first, states, _ = backward(averaged, run.last.state, run.kept, in_proportion(averaged))
    people = jnp.stack(
        [jnp.append(first[name], states[name][:-1]) for name in model.compartments], 1
    )
    return jnp.where(
        run.log_likelihood > -jnp.inf,
        jnp.clip(people / population_size(scope), 0, 1),
        1 / len(model.compartments),
    )


def look_ahead_messages(
    model: IndividualModel, scope: Scope, aligned: Aligned, emissions: Array, horizon: int
) -> Array:
    """For times 0 to T: the messages from the next ``horizon`` reports, scaled to sum to 1."""
    steps, shares = len(emissions), smoothed_shares(model, scope, aligned)
    guessed_exits = jax.vmap(lambda v, t: _exits_given_shares(model, v, scope, t))(
        shares, aligned.timeline.start
    )
    guessed_exits = jax.tree.map(
        lambda probability: jnp.maximum(probability, _LEAST_PROBABILITY), guessed_exits
    )

    def step_back(exits: dict[str, Exits], emission: Array, later: Array) -> Array:
        (message,) = jax.linear_transpose(
            lambda occupancy: propagate(model, exits, occupancy), later
        )(emission * later)
        return ratio(message, sum(message[1:], message[0]))

    def lengthen(_: object, messages: Array) -> Array:
        return jnp.concatenate(
            [jax.vmap(step_back)(guessed_exits, emissions, messages[1:]), messages[-1:]]
        )

    return jax.lax.fori_loop(
        0, min(horizon, steps), lengthen, jnp.ones((steps + 1, *emissions.shape[1:]))
    )
