"""The scan that every deterministic filter runs on."""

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


class ReportingEstimate(NamedTuple):
    """A reporting probability given the counts so far."""

    mean: Array
    sd: Array


class Record(NamedTuple):
    """What one step of a filter found. Whatever the caller drops is never computed."""

    term: Array
    predicted: Belief
    filtered: Belief
    expected_counts: Arrays
    reporting: dict[str, ReportingEstimate]
    true_counts: dict[str, tuple[Array, Array]]
    """The predicted mean and variance of what each stream reports on."""
    count_terms: Arrays
    for_smoother: PyTree
    hidden: Arrays | None = None
    """The values of the noise and of the held values that reporting took."""


class Smoothed(NamedTuple):
    """States and flows given all the counts."""

    times: Array
    """The time at the end of each step."""
    initial: dict[str, Array]
    """The mean state at time 0."""
    smoothed: Belief
    """Their means and variances, with a row for each step."""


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
    """How a filter's belief starts, and how one step and its counts change that belief."""

    def start(self, model: Model, scope: Scope, timeline: Timeline) -> PyTree: ...

    def step(
        self, model: Model, carry: PyTree, scope: Scope, now: Timeline, counts: Arrays
    ) -> tuple[PyTree, Record]: ...


class Kernel(Recursion, Protocol):
    """A filter, with what a fitter needs to know of it."""

    @property
    def carries_covariance(self) -> bool: ...

    @property
    def can_report_above_one(self) -> bool:
        """Whether its estimate of a reporting probability is free to leave [0, 1]."""

    def in_detail(self) -> "Kernel":
        """The same filter, carrying whatever more its beliefs and its smoother need."""


class SmoothingKernel(Kernel, Protocol):
    """A filter whose last belief and records are all that it needs to smooth and to forecast."""

    def in_detail(self) -> "SmoothingKernel": ...

    def smooth(self, model: Model, last: PyTree, history: PyTree) -> tuple[Arrays, Belief]:
        """The first state and every step's belief, from each record's ``for_smoother``."""

    def draw_last(self, model: Model, last: PyTree, sampler: Sampler) -> Population:
        """A population drawn from the final belief, from which to simulate on."""


@runtime_checkable
class PathKernel(SmoothingKernel, Protocol):
    """A filter that can also sample whole histories, backwards."""

    def draw_path(
        self, model: Model, last: PyTree, history: PyTree, sampler: Sampler
    ) -> tuple[Arrays, Arrays, Arrays]: ...


class Fading(NamedTuple):
    """A filter with the same values, whose derivatives forget the past.

    At each step the belief keeps only the share ``memory`` of its derivative.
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
    log_likelihood: Array
    kept: PyTree
    faults: Arrays
    """For each complaint, whether it holds at each step."""
    last: PyTree


def run_filter(
    kernel: Recursion,
    model: Model,
    params: Arrays,
    aligned: Aligned,
    keep: Callable[[Record], PyTree],
    scan: Callable[..., PyTree] = split_scan,
    through_padding: bool = False,
) -> Run:
    """Filter all the steps, stacking what ``keep`` takes from each record.

    A fault or an overflow gives minus infinity, in that step's term and in the total. The
    belief stands still in steps that only pad the data, unless a smoother must come back
    ``through_padding``.
    """
    scope = Scope.over(params, aligned.constants)
    start = kernel.start(model, scope, aligned.timeline)
    has_initial_fault = any_fault(scope.faults)

    def step(before: PyTree, inputs: Aligned) -> tuple[PyTree, tuple[Array, PyTree, Arrays]]:
        inner = scope.child()
        belief, record = kernel.step(model, before, inner, inputs.timeline, inputs.counts)
        is_valid = (record.term < jnp.inf) & ~has_initial_fault & ~any_fault(inner.faults)
        term = jnp.where(is_valid, record.term, -jnp.inf)
        if (is_unpadded := inputs.timeline.is_real) is not None:
            term = jnp.where(is_unpadded, term, 0.0)
            if not through_padding:
                belief = jax.tree.map(partial(jnp.where, is_unpadded), belief, before)
        return belief, (term, keep(record._replace(term=term)), inner.faults)

    with full_precision():
        last, (terms, kept, faults) = scan(step, start, aligned._replace(constants={}))
    scope.refuse_unread()
    faults = with_initial_faults(faults, scope.faults, len(aligned.timeline.start))
    return Run(terms.sum(), kept, faults, last)
