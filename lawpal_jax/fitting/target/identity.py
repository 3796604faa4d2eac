"""Tell whether stored work, such as a checkpoint, came from the computation at hand.

An ``Identity`` is a digest of the model, the data and the settings. Where digests cannot decide, a
stored log density is compared with a fresh one, by ``within_rounding`` or ``within_noise``.
"""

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


def rounding_tolerance(log_density: float) -> float:
    """How far rounding can move a log density between two programs, or in a stored fit."""
    return 1.0 if in_float32() else 1e-4 + 1e-7 * abs(log_density)


def within_rounding(stored: np.ndarray, fresh: np.ndarray) -> bool:
    """Whether stored log densities equal fresh ones, up to rounding error."""
    return bool(np.all(np.abs(fresh - stored) < rounding_tolerance(stored.min())))


def within_noise(stored: float, fresh: Sequence[float]) -> bool:
    """Whether a stored particle estimate of a log-likelihood agrees with some fresh runs.

    It must lie within 3, plus twice the range of the finite runs, of the best of them.
    """
    finite = [value for value in fresh if np.isfinite(value)]
    return bool(finite) and bool(abs(stored - max(finite)) < 3 + 2 * np.ptp(finite))


def fitted_identity(model: Model, params: Mapping[str, PyTree], data: Iterable[Counts]) -> Identity:
    """The identity of a model's code, and of its covariates over the times of these data.

    Covariates at later times are left out, so they may change without changing the identity.
    """
    first = next(remaining := iter(data))
    code = Declared.of(model, {**params, **model._constants(first.covariates)}).identity()
    data_sets = [first, *remaining] if model.covariates else []
    covariates = [grid_for(model, counts).timeline.drivers for counts in data_sets]
    return code._replace(digest=fingerprint([code.digest, covariates]))


def run_identity(densities: Sequence[LogDensity], *settings: object) -> Identity:
    """The identity of a run: its model, method, priors, data, fixed values, starts and settings."""
    model, space = densities[0].declared().identity(), densities[0].space
    method_and_space = identity_of(
        [densities[0].estimator.kernel, space.layout, space.supports, space.ordered_priors]
    )
    units = [[density.aligned, by_path(density.fixed), density.start] for density in densities]
    digest = fingerprint([model.digest, method_and_space.digest, units, settings])
    return Identity(digest, model.is_certain and method_and_space.is_certain)
