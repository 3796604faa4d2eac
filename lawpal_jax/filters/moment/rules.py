"""The choice of how to weigh one count, given the mean h and variance V of its true count.

A rule returns a ``CountUpdate``: the count's term, and the true count's mean E and variance W given
the count. Most of the formulas belong to the laws, in ``model/reporting/``. The full and the
low-rank filters share these rules.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.moment.strong_noise import weigh_log_normal
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.reporting.law import CountUpdate, ObservationLaw, summed_update
from lawpal_jax.model.reporting.outliers import Contamination
from lawpal_jax.model.reporting.thinning import Thinning
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.quadrature import mixture_moments
from lawpal_jax.shapes import PyTree

Weigh = Callable[..., CountUpdate]
"""A function of a law, a count, the true count's mean and variance, and the law's values."""
# A true count's variance is at least this share of its mean, so that no residual is divided by 0.
_MIN_DISPERSION = 1e-6


class Rule(NamedTuple):
    """How a stream's counts are weighed."""

    law: ObservationLaw
    weigh: Weigh
    is_log_normal: bool = False
    """Whether the true value is log-normal. E and W are then of the standard normal behind it."""

    def can_share_loop(self, other: "Rule", parts: PyTree, other_parts: PyTree) -> bool:
        """Whether the same compiled code can weigh two streams' counts.

        ``parts`` and ``other_parts`` are the arrays that the two streams would pass to it.
        """
        structures = {jax.tree.structure(tree) for tree in (parts, other_parts)}
        return len(structures) == 1 and self.weigh is other.weigh and self.law._acts_like(other.law)

    def update(
        self,
        count: Array,
        mean: Array,
        variance: Array,
        values: Arrays,
        outliers: Contamination | None,
    ) -> tuple[CountUpdate, Array]:
        """Weigh a count. Also returns the probability, given the count, that it is no outlier.

        An outlier leaves the true count as it was, so E and W are the moments of a mixture.
        """
        update = CountUpdate(*self.weigh(self.law, count, mean, variance, values))
        if outliers is None:
            return update, jnp.ones_like(mean)
        term, genuine_probability = outliers.mix(count, update.term, self.law.is_discrete)
        prior = (0 * mean, jnp.ones_like(mean)) if self.is_log_normal else (mean, variance)
        mixed = mixture_moments(genuine_probability, (update.mean, update.variance), prior)
        return CountUpdate(term, *mixed, update.probability), genuine_probability


def add_variance_floor(mean: Array, variance: Array) -> Array:
    """The variance, made non-negative, plus a tiny share of the mean."""
    share = max(_MIN_DISPERSION, 10 * jnp.finfo(mean.dtype).eps)
    return jnp.maximum(variance, 0.0) + share * mean


def _weigh_deterministic(
    law: ObservationLaw, count: Array, mean: Array, variance: Array, values: Arrays
) -> CountUpdate:
    """Weigh a report of a true value that has no uncertainty, as in an ODE."""
    return CountUpdate(law.log_prob(count, mean, values), mean, variance)


def is_log_normal(model: Model, stream: str) -> bool:
    """Whether a stream reports a real amount that is uncertain, which is taken as log-normal."""
    structure = model.structure
    is_random = bool(model.noise) or len(structure.real) < len(structure.compartments)
    return is_random and structure.sees_real(structure.channels[stream])


def rule_for(model: Model, name: str, law: ObservationLaw, closed_form: bool) -> Rule:
    """Choose the rule for a stream.

    Whole counts use the law's ``update``. If ``closed_form`` is false, laws other than a thinning
    use a sum over the true count instead.
    """
    if is_log_normal(model, name):
        return Rule(law, weigh_log_normal, is_log_normal=True)
    if model.structure.sees_real(model.structure.channels[name]):
        return Rule(law, _weigh_deterministic)
    return Rule(
        law, type(law).update if closed_form or isinstance(law, Thinning) else summed_update
    )
