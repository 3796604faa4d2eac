"""Priors and supports as stored values, so that a loaded fit can be profiled and fitted again."""

import inspect
from typing import Any

import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from lawpal_jax.errors import InputError
from lawpal_jax.fitting.objective import Objective
from lawpal_jax.fitting.results.records import Settings


def _describe_prior(prior: object) -> object:
    if not isinstance(prior, dist.Distribution):
        is_numbers = isinstance(prior, int | float) or hasattr(prior, "dtype")
        return (
            np.asarray(prior) if is_numbers else prior if isinstance(prior, tuple) else repr(prior)
        )
    names = [
        name for name in inspect.signature(type(prior).__init__).parameters if hasattr(prior, name)
    ]
    parts = {name: getattr(prior, name) for name in names if name != "validate_args"}
    return {
        "family": type(prior).__name__,
        **{name: _describe_prior(part) for name, part in parts.items()},
    }


def _describe_support(support: Any) -> dict[str, object]:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if support.event_dim:
        return {"kind": type(support).__name__.strip("_").lower()}
    bounds = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return {
        "kind": "interval",
        "low": np.asarray(bounds[0], float),
        "high": np.asarray(bounds[1], float),
    }


def describe_objective(objective: Objective) -> Settings:
    return {
        "priors": {name: _describe_prior(prior) for name, prior in objective.priors.items()},
        "supports": {
            name: _describe_support(support) for name, support in objective.supports.items()
        },
    }


def between(low: ArrayLike, high: ArrayLike) -> constraints.Constraint:
    if np.all(np.isinf(low)):
        return constraints.real if np.all(np.isinf(high)) else constraints.less_than(high)
    return (
        constraints.greater_than(low) if np.all(np.isinf(high)) else constraints.interval(low, high)
    )


def stored_supports(settings: Settings) -> dict[str, constraints.Constraint]:
    supports = {}
    for name, stored in settings["supports"].items():
        if stored["kind"] not in ("interval", "simplex"):
            raise InputError(f"Cannot rebuild the support of {name!r}, which is {stored['kind']}.")
        supports[name] = (
            constraints.simplex
            if stored["kind"] == "simplex"
            else between(stored["low"], stored["high"])
        )
    return supports


def stored_priors(settings: Settings) -> dict[str, dist.Distribution]:
    def build(stored: Any) -> Any:
        if not isinstance(stored, dict):
            if isinstance(stored, str):
                raise TypeError(stored)
            return stored
        family = getattr(dist, stored["family"])
        if not (isinstance(family, type) and issubclass(family, dist.Distribution)):
            raise TypeError(stored["family"])
        return family(**{name: build(part) for name, part in stored.items() if name != "family"})

    priors = {}
    for name, stored in settings["priors"].items():
        try:
            priors[name] = build(stored)
        except (AttributeError, TypeError, ValueError):
            raise InputError(
                f"Cannot rebuild the prior of {name!r}, a {stored['family']}."
            ) from None
    return priors
