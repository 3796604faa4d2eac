"""Decide whether the work in a batch's folder belongs to the batch that is now asked for.

The folder holds an identity: a digest of the model, data and settings. Where that cannot decide, as
after an upgrade, the settings are compared, and each stored log density is computed again.
"""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lawpal_jax.errors import InputError
from lawpal_jax.fitting.batch.folder import (
    holds_batch,
    read_chunks,
    read_inputs,
    read_manifest,
    save_manifest,
)
from lawpal_jax.fitting.batch.inputs import Inputs
from lawpal_jax.fitting.batch.jobs import BatchJob
from lawpal_jax.fitting.batch.lazy import LazyByLabel
from lawpal_jax.fitting.batch.outcomes import Outcome
from lawpal_jax.fitting.batch.units import BatchUnits
from lawpal_jax.fitting.records import MACHINE_SETTINGS
from lawpal_jax.fitting.target.evaluation import Evaluator
from lawpal_jax.fitting.target.identity import rounding_tolerance
from lawpal_jax.fitting.target.space import position_of
from lawpal_jax.likelihood.methods import as_method, bind
from lawpal_jax.numerics.xla.cache.identity import Identity
from lawpal_jax.storage.fingerprints import fingerprint, sameness, stamp, warn_of_other_release

# The first release's moment filter had other formulas, which move a log-likelihood by this much.
_FIRST_RELEASE_DRIFT = 1.0


def _reproduces(batch: BatchJob, unit: BatchUnits, outcome: Outcome, drift: float) -> bool:
    """Whether one unit has its stored log density at its stored optimum, to within ``drift``."""
    summary, (units, faults) = outcome["summary"], batch.units(unit)
    if faults:
        return False
    data, density, _ = units[0]
    # The stored density of a panel's unit leaves out the priors of the shared parameters.
    space = density.space.with_prior_weight(batch.job.shared, 0.0)
    if "modes" in summary:
        values, stored = (summary["modes"][0][key] for key in ("parameters", "log_density"))
    else:
        values = {path: row["estimate"] for path, row in summary["parameters"].items()}
        stored = summary.get("log_posterior", summary["log_likelihood"])
    method = as_method(batch.job.method, **outcome.get("options", {}))
    estimator = bind(density.estimator.model, data, method).estimator
    evaluator = Evaluator([replace(density, space=space, estimator=estimator)])
    point, pointwise = evaluator.evaluate_with_terms(position_of(space, values))
    recomputed = point.value
    # A panel's log posterior is the sum over its units, so compare the unit's log-likelihood.
    if "panel_log_likelihood" in summary:
        recomputed, stored = pointwise.terms.sum(), summary["log_likelihood"]
    return bool(abs(recomputed - stored) < drift + rounding_tolerance(stored))


def _same_plan(stored: dict[str, Any], manifest: dict[str, Any]) -> bool:
    """Whether two manifests agree in their units, parameters and settings.

    A setting that only one has is ignored, except for ``shared``.
    """
    before, now = stored["settings"], manifest["settings"]
    if before["algorithm"] == "lbfgs":  # The first two releases' name for the default search.
        before = before | {"algorithm": "bfgs"}
    keys = (before.keys() & now.keys() | {"shared"}) - {"model", *MACHINE_SETTINGS}
    return all(stored[key] == manifest[key] for key in ("labels", "entries")) and all(
        before.get(key) == now.get(key) for key in keys
    )


def _same_shared_priors(stored: Inputs | None, inputs: Inputs, shared: Collection[str]) -> bool:
    """Whether the priors of a panel's shared parameters are unchanged.

    No unit's stored log density includes these, so ``_reproduces`` cannot tell.
    """
    before, now = (
        fingerprint([source.settings["priors"].get(name) for name in shared])
        for source in (stored or inputs, inputs)
    )
    return before == now


def open_folder(
    folder: Path,
    manifest: dict[str, Any],
    inputs: Inputs,
    identity: Identity,
    batch: BatchJob,
    batch_units: BatchUnits,
) -> dict[str, Outcome]:
    """Claim a folder, or return the outcomes that an earlier run of the same batch saved in it.

    Where the identity cannot tell, the stored numbers of every fitted unit are checked. Raises
    ``InputError`` if the folder holds another batch.
    """
    if not holds_batch(folder):
        save_manifest(folder, manifest | stamp(identity))
        return {}
    stored, finished = read_manifest(folder), read_chunks(folder)
    if (verdict := sameness(stored, identity)) == "same":
        return finished
    # A failure has no numbers to check, so that unit is tried again.
    fitted = {label: unit for label, unit in finished.items() if unit["summary"]["parameters"]}
    drift = 0.0 if "release" in stored else _FIRST_RELEASE_DRIFT
    by_label = LazyByLabel(batch_units.labels, lambda row: batch_units.take(np.array([row])))
    if not (
        verdict != "different"
        and _same_plan(stored, manifest)
        and _same_shared_priors(
            read_inputs(folder), inputs, batch.template.space.paths_of(batch.job.shared)
        )
        and fitted.keys() <= by_label.keys()
        and all(
            _reproduces(batch, by_label[label], outcome, drift) for label, outcome in fitted.items()
        )
    ):
        raise InputError(
            f"{folder} holds a batch with another model, data or settings. Choose another."
        )
    if verdict == "other release":
        warn_of_other_release(folder)
    return fitted
