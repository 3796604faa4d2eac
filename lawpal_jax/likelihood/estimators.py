"""Estimators: each is a method bound to a model, behind the one interface that fitters use.

``Estimator`` is that interface, and ``FilterEstimator`` implements it for the deterministic
filters. ``moment_estimators.py`` extends the latter, and ``particle_estimator.py`` implements the
interface for particle filters.

A filter's log-likelihood is compiled in one of two forms, which give the same values: as operations
on arrays, or "in scalars", with each step of a small model written out number by number (see
``numerics/xla/scalar``).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.data.padding import padded
from lawpal_jax.errors import InputError
from lawpal_jax.filters.driver import (
    Belief,
    DampedDerivatives,
    PathKernel,
    Paths,
    Record,
    Recursion,
    ReportingEstimate,
    Run,
    Smoothed,
    SmoothingKernel,
    run_filter,
)
from lawpal_jax.filters.poisson.multinomial import MultinomialFilter
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.parameters import Prepared, prepare_parameters
from lawpal_jax.model.parts import Parameters
from lawpal_jax.model.scope import Arrays
from lawpal_jax.model.stochastic import Population
from lawpal_jax.numerics.concrete import Floats
from lawpal_jax.numerics.placement import on_accelerator
from lawpal_jax.numerics.random.bits import words_from_key
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.xla.fusion import fused, in_scalars, values_in_scalars
from lawpal_jax.numerics.xla.scan import split_scan
from lawpal_jax.numerics.xla.sharding import jit_on_any_mesh
from lawpal_jax.numerics.xla.switch import is_enabled
from lawpal_jax.shapes import Float, PyTree

# The most compartment cells and flows in a sub-step for which a filter that carries a covariance is
# written out in scalars.
_MAX_SIZE_IN_SCALARS = 40
# The same limit for a filter without a covariance, on a GPU. It is higher because the work of such
# a filter grows only linearly with the size.
_MAX_SIZE_IN_GPU_THREAD = 200
# A multinomial term is a difference of numbers as large as the population. In float32, a series'
# log-likelihood is off by up to about 6e-7 times the population, or 0.12 at this limit.
_MAX_FLOAT32_MULTINOMIAL_POPULATION = 2e5


class FilterResult(NamedTuple):
    """What a deterministic filter found. Arrays have a row for each step, and are keyed by name."""

    log_likelihood: Array
    """The log-likelihood of all the counts."""
    terms: Array
    """Each step's part of the log-likelihood."""
    times: Array
    """The time at the end of each step."""
    predicted: Belief
    """States and flows given the earlier counts."""
    filtered: Belief
    """States and flows given the counts up to and including the step's."""
    expected_counts: Arrays
    """Each stream's mean count, given the earlier counts."""
    reporting: dict[str, ReportingEstimate]
    """The ``mean`` and ``sd`` of each stream's reporting probability, given the counts so far."""
    faults: Arrays
    """For each way in which the model can be invalid, whether it is at each step."""

    @property
    def reporting_above_one(self) -> Array:
        """How many reporting probabilities exceed 1, which only ``lawpal-gaussian`` allows."""
        counts = [jnp.sum(estimate.mean > 1) for estimate in self.reporting.values()]
        return sum(counts, jnp.zeros((), int))


class Pointwise(NamedTuple):
    """What a fit keeps from one run of a filter, besides the log-likelihood."""

    terms: Floats
    """Each step's part of the log-likelihood."""
    reporting_above_one: Floats
    """How many reporting probabilities exceed 1, which only ``lawpal-gaussian`` allows."""


class HiddenVariables(NamedTuple):
    """Estimates of the hidden variables, at one draw of the parameters or stacked over draws."""

    log_likelihood: Any
    initial: Arrays
    """The smoothed mean at time 0, from a deterministic method."""
    belief: Belief
    """The means and variances of the states, flows and noise, with a row for each step."""
    reporting: dict[str, ReportingEstimate]
    noise: Arrays
    """One draw of each step's noise multipliers given all the counts, by a deterministic method."""


@dataclass(frozen=True)
class Estimator(ABC):
    """A likelihood method bound to a model.

    It is hashable, so that it can be a static argument of compiled code. Its methods take
    ``params`` as ``prepare_parameters`` returns them, the data as ``aligned``, and for a particle
    method a random ``key``.
    """

    model: Model
    kernel: Any
    is_random: ClassVar[bool] = False
    """Whether its values are Monte Carlo estimates."""
    is_costly: ClassVar[bool] = False
    """Whether a thousand gradients take longer than compiling a program for the value alone."""

    @property
    def _compiled_for(self) -> Model:
        """The model under which the cache of compiled code files this estimator's programs."""
        return self.model

    @property
    def can_report_above_one(self) -> bool:
        return False

    @abstractmethod
    def stored_per_value(self, aligned: Aligned) -> int:
        """How many numbers one run keeps in memory for each cell or flow that a step computes.

        That includes what its gradient needs.
        """

    def numbers_per_step(self, aligned: Aligned) -> float:
        """How many numbers of one run a device can work on in parallel.

        This decides whether the run is large enough for an accelerator. Sub-steps run one after
        another, and so do the steps that a deterministic filter stores, so both are divided out.
        """
        copies = self.stored_per_value(aligned)
        stored_steps = 1 if self.is_random else len(aligned.timeline.start)
        sequential_substeps = self.model.substeps * stored_steps
        return self.model._values_per_step(aligned.constants) * copies / sequential_substeps

    @property
    def is_multinomial(self) -> bool:
        return False

    def prepare_parameters(self, params: Parameters) -> Prepared:
        """Check the parameters, and warn if the population is too large for float32."""
        max_population = _MAX_FLOAT32_MULTINOMIAL_POPULATION if self.is_multinomial else None
        return prepare_parameters(self.model, params, max_population)

    def require_memory_for_run(self, aligned: Aligned) -> None:  # noqa: B027
        """Raise an error if one run would not fit in memory."""

    def pad_data(self, aligned: Aligned) -> Aligned:
        """Pad the data, where that lets series of similar lengths share compiled code."""
        return aligned

    def for_averaging_over(self, draws: int) -> "Estimator":
        """An estimator for results that will be averaged over this many draws of the parameters.

        The average has less Monte Carlo error than one result, so each may be made more cheaply.
        """
        return self

    def total_and_pointwise(self, params: Prepared, aligned: Aligned) -> tuple[Array, Pointwise]:
        """The log-likelihood and its pointwise parts, without jit.

        It is for a caller that differentiates it, and fuses it into a larger program.
        """
        raise InputError("A particle method has no gradient.")

    @abstractmethod
    def total(self, params: Prepared, aligned: Aligned, key: Array | None = None) -> Array:
        """The log-likelihood, by the fastest path."""

    @abstractmethod
    def terms(
        self, params: Prepared, aligned: Aligned, key: Array | None = None
    ) -> Float[Array, " step"]:
        """Each step's part of the log-likelihood."""

    @abstractmethod
    def details(self, params: Prepared, aligned: Aligned, key: Array | None = None) -> Any:
        """All that a run finds, as a named tuple with at least log_likelihood, terms and faults."""

    @abstractmethod
    def last_population(
        self, params: Prepared, aligned: Aligned, key: Array
    ) -> tuple[Population, Array]:
        """A draw of the state after the last step given the counts, and the log-likelihood."""

    @property
    def blocks(self) -> str | None:
        """The stratum, such as towns, whose labels are filtered as separate blocks, if any."""
        return None

    def terms_by_block(
        self, params: Prepared, aligned: Aligned, key: Array | None = None
    ) -> Float[Array, "step block"]:
        """The terms, split by block. A method without blocks gives one column."""
        return self.terms(params, aligned, key)[:, None]

    def smooth(self, params: Prepared, aligned: Aligned) -> Smoothed:
        """The means and variances of the states and flows, given all the counts."""
        raise InputError("A particle method has no smoother. Use sample_paths.")

    def paths(self, params: Prepared, aligned: Aligned, key: Array, count: int) -> Paths:
        """Draw ``count`` histories of the states and flows, given all the counts."""
        raise InputError("This method cannot sample paths. Use a particle method.")


@dataclass(frozen=True)
class FilterEstimator(Estimator):
    """The estimator of a deterministic filter, whose log-likelihood has a gradient."""

    kernel: SmoothingKernel

    @property
    def can_report_above_one(self) -> bool:
        return self.kernel.can_report_above_one

    @property
    def is_multinomial(self) -> bool:
        return isinstance(self.kernel, MultinomialFilter)

    def stored_per_value(self, aligned: Aligned) -> int:
        variables = self.model._values_per_step(aligned.constants) // self.model.substeps
        # A gradient stores every step, and a covariance has a row for each variable.
        return len(aligned.timeline.start) * (variables if self.kernel.carries_covariance else 1)

    def pad_data(self, aligned: Aligned) -> Aligned:
        # For individuals, having no report is data too. Padded data are not padded again.
        skips_padding = aligned.constants or aligned.timeline.is_unpadded is not None
        return aligned if skips_padding else padded(aligned)

    def _run(self, params: Prepared, aligned: Aligned, keep: Callable[[Record], PyTree]) -> Run:
        """Run the filter, and stack what ``keep`` takes from each step's record."""
        return run_filter(self.kernel, self.model, params, aligned, keep, self._scan)

    @property
    def _scan(self) -> Callable[..., PyTree]:
        return split_scan

    def fading_total(self, params: Prepared, aligned: Aligned, memory: float) -> Array:
        """The log-likelihood, with a gradient that forgets a parameter's effect on later steps.

        At each step, the derivative of the filter's state is multiplied by ``memory``.
        """
        kernel = DampedDerivatives(self.kernel, memory)
        run = partial(run_filter, kernel, self.model, params, aligned, lambda _: None, self._scan)
        return fused(lambda: run().log_likelihood)

    def _terms_in_arrays(self, params: Prepared, aligned: Aligned) -> Array:
        """Each step's term, from the filter compiled as operations on arrays."""
        return fused(lambda: self._run(params, aligned, lambda record: record.term).outputs)

    def _terms_in_scalars(self, params: Prepared, aligned: Aligned) -> tuple[Array, Array]:
        """Each step's term and their sum, from the filter written out in scalars."""

        def scanned_terms(params: Prepared, aligned: Aligned) -> Array:
            run = partial(run_filter, self.kernel, self.model, params, aligned)
            return run(lambda record: record.term, jax.lax.scan).outputs

        return in_scalars(scanned_terms, params, aligned)

    def _suits_scalars(self, aligned: Aligned) -> bool:
        """Whether the filter should be written out in scalars.

        On a CPU that pays where there is a covariance, most of whose arithmetic is on zeros. On a
        GPU it makes any small filter a single kernel.
        """
        # Roughly the cells and flows of one sub-step. A step counts its cells one extra time.
        size = self.model._values_per_step(aligned.constants) / (self.model.substeps + 0.5)
        if self.kernel.carries_covariance:
            max_size = _MAX_SIZE_IN_SCALARS
        else:
            max_size = _MAX_SIZE_IN_GPU_THREAD if on_accelerator() and not aligned.constants else 0
        return size <= max_size and is_enabled("scalars")

    def total_and_pointwise(self, params: Prepared, aligned: Aligned) -> tuple[Array, Pointwise]:
        if self._suits_scalars(aligned) and not self.can_report_above_one:
            terms, total = self._terms_in_scalars(params, aligned)
            return total, Pointwise(terms, jnp.zeros(()))

        def keep(record: Record) -> Pointwise:
            estimates = record.reporting.values() if self.can_report_above_one else ()
            excess = sum((jnp.sum(estimate.mean > 1) for estimate in estimates), jnp.zeros(()))
            return Pointwise(record.term, excess)

        total, (terms, excess), *_ = self._run(params, aligned, keep)
        is_unpadded = True if aligned.timeline.is_unpadded is None else aligned.timeline.is_unpadded
        return total, Pointwise(terms, jnp.sum(excess * is_unpadded))

    @jit_on_any_mesh(0)
    def total(self, params: Prepared, aligned: Aligned, key: Array | None = None) -> Array:
        if self._suits_scalars(aligned):
            return self._terms_in_scalars(params, aligned)[1]
        return fused(lambda: self._run(params, aligned, lambda _: None).log_likelihood)

    @jit_on_any_mesh(0)
    def terms(self, params: Prepared, aligned: Aligned, key: Array | None = None) -> Array:
        if self._suits_scalars(aligned):
            return self._terms_in_scalars(params, aligned)[0]
        return self._terms_in_arrays(params, aligned)

    @jit_on_any_mesh(0)
    def details(self, params: Prepared, aligned: Aligned, key: Array | None = None) -> FilterResult:
        total, records, faults, _ = run_filter(
            self.kernel.in_detail(), self.model, params, aligned, lambda record: record
        )
        times = aligned.timeline.start + self.model.step
        if aligned.timeline.is_unpadded is not None:
            faults = {
                fault: flags & aligned.timeline.is_unpadded for fault, flags in faults.items()
            }
        return FilterResult(
            total,
            records.term,
            times,
            *self._predicted_and_filtered(params, aligned, records, key),
            records.expected_counts,
            records.reporting,
            faults,
        )

    def _predicted_and_filtered(
        self, params: Prepared, aligned: Aligned, records: Record, key: Array | None
    ) -> tuple[Belief, Belief]:
        """The predicted and the filtered beliefs, from the stacked records of a run."""
        return records.predicted, records.filtered

    def last_population(
        self, params: Prepared, aligned: Aligned, key: Array
    ) -> tuple[Population, Array]:
        def last_belief_and_terms(
            scan: Callable[..., PyTree], params: Prepared, aligned: Aligned
        ) -> PyTree:
            run = run_filter(self.kernel, self.model, params, aligned, lambda r: r.term, scan)
            return run.last, run.outputs

        run_to_end = partial(last_belief_and_terms, split_scan)
        if self._suits_scalars(aligned) and not on_accelerator():
            run_to_end = partial(
                values_in_scalars, partial(last_belief_and_terms, jax.lax.scan), run_to_end
            )
        last, terms = run_to_end(params, aligned)
        return self.kernel.draw_last(self.model, last, Sampler(words_from_key(key))), terms.sum()

    def _history_with_kernel(self, kernel: Recursion, params: Prepared, aligned: Aligned) -> Run:
        """Run ``kernel``, and keep each step's record for the smoother and its reporting."""

        def keep(record: Record) -> PyTree:
            return record.for_smoother, record.reporting

        return run_filter(kernel, self.model, params, aligned, keep, through_padding=True)

    def run_for_smoother(self, params: Prepared, aligned: Aligned) -> Run:
        """Run the filter forwards, as the first pass of smoothing.

        The result's ``outputs`` is a pair: what the smoother needs from each step, and the
        estimates of the reporting probabilities.
        """
        return self._history_with_kernel(self.kernel.in_detail(), params, aligned)

    def smooth_hidden_variables(
        self, params: Prepared, aligned: Aligned, key: Array | None
    ) -> HiddenVariables:
        """Estimate the hidden variables given all the counts.

        Only the moment filters draw the noise, and they need a ``key`` for that.
        """
        total, (history, reporting), _, last = self.run_for_smoother(params, aligned)
        initial, belief = self.kernel.in_detail().smooth(self.model, last, history)
        return HiddenVariables(total, initial, belief, reporting, {})

    @jit_on_any_mesh(0)
    def smooth(self, params: Prepared, aligned: Aligned) -> Smoothed:
        total, initial, belief, *_ = self.smooth_hidden_variables(params, aligned, None)
        times = aligned.timeline.start + self.model.step
        return Smoothed(times, *nan_if_impossible(total, (initial, belief)))

    @jit_on_any_mesh(0, 4)
    def paths(self, params: Prepared, aligned: Aligned, key: Array, count: int) -> Paths:
        if not isinstance(self.kernel, PathKernel):
            return super().paths(params, aligned, key, count)
        run, seed = self.run_for_smoother(params, aligned), words_from_key(key)
        draw = partial(self.kernel.draw_path, self.model, run.last, run.outputs[0])
        initial, states, flows = jax.vmap(lambda lane: draw(Sampler(seed, lane)))(jnp.arange(count))
        times = aligned.timeline.start + self.model.step
        return Paths(times, *nan_if_impossible(run.log_likelihood, (initial, states, flows, {})))


def nan_if_impossible(log_likelihood: Array, values: PyTree) -> PyTree:
    """The values, or NaN in their place if the log-likelihood is minus infinity.

    Impossible data leave nothing to condition on.
    """
    return jax.tree.map(lambda value: jnp.where(log_likelihood > -jnp.inf, value, jnp.nan), values)
