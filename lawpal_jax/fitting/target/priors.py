"""Priors as pytrees whose leaves come in the same order in every process.

NumPyro keeps a distribution's field names in a set, whose order differs between processes. A
compiled program with a prior among its arguments could then not be found in the cache on disk.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
from numpyro.distributions import Distribution

from lawpal_jax.shapes import PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Fields:
    """A distribution taken apart into its class, its static fields and its array fields."""

    family: type[Distribution] = field(metadata={"static": True})
    settings: tuple[tuple[str, Any], ...] = field(metadata={"static": True})
    values: dict[str, PyTree]


def in_fixed_order(priors: PyTree) -> PyTree:
    """Replace each distribution in a pytree by its fields, sorted by name."""

    def to_fields(node: PyTree) -> PyTree:
        family = type(node)
        # Anything else stays as it is, including a distribution that flattens itself.
        if getattr(family, "tree_flatten", None) is not Distribution.tree_flatten:
            return node
        values, settings = node.tree_flatten()
        return _Fields(
            family,
            tuple(sorted(zip(family.gather_pytree_aux_fields(), settings, strict=True))),
            in_fixed_order(dict(zip(family.gather_pytree_data_fields(), values, strict=True))),
        )

    return jax.tree.map(to_fields, priors, is_leaf=lambda node: isinstance(node, Distribution))


def as_distributions(ordered: PyTree) -> PyTree:
    """Rebuild the distributions that ``in_fixed_order`` took apart."""

    def from_fields(node: PyTree) -> PyTree:
        if not isinstance(node, _Fields):
            return node
        family, settings, values = node.family, dict(node.settings), as_distributions(node.values)
        return family.tree_unflatten(
            tuple(settings[name] for name in family.gather_pytree_aux_fields()),
            tuple(values[name] for name in family.gather_pytree_data_fields()),
        )

    return jax.tree.map(from_fields, ordered, is_leaf=lambda node: isinstance(node, _Fields))
