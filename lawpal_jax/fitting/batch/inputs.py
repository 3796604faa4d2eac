"""The inputs that a batch keeps, and the rebuilding of one unit's whole result from them.

A batch stores only an ``Outcome`` for each unit. With the inputs, that is enough for all that a
lone fit can do.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lawpal_jax.data.counts import Counts
from lawpal_jax.fitting.batch.outcomes import Outcome
from lawpal_jax.fitting.optimise.curvature import Laplace
from lawpal_jax.fitting.optimise.maximum import laplace_at
from lawpal_jax.fitting.pipeline.estimates import add_normal_draws, delta_method_covariances
from lawpal_jax.fitting.results.result import (
    Estimate,
    Posterior,
    Result,
    density_of,
    parameter_labels,
)
from lawpal_jax.fitting.target.density import without_jacobian
from lawpal_jax.fitting.target.evaluation import Evaluator
from lawpal_jax.likelihood.methods import Method, as_method, bind
from lawpal_jax.model.declaration import Model
from lawpal_jax.numerics.trees import Trees, by_path
from lawpal_jax.shapes import PyTree
from lawpal_jax.storage.archive import pack_floats, unpack_floats
from lawpal_jax.storage.counts import counts_from_values, counts_to_values
from lawpal_jax.storage.trees import example_trees, gather_into_trees, skeletons

# The keys of a unit's summary that are no part of its result's ``info``.
_KEYS_OUTSIDE_INFO = ("status", "method", "parameters", "fixed", "warnings", "seed")


@dataclass(eq=False)
class Inputs:
    """What a batch's units were fitted to, and by which method."""

    method: Method
    data: Mapping[str, Counts]
    """The counts of each unit that has usable ones, by its label."""
    fixed: Trees
    """The fixed values that all the units share."""
    fixed_by_unit: Mapping[str, Trees]
    """The fixed values that differ by unit, by the label of each unit that has them."""
    settings: dict[str, Any]
    """The priors and supports, and any config."""
    trees: Trees
    """An example of each parameter that is a tree."""

    def to_values(self) -> dict[str, Any]:
        """The inputs as plain values and arrays, in the form of ``inputs.nc``."""
        data = {label: counts_to_values(counts) for label, counts in self.data.items()}
        fixed_by_unit = {
            label: by_path(values) for label, values in self.fixed_by_unit.items() if values
        }
        return {
            "method": {"name": self.method.name, **dict(self.method.options)},
            "settings": self.settings,
            "units": pack_floats(
                {"data": data, "fixed": by_path(self.fixed), "own": fixed_by_unit}
            ),
            "trees": skeletons(self.trees),
        }

    @classmethod
    def from_values(cls, stored: dict[str, Any], like: Mapping[str, PyTree] | None) -> "Inputs":
        """Invert ``to_values``. ``like`` has examples of parameters of the user's own classes."""
        units, trees = unpack_floats(stored["units"]), example_trees(stored.get("trees", {}), like)
        data = {label: counts_from_values(values) for label, values in units["data"].items()}
        fixed_by_unit = {
            label: gather_into_trees(values, trees) for label, values in units["own"].items()
        }
        fixed = gather_into_trees(units["fixed"], trees)
        return cls(
            Method(**stored["method"]), data, fixed, fixed_by_unit, stored["settings"], trees
        )


def rebuild_unit_result(
    model: Model, inputs: Inputs, settings: Any, label: str, outcome: Outcome
) -> Result:
    """One unit's result, from its outcome and the batch's inputs.

    An estimate has no covariance yet, and no draw but itself. ``add_covariance_and_draws`` makes
    those, which takes a compilation.
    """
    summary = outcome["summary"]
    table = {
        path: {key: np.array(value, float) for key, value in row.items()}
        for path, row in summary["parameters"].items()
    }
    draws = outcome.get("draws") or {p: row["estimate"][None, None] for p, row in table.items()}
    fields: dict[str, Any] = {
        "model": model,
        "data": inputs.data[label],
        "method": as_method(inputs.method, **outcome.get("options", {})),
        "fixed": inputs.fixed | inputs.fixed_by_unit.get(label, {}),
        "status": summary["status"],
        "warnings": summary["warnings"],
        "draws": gather_into_trees(draws, inputs.trees),
        "statistics": table,
        "labels": parameter_labels(model, {path: leaf.shape[2:] for path, leaf in draws.items()}),
        "info": {key: value for key, value in summary.items() if key not in _KEYS_OUTSIDE_INFO},
        "settings": settings | inputs.settings | {"seed": summary.get("seed", settings["seed"])},
    }
    if summary.keys() & {"hmc_rejected", "importance_rejected"}:
        fields["settings"]["algorithm"] = "nuts"
    if "draws" in outcome:
        return Posterior(**fields, sample_stats={})
    return Estimate(**fields, covariance=np.zeros((0, 0)))


def add_covariance_and_draws(estimate: Estimate, outcome: Outcome) -> Estimate:
    """Complete a rebuilt estimate, from the normal approximation that its outcome stores."""
    likelihood = bind(estimate.require_model(), estimate.data, estimate.method)
    evaluator = Evaluator([density := without_jacobian(density_of(estimate, likelihood))])
    positions = density.start[None]
    if "normal" in outcome:
        stored = {name: np.array([values]) for name, values in outcome["normal"].items()}
        normal = Laplace(**stored, newton_gain=np.zeros(1))
    else:  # The first two releases stored it only for a panel, so measure it again.
        normal = laplace_at(evaluator, evaluator(positions))
    (covariance,) = delta_method_covariances(evaluator, positions, normal)
    with_covariance = replace(
        estimate, covariance=covariance, _normal=(positions[0], normal.take(0))
    )
    return add_normal_draws(with_covariance, evaluator)
