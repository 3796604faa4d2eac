"""Convert priors and supports to and from plain values that can be stored.

A loaded fit needs them in order to be profiled or fitted again. A distribution, transform or
constraint is described by its class's name and its constructor's arguments.

A batch's identity is a hash of these descriptions, so a description that was complete in one
release must never change. Anything more that a constructor needs is worked out on rebuilding. A
stored name is only ever looked up among NumPyro's classes, and stored text is never run.
"""

import ast
import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.distributions import constraints, transforms

from lawpal_jax.errors import InputError
from lawpal_jax.fitting.records import Settings
from lawpal_jax.fitting.target.space import ParameterSpace

_Describable = dist.Distribution | transforms.Transform | constraints.Constraint
_CLASSES: dict[str, type] = {
    member.__name__: member
    for module in (dist, transforms, constraints)
    for member in vars(module).values()
    if isinstance(member, type) and issubclass(member, _Describable)
}
# Constructor arguments that NumPyro keeps in an attribute of another name.
_ATTRIBUTES = {
    "base_distribution": "base_dist",
    "transform": "_inv",
    "tseq": "transforms",
    "mask": "_mask",
    "forward_shape": "_forward_shape",
    "inverse_shape": "_inverse_shape",
}
# Each group holds forms of one quantity. A distribution has them all as attributes, but its
# constructor takes only one, so the first of the group that was stored is used.
_ALTERNATIVES = (
    ("scale_tril", "covariance_matrix", "precision_matrix", "scale_matrix", "rate_matrix"),
    ("correlation_cholesky", "correlation_matrix"),
    ("covariance_row", "covariance_rfft"),
    ("correlation", "weighted_correlation"),
)
_REBUILDING_ERRORS = (AssertionError, AttributeError, KeyError, SyntaxError, TypeError, ValueError)


def _argument_names(family: type) -> list[str]:
    return [name for name in inspect.signature(family).parameters if name != "validate_args"]


def _describe_by_arguments(instance: object) -> dict[str, object]:
    """Describe an object by its class's name, as ``family``, and its constructor's arguments."""
    family: Any = type(instance)
    # A user's class must not pass for NumPyro's of the same name.
    is_namesake = _CLASSES.get(family.__name__, family) is not family
    described: dict[str, object] = {
        "family": f"{family.__module__}." * is_namesake + family.__name__
    }
    for name in inspect.signature(family.__init__).parameters:
        attribute = _ATTRIBUTES.get(name, name) if family in _CLASSES.values() else name
        if name != "validate_args" and hasattr(instance, attribute):
            described[name] = _describe(getattr(instance, attribute))
    return described


def _describe(value: object) -> object:
    """Describe a distribution, transform or constraint, or an argument of one, in plain values."""
    if isinstance(value, constraints.Constraint):
        # A constraint is stored as its repr wherever that loses nothing, as in earlier releases.
        with suppress(*_REBUILDING_ERRORS):
            has_arrays = "[" in repr(value)
            if not has_arrays and _rebuild(repr(value)) == value:
                return repr(value)
    if isinstance(value, _Describable):
        return _describe_by_arguments(value)
    if isinstance(value, list | tuple) and any(isinstance(item, _Describable) for item in value):
        return [_describe(item) for item in value]
    if hasattr(value, "toarray"):  # A sparse matrix, such as the neighbours of a CAR prior.
        return value.toarray()
    if isinstance(value, int | float) or hasattr(value, "dtype"):
        return np.asarray(value)
    return value if isinstance(value, tuple) else repr(value)


def _from_repr(node: ast.expr) -> object:
    """Rebuild a literal or a constraint from its parsed repr, without running the text.

    An example is ``Interval(lower_bound=0.0, upper_bound=inf)``.
    """
    match node:
        case ast.Call(func=ast.Name(id=name), args=args, keywords=keywords):
            family = _CLASSES[f"_{name}"]
            if not issubclass(family, constraints.Constraint):
                raise TypeError(name)
            if not _argument_names(family):  # Its repr may show bounds that it sets itself.
                return family()
            options = {str(keyword.arg): _from_repr(keyword.value) for keyword in keywords}
            return family(*map(_from_repr, args), **options)
    text = ast.unparse(node)
    return float(text) if text in ("inf", "-inf") else ast.literal_eval(node)


def _rebuild(stored: Any) -> Any:
    """Undo ``_describe``."""
    if isinstance(stored, str):
        return _from_repr(ast.parse(stored, mode="eval").body)
    if isinstance(stored, list | tuple):
        # A file gives a shape back as a list, and NumPyro needs a tuple.
        is_shape = all(isinstance(item, int) for item in stored)
        return tuple(stored) if is_shape else [_rebuild(item) for item in stored]
    if not isinstance(stored, Mapping):
        # Sizes and flags must be Python's ints and bools again, and not arrays.
        return stored.item() if stored.ndim == 0 and stored.dtype.kind in "biu" else stored
    family = _CLASSES[stored["family"]]
    arguments = {name: _rebuild(part) for name, part in stored.items() if name != "family"}
    for group in _ALTERNATIVES:
        for name in [name for name in group if arguments.get(name) is not None][1:]:
            del arguments[name]
    return family(**arguments)


def _describe_support(support: Any, has_prior: bool) -> dict[str, object]:
    """Describe a support: by its bounds if it applies entry by entry, or else by its kind."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    kind = type(support).__name__.strip("_").lower()
    # Only these two kinds take arguments. If a zero-sum support has a prior, that tells how many
    # axes sum to zero.
    if kind == "cat" or (kind == "zerosum" and support.event_dim != 1 and not has_prior):
        return {"kind": kind, "constraint": _describe(support)}
    if support.event_dim:
        return {"kind": kind}
    bounds = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return {
        "kind": "interval",
        "low": np.asarray(bounds[0], float),
        "high": np.asarray(bounds[1], float),
    }


def describe_space(space: ParameterSpace) -> Settings:
    """The ``priors`` and ``supports`` of a fit's settings."""
    return {
        "priors": {name: _describe(prior) for name, prior in space.priors.items()},
        "supports": {
            name: _describe_support(support, name in space.priors)
            for name, support in space.supports.items()
        },
    }


def constraint_between(low: ArrayLike, high: ArrayLike) -> constraints.Constraint:
    """The constraint with these bounds, either of which may be infinite."""
    if np.all(np.isinf(low)):
        return constraints.real if np.all(np.isinf(high)) else constraints.less_than(high)
    return (
        constraints.greater_than(low) if np.all(np.isinf(high)) else constraints.interval(low, high)
    )


def _rebuild_support(stored: Mapping[str, Any]) -> constraints.Constraint:
    if stored["kind"] == "interval":
        return constraint_between(stored["low"], stored["high"])
    if "constraint" in stored:
        return _rebuild(stored["constraint"])
    by_kind = {
        name.strip("_").lower(): family
        for name, family in _CLASSES.items()
        if issubclass(family, constraints.Constraint)
    }
    return by_kind[stored["kind"]]()


def stored_supports(settings: Settings) -> dict[str, constraints.Constraint]:
    """Rebuild each leaf's support from a fit's settings."""
    supports = {}
    for name, stored in settings["supports"].items():
        try:
            prior = settings["priors"].get(name) if stored["kind"] == "zerosum" else None
            supports[name] = _rebuild(prior).support if prior else _rebuild_support(stored)
        except _REBUILDING_ERRORS:
            raise InputError(
                f"Cannot rebuild the support of {name!r}, which is {stored['kind']}. A fit keeps "
                "only NumPyro's own constraints."
            ) from None
    return supports


def stored_priors(settings: Settings) -> dict[str, dist.Distribution]:
    """Rebuild each leaf's prior from a fit's settings."""
    priors = {}
    for name, stored in settings["priors"].items():
        try:
            priors[name] = _rebuild(stored)
        except _REBUILDING_ERRORS:
            raise InputError(
                f"Cannot rebuild the prior of {name!r}, a {stored['family']}. A fit keeps only "
                "NumPyro's own classes and their numbers, and no function or class of yours."
            ) from None
    return priors
