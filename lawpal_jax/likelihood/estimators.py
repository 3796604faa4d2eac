"""A method bound to a model: the one interface through which fitters reach a likelihood."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.errors import InputError
from lawpal_jax.filters.driver import (
    Belief,
    Kernel,
    PathKernel,
    Paths,
    Record,
    ReportingEstimate,
    Run,
    Smoothed,
    run_filter,
)
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.parameters import Prepared
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.random.bits import words_from_key
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.xla.fusion import fused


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
        return sum(counts, jnp.zeros((), int))


@dataclass(frozen=True)
class Estimator(ABC):
    """Hashable, so that it can be the static argument of compiled code."""

    model: Model
    kernel: Any
    is_random: ClassVar[bool] = False

    @property
    def can_report_above_one(self) -> bool:
        return False

    @abstractmethod
    def stored_per_value(self, aligned: Aligned) -> int:
        """How many copies of each cell and flow a run, with its gradient, keeps in memory."""

    def require_room(self, aligned: Aligned) -> None:  # noqa: B027
        """Refuse a run that would not fit in memory."""

    @abstractmethod
    def total(self, params: Prepared, aligned: Aligned, key: Array | None = None) -> Array:
        """The log-likelihood, by the fastest path."""

    @abstractmethod
    def terms(self, params: Prepared, aligned: Aligned, key: Array | None = None) -> Array:
        """Each step's part of it."""

    @abstractmethod
    def details(self, params: Prepared, aligned: Aligned, key: Array | None = None) -> Any:
        """Everything: a named tuple that has at least log_likelihood, terms and faults."""

    @abstractmethod
    def last_population(self, params: Prepared, aligned: Aligned, key: Array) -> tuple[Any, Array]:
        """A draw of the state after the last step, and the log-likelihood."""

    def smooth(self, params: Prepared, aligned: Aligned) -> Smoothed:
        raise InputError("A particle method has no smoother. Use sample_paths.")

    def paths(self, params: Prepared, aligned: Aligned, key: Array, count: int) -> Paths:
        raise InputError("This method cannot sample paths. Use a particle method.")

    def one_history(
        self, params: Prepared, aligned: Aligned, key: Array
    ) -> tuple[Arrays, Arrays, Arrays]:
        """A first state, later states and noise that are plausible given all the counts."""
        drawn = self.paths(params, aligned, key, 1)
        return jax.tree.map(lambda array: array[0], (drawn.initial, drawn.states, drawn.noise))


@dataclass(frozen=True)
class FilterEstimator(Estimator):
    kernel: Kernel

    @property
    def can_report_above_one(self) -> bool:
        return self.kernel.can_report_above_one

    def stored_per_value(self, aligned: Aligned) -> int:
        width = self.model._values_per_step(aligned.constants) // self.model.substeps
        return len(aligned.timeline.start) * (width if self.kernel.carries_covariance else 1)

    @partial(jax.jit, static_argnums=0)
    def total(self, params: Prepared, aligned: Aligned, key: Array | None = None) -> Array:
        run = partial(run_filter, self.kernel, self.model, params, aligned)
        return fused(lambda: run(lambda _: None).log_likelihood)

    @partial(jax.jit, static_argnums=0)
    def terms(self, params: Prepared, aligned: Aligned, key: Array | None = None) -> Array:
        run = partial(run_filter, self.kernel, self.model, params, aligned)
        return fused(lambda: run(lambda record: record.term).kept)

    @partial(jax.jit, static_argnums=0)
    def details(self, params: Prepared, aligned: Aligned, key: Array | None = None) -> FilterResult:
        def keep(record: Record) -> Record:
            return record._replace(for_smoother=None)

        total, kept, faults, _ = run_filter(
            self.kernel.in_detail(), self.model, params, aligned, keep
        )
        times = aligned.timeline.start + self.model.step
        if aligned.timeline.is_real is not None:
            faults = {
                complaint: found & aligned.timeline.is_real for complaint, found in faults.items()
            }
        return FilterResult(
            total,
            kept.term,
            times,
            kept.predicted,
            kept.filtered,
            kept.expected_counts,
            kept.reporting,
            faults,
        )

    def last_population(self, params: Prepared, aligned: Aligned, key: Array) -> tuple[Any, Array]:
        run = run_filter(self.kernel, self.model, params, aligned, lambda _: None)
        return self.kernel.draw_last(
            self.model, run.last, Sampler(words_from_key(key))
        ), run.log_likelihood

    def history(self, params: Prepared, aligned: Aligned) -> Run:
        return run_filter(
            self.kernel.in_detail(), self.model, params, aligned, lambda r: r.for_smoother
        )

    @partial(jax.jit, static_argnums=0)
    def smooth(self, params: Prepared, aligned: Aligned) -> Smoothed:
        run = self.history(params, aligned)
        result = self.kernel.in_detail().smooth(self.model, run.last, run.kept)
        return Smoothed(
            aligned.timeline.start + self.model.step, *unless_impossible(run.log_likelihood, result)
        )

    @partial(jax.jit, static_argnums=(0, 4))
    def paths(self, params: Prepared, aligned: Aligned, key: Array, count: int) -> Paths:
        if not isinstance(self.kernel, PathKernel):
            return super().paths(params, aligned, key, count)
        run, seed = self.history(params, aligned), words_from_key(key)
        draw = partial(self.kernel.draw_path, self.model, run.last, run.kept)
        first, states, flows = jax.vmap(lambda lane: draw(Sampler(seed, lane)))(jnp.arange(count))
        times = aligned.timeline.start + self.model.step
        return Paths(times, *unless_impossible(run.log_likelihood, (first, states, flows, {})))

    def one_history(
        self, params: Prepared, aligned: Aligned, key: Array
    ) -> tuple[Arrays, Arrays, Arrays]:
        """Smoothed mean states. Noise is drawn at each step from its log-normal marginal."""
        _, first, belief = self.smooth(params, aligned)
        sampler, noise = Sampler(words_from_key(key)), {}
        for name, mean in belief.noise.items():
            variance = jnp.log1p(belief.noise_variances[name] / mean**2)
            noise[name] = mean * jnp.exp(
                jnp.sqrt(variance) * sampler.normal(mean.shape) - variance / 2
            )
        return first, belief.states, noise


def unless_impossible(log_likelihood: Array, values: PyTree) -> PyTree:
    """Given impossible data there is nothing to condition on, so the values become NaN."""
    return jax.tree.map(lambda value: jnp.where(log_likelihood > -jnp.inf, value, jnp.nan), values)
