"""One history in full, with enough detail to replay it or to simulate on from it."""

from typing import NamedTuple

from jax import Array

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import by_declared_name
from lawpal_jax.model.noise.draws import Carried
from lawpal_jax.model.scope import Arrays
from lawpal_jax.model.simulation import declared_flows
from lawpal_jax.model.stochastic import Population


class Steps(NamedTuple):
    """What happened in a step, or in each step along a first axis."""

    states: Arrays
    """Each declared compartment at the step's end."""
    flows: Arrays
    """Each transfer in each sub-step, except those of the reporting queues."""
    noise: Arrays
    """Each multiplier in each sub-step."""
    carried: Carried
    """The variables of each noise with a memory, after the step."""

    @classmethod
    def of(cls, model: Model, after: Population, flows: Arrays, noise: Arrays) -> "Steps":
        """Record a step from the population after it, and its flows and noise by sub-step."""
        structure = model.structure
        outside_queues = {
            name: amounts
            for name, amounts in flows.items()
            if structure.transfers[name].source not in structure.queues
        }
        return cls(by_declared_name(model, after.state), outside_queues, noise, after.noise)


class History(NamedTuple):
    """One path of the model: the population at time 0, every step, and the last population."""

    first: Population
    steps: Steps
    last: Population
    log_likelihood: Array
    """The log-likelihood of the run that it was drawn from. The path is void at minus infinity."""


def as_declared(
    model: Model, first: Population, steps: Steps, leading: int = 0
) -> tuple[Arrays, ...]:
    """The first state, and each step's states, flows and noise, by the names that the user gave.

    Flows are summed over the sub-steps, and noise is averaged. ``leading`` is the number of axes
    that come before the step's.
    """
    totals = {name: amounts.sum(leading + 1) for name, amounts in steps.flows.items()}
    noise = {name: values.mean(leading + 1) for name, values in steps.noise.items()}
    return by_declared_name(model, first.state), steps.states, declared_flows(model, totals), noise
