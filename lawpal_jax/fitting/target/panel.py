"""The joint density of a panel, over one vector in which each shared parameter appears once.

Samplers use it. The optimiser in ``optimise/panel.py`` keeps the units apart instead.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.fitting.target.density import LogDensity
from lawpal_jax.fitting.target.stack import Stack
from lawpal_jax.likelihood.estimators import Estimator, Pointwise
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.parameters import Prepared
from lawpal_jax.shapes import Int


@dataclass(frozen=True)
class _PanelEstimator:
    """The sum of the units' log-likelihoods, with as much of ``Estimator`` as a sampler needs.

    The data, and the parameters that ``by_unit`` names, have a row for each unit.
    """

    model: Model
    inner: Estimator
    by_unit: tuple[str, ...]

    def numbers_per_step(self, aligned: Aligned) -> float:
        """The parallel work of one unit, since the units are filtered one after another."""
        return self.inner.numbers_per_step(aligned)

    def total_and_pointwise(self, params: Prepared, aligned: Aligned) -> tuple[Array, Pointwise]:
        """The panel's log-likelihood. Its pointwise terms are the units' totals."""
        rows = {name: params[name] for name in self.by_unit}, aligned
        totals = jax.lax.map(
            lambda row: self.inner.total_and_pointwise(params | row[0], row[1])[0], rows
        )
        return totals.sum(), Pointwise(totals, jnp.zeros(()))


def joint_density(
    stack: Stack, shared: Collection[str]
) -> tuple[LogDensity, Int[np.ndarray, "units size"]]:
    """The panel's joint density, and the index in its position of each entry of each unit."""
    stacked, count = stack.density, len(stack)
    space, layout, entries_by_leaf, offset = stacked.space.with_prior_weight(shared, 1.0), [], [], 0
    for path, shape in space.layout:
        layout.append((path, shape if path in space.paths_of(shared) else (count, *shape)))
        entries, width = offset + np.arange(math.prod(layout[-1][1])), math.prod(shape)
        entries_by_leaf.append(np.broadcast_to(entries.reshape(-1, width), (count, width)))
        offset += len(entries)
    per_unit_names = (
        *stacked.fixed,
        *(branch.name for branch in space.structure if branch.name not in shared),
    )
    estimator: Any = _PanelEstimator(stacked.estimator.model, stacked.estimator, per_unit_names)
    joint = replace(stacked, estimator=estimator, space=replace(space, layout=tuple(layout)))
    return joint, np.hstack(entries_by_leaf)
