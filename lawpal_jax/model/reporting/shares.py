"""Reports that share a known total among categories: a multinomial or Dirichlet-multinomial law.

Category i has the true count H_i and the weight w_i, and ``others`` competes with them all. Its
expected share of the total is w_i H_i / (sum_j w_j H_j + others).

Filters weigh one count at a time, so the law is written as a chain of beta-binomials. The report
y_i is out of n_i trials (``values["trials"]``), which is what earlier categories left of the total.
It competes with R_i (``values["rest"]``): the sum of w_j H_j over the later categories and those
with no report, plus ``others``. With p_i = w_i H_i / (w_i H_i + R_i) and the dispersion d,

    P(y_i) = C(n_i, y_i) F(p_i, y_i) F(1 - p_i, n_i - y_i) / F(1, n_i)
    F(x, k) = x (x + d) ... (x + (k - 1) d)

A dispersion of 0 gives the binomial. Throughout, ``axis`` is the position of the categories' axis,
or None if each count is a share of a separate total. See ``docs/moment.md``.
"""

from dataclasses import KW_ONLY, dataclass, replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpyro.distributions import constraints

from lawpal_jax.errors import InputError, require_known
from lawpal_jax.model.parts import Value
from lawpal_jax.model.reporting.law import Contrast, DeclaredLaw, ObservationLaw, ReportContext
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.numerics.counts.dispersed import log_constant
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio


@dataclass(frozen=True, eq=False)
class ShareReporting(DeclaredLaw):
    """A known total, shared among categories in proportion to their true counts.

    It suits a variant's share of the sequences, or a disease's share of the visits to doctors.
    The reports are multinomial, or Dirichlet-multinomial. Where there is nothing to share the
    total among, every report is 0. Functions take ``(p, t)``.

    Args:
        total: The number in all, most often a covariate's name. It has no axis for the categories.
        others: The true count of all that the total covers and the stream does not, such as the
            visits for other causes. They get the part of the total that is not reported.
        weights: How likely one event of each category is to be among the total, relative to one
            of ``others``.
        dispersion: One over the Dirichlet's concentration. Higher is more variable.
        among: A stratum whose labels are the categories. By default they are the stream's own. If
            it has none, each count is a share of its own total, against ``others``.

    Examples:
        >>> variants = {"alpha": "alpha_onset", "delta": "delta_onset"}
        >>> sequences = lp.Incidence(variants, lp.ShareReporting(total="sequenced"))
    """

    total: Value
    _: KW_ONLY
    others: Value = 0.0
    weights: Value = 1.0
    dispersion: Value = 0.0
    among: str | None = None
    supports = dict.fromkeys(("total", "others", "weights", "dispersion"), constraints.nonnegative)

    def _shared_axis(self, stream: str, axes: tuple[str, ...]) -> str | None:
        if self.among is not None:
            require_known("stratum", [self.among], axes, f"The shares of stream {stream!r}")
            return self.among
        if f"{stream}_category" in axes:
            return f"{stream}_category"
        if isinstance(self.others, int | float) and self.others == 0:
            raise InputError(
                f"Stream {stream!r} is a share, with nothing else for it to be a share of. Give it "
                "categories, or give ShareReporting others or among."
            )
        return None

    def _at(self, context: ReportContext) -> tuple[ObservationLaw, Arrays]:
        name, shared = context.stream, self._shared_axis(context.stream, context.axes)
        if context.factor is not None:
            raise InputError(
                f"Stream {name!r} has weekday weights or incomplete counts, which do not change a "
                "share of a known total. Leave them out."
            )
        axis = None if shared is None else context.axes.index(shared)
        shape_of_total = tuple(
            size for position, size in enumerate(context.shape) if position != axis
        )
        values = {}
        for argument, support in self.supports.items():
            # Only the weights have an axis for the categories.
            value_context = (
                context if argument == "weights" else replace(context, shape=shape_of_total)
            )
            what = f"The {argument} of stream {name!r}"
            value = value_context.unchecked_value(getattr(self, argument), support, what, False)
            # The stand-in of 0.5 is not whole, so an invalid total adds no complaint about the
            # counts.
            value = value_context.p.checked(
                value,
                support(value) & (value < jnp.inf),
                f"{what} is negative, infinite or NaN",
                0.5,
            )
            value = jnp.broadcast_to(value, value_context.shape)
            value = (
                value if value_context is context or axis is None else jnp.expand_dims(value, axis)
            )
            values[argument] = jnp.broadcast_to(value, context.shape)
        is_whole = values["total"] == jnp.floor(values["total"])
        context.p.require(
            is_whole, f"The total of stream {name!r} is not a whole number of 0 or more"
        )
        return _Shares(axis), values


def _sum_over_categories(axis: int | None, array: Array) -> Array:
    return array if axis is None else array.sum(axis, keepdims=True)


def _sum_of_later(axis: int | None, array: Array) -> Array:
    """For each category, the sum over those after it."""
    if axis is None:
        return jnp.zeros_like(array)
    after = np.tri(array.shape[axis], k=-1)
    return jnp.moveaxis(jnp.moveaxis(array, axis, -1) @ after, -1, axis)


def _sum_of_competitors(axis: int | None, seen: Array, array: Array) -> Array:
    """For each category with a report, the sum over the later ones and those with no report."""
    return _sum_of_later(axis, array * seen) + _sum_over_categories(axis, array * (1 - seen))


def _subtract_competitors(
    axis: int | None, seen: Array, weights: Array, odds: Array, errors: Array
) -> Array:
    """Each error, less ``odds`` times the weighted sum of its competitors' errors."""
    return errors - odds * _sum_of_competitors(axis, seen, weights * errors)


@dataclass(frozen=True, eq=False)
class _Shares(ObservationLaw):
    """The law of ``ShareReporting`` at one report, whose arguments all have the stream's shape.

    ``values`` gains ``"trials"`` and ``"seen"`` once the counts are known. For a filter that weighs
    one count at a time it gains ``"rest"`` too: the weight of all that competes with each count.
    """

    axis: int | None

    def _given_counts(
        self, count: Array, seen: Array, values: Arrays, p: Scope, name: str
    ) -> Arrays:
        """Check the counts against their total, and add each one's trials to the values."""
        reported = _sum_over_categories(self.axis, count)
        is_complete = (_sum_over_categories(self.axis, 1.0 * ~seen) == 0) & (values["others"] == 0)
        # An invalid total has a complaint of its own.
        is_usable = values["total"] == jnp.floor(values["total"])
        p.require(
            ~is_usable | (reported <= values["total"]),
            f"The counts in {name!r} sum above their total",
        )
        p.require(
            ~(is_complete & is_usable) | (reported == values["total"]) | (reported == 0),
            f"The counts in {name!r} sum to less than their total. Give ShareReporting others",
        )
        earlier = reported - count - _sum_of_later(self.axis, count)
        return values | {
            "trials": jnp.maximum(values["total"] - earlier, count),
            "seen": 1.0 * seen,
        }

    def _with_competitors(self, true: Array, values: Arrays) -> Arrays:
        """The values with ``"rest"`` added, and the dispersion of each link in the chain.

        The categories that remain hold only their share of the Dirichlet's concentration, so the
        dispersion among them is higher by the inverse of that share.
        """
        if "rest" in values:
            return values
        weighted, seen = values["weights"] * true, values.get("seen", jnp.ones_like(true))
        rest = _sum_of_competitors(self.axis, seen, weighted) + values["others"]
        everything = _sum_over_categories(self.axis, weighted) + values["others"]
        return values | {
            "rest": rest,
            "dispersion": values["dispersion"] * ratio(everything, weighted + rest),
        }

    def _one_at_a_time(self, true: Array, values: Arrays) -> tuple[Arrays, Contrast | None]:
        values = self._with_competitors(true, values)
        if self.axis is None:
            return values, None
        # A report sees only H_i / R_i, so an error e in R_i acts as one of -e H_i / R_i in H_i.
        seen, weights = values["seen"], values["weights"]
        odds = ratio(true * seen, values["rest"])
        change = partial(_subtract_competitors, self.axis)
        return values, Contrast(
            Partial(change, seen, weights, odds), Partial(change, seen, weights**2, -(odds**2))
        )

    def log_prob(self, count: Array, true: Array, values: Arrays) -> Array:
        values = self._with_competitors(true, values)
        weighted, rest, dispersion = values["weights"] * true, values["rest"], values["dispersion"]
        trials = jnp.where(weighted + rest > 0, values["trials"], 0.0)
        failures = jnp.maximum(trials - count, 0.0)
        term = (
            log_constant(count, ratio(weighted, weighted + rest), dispersion)
            + log_constant(failures, ratio(rest, weighted + rest), dispersion)
            - log_constant(trials, jnp.ones_like(weighted), dispersion)
        )
        return jnp.where(
            ((count > 0) & (weighted <= 0)) | ((failures > 0) & (rest <= 0)), -jnp.inf, term
        )

    def moments(self, true: Array, values: Arrays) -> tuple[Array, Array]:
        weighted, dispersion = values["weights"] * true, values["dispersion"]
        if "rest" in values:
            trials, share = values["trials"], ratio(weighted, weighted + values["rest"])
        else:
            trials = values["total"]
            share = ratio(weighted, _sum_over_categories(self.axis, weighted) + values["others"])
        mean = trials * share
        variance = trials * share * (1 - share) * (1 + trials * dispersion) / (1 + dispersion)
        return mean, variance

    def sample(self, true: Array, values: Arrays, sampler: Sampler) -> Array:
        def by_category(array: Array) -> Array:
            return array[None] if self.axis is None else jnp.moveaxis(array, self.axis, 0)

        total, others, dispersion = (
            by_category(values[n])[0] for n in ("total", "others", "dispersion")
        )
        weights = jnp.concatenate([by_category(values["weights"] * true), others[None]])
        # Dirichlet weights are gamma variates. They are drawn as logarithms and scaled by the
        # largest, since small shapes would underflow.
        shapes = ratio(ratio(weights, weights.sum(0)), dispersion)
        log_gammas = jnp.where(
            shapes > 0, sampler.log_gamma(jnp.where(shapes > 0, shapes, 1.0)), -jnp.inf
        )
        largest = jnp.where(shapes.sum(0) > 0, log_gammas.max(0), 0.0)
        drawn = sampler.multinomial(
            total, jnp.where(dispersion > 0, jnp.exp(log_gammas - largest), weights)
        )
        return drawn[0] if self.axis is None else jnp.moveaxis(drawn[:-1], 0, self.axis)
