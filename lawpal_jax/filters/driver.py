"""The loop over the steps that every deterministic filter runs on, and a filter's interface.

With y_t for the counts of step t, the log-likelihood is a sum of terms:

    log p(y_1, ..., y_T) = sum_t log p(y_t | y_1, ..., y_(t-1))

A filter, or kernel, keeps a belief about the state given the counts so far, as the ``carry`` of a
scan. Its ``step`` predicts the next state, computes that step's term, and updates the belief by the
counts. ``run_filter`` scans it over the data. The protocols from ``Recursion`` to ``PathKernel``
each ask more of a filter.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.scope import Arrays, Scope, any_fault
from lawpal_jax.model.simulation import with_initial_faults
from lawpal_jax.model.stochastic import Population
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.placement import full_precision
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.xla.scan import split_scan
from lawpal_jax.shapes import PyTree


class Belief(NamedTuple):
    """Means and variances by name. Flows are totals over the step.

    Attributes:
        states: Each compartment's mean.
        flows: Each flow's mean.
        noise: Each multiplier's mean.
        state_variances: The compartments' variances.
        flow_variances: The flows' variances.
        noise_variances: The multipliers' variances.
    """

    states: Arrays
    flows: Arrays
    noise: Arrays
    state_variances: Arrays
    flow_variances: Arrays
    noise_variances: Arrays


NO_BELIEF = Belief({}, {}, {}, {}, {}, {})
"""Stands in a ``Record`` where the filter does not compute its beliefs."""


class ReportingEstimate(NamedTuple):
    """The mean and sd of a reporting probability, given the counts so far."""

    mean: Array
    sd: Array


class Record(NamedTuple):
    """The output of one step of a filter. Under jit, what the caller drops is never computed."""

    term: Array
    """The log-likelihood of the step's counts, given the earlier ones."""
    predicted: Belief
    """The belief at the step's end, given the earlier steps' counts."""
    filtered: Belief
    """The belief at the step's end, given this step's counts too."""
    expected_counts: Arrays
    """The predicted mean of each stream's reports."""
    reporting: dict[str, ReportingEstimate]
    """For each stream that is a thinning: the estimate of its reporting probability."""
    true_counts: dict[str, tuple[Array, Array]]
    """The predicted mean and variance of each stream's true counts."""
    count_terms: Arrays
    """Each count's part of ``term``, by stream. It is 0 for a missing count."""
    for_smoother: PyTree
    """Whatever this filter's smoother needs from the step."""
    hidden: Arrays | None = None
    """The multipliers and held values at which the streams' reporting was evaluated."""


class Smoothed(NamedTuple):
    """States and flows given all the counts."""

    times: Array
    """The time at the end of each step."""
    initial: dict[str, Array]
    """The mean state at time 0."""
    smoothed: Belief
    """The means and variances of the states, flows and noise, with a row for each step."""


class Paths(NamedTuple):
    """Histories drawn given the counts. Axes are the path, then the step.

    Attributes:
        times: The end of each step.
        initial: Each compartment at time 0.
        states: Each compartment at each step's end.
        flows: Each flow's total over each step.
        noise: Each multiplier.
    """

    times: Array
    initial: dict[str, Array]
    states: dict[str, Array]
    flows: dict[str, Array]
    noise: dict[str, Array]


class Recursion(Protocol):
    """The least that ``run_filter`` needs: an initial belief, and a step that updates it."""

    def start(self, model: Model, scope: Scope, timeline: Timeline) -> PyTree:
        """Return the belief at time 0. ``timeline`` has a row for every step."""

    def step(
        self, model: Model, carry: PyTree, scope: Scope, now: Timeline, counts: Arrays
    ) -> tuple[PyTree, Record]:
        """Predict one step, update by its counts, and return the new belief and a record."""


class Kernel(Recursion, Protocol):
    """A filter, with what a fitter needs to know of it."""

    @property
    def carries_covariance(self) -> bool:
        """Whether its belief has a covariance as well as means."""

    @property
    def can_report_above_one(self) -> bool:
        """Whether its estimate of a reporting probability is free to leave [0, 1]."""

    def in_detail(self) -> "Kernel":
        """Return the same filter, set to compute all that its beliefs and its smoother need."""


class SmoothingKernel(Kernel, Protocol):
    """A filter whose last belief and records are all that it needs to smooth and to forecast."""

    def in_detail(self) -> "SmoothingKernel": ...

    def smooth(self, model: Model, last: PyTree, history: PyTree) -> tuple[Arrays, Belief]:
        """Return the mean state at time 0 and every step's belief, given all the counts.

        ``last`` is the final carry, and ``history`` is the records' ``for_smoother``, stacked by
        step.
        """

    def draw_last(self, model: Model, last: PyTree, sampler: Sampler) -> Population:
        """Draw a population from the final belief, from which to simulate on."""


@runtime_checkable
class PathKernel(SmoothingKernel, Protocol):
    """A filter that can also sample whole histories, backwards."""

    def draw_path(
        self, model: Model, last: PyTree, history: PyTree, sampler: Sampler
    ) -> tuple[Arrays, Arrays, Arrays]:
        """Draw one history given the counts: the initial state, the later states and the flows."""


class DampedDerivatives(NamedTuple):
    """A wrapper that leaves a filter's values as they are, and damps its derivatives over time.

    At each step the belief keeps only the share ``memory`` of its derivative. So a parameter's
    effect through the belief of k steps ago is multiplied by memory^k.
    """

    kernel: Kernel
    memory: float

    def start(self, model: Model, scope: Scope, timeline: Timeline) -> PyTree:
        return self.kernel.start(model, scope, timeline)

    def step(
        self, model: Model, carry: PyTree, scope: Scope, now: Timeline, counts: Arrays
    ) -> tuple[PyTree, Record]:
        def damp_derivative(leaf: Array) -> Array:
            constant = jax.lax.stop_gradient(leaf)
            is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            return constant + self.memory * (leaf - constant) if is_float else leaf

        return self.kernel.step(model, jax.tree.map(damp_derivative, carry), scope, now, counts)


class Run(NamedTuple):
    """The result of filtering all the steps."""

    log_likelihood: Array
    outputs: PyTree
    """What the caller's ``keep`` took from each record, with a row for each step."""
    faults: Arrays
    """For each error message, whether it applies at each step."""
    last: PyTree
    """The filter's carry after the last step."""


def run_filter(
    kernel: Recursion,
    model: Model,
    params: Arrays,
    aligned: Aligned,
    keep: Callable[[Record], PyTree],
    scan: Callable[..., PyTree] = split_scan,
    through_padding: bool = False,
) -> Run:
    """Filter all the steps, and stack what ``keep`` takes from each record.

    A fault or an overflow gives minus infinity, in that step's term and in the total.

    Steps that only pad the data have a term of 0, and leave the belief as it was. With
    ``through_padding`` the belief moves on in them too, which a smoother needs, since its backward
    pass goes through every step.
    """
    scope = Scope.from_parameters(params, aligned.constants)
    start = kernel.start(model, scope, aligned.timeline)
    has_initial_fault = any_fault(scope.faults)

    def step(before: PyTree, inputs: Aligned) -> tuple[PyTree, tuple[Array, PyTree, Arrays]]:
        inner = scope.child()
        belief, record = kernel.step(model, before, inner, inputs.timeline, inputs.counts)
        # The comparison is false for NaN too.
        is_valid = (record.term < jnp.inf) & ~has_initial_fault & ~any_fault(inner.faults)
        term = jnp.where(is_valid, record.term, -jnp.inf)
        if (is_unpadded := inputs.timeline.is_unpadded) is not None:
            term = jnp.where(is_unpadded, term, 0.0)
            if not through_padding:
                belief = jax.tree.map(partial(jnp.where, is_unpadded), belief, before)
        return belief, (term, keep(record._replace(term=term)), inner.faults)

    with full_precision():
        last, (terms, kept, faults) = scan(step, start, aligned._replace(constants={}))
    scope.refuse_unread()
    faults = with_initial_faults(faults, scope.faults, len(aligned.timeline.start))
    return Run(terms.sum(), kept, faults, last)
