"""The names of the fitting algorithms, with each one's default settings and their limits."""

import platform
from collections.abc import Mapping
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any, cast

import jax.numpy as jnp

from lawpal_jax.errors import InputError, require_count, require_seed
from lawpal_jax.fitting.records import Settings

_MAX_DRAWS = 10_000_000
_MCMC_DEFAULTS = {"starts": 32, "chains": 4, "warmup": 1000, "draws": 2500}
_NUTS_DEFAULTS = _MCMC_DEFAULTS | {"target_accept": 0.9, "max_tree_depth": 10}
DEFAULTS: dict[str, Mapping[str, Any]] = {
    "bfgs": {"starts": 8, "iterations": 2000},
    "map": {"starts": 8, "iterations": 2000},
    "optax": {"starts": 8, "iterations": 20_000},
    "if2": {"starts": 2, "iterations": 100},
    "refine": {"starts": 8, "iterations": 20},
    "ascent": {"starts": 2, "iterations": 60},
    "nuts": _NUTS_DEFAULTS,
    "hmc": _NUTS_DEFAULTS,
    "importance": _NUTS_DEFAULTS,
    "pmmh": _MCMC_DEFAULTS,
    "delayed-acceptance": _MCMC_DEFAULTS,
}
# The algorithms that each kind of fit may use. The first of each tuple is the default.
SAMPLERS = ("nuts", "importance", "hmc")
PARTICLE_SAMPLERS = ("pmmh", "delayed-acceptance", "importance")
PARTICLE_MAXIMISERS = ("if2", "refine", "ascent")
# The smallest and the largest value of each whole-number setting. None is no limit.
_ALLOWED_RANGES = {
    "starts": (1, 10_000),
    "iterations": (1, None),
    "chains": (1, 1024),
    "warmup": (0, _MAX_DRAWS),
    "draws": (8, None),
    "max_tree_depth": (1, 20),
}


@cache
def _library_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in ("lawpal-jax", "jax", "jaxlib", "numpyro", "optax", "numpy", "arviz", "xarray"):
        try:
            versions[name] = version(name)
        except PackageNotFoundError:
            versions[name] = "unknown"
    return versions


def settings_for(algorithm: str, seed: int, **given: Any) -> Settings:
    """Check an algorithm's settings, and fill in the default of each that is missing or None.

    The result also records the seed, the floating-point precision and the libraries' versions.
    """
    options = {**DEFAULTS[algorithm], **{k: v for k, v in given.items() if v is not None}}
    for name in [name for name in _ALLOWED_RANGES if name in options]:
        require_count(name, options[name], *_ALLOWED_RANGES[name])
        options[name] = int(options[name])
    if "chains" in options:
        require_count("chains times draws", options["chains"] * options["draws"], most=_MAX_DRAWS)
    if not 0 < options.get("target_accept", 0.5) < 1:
        raise InputError(f"target_accept must lie between 0 and 1, not {options['target_accept']}.")
    require_seed(seed)
    common = {"algorithm": algorithm, "seed": int(seed), "precision": str(jnp.result_type(float))}
    return cast(Settings, common | options | {"versions": _library_versions()})
