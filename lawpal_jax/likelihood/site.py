"""``observe``, which adds the likelihood to a user's NumPyro model as an observed site.

The site's distribution is ``ReportDistribution``. Inside NumPyro's plates it stands for one data
set at each index of the plates, and these are called the "members". Much of this module decides
which parameters differ between the members, and refuses the cases that are unclear. See
docs/numpyro.md.
"""

import copy
import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from lawpal_jax.data.alignment import Data, as_counts, grid_for
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.simulated import simulate
from lawpal_jax.errors import NARROW_INTERVALS_WARNING, InputError, LawpalWarning
from lawpal_jax.likelihood.handlers import SiteContext
from lawpal_jax.likelihood.joined_streams import (
    join_streams,
    joined_shape,
    split_streams,
    terms_by_report,
)
from lawpal_jax.likelihood.methods import Method, as_method, bind
from lawpal_jax.model.declaration import Model, parameter_shape
from lawpal_jax.model.parts import Parameters
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.placement import device_name, fills_accelerator, on_accelerator
from lawpal_jax.numerics.safe import as_float
from lawpal_jax.numerics.trees import as_parameter, as_parameters, by_path, is_tree


class _DefaultName(str):
    """A string that marks the default method, as opposed to the same name given by the caller."""


_DEFAULT_METHOD = _DefaultName("lawpal")
_TOO_SMALL_FOR_ACCELERATOR = (
    "observe runs with the rest of your program, on {}. This model is too small to gain from that, "
    "unless there are thousands of chains. For the CPU, call numpyro.set_platform('cpu') first. To "
    "choose either without this warning, work within jax.default_device(device)."
)


class ReportDistribution(Distribution):
    """The joint distribution of a model's reports, for one data set or for each member of plates.

    Time is the last batch axis, so that ``log_prob`` has a term for each report time. If a plate or
    enumeration has taken axis -1, time is part of the event instead.

    Attributes:
        like: The data's schedule, without its counts.
        is_seen: The mask, which is False for a report that counts as missing. None if unmasked.
        is_pointwise: Whether time is a batch axis.
        units: The shape of the members. It is empty outside plates.
        varying: The names of the parameters that have a row for each member.
    """

    support = constraints.dependent
    pytree_data_fields = ("params", "like", "is_seen")
    pytree_aux_fields = ("model", "method", "units", "is_pointwise", "varying")

    def __init__(
        self,
        model: Model,
        params: Parameters,
        data: Counts,
        method: Method,
        context: SiteContext,
    ) -> None:
        self.model, self.like, self.method = model, data.blank(), method
        self.is_seen: ArrayLike | None = None
        self.is_pointwise = context.is_last_axis_free
        plates = tuple(max(size, 1) for size in context.plate_shape)
        self.units = plates[:-1] if self.is_pointwise else plates
        self.params = as_parameters(params)
        self.varying = tuple(
            name for name in params if plates and self._broadcast_to_members(name, plates)
        )
        if data.batch_shape and math.prod(data.batch_shape) != math.prod(self.units):
            raise InputError(
                f"The data stack {data.batch_shape} data sets, and the plates have {self.units}."
            )
        rows, report = (len(grid_for(model, data).report_steps),), joined_shape(model, data)
        if self.is_pointwise:
            super().__init__(self.units + rows, report, validate_args=False)
        else:
            super().__init__(self.units, rows + report, validate_args=False)

    def _broadcast_to_members(self, name: str, plates: tuple[int, ...]) -> bool:
        """Reshape a parameter to a row for each member if it varies, and say whether it does."""
        value, declared_shape = self.params[name], parameter_shape(self.model, name)
        if is_tree(value) or value.shape == declared_shape:
            return False
        try:
            self.params[name] = jnp.broadcast_to(value, plates + declared_shape).reshape(
                -1, *declared_shape
            )
        except ValueError:
            raise InputError(
                f"Parameter {name!r} has shape {value.shape}, which does not fit plates of shape "
                f"{plates}. If it is an array for each member, or one that they share, "
                "declare it in the model with Parameter(shape=...)."
            ) from None
        return True

    def accepts_whole_arrays(self, arrays: Arrays) -> bool:
        """Whether the model's shapes allow these arrays as one member's parameters, unsplit.

        The other parameters are the first member's. The model is only traced, and not run.
        """
        first_member = {
            name: v[0] if name in self.varying else v for name, v in self.params.items()
        }
        batch_rank = len(self.like.batch_shape)
        like = (
            jax.tree.map(lambda leaf: leaf[(0,) * batch_rank], self.like)
            if batch_rank
            else self.like
        )
        counts = jnp.zeros(self.shape()[len(self.units) :])
        try:
            jax.eval_shape(
                lambda params: self._member_log_prob(params, like, counts), first_member | arrays
            )
        except (IndexError, TypeError, ValueError):  # Raised by a check on shapes, ours or JAX's.
            return False
        return True

    def _map_over_members(self, function: Callable[..., Array], rows: Array) -> Array:
        """Apply ``function(params, data, row)`` to each member, with its row of ``rows``."""
        if not self.units:
            return function(self.params, self.like, rows[0])[None]
        batch_rank = len(self.like.batch_shape)
        like = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[batch_rank:]), self.like)
        axes = {name: 0 if name in self.varying else None for name in self.params}
        mapped = jax.vmap(function, (axes, 0 if batch_rank else None, 0))
        return mapped(self.params, like if batch_rank else self.like, rows)

    def _member_log_prob(self, params: Arrays, like: Counts, joined: Array) -> Array:
        """One member's log-likelihood: a term for each report time if pointwise, or the total."""
        likelihood = bind(self.model, split_streams(self.model, like, joined), self.method)
        (estimator, data, aligned), members = likelihood, math.prod(self.units)
        params = estimator.prepare_parameters(params)
        with likelihood.on_suitable_device(params, members):
            if on_accelerator() and not fills_accelerator(
                members * estimator.numbers_per_step(aligned)
            ):
                warnings.warn(
                    _TOO_SMALL_FOR_ACCELERATOR.format(device_name()), LawpalWarning, stacklevel=1
                )
            if not self.is_pointwise:
                return estimator.total(params, aligned)
            return terms_by_report(grid_for(self.model, data), estimator.terms(params, aligned))

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        shape, value = self.shape(), as_float(value)
        if value.ndim > len(shape):
            return jax.vmap(self.log_prob)(value)
        if self.is_seen is not None:
            is_seen = jnp.expand_dims(self.is_seen, range(-self.event_dim, 0))
            value = value if self.model.is_individual else jnp.where(is_seen, value, jnp.nan)
        rows = jnp.broadcast_to(value, shape).reshape(-1, *shape[len(self.units) :])
        terms = self._map_over_members(self._member_log_prob, rows).reshape(self.batch_shape)
        return terms if self.is_seen is None else jnp.where(self.is_seen, terms, 0.0)

    def mask(self, mask: ArrayLike) -> Distribution:
        """Treat masked reports as missing: they have no term, and do not inform later terms."""
        if isinstance(mask, bool):
            return super().mask(mask)
        shape, expected = jnp.shape(mask), self.batch_shape
        sizes = zip(shape[::-1], expected[::-1], strict=False)
        if len(shape) > len(expected) or any(size not in (1, full) for size, full in sizes):
            raise InputError(
                f"The mask has shape {shape}, and the site's terms have {expected}. To hide single "
                "counts, make them NaN."
            )
        if self.model.is_individual and self.is_pointwise and math.prod(shape[-1:]) > 1:
            raise InputError(
                "Individuals' reports cannot be masked by time, since no report is data too. To "
                "leave out the later ones, pass data.until(time)."
            )
        masked = copy.copy(self)
        masked.is_seen = mask if self.is_seen is None else jnp.logical_and(self.is_seen, mask)
        return masked

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        def simulate_one(params: Arrays, like: Counts, key: Array) -> Array:
            return join_streams(self.model, simulate(self.model, params, key, like=like).data)

        def simulate_all(key: Array) -> Array:
            return self._map_over_members(
                simulate_one, jax.random.split(key, math.prod(self.units))
            )

        keys = jax.random.split(key, math.prod(sample_shape))
        return jax.vmap(simulate_all)(keys).reshape(*sample_shape, *self.shape())


def _refuse_enumerated(model: Model, params: Parameters, context: SiteContext) -> None:
    """Raise an error if a parameter has an axis along which NumPyro enumerates a discrete site."""
    for name, value in by_path(params).items():
        if site := context.enumerated_in(value, len(parameter_shape(model, name))):
            raise InputError(
                f"Parameter {name!r} has the axis along which NumPyro enumerates the discrete site "
                f"{site!r}, and observe takes one value at a time. Sample that site with "
                "DiscreteHMCGibbs, or sum lp.log_likelihood over its values in numpyro.factor. If "
                "the axis is the parameter's own, give it Parameter(shape=...) in the model."
            )


def _refuse_trees_drawn_in_plates(
    reports: ReportDistribution, context: SiteContext, params: Parameters
) -> None:
    """Raise an error if a leaf of a pytree was drawn inside the plates. Members share pytrees."""
    trees = {name: params[name] for name, value in reports.params.items() if is_tree(value)}
    for path, leaf in by_path(trees).items():
        if (site := context.site_of(leaf)) and context.is_in_plates(site):
            raise InputError(
                f"{path!r} was drawn inside the plates, but all their members share a tree. Draw "
                "it outside them, or make it a parameter of its own."
            )


def _refuse_ambiguous_arrays(
    reports: ReportDistribution, params: Parameters, context: SiteContext
) -> None:
    """Raise an error if it is unclear whether an array is split among the members or shared.

    An array with no declared shape that fits the plates could be either. It is split, a number to
    each member, if it was drawn inside the plates or if the model cannot take it whole. If it may
    have been computed from draws inside the plates, it is split with a warning.
    """
    sources = {name: context.site_of(value) for name, value in params.items()}
    arrays = {
        name: as_parameter(name, params[name])
        for name in reports.varying
        if name not in reports.model.parameters
        if (site := sources[name]) is None or not context.is_in_plates(site)
    }
    arrays = {name: value for name, value in arrays.items() if value.size > 1}
    ambiguous = [name for name in arrays if reports.accepts_whole_arrays({name: arrays[name]})]
    if not ambiguous and len(arrays) > 1 and reports.accepts_whole_arrays(arrays):
        ambiguous = list(arrays)
    # A draw that is not itself a parameter may have gone into one, as in a non-centred prior.
    other_draws = [
        site
        for site in context.sites or ()
        if site["type"] == "sample" and not any(site["value"] is value for value in params.values())
    ]
    for name in ambiguous:
        shape, site = arrays[name].shape, sources[name]
        message = (
            f"Parameter {name!r} has shape {shape}, which fits both the plates and the model. If "
            f"all members share that array, declare it in the model with Parameter(shape=...). If "
            f"each has a number of its own, declare it with Parameter(shape=())."
        )
        drawn_in_plates = {
            context.is_in_plates(s) for s in other_draws if jnp.shape(s["value"]) == shape
        }
        is_computed = isinstance(params[name], jax.Array) and (not site or site["type"] != "sample")
        if not (is_computed and (drawn_in_plates == {True} or context.sites is None)):
            raise InputError(message)
        warnings.warn(f"{message} The latter is assumed.", LawpalWarning, stacklevel=3)


def observe(
    name: str, model: Model, params: Parameters, data: Data, method: str | Method = _DEFAULT_METHOD
) -> Counts:
    """Add the likelihood to a NumPyro model, as the observed site ``name``.

    Its log probability has a term for each report time. Inside a plate on axis -1 it has one
    for each member instead: give the plate ``dim=-2`` to keep both. Stack the members' data
    with ``Counts.stack``. There, a parameter that is an array needs its ``Parameter(shape=...)``,
    and one that is a pytree is shared by all the members.

    With ``data.blank()`` the site is unobserved, and ``Predictive`` simulates it from the exact
    model. Several streams share the site side by side, and also appear as ``name_stream``.

    Args:
        name: The site's name.
        model: The model.
        params: Its parameters, by name.
        data: Its counts.
        method: A deterministic method's name, or a ``Method``. If members have parameters of
            their own, leaving it out draws a warning, since ``"moment"`` suits them better.

    Returns:
        The observed or the simulated counts.
    """
    is_default_method = isinstance(method, _DefaultName)
    method, data = as_method(str(method) if is_default_method else method), as_counts(model, data)
    if method.is_random:
        raise InputError(f"Method {method.name!r} has no gradient. Use it through fit_bayes.")
    context = SiteContext.current()
    _refuse_enumerated(model, params, context)
    reports = ReportDistribution(model, params, data, method, context)
    _refuse_trees_drawn_in_plates(reports, context, params)
    _refuse_ambiguous_arrays(reports, params, context)
    # Enumeration needs a plate on every batch axis, including time. This plate takes the name that
    # ArviZ would give that axis by default.
    time_plate = (
        numpyro.plate(f"{name}_dim_{len(reports.units)}", reports.batch_shape[-1], dim=-1)
        if reports.is_pointwise
        else nullcontext()
    )
    if all(values is not None for values in data.values.values()):
        if is_default_method and reports.varying and not model.is_individual:
            warnings.warn(
                f"{NARROW_INTERVALS_WARNING}. The default method understates demographic "
                "stochasticity, so it explains random differences between the members by their "
                "parameters. Pass method='moment', or pass method='lawpal' to keep the default "
                "without this warning.",
                LawpalWarning,
                stacklevel=2,
            )
        joined = join_streams(model, data)
        shape = reports.shape() if data.batch_shape else joined.shape
        with time_plate:
            numpyro.sample(name, reports, obs=joined.reshape(shape))
        return data
    with time_plate:
        simulated = split_streams(model, data, jnp.asarray(numpyro.sample(name, reports)))
    if len(model.streams) > 1:
        for stream in model.streams:
            numpyro.deterministic(f"{name}_{stream}", simulated[stream])
    return simulated
