"""Whether stored work came from the computation at hand."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from lawpal_jax.data.alignment import grid_for
from lawpal_jax.data.counts import Counts
from lawpal_jax.fitting.target.density import LogDensity
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.identity.declared import Declared
from lawpal_jax.numerics.safe import in_float32
from lawpal_jax.numerics.trees import by_path
from lawpal_jax.numerics.xla.cache.identity import Identity, identity_of
from lawpal_jax.shapes import PyTree
from lawpal_jax.storage.fingerprints import fingerprint


def rounding_of(log_density: float) -> float:
    """How far rounding can move a log density between two programs, or in a stored fit."""
    return 1.0 if in_float32() else 1e-4 + 1e-7 * abs(log_density)


def within_rounding(stored: np.ndarray, fresh: np.ndarray) -> bool:
    return bool(np.all(np.abs(fresh - stored) < rounding_of(stored.min())))


def within_noise(stored: float, fresh: Sequence[float]) -> bool:
    """Whether a stored estimate of a log-likelihood is one that these runs could have given."""
    finite = [value for value in fresh if np.isfinite(value)]
    return bool(finite) and bool(abs(stored - max(finite)) < 3 + 2 * np.ptp(finite))


def fitted_identity(model: Model, params: Mapping[str, PyTree], data: Iterable[Counts]) -> Identity:
    """A model's identity, with its covariates over the data's times. Later rows may differ."""
    first = next(remaining := iter(data))
    code = Declared.of(model, {**params, **model._constants(first.covariates)}).identity()
    data_sets = [first, *remaining] if model.covariates else []
    covariates = [grid_for(model, counts).timeline.drivers for counts in data_sets]
    return code._replace(digest=fingerprint([code.digest, covariates]))


def run_identity(densities: Sequence[LogDensity], *settings: object) -> Identity:
    """That of a model, its method and priors, some units' data and values, and a run's settings."""
    model, space = densities[0].declared().identity(), densities[0].space
    method_and_space = identity_of(
        [densities[0].estimator.kernel, space.layout, space.supports, space.ordered_priors]
    )
    units = [[density.aligned, by_path(density.fixed), density.start] for density in densities]
    digest = fingerprint([model.digest, method_and_space.digest, units, settings])
    return Identity(digest, model.is_certain and method_and_space.is_certain)
