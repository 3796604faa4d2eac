"""The log density over one unconstrained vector, which every optimiser and sampler works on.

At a position z it is

    log_likelihood(fixed parameters, constrain(z)) + log_prior(z)

``space.py`` defines ``constrain`` and ``log_prior``. The latter includes the transforms' log
Jacobian, and is 0 for maximum likelihood. ``build_density`` makes a ``LogDensity`` from the
arguments that users give to a fitter.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, biject_to
from numpyro.distributions.constraints import Constraint

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.errors import InputError, require_known
from lawpal_jax.fitting.target.priors import in_fixed_order
from lawpal_jax.fitting.target.space import ParameterSpace, Shape, start_position
from lawpal_jax.likelihood.estimators import Estimator
from lawpal_jax.likelihood.methods import Likelihood
from lawpal_jax.model.declaration import Model, parameter_shape, parameter_support
from lawpal_jax.model.identity.declared import Declared
from lawpal_jax.model.parts import Parameters
from lawpal_jax.numerics.concrete import is_concrete
from lawpal_jax.numerics.safe import as_float
from lawpal_jax.numerics.trees import (
    Structure,
    Trees,
    as_parameter,
    by_path,
    for_each_leaf,
    from_paths,
    is_tree,
    structure_of,
)
from lawpal_jax.numerics.xla.cache.in_memory import jit_for_model
from lawpal_jax.shapes import PyTree

Priors = Mapping[str, Distribution | PyTree]
Supports = Mapping[str, Constraint | PyTree]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class LogDensity:
    """One unit's log density as a function of a position, as ``lp.log_density`` returns it.

    It is a pytree, so other data, priors and fixed values of the same shapes reuse the compiled
    code.
    """

    estimator: Estimator = field(metadata={"static": True})
    space: ParameterSpace
    aligned: Aligned
    fixed: Trees
    start: np.ndarray
    """The position of the starting values. With priors, NaN marks one that was not given."""

    @property
    def _compiled_for(self) -> Model:
        """The model under which the cache of compiled code files this density's programs."""
        return self.estimator.model

    def __call__(self, position: ArrayLike, key: Array | None = None) -> Array:
        """The log density at a position, or minus infinity where the counts are impossible.

        A particle method needs the key.
        """
        if (position := _as_position(position)).ndim > 1:
            raise InputError(f"A position is one vector, not {position.shape}. For many, use vmap.")
        if self.estimator.is_random and key is None:
            raise InputError("A particle method's density needs a key: density(position, key).")
        return _log_density(self, position, key)

    def constrain(self, position: ArrayLike) -> Trees:
        """The free parameters at a position, or at each of many along leading axes."""
        return from_paths(self.space.structure, self.space.constrain(_as_position(position)))

    def unconstrain(self, params: Parameters) -> Array:
        """The position of these values of the free parameters. Fixed ones may be among them."""
        tree_names = {name for name, _, paths in self.space.structure if paths != (name,)}
        free = {
            n: as_parameter(n, v, n in tree_names) for n, v in params.items() if n not in self.fixed
        }
        leaves = by_path(free)
        require_known("free parameter", leaves, shapes := self.space.shapes)
        for path, shape in shapes.items():
            if (given_shape := np.shape(leaves[path]) if path in leaves else "no value") != shape:
                raise InputError(
                    f"Parameter {path!r} has shape {shape}, and was given {given_shape}."
                )
            if is_concrete(leaves[path]) and not np.all(self.space.supports[path](leaves[path])):
                raise InputError(f"Parameter {path!r} is outside {self.space.supports[path]}.")
        return self.space.unconstrain(leaves)

    def declared(self, *_: object) -> Declared:
        """The model's functions with parameters of these shapes, which identify compiled code."""
        params = {**self.fixed, **self.space.placeholders(), **self.aligned.constants}
        return Declared.of(self.estimator.model, params)

    def __repr__(self) -> str:
        return f"LogDensity of {self.space.size} entries: {', '.join(self.space.shapes)}"


def _as_position(position: ArrayLike) -> Array:
    try:
        return as_float(position)
    except (TypeError, ValueError):
        raise InputError(
            f"A position is a vector of numbers, not a {type(position).__name__}. "
            "density.unconstrain(params) makes one."
        ) from None


@jit_for_model()
def _log_density(density: LogDensity, position: Array, key: Array | None) -> Array:
    params = density.fixed | density.constrain(position)
    value = density.space.log_prior(position)
    value += density.estimator.total(params, density.aligned, key)
    # NaN and plus infinity both become minus infinity.
    return jnp.where(value < jnp.inf, value, -jnp.inf)


def without_jacobian(density: LogDensity) -> LogDensity:
    """The density without the log Jacobian, whose maximum is the mode on the constrained scale."""
    return replace(density, space=replace(density.space, jacobian_weight=0.0))


def _shape_with_prior(prior: object, path: str, *others: Shape) -> Shape:
    """A leaf's shape: its prior's, broadcast with ``others``. A scalar prior serves each entry."""
    if not isinstance(prior, Distribution):
        raise InputError(f"The prior of {path!r} must be a NumPyro distribution, not {prior!r}.")
    try:
        return tuple(np.broadcast_shapes(prior.shape(), *others))
    except ValueError:
        raise InputError(
            f"The prior of {path!r} has shape {prior.shape()}, not {max(others)}."
        ) from None


def _unconstrained_shape(path: str, support: Constraint, shape: Shape) -> Shape:
    """The shape of a leaf's piece of the position. An empty or discrete support is an error."""
    low, high = (getattr(support, end, np.nan) for end in ("lower_bound", "upper_bound"))
    if np.any(np.greater_equal(low, high)):
        raise InputError(f"Parameter {path!r} has a lower bound of {low} and an upper of {high}.")
    try:
        return tuple(biject_to(support).inverse_shape(shape))
    except NotImplementedError:
        raise InputError(
            f"Parameter {path!r} needs a continuous NumPyro support, not {support!r}."
        ) from None


def _by_leaf(structure: Structure, by_name: Mapping[str, PyTree], what: str) -> dict[str, Any]:
    """Each leaf's prior or support by path, from those of whole parameters or sub-trees."""
    branches = (for_each_leaf(branch, by_name[branch.name], what) for branch in structure)
    return {path: value for branch_values in branches for path, value in branch_values.items()}


def start_values(start: Parameters | None, priors_or_supports: Priors | Supports) -> Trees:
    """The starting values as arrays, or as pytrees of arrays.

    A list is read as one array, unless its priors or supports are a pytree.
    """
    return {
        n: as_parameter(n, v, is_tree(priors_or_supports.get(n))) for n, v in (start or {}).items()
    }


def build_density(
    likelihood: Likelihood,
    priors: Priors | None,
    start: Parameters | None,
    fixed: Parameters | None,
    constraints: Supports | None = None,
    place_start: Callable[[ParameterSpace, Trees], np.ndarray] = start_position,
) -> LogDensity:
    """Check a fitter's arguments, and build the log density.

    The free parameters are those with priors, or if there are no priors, those in ``start``. A
    leaf's support is its prior's, or else comes from ``constraints`` or from the model.
    ``place_start`` turns the starting values into a position.
    """
    estimator, model = likelihood.estimator, likelihood.estimator.model
    priors_or_supports, priors = priors or constraints or {}, priors or {}
    start = start_values(start, priors_or_supports)
    structure = structure_of({n: start.get(n, priors.get(n)) for n in priors or start})
    values = by_path(start)
    if priors:
        require_known("free parameter", start, priors, "start")
        priors = _by_leaf(structure, priors, "prior")
        shapes = {
            path: _shape_with_prior(
                prior, path, parameter_shape(model, path), np.shape(values.get(path, 0))
            )
            for path, prior in priors.items()
        }
        supports = {path: prior.support for path, prior in priors.items()}
    else:
        require_known("free parameter", priors_or_supports, start, "constraints")
        shapes = {path: value.shape for path, value in values.items()}
        implied = {name: parameter_support(model, name) for name in start}
        supports = _by_leaf(structure, implied | dict(priors_or_supports), "support")
    if not shapes:
        raise InputError("No parameter is free, so there is nothing to fit.")
    for name in {branch.name for branch in structure} & set(fixed or {}):
        raise InputError(f"Parameter {name!r} is both fixed and fitted. Choose one.")
    layout = tuple((p, _unconstrained_shape(p, supports[p], shape)) for p, shape in shapes.items())
    space = ParameterSpace(
        structure, layout, supports, in_fixed_order(priors), dict.fromkeys(priors, 1.0)
    )
    prepared = estimator.prepare_parameters({**(fixed or {}), **space.placeholders()})
    return LogDensity(
        estimator,
        space,
        estimator.pad_data(likelihood.aligned),
        {name: prepared[name] for name in fixed or {}},
        place_start(space, values),
    )
