"""The interface of an observation law, and the update that works for any law.

A law is the distribution p(y | H) of a report y (``count``) given its true count H (``true``). Its
arguments arrive in the dict ``values``. All these arrays broadcast against each other, and laws
work on them entry by entry.

The simulator calls ``sample``, and the particle filters ``log_prob``. The moment filter knows only
the mean h and the variance V of H, and calls ``update``. That gives H a count distribution p(H)
with those moments, and returns

    term = log sum_H p(H) p(y | H),    E[H | y],    Var[H | y]

``summed_update`` computes these numerically, and a law may override it with a closed form. See
``docs/moment.md``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions.constraints import Constraint

from lawpal_jax.errors import InputError
from lawpal_jax.model.empty_compartments import evaluate_at_empty
from lawpal_jax.model.parts import Value
from lawpal_jax.model.scope import Arrays, Scope, check_value
from lawpal_jax.numerics.counts.dispersed import two_point_rule
from lawpal_jax.numerics.counts.summation import sum_over_counts
from lawpal_jax.numerics.derivatives import as_one_operation
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio

# The key under which the reports travel beside a law's values.
_REPORT_KEY = "the report"


@dataclass(frozen=True, eq=False)
class ReportContext:
    """The context of one report: the stream, time and scope at which a law is evaluated."""

    stream: str
    shape: tuple[int, ...]
    """The shape of the stream's counts."""
    p: Scope
    t: Array
    factor: Array | None
    """The weekday's weight times the report's completeness, if the stream has either."""
    held: Arrays = field(default_factory=dict)
    """The held values, which are all that a law sees of the compartments."""
    undefined: Arrays = field(default_factory=dict)
    """For each argument, by its description: where a held value of 0 leaves it undefined."""
    axes: tuple[str, ...] = ()
    """The names of the counts' axes."""

    def reads_held(self, declared: Value) -> bool:
        """Whether evaluating a declared value reads any of the held values."""
        read = set[str]()
        if self.held:
            p = self.p.tracking(read)
            jax.eval_shape(lambda: p.evaluate(declared, self.shape, "", p, self.t))
        return not read.isdisjoint(self.held)

    def unchecked_value(
        self, declared: Value, support: Constraint, what: str, idle_at_zero: bool
    ) -> Array:
        """Evaluate one of a law's arguments, without checking it against its support.

        A held value of 0 may leave the argument undefined. If it is ``idle_at_zero``, it has no
        effect on the report of a true count of 0. A valid value then stands in, and ``undefined``
        notes where, to be checked once the true count is known. Otherwise the invalid value is
        returned, for the caller's check to find.
        """

        def evaluate(held: Arrays) -> Array:
            p = self.p.child(held) if held else self.p
            return p.evaluate(declared, self.shape, what, p, self.t)

        actual = evaluate({})
        if not self.reads_held(declared):
            return actual
        value, is_undefined = evaluate_at_empty(evaluate, self.held, support)
        if not idle_at_zero:
            return jnp.where(is_undefined, jax.lax.stop_gradient(actual), value)
        self.undefined[what] = is_undefined
        return value

    def checked_value(
        self,
        declared: Value,
        support: Constraint,
        what: str,
        remedy: str = "",
        idle_at_zero: bool = False,
    ) -> Array:
        """Evaluate one of a law's arguments, and record a fault if it is outside its support."""
        value = self.unchecked_value(declared, support, what, idle_at_zero)
        return self.p.within(value, support, what, remedy)


class CountUpdate(NamedTuple):
    """A report's log probability, and the true count's mean and variance given the report."""

    term: Array
    mean: Array
    variance: Array
    probability: tuple[Array, Array] | None = None
    """For a thinning: the mean and variance of the reporting probability."""


class Prediction(NamedTuple):
    """A report's moments before it is seen, when its true count H is uncertain.

    Its variance is ``explained + residual``, by the law of total variance.
    """

    mean: Array
    explained: Array
    """Var(E[y | H]): the variance that comes from the true count."""
    residual: Array
    """E[Var(y | H)]: the variance that comes from the reporting."""
    covariance: Array
    """The report's covariance with the true count."""


class Contrast(NamedTuple):
    """The linearised effect of all true counts on each report, as an error in its own true count.

    It is for laws such as shares, in which a report depends on the other true counts too.
    """

    of_errors: Callable[[Array], Array]
    """The linear map from errors in all the true counts to each report's equivalent error."""
    of_variances: Callable[[Array], Array]
    """The map from the variances of independent errors to those of the equivalent errors."""


class DeclaredLaw(ABC):
    """What a stream holds: an observation law, or something that gives one for each report."""

    supports: ClassVar[Mapping[str, Constraint]] = {}
    is_discrete: bool = True
    _takes_spurious: ClassVar[bool] = False
    """Whether a stream with this law may declare spurious reports."""

    def _check(self, stream: str) -> None:
        """Check the law's arguments when the model is declared."""
        for name in self.supports:
            check_value(getattr(self, name), "p, t", f"The {name} of stream {stream!r}")

    def _shared_axis(self, stream: str, axes: tuple[str, ...]) -> str | None:
        """The axis along which each report depends on the other true counts too, or None."""
        return None

    @abstractmethod
    def _at(self, context: ReportContext) -> tuple["ObservationLaw", Arrays]:
        """The law that applies to one report, and its checked arguments."""


class ObservationLaw(DeclaredLaw):
    """The distribution of a report, given the true count behind it.

    To add a law, subclass this with an attribute for each argument, list those in ``supports``,
    and write ``sample``, ``log_prob`` and ``moments``. Each works entry by entry, and gets
    ``values``: the arguments as arrays, at the time of the report.

    Attributes:
        supports: The NumPyro constraint on each argument, by name. An argument may be a number,
            an array, a parameter's name or a function of ``(p, t)``. Weekday weights and
            completeness multiply the one called ``mean``.
        is_discrete: Whether reports are whole numbers of at least 0.
    """

    _example: ClassVar[str] = ""
    """A valid call of the law, for error messages to suggest."""
    _idle_at_zero: ClassVar[tuple[str, ...]] = ()
    """The arguments that have no effect on the report of a true count of 0."""

    @abstractmethod
    def sample(self, true: Array, values: Arrays, sampler: Sampler) -> Array:
        """Draw a report for each true count.

        ``sampler`` has ``uniform(shape)``, ``normal(shape)``, ``poisson(mean)``,
        ``binomial(trials, probability)``, ``log_gamma(shape)`` and, for anything else, ``key()``.

        Args:
            true: The true counts.
            values: The law's arguments, as arrays.
            sampler: The source of random numbers.

        Returns:
            The reports.
        """

    @abstractmethod
    def log_prob(self, count: Array, true: Array, values: Arrays) -> Array:
        """Each report's log probability or density. It must take a ``true`` that is 0 or real.

        Args:
            count: The reports.
            true: The true counts behind them.
            values: The law's arguments, as arrays.

        Returns:
            The log probability or log density of each report.
        """

    @abstractmethod
    def moments(self, true: Array, values: Arrays) -> tuple[Array, Array]:
        """Each report's mean and variance. They steer the filters, and need not be exact.

        Args:
            true: The true counts.
            values: The law's arguments, as arrays.

        Returns:
            The means, and the variances.
        """

    def update(self, count: Array, mean: Array, variance: Array, values: Arrays) -> CountUpdate:
        """Condition a true count on its report, given the count's mean and variance before it.

        Args:
            count: The reports.
            mean: The true counts' means, before these reports.
            variance: Their variances.
            values: The law's arguments, as arrays.

        Returns:
            The report's log probability, and the true count's mean and variance given it. By
            default they are sums over the true count. Override this if there is a closed form.
        """
        return summed_update(self, count, mean, variance, values)

    def _given_counts(
        self, count: Array, seen: Array, values: Arrays, p: Scope, name: str
    ) -> Arrays:
        """``values``, with anything that each report's law takes from the stream's other reports.

        ``seen`` is false where a report is missing. Faults go to ``p``, under the stream's
        ``name``.
        """
        return values

    def _one_at_a_time(self, true: Array, values: Arrays) -> tuple[Arrays, Contrast | None]:
        """The values for weighing each report alone, with the other true counts fixed at ``true``.

        If reports depend on those others, a ``Contrast`` gives the effect of errors in them.
        """
        return values, None

    @property
    def _has_only_values(self) -> bool:
        """Whether the law is known to read nothing but ``values``. A user's class never is."""
        is_ours = type(self).__module__.startswith(__name__.rpartition(".")[0])
        return is_ours and set(vars(self)) <= set(self.supports)

    def _acts_like(self, other: "ObservationLaw") -> bool:
        """Whether two laws give the same results for the same ``values``, so one can serve both."""
        return other is self or (type(other) is type(self) and self._has_only_values)

    def _weigh(self, count: Array, true: Array, values: Arrays, sampler: Sampler) -> Array:
        """The log of an unbiased estimate of each report's probability: a particle's log weight."""
        return self.log_prob(count, true, values)

    def _largest(self, values: Arrays) -> tuple[Array, str] | None:
        """Any upper limit on the report that holds whatever the state, and its description."""
        return None

    def _at(self, context: ReportContext) -> tuple["ObservationLaw", Arrays]:
        remedy = self._example and f". Write, for example, lp.{self._example}"
        values = {
            name: context.checked_value(
                getattr(self, name),
                support,
                f"The {name} of stream {context.stream!r}",
                remedy,
                name in self._idle_at_zero,
            )
            for name, support in self.supports.items()
        }
        if context.factor is not None:
            if "mean" not in values:
                raise InputError(
                    f"Stream {context.stream!r} has weekday weights or incomplete counts, and "
                    f"{type(self).__name__} has no mean for them to multiply."
                )
            what = f"The mean of stream {context.stream!r}, times its weight,"
            scaled = values["mean"] * context.factor
            values["mean"] = context.p.within(scaled, self.supports["mean"], what)
        return self, values


def predict_report(law: ObservationLaw, mean: Array, variance: Array, values: Arrays) -> Prediction:
    """A report's moments, given the mean and variance of its true count.

    They come from two-point Gauss quadrature over a gamma distribution with those moments. For that
    distribution they are exact if the report's mean is linear in the true count, and its variance
    at most cubic.
    """
    (low, high), weight = two_point_rule(mean, variance)
    (lower, low_variance), (higher, high_variance) = (law.moments(x, values) for x in (low, high))
    difference, weight_product = higher - lower, weight * (1 - weight)
    return Prediction(
        lower + weight * difference,
        weight_product * difference**2,
        low_variance + weight * (high_variance - low_variance),
        weight_product * difference * (high - low),
    )


def summed_update(
    law: ObservationLaw, count: Array, mean: Array, variance: Array, values: Arrays
) -> CountUpdate:
    """Weigh a report by summing numerically over its true count.

    Kalman's linear update gives a rough posterior, which says where to look for the mass.
    """
    report = predict_report(law, mean, variance, values)
    gain = ratio(report.covariance, report.explained + report.residual)
    guess_mean = mean + gain * (count - report.mean)
    guess_variance = variance - gain * report.covariance
    is_usable = jnp.isfinite(guess_mean) & jnp.isfinite(guess_variance)
    rough_posterior = (
        jnp.where(is_usable, guess_mean, mean),
        jnp.where(is_usable, guess_variance, variance),
    )
    arguments = (mean, variance), jax.lax.stop_gradient(rough_posterior)

    def by_node(nodes: Array, _: Arrays) -> Array:
        """The log-likelihood at each node in turn, for a law that may not broadcast over nodes."""
        return jax.vmap(lambda true: law.log_prob(count, true, values))(nodes)

    def at_once(nodes: Array, arrays: Arrays) -> Array:
        """The log-likelihood at all nodes, reading only ``arrays``, so its gradient stores less."""
        return law.log_prob(arrays[_REPORT_KEY], nodes, arrays)

    if not law._has_only_values:
        return CountUpdate(*as_one_operation(partial(sum_over_counts, by_node), *arguments))
    with_reports = values | {_REPORT_KEY: count}
    return CountUpdate(
        *as_one_operation(partial(sum_over_counts, at_once), *arguments, with_reports)
    )
