"""Backward messages: how well each state of each individual suits that individual's coming reports.

The message xi_(n,t)(i) approximates the probability of individual n's reports at times t + 1 to t +
horizon, given its state i at time t. With the transition matrix K_n and the emission probabilities
e_n of ``declaration.py``, it starts from ones at the horizon, and goes back by

    xi_(n,t) = K_n(v_t) (e_(n,t+1) * xi_(n,t+1))

where * is the product entry by entry, and the scale is arbitrary. The population's shares in each
state, v_t, are not a particle's own, but a guess from the multinomial smoother. So the messages are
computed once for all particles. See Rimella, Jewell and Fearnhead (2023),
https://doi.org/10.5705/ss.202022.0198.
"""

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.filters.driver import run_filter
from lawpal_jax.filters.poisson.multinomial import MultinomialFilter
from lawpal_jax.filters.poisson.smoother import backward_pass, expected_shares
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
from lawpal_jax.shapes import Float

# A floor on the guessed probabilities. The guess then rules out no declared move, which keeps the
# estimate unbiased.
_MIN_PROBABILITY = 1e-8


def _exits_given_shares(
    model: IndividualModel, shares: Float[Array, " states"], scope: Scope, t: Array
) -> dict[str, Exits]:
    """Each individual's exit probabilities, if everyone's occupancy were these shares."""
    everyone = jnp.broadcast_to(shares[:, None], (len(shares), population_size(scope)))
    return exits_at(model, everyone, scope.child(), t)


def _mean_field_model(model: IndividualModel, scope: Scope) -> Model:
    """The compartmental model in which everyone has the mean individual's probabilities."""
    names, size = model.compartments, population_size(scope)

    def flow(name: str, source: str, target: str | None) -> Flow:
        def mean_probability(x: Array, _: object, t: Array) -> Array:
            shares = jnp.stack([x[state] for state in names]) / size
            return _exits_given_shares(model, shares, scope, t)[source].probabilities[name].mean()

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


def smoothed_shares(
    model: IndividualModel, scope: Scope, aligned: Aligned
) -> Float[Array, "steps states"]:
    """Each state's share at the start of each step, by the multinomial smoother on the totals.

    If the mean-field model finds the reports impossible, all the shares are equal.
    """
    averaged = _mean_field_model(model, scope)
    totals = jax.vmap(lambda reports: indicators(model, reports).sum(1))(aligned.counts[STREAM])
    run = run_filter(
        MultinomialFilter(),
        averaged,
        {},
        Aligned(aligned.timeline, {STREAM: totals}, {}),
        lambda r: r.for_smoother,
    )
    first, states, _ = backward_pass(
        averaged, run.last.state, run.outputs, expected_shares(averaged)
    )
    people = jnp.stack(
        [jnp.append(first[name], states[name][:-1]) for name in model.compartments], 1
    )
    return jnp.where(
        run.log_likelihood > -jnp.inf,
        jnp.clip(people / population_size(scope), 0, 1),
        1 / len(model.compartments),
    )


def look_ahead_messages(
    model: IndividualModel,
    scope: Scope,
    aligned: Aligned,
    emissions: Float[Array, "steps states individuals"],
    horizon: int,
) -> Float[Array, "steps+1 states individuals"]:
    """The messages at times 0 to T, each from the next ``horizon`` reports.

    An individual's message is scaled to sum to 1, except at time T, where it is all ones.
    """
    steps, shares = len(emissions), smoothed_shares(model, scope, aligned)
    guessed_exits = jax.vmap(lambda v, t: _exits_given_shares(model, v, scope, t))(
        shares, aligned.timeline.start
    )
    guessed_exits = jax.tree.map(
        lambda probability: jnp.maximum(probability, _MIN_PROBABILITY), guessed_exits
    )

    def step_back(exits: dict[str, Exits], emission: Array, later: Array) -> Array:
        """The message one step earlier. ``propagate`` gives x K, so its transpose gives K x."""
        transpose = jax.linear_transpose(lambda x: propagate(model, exits, x), later)
        (message,) = transpose(emission * later)
        return ratio(message, sum(message[1:], message[0]))

    def lengthen(_: object, messages: Array) -> Array:
        """Make the messages of all times look one more report ahead."""
        earlier = jax.vmap(step_back)(guessed_exits, emissions, messages[1:])
        return jnp.concatenate([earlier, messages[-1:]])

    return jax.lax.fori_loop(
        0, min(horizon, steps), lengthen, jnp.ones((steps + 1, *emissions.shape[1:]))
    )
