"""The result of fitting one data set, as plain values: an ``Estimate`` or a ``Posterior``.

The public classes in ``workflow/fits.py`` inherit from these, and files store their fields by name.
A parameter may be a pytree, each of whose leaves is known by its path.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lawpal_jax.data.counts import Counts
from lawpal_jax.errors import InputError
from lawpal_jax.fitting.diagnose.status import REMEDIES
from lawpal_jax.fitting.optimise.curvature import Laplace
from lawpal_jax.fitting.records import Findings, FoundMode, Settings
from lawpal_jax.fitting.target.density import LogDensity, build_density
from lawpal_jax.fitting.target.descriptions import stored_priors, stored_supports
from lawpal_jax.fitting.target.space import position_of
from lawpal_jax.likelihood.methods import Likelihood, Method
from lawpal_jax.model.declaration import Model, parameter_axes
from lawpal_jax.numerics.trees import (
    Trees,
    by_path,
    from_paths,
    map_leaves,
    repeat_parameters,
    structure_of,
)
from lawpal_jax.storage.json_values import to_json_values

if TYPE_CHECKING:
    import pandas as pd

Labels = dict[str, dict[str, list[str]]]
"""By the path of a leaf and the name of an axis, the labels along that axis."""


def parameter_labels(model: Model, shapes: Mapping[str, tuple[int, ...]]) -> Labels:
    """For each leaf, the name and the labels of each of its axes.

    An axis along a stratum takes that stratum's name, once in a leaf. Others are numbered.
    """
    labels: Labels = {}
    for path, shape in shapes.items():
        declared, labels[path] = parameter_axes(model, path) or shape, {}
        for index, (axis, size) in enumerate(zip(declared, shape, strict=True)):
            has_stratum_name = isinstance(axis, str) and axis not in labels[path]
            texts = model.strata[axis] if isinstance(axis, str) else map(str, range(size))
            labels[path][str(axis) if has_stratum_name else f"{path}_dim_{index}"] = list(texts)
    return labels


def entry_names(name: str, axes: Mapping[str, list[str]]) -> list[str]:
    """The name of each entry of a leaf with these axes, such as ``q[child]``."""
    return [f"{name}[{','.join(cell)}]" if cell else name for cell in product(*axes.values())]


def as_json(
    method: Method,
    fixed: Trees,
    status: str,
    warnings: list[str],
    statistics: Mapping[str, Any],
    info: Findings,
) -> dict[str, Any]:
    """One unit's summary as JSON values, in the form of ``summary.json``."""
    head = {"status": status, "method": method.name, "parameters": statistics}
    return dict(to_json_values({**head, **info, "fixed": by_path(fixed), "warnings": warnings}))


@dataclass(repr=False, eq=False, kw_only=True)
class Result:
    """What a fit found for one unit. Statistics and labels are keyed by each leaf's path."""

    model: Model | None
    """None for a fit that was loaded without its model."""
    data: Counts
    """The counts that were fitted."""
    method: Method
    """The likelihood that was used."""
    fixed: Trees
    """The parameters that were held at a value."""
    status: str
    """``"ok"``, or what went wrong."""
    warnings: list[str]
    """What needs the user's attention, whatever the status."""
    draws: Trees
    """By chain and draw: from the posterior, or from the normal approximation at the MLE."""
    statistics: dict[str, dict[str, np.ndarray]]
    """For each free parameter, the columns of ``summary``."""
    labels: Labels
    """For each parameter that is an array, the labels of its axes."""
    info: Findings = field(default_factory=Findings)
    """Findings about the whole fit, which ``to_dict`` includes."""
    settings: Settings = field(default_factory=Settings)
    """How it was made: the algorithm, the seed, library versions and any config."""

    @property
    def estimate(self) -> Trees:
        """The free parameters: their posterior means, or the MLE."""
        # The first column of the statistics is "mean" or "estimate".
        return self._column(next(iter(next(iter(self.statistics.values())))))

    def _column(self, key: str) -> Trees:
        """One statistic of every free parameter, in the parameters' own structure."""
        return from_paths(
            structure_of(self.draws), {p: row[key] for p, row in self.statistics.items()}
        )

    @property
    def params(self) -> Trees:
        """The estimate and the fixed values: a full set for the model."""
        return self.fixed | self.estimate

    @property
    def remedy(self) -> str | None:
        """What to do about the status, or None if it is ``"ok"``."""
        return REMEDIES.get(self.status)

    def _add_findings(self, findings: Findings, notes: list[str]) -> None:
        """Add the outcome of a check to ``info`` and ``warnings``."""
        self.info, self.warnings = self.info | findings, self.warnings + notes

    def require_model(self) -> Model:
        """Raise ``InputError`` if the fit was loaded without its model.

        Returns:
            The model.
        """
        if self.model is None:
            raise InputError("This fit was loaded without its model. Pass model to load_fit.")
        return self.model

    def sample(self, count: int, seed: int = 0) -> Trees:
        """Take parameter sets at random from the draws.

        Args:
            count: How many sets. Draws repeat only if there are too few.
            seed: The same seed gives the same result.

        Returns:
            Every parameter, fixed ones included, along a first axis.
        """
        flat = map_leaves(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), self.draws)
        available = len(jax.tree.leaves(flat)[0])
        rows = np.random.default_rng(seed).choice(available, count, replace=count > available)
        return repeat_parameters(self.fixed, count) | map_leaves(lambda leaf: leaf[rows], flat)

    def entry_names(self, name: str) -> list[str]:
        """Name each entry of a parameter.

        Args:
            name: A free parameter, or the path of a leaf.

        Returns:
            Its rows' names in ``summary``, such as ``q[child]``.
        """
        return entry_names(name, self.labels[name])

    def summary(self) -> pd.DataFrame:
        """A row for each entry of each free parameter.

        Returns:
            A table of ``estimate`` and ``se``; or for a posterior, of ``mean``, ``sd``, ``q05``,
            ``q95``, ``ess``, ``r_hat`` and ``ess_tail``.
        """
        import pandas as pd

        tables = [
            pd.DataFrame(
                {key: np.ravel(value) for key, value in row.items()}, self.entry_names(name)
            )
            for name, row in self.statistics.items()
        ]
        table = pd.concat(tables).rename_axis("parameter")
        table.attrs["status"] = self.status
        return table

    def to_dict(self) -> dict[str, Any]:
        """What ``summary.json`` holds.

        Returns:
            The status, method, parameters, findings and warnings, as JSON values.
        """
        return as_json(
            self.method, self.fixed, self.status, self.warnings, self.statistics, self.info
        )

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format=lambda value: f"{value:.4g}")
        title = f"{type(self).__name__} by {self.method.name}, status: {self.status}"
        return "\n".join([title, table, *self.warnings])


@dataclass(repr=False, eq=False, kw_only=True)
class Posterior(Result):
    """Posterior draws, with their diagnostics."""

    sample_stats: dict[str, np.ndarray]
    """By chain and draw, under ArviZ's names."""
    pointwise: np.ndarray | None = None
    """Each report time's log-likelihood, by chain and draw. Particle methods leave it out."""

    @property
    def divergences(self) -> int:
        return int(np.sum(self.sample_stats.get("diverging", 0)))

    @property
    def modes(self) -> list[FoundMode]:
        """Each mode found: its ``share`` of the mass, ``log_density`` and ``parameters``."""
        return list(self.info.get("modes", []))


@dataclass(repr=False, eq=False, kw_only=True)
class Estimate(Result):
    """A maximum likelihood estimate, with standard errors from the observed information."""

    covariance: np.ndarray
    """The estimate's covariance matrix, in the order of ``summary``'s rows."""
    _normal: tuple[np.ndarray, Laplace] | None = None
    """The unconstrained position and the approximation there, from which draws are made."""

    @property
    def se(self) -> Trees:
        """The standard errors. One is NaN, with a warning, at a bound or if not identified."""
        return self._column("se")

    @property
    def log_likelihood(self) -> float:
        return float(self.info["log_likelihood"])

    @property
    def aic(self) -> float:
        return float(self.info["aic"])


def density_of(result: Result, likelihood: Likelihood, has_priors: bool = True) -> LogDensity:
    """Rebuild the log density of a result's parameters under ``likelihood``.

    It has the result's priors, or only its supports if it has none or ``has_priors`` is false. Its
    start is the estimate.
    """
    structure, priors, supports = structure_of(result.draws), None, None
    if has_priors and result.settings["priors"]:
        priors = from_paths(structure, stored_priors(result.settings))
    else:
        supports = from_paths(structure, stored_supports(result.settings))
    return build_density(likelihood, priors, result.estimate, result.fixed, supports, position_of)
