"""Reports from any NumPyro distribution that the user builds from the true count.

``CustomReporting`` is what the user declares, and ``_DistributionLaw`` adapts its function to the
interface of ``law.py`` at each report. A Poisson, or a negative binomial of constant size, gets the
closed-form update of ``proportional.py``. Any other is summed over the true count.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions
from numpyro.distributions import Distribution, constraints

from lawpal_jax.errors import InputError
from lawpal_jax.model.identity.calls import call_declared
from lawpal_jax.model.reporting.law import (
    CountUpdate,
    DeclaredLaw,
    ObservationLaw,
    ReportContext,
    predict_report,
)
from lawpal_jax.model.reporting.proportional import conjugate_update
from lawpal_jax.model.scope import Arrays, Scope, argument_checks, check_value
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import as_float, ratio
from lawpal_jax.numerics.xla.dependence.groups import keeps_groups_apart
from lawpal_jax.numerics.xla.tracing import depends_on_input

ENTRY = "entry"
"""The key in ``values`` for each count's flat index, if a filter takes counts one at a time."""
_EXAMPLE = "lp.CustomReporting(lambda true, p, t: dist.Poisson(p['q'] * true))"
# Moments only steer the filters, so a rough estimate serves. More draws would cost more time.
_DRAWS_FOR_MOMENTS = 256
# The true counts, from small to large, at which a law is tested for mixing its entries.
_TRIAL_COUNTS = (1.0, 1e3, 1e6)


@dataclass(frozen=True, eq=False)
class CustomReporting(DeclaredLaw):
    """A report from any NumPyro distribution, discrete or not.

    Args:
        distribution: A function of ``(true, p, t)`` that returns it. ``true`` has the stream's
            shape, and each report may depend only on its own entry. Weekday weights and
            completeness multiply ``true``, and a tiny positive number stands in for 0.
    """

    distribution: Callable[[Array, Scope, Array], Distribution]
    # The distribution says whether it is discrete, once there are parameters to build it from.
    is_discrete = False

    def _check(self, stream: str) -> None:
        what = f"The custom law of stream {stream!r}"
        if isinstance(self.distribution, Distribution) or not callable(self.distribution):
            raise InputError(f"{what} must be a function. Write, for example, {_EXAMPLE}.")
        check_value(self.distribution, "true, p, t", what)

    def _at(self, context: ReportContext) -> tuple[ObservationLaw, Arrays]:
        law = _DistributionLaw(self.distribution, context)
        distribution = law.build(jnp.ones(context.shape))
        law.require_valid(distribution)
        has_closed_form = type(distribution) is distributions.Poisson or (
            isinstance(distribution, distributions.GammaPoisson) and law.has_constant_size()
        )
        is_discrete = bool(distribution.is_discrete)
        return replace(law, is_discrete=is_discrete, has_closed_form=has_closed_form), {}


@dataclass(frozen=True, eq=False)
class _DistributionLaw(ObservationLaw):
    """A ``CustomReporting`` at one report. Its arguments come from ``context``, not ``values``."""

    function: Callable[[Array, Scope, Array], Distribution]
    context: ReportContext
    is_discrete: bool = False
    has_closed_form: bool = False

    def build(self, true: Array) -> Distribution:
        """Call the user's function, and return its distribution with the stream's shape."""
        shape, p, t = self.context.shape, self.context.p, self.context.t
        what, factor = f"The custom law of stream {self.context.stream!r}", self.context.factor
        # Many distributions are undefined at a mean of 0. A tiny true count gives their limit
        # there.
        true = jnp.maximum(
            true if factor is None else factor * true, jnp.finfo(true.dtype).eps ** 2
        )
        try:
            distribution = call_declared(self.function, true, p, t)
        except ValueError as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{what} cannot be built: {error}") from error
        if not isinstance(distribution, Distribution):
            raise InputError(
                f"{what} must return a NumPyro distribution, not {type(distribution).__name__}. "
                f"Write, for example, {_EXAMPLE}."
            )
        trailing = zip(distribution.batch_shape[::-1], shape[::-1], strict=False)
        is_misshapen = len(distribution.batch_shape) > len(shape) or any(
            n not in (1, m) for n, m in trailing
        )
        if distribution.event_shape or is_misshapen:
            raise InputError(
                f"{what} has batch shape {distribution.batch_shape} and event shape "
                f"{distribution.event_shape}. It needs one scalar distribution for each report, "
                f"of shape {shape}, as in {_EXAMPLE}."
            )
        return distribution if distribution.batch_shape == shape else distribution.expand(shape)

    def require_valid(self, distribution: Distribution) -> None:
        """Record a fault if an argument is invalid, or a report reads another's true count."""
        p, what = self.context.p, f"The custom law of stream {self.context.stream!r}"
        for name, constraint, holds in argument_checks(distribution):
            p.require(holds, f"{what} has a {name} outside its support, {constraint}")
        if math.prod(self.context.shape) > 1 and not self._is_surely_entrywise():
            complaint = f"{what} mixes entries of true. Sum them in the stream, by sum_over"
            p.require(self._seems_entrywise(), complaint)

    def _is_surely_entrywise(self) -> bool:
        """Whether the traced operations prove that each report reads only its own true count."""
        shape = self.context.shape

        def arguments(true: Array) -> list[Array]:
            return [x for x in jax.tree.leaves(self.build(true)) if isinstance(x, jax.Array)]

        # An argument of any other shape serves several reports, so it may read no true count.
        return keeps_groups_apart(
            arguments,
            jnp.ones(shape),
            lambda actual: _flat_indices(shape) if actual == shape else None,
        )

    def _seems_entrywise(self) -> Array:
        """Whether doubling some true counts leaves the moments of the other reports alone.

        This numerical test decides where the operations cannot, as for a product with a matrix that
        is diagonal.
        """
        indices = _flat_indices(self.context.shape)
        # Any two indices differ in some bit. So doubling by each bit, and by its complement, tests
        # every pair in a logarithmic number of trials. The first trial doubles nothing.
        bits = [(indices >> bit) % 2 == 1 for bit in range((indices.size - 1).bit_length())]
        is_doubled = np.stack([np.zeros_like(bits[0]), *bits, *(~bit for bit in bits)])
        trials = as_float(np.multiply.outer(_TRIAL_COUNTS, 1.0 + is_doubled))
        by_trial = jax.lax.map(
            lambda true: self.moments(true, {}), trials.reshape(-1, *indices.shape)
        )
        moments = jnp.stack(by_trial).reshape(2, *trials.shape)
        baseline = moments[:, :, :1]
        # A relative change of up to 1e-5 is put down to rounding.
        return is_doubled | ~(jnp.abs(moments - baseline) > 1e-5 * jnp.abs(baseline))

    def _apply(
        self, function: Callable[..., Array], true: Array, values: Arrays, *others: Array
    ) -> Array:
        """Evaluate ``function(distribution, *others)``, for the whole stream or for single entries.

        If ``values`` has ``ENTRY``, each true count is for the entry with that index. The
        distribution is then built for the whole stream, and that entry is picked from the result.
        """
        shape = self.context.shape
        if ENTRY not in values:
            return as_float(function(self.build(true), *others))

        def one(entry: Array, true: Array, *others: Array) -> Array:
            whole = function(self.build(jnp.broadcast_to(true, shape)), *others)
            return jnp.sum(jnp.where(_flat_indices(shape) == entry, whole, 0.0))

        return jax.vmap(one)(values[ENTRY], true, *others)

    def sample(self, true: Array, values: Arrays, sampler: Sampler) -> Array:
        return as_float(self.build(true).sample(sampler.key()))

    def log_prob(self, count: Array, true: Array, values: Arrays) -> Array:
        return self._apply(_log_prob_within_support, true, values, count)

    def moments(self, true: Array, values: Arrays) -> tuple[Array, Array]:
        mean, variance = (
            self._apply(lambda distribution, name=name: _moment(distribution, name), true, values)
            for name in ("mean", "variance")
        )
        return mean, variance

    def has_constant_size(self) -> bool:
        """Whether a negative binomial's size is the same whatever the true count."""
        return not depends_on_input(
            lambda true: _negative_binomial_size(self.build(true)), jnp.ones(self.context.shape)
        )

    def update(self, count: Array, mean: Array, variance: Array, values: Arrays) -> CountUpdate:
        if not self.has_closed_form:
            return super().update(count, mean, variance, values)
        size = self._apply(_negative_binomial_size, mean, values)
        report = predict_report(self, mean, variance, values)
        return conjugate_update(count, mean, variance, report, ratio(1.0, size))


def _negative_binomial_size(distribution: Distribution) -> Array:
    """A negative binomial's size, or 0 for a Poisson."""
    if isinstance(distribution, distributions.ExpandedDistribution):
        return jnp.broadcast_to(
            _negative_binomial_size(distribution.base_dist), distribution.batch_shape
        )
    return as_float(
        distribution.concentration if isinstance(distribution, distributions.GammaPoisson) else 0.0
    )


def _flat_indices(shape: tuple[int, ...]) -> np.ndarray:
    """An array of this shape that holds each entry's flat index."""
    return np.arange(math.prod(shape)).reshape(shape)


def _log_prob_within_support(distribution: Distribution, count: Array) -> Array:
    """The log probability of a count, which is minus infinity outside the support."""
    if constraints.is_dependent(distribution.support):
        return distribution.log_prob(count)
    is_inside = distribution.support(count)
    inside = jnp.where(is_inside, count, distribution.support.feasible_like(count))
    return jnp.where(is_inside, distribution.log_prob(inside), -jnp.inf)


def _moment(distribution: Distribution, name: str) -> Array:
    """A distribution's ``"mean"`` or ``"variance"``, estimated from fixed draws if it has none."""
    try:
        return getattr(distribution, name)
    except NotImplementedError:
        draws = jax.lax.stop_gradient(distribution.sample(jax.random.key(0), (_DRAWS_FOR_MOMENTS,)))
        return draws.mean(0) if name == "mean" else draws.var(0)
