"""The log densities of many units, stacked into one pytree with a row for each unit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jax import Array

from lawpal_jax.fitting.target.density import LogDensity
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.identity.declared import Declared
from lawpal_jax.numerics.placement import host_if_small, on_accelerator

# A run is small if it computes at most this many numbers over all its steps. Its gradient is then
# quick, and fits in a CPU's cache.
_MAX_NUMBERS_IF_SMALL = 20_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Stack:
    """The densities of units that have the same model, method, priors and shapes."""

    density: LogDensity
    """A density whose data, fixed values and start have a row for each unit."""
    lanes: int = field(default=1, metadata={"static": True})
    """How many positions are worth evaluating at once. With 1, they go one after another."""
    is_brief: bool = field(default=False, metadata={"static": True})
    """Whether it will be evaluated too little to repay a fully optimised compilation."""

    @classmethod
    def of(cls, densities: Sequence[LogDensity]) -> "Stack":
        """Stack the densities of single units."""
        parts = [(density.aligned, density.fixed, density.start) for density in densities]
        aligned, fixed, start = jax.tree.map(lambda *rows: np.stack(rows), *parts)
        # jax.tree.map sorts a dict's keys, so the order is restored.
        fixed = {name: fixed[name] for name in densities[0].fixed}
        return cls(replace(densities[0], aligned=aligned, fixed=fixed, start=start))

    def __len__(self) -> int:
        return len(self.density.start)

    def unit(self, number: int | Array | np.ndarray) -> LogDensity:
        """One unit's density. An array of indices gives a density with those rows."""
        aligned, start = nth((self.density.aligned, self.density.start), number)
        fixed = {name: nth(rows, number) for name, rows in self.density.fixed.items()}
        return replace(self.density, aligned=aligned, fixed=fixed, start=start)

    def take(self, rows: np.ndarray) -> "Stack":
        """A stack of the units at these rows."""
        if np.array_equal(rows, np.arange(len(self))):
            return self
        return replace(self, density=self.unit(rows))

    def chunk(self, first: int, capacity: int) -> "Stack":
        """A stack of exactly ``capacity`` units, from the row ``first`` on.

        Rows past the end repeat the last unit, so that one program serves any number of units.
        """
        return self.take(np.minimum(first + np.arange(capacity), len(self) - 1))

    def replace_fields(self, **parts: object) -> "Stack":
        """A copy with some fields of the density replaced."""
        return replace(self, density=replace(self.density, **parts))  # type: ignore[arg-type]

    @property
    def steps(self) -> int:
        return self.density.aligned.timeline.start.shape[1]

    def declared(self, *_: object) -> Declared:
        return self.unit(0).declared()

    def numbers_per_step(self) -> float:
        """How many numbers of one unit's run a device can work on in parallel."""
        return self.density.estimator.numbers_per_step(self.unit(0).aligned)

    def is_small(self) -> bool:
        substeps = self.density.estimator.model.substeps
        return self.numbers_per_step() * substeps * self.steps <= _MAX_NUMBERS_IF_SMALL

    def preferred_device(self) -> jax.Device | None:
        """The CPU if there is too little work for the accelerator, or else None for the default."""
        return host_if_small(self.numbers_per_step() * self.lanes) if on_accelerator() else None

    def is_accelerated(self) -> bool:
        return on_accelerator() and self.preferred_device() is None
