"""What a result records about how it was made."""

import platform
import warnings
from collections.abc import Sequence
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any, TypeVar, cast

import jax.numpy as jnp
import numpy as np

from lawpal_jax.errors import LawpalWarning
from lawpal_jax.fitting.results.fit import Fit
from lawpal_jax.fitting.results.records import Settings
from lawpal_jax.likelihood.methods import Likelihood
from lawpal_jax.storage.counts import counts_to_values
from lawpal_jax.storage.fingerprints import fingerprint

SomeFit = TypeVar("SomeFit", bound=Fit)


@cache
def library_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in ("lawpal-jax", "jax", "jaxlib", "numpyro", "optax", "numpy", "arviz", "xarray"):
        try:
            versions[name] = version(name)
        except PackageNotFoundError:
            versions[name] = "unknown"
    return versions


def record_settings(algorithm: str, seed: int, **settings: object) -> Settings:
    precision = str(jnp.result_type(float))
    common = {"algorithm": algorithm, "seed": int(seed), "precision": precision}
    return cast(Settings, common | settings | {"versions": library_versions()})


def announce(fit: SomeFit) -> SomeFit:
    for message in fit.warnings:
        warnings.warn(message, LawpalWarning, stacklevel=3)
    return fit


def within_noise(stored: float, fresh: Sequence[float]) -> bool:
    """Whether a stored estimate of a log-likelihood is one that these runs could have given."""
    finite = [value for value in fresh if np.isfinite(value)]
    return bool(finite) and bool(abs(stored - max(finite)) < 3 + 2 * np.ptp(finite))


def run_identity(likelihood: Likelihood, *settings: Any) -> str:
    """Code has no stable digest, so callers include a number that the model computed."""
    estimator = likelihood.estimator
    return fingerprint(
        [repr(estimator.model), repr(estimator.kernel), counts_to_values(likelihood.data), settings]
    )
