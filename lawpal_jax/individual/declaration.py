"""A model of individuals, each with covariates, some of whose states are reported.

Individual n is in one of a few states. Given everyone's state a step before, it moves independently
of the others. It is then reported with a probability that depends on its state, and a report is
always right. These arrays have the shape (states, individuals):

- p_n(i) is the probability of state i at time 0 (``initial_probabilities``).
- q_n(i) is the probability of a report in state i (``reporting_probabilities``).
- e_n(i) is the probability of what was seen, given state i (``emission_probabilities``). It is
  q_n(i) if state i was reported, 0 if another was, and 1 - q_n(i) if none was.
- An ``occupancy`` holds each individual's indicator of each state, or its probability.

The transition matrix K_n is never formed. ``exits_at`` gives its entries for the declared flows,
and ``propagate`` multiplies by it. A state's *code* is its index among the model's states. The
model is that of Rimella, Jewell and Fearnhead (2023), https://doi.org/10.5705/ss.202022.0198.
"""

from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.errors import InputError, require_count, require_known
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import Exits, exit_probabilities
from lawpal_jax.model.identity.calls import call_declared
from lawpal_jax.model.identity.declared import call_every_function
from lawpal_jax.model.parts import Flow, Numbers, Parameter, Prevalence, Value
from lawpal_jax.model.scope import Arrays, Compartments, Scope, check_value, rounding_slack
from lawpal_jax.numerics.concrete import Floats
from lawpal_jax.shapes import Float

STREAM = "states"
"""The name of the one stream, which holds each individual's reported code, or NaN."""
INDEX = "index"
"""The covariate that numbers the individuals, and so says how many there are."""
MAX_STATES = 100


class IndividualModel(Model):
    """Individuals who move independently between states, given everyone's state a step before.

    Functions work on all individuals at once. ``p`` holds the parameters and the data's
    covariates, which have a row for each individual. ``x["I"]`` is each individual's indicator
    of that state, or its probability in a deterministic filter: ``x["I"].mean()`` is prevalence.

    Args:
        states: Their names.
        initial: The probability of each state at time 0, as a mapping or a function of ``p``
            that returns one. The first state takes whatever is left.
        flows: ``Flow`` by name, each with a rate or a probability.
        reporting: The probability that an individual's state is reported: a mapping from
            states, or one value with a last axis of states. Functions take ``(p, t)``.
        parameters: ``Parameter`` by name.
    """

    is_individual = True
    _kind = "individual-based"

    def __init__(
        self,
        states: Sequence[str],
        initial: Mapping[str, Value] | Callable[..., Mapping[str, Numbers]],
        flows: Mapping[str, Flow],
        reporting: Value | Mapping[str, Value],
        *,
        parameters: Mapping[str, Parameter] | None = None,
    ) -> None:
        require_count("The number of states", len(states), least=2, most=MAX_STATES)
        probabilities = list(reporting.values()) if isinstance(reporting, Mapping) else [reporting]
        for value in probabilities:
            check_value(value, "p, t", "reporting")
        probabilities += initial.values() if isinstance(initial, Mapping) else []
        stream = Prevalence({state: state for state in states})
        super().__init__(states, initial, flows, {STREAM: stream}, parameters=parameters)
        self.probabilities = probabilities
        self.reporting = reporting
        require_known(
            "state", reporting if isinstance(reporting, Mapping) else (), states, "reporting"
        )
        for name, flow in self.flows.items():
            if not isinstance(flow, Flow) or flow.target is None:
                raise InputError(f"Flow {name!r} must be a Flow from one state to another.")
            if flow.number is not None:
                raise InputError(f"Flow {name!r} has a number. Give each individual a rate.")

    def _constants(self, covariates: Mapping[str, Floats]) -> dict[str, Floats]:
        if INDEX not in covariates:
            raise InputError(
                "An individual-based model needs data that say who the individuals are. Make them "
                "with individual_data or read_individuals, and to simulate, give them as like."
            )
        return dict(covariates)

    def _report_shape(self, stream: str, covariates: Mapping[str, Floats]) -> tuple[int, ...]:
        return (covariates[INDEX].shape[-1],)

    def _tallied(self, reports: np.ndarray) -> np.ndarray:
        return np.stack([np.sum(reports == code, -1) for code in range(len(self.compartments))], -1)

    def _values_per_step(self, constants: Mapping[str, Floats]) -> int:
        return len(constants[INDEX])


def population_size(scope: Scope) -> int:
    return len(scope[INDEX])


def initial_probabilities(
    model: IndividualModel, scope: Scope
) -> Float[Array, "states individuals"]:
    """Each individual's probability of each state at time 0. The first takes any remainder."""
    declared = call_declared(model.initial, scope) if callable(model.initial) else model.initial
    require_known("state", declared, model.compartments, "initial")
    size, rows = (population_size(scope),), {}
    for name in model.compartments:
        what = f"The initial probability of {name!r}"
        rows[name] = jnp.broadcast_to(
            scope.probability(scope.evaluate(declared.get(name, 0.0), size, what, scope), what),
            size,
        )
    first, rest = model.compartments[0], 1 - sum(rows.values())
    slack = rounding_slack()
    scope.require(
        (rest > -slack) & ((rest < slack) | (first not in declared)),
        "The initial probabilities do not sum to 1",
    )
    rows[first] = rows[first] + jnp.maximum(rest, 0.0)
    return jnp.stack(list(rows.values()))


def exits_at(
    model: IndividualModel, occupancy: Float[Array, "states individuals"], scope: Scope, t: Array
) -> dict[str, Exits]:
    """Each individual's probabilities of leaving each state, given everyone's occupancy."""
    x, values = Compartments(zip(model.compartments, occupancy, strict=True)), {}
    for name, transfer in model.structure.transfers.items():
        what = f"The {'rate' if transfer.is_rate else 'probability'} of flow {name!r}"
        value = scope.evaluate(transfer.value, occupancy.shape[1:], what, x, scope, t)
        check = scope.nonnegative if transfer.is_rate else scope.probability
        values[name] = jnp.broadcast_to(check(value, what), occupancy.shape[1:])
    return exit_probabilities(model, "flow", values, scope)


def reporting_probabilities(
    model: IndividualModel, scope: Scope, t: Array
) -> Float[Array, "states individuals"]:
    """Each individual's probability of being reported at time ``t``, in each state."""
    size, what = population_size(scope), "The reporting probability"
    if isinstance(model.reporting, Mapping):
        rows = [
            scope.evaluate(model.reporting.get(s, 0.0), (size,), what, scope, t)
            for s in model.compartments
        ]
        return scope.probability(jnp.stack([jnp.broadcast_to(row, (size,)) for row in rows]), what)
    shape = (size, len(model.compartments))
    return jnp.broadcast_to(
        scope.probability(scope.evaluate(model.reporting, shape, what, scope, t), what), shape
    ).T


def indicators(model: IndividualModel, codes: Array) -> Float[Array, "states individuals"]:
    """The one-hot form of the individuals' codes. A code of NaN gives a column of zeros."""
    return 1.0 * (codes == jnp.arange(len(model.compartments), dtype=codes.dtype)[:, None])


def emission_probabilities(
    model: IndividualModel,
    reports: Float[Array, " individuals"],
    reporting: Float[Array, "states individuals"],
    scope: Scope,
) -> Float[Array, "states individuals"]:
    """The probability of each individual's report, or of its having none, in each state."""
    is_reported_state = indicators(model, reports)
    scope.require(
        jnp.isnan(reports) | (is_reported_state.sum(0) == 1),
        "A report is not the number of a state",
    )
    return jnp.where(jnp.isnan(reports), 1 - reporting, reporting * is_reported_state)


def propagate(
    model: IndividualModel, exits: dict[str, Exits], occupancy: Float[Array, "states individuals"]
) -> Float[Array, "states individuals"]:
    """The states' probabilities a step later: each individual's occupancy times its K_n."""
    before = dict(zip(model.compartments, occupancy, strict=True))
    after = {name: row * exits[name].stay if name in exits else row for name, row in before.items()}
    for source, (probabilities, *_) in exits.items():
        for name, probability in probabilities.items():
            after[str(model.structure.transfers[name].target)] += before[source] * probability
    return jnp.stack(list(after.values()))


@call_every_function.register(IndividualModel)
def _call_every_function(model: IndividualModel, params: Arrays, t: Array) -> None:
    """Call each declared function, for the model's identity. ``params`` includes the covariates."""
    scope = Scope(params)
    exits_at(model, initial_probabilities(model, scope), scope, t)
    reporting_probabilities(model, scope, t)
