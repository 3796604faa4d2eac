"""A method bound to a model: the one interface through which fitters reach a likelihood."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.driver import Belief, Kernel, Record, ReportingEstimate, run_filter
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.fusion import fused


class FilterResult(NamedTuple):
    """What a deterministic filter found. Arrays have a row for each step, and are keyed by name."""

    log_likelihood: Array
    terms: Array
    """Each step's part of the log-likelihood."""
    times: Array
    """The time at the end of each step."""
    predicted: Belief
    """States and flows given the earlier counts."""
    filtered: Belief
    """States and flows given the step's own counts too."""
    expected_counts: Arrays
    """Each stream's mean count, given the earlier counts."""
    reporting: dict[str, ReportingEstimate]
    faults: Arrays
    """For each way in which the model can be invalid, whether it is at each step."""

    @property
    def reporting_above_one(self) -> Array:
        """How many reporting probabilities exceed 1, which only ``lawpal-gaussian`` allows."""
        counts = [jnp.sum(estimate.mean > 1) for estimate in self.reporting.values()]
        return sum(counts[1:], counts[0])


@dataclass(frozen=True)
class Estimator(ABC):
    """Hashable, so that it can be the static argument of compiled code."""

    model: Any
    kernel: Any
    is_random: ClassVar[bool] = False

    @abstractmethod
    def total(self, params: Arrays, aligned: Any, key: Array | None = None) -> Array:
        """The log-likelihood, by the fastest path."""

    @abstractmethod
    def terms(self, params: Arrays, aligned: Any, key: Array | None = None) -> Array:
        """Each step's part of it."""

    @abstractmethod
    def details(self, params: Arrays, aligned: Any, key: Array | None = None) -> Any:
        """Everything: a named tuple that has at least log_likelihood, terms and faults."""


@dataclass(frozen=True)
class FilterEstimator(Estimator):
    kernel: Kernel

    @partial(jax.jit, static_argnums=0)
    def total(self, params: Arrays, aligned: Any, key: Array | None = None) -> Array:
        run = partial(run_filter, self.kernel, self.model, params, aligned)
        return fused(lambda: run(lambda _: None).log_likelihood)

    @partial(jax.jit, static_argnums=0)
    def terms(self, params: Arrays, aligned: Any, key: Array | None = None) -> Array:
        run = partial(run_filter, self.kernel, self.model, params, aligned)
        return fused(lambda: run(lambda record: record.term).kept)

    @partial(jax.jit, static_argnums=0)
    def details(self, params: Arrays, aligned: Any, key: Array | None = None) -> FilterResult:
        def keep(record: Record) -> Record:
            return record._replace(for_smoother=None)

        total, kept, faults, _ = run_filter(self.kernel, self.model, params, aligned, keep)
        times = aligned.timeline.start + self.model.step
        return FilterResult(total, kept.term, times, *kept[1:-1], faults)
