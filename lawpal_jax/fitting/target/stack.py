"""The densities of many units as one, whose arrays have a row for each."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jax import Array

from lawpal_jax.fitting.target.density import LogDensity
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.identity.declared import Declared
from lawpal_jax.numerics.placement import host_if_small, on_accelerator

# Numbers over all the steps. A gradient of so many is quick, and fits in a CPU's cache.
_MAX_NUMBERS_IF_SMALL = 20_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Stack:
    density: LogDensity
    """Its data, its fixed values and its start have a row for each unit."""
    lanes: int = field(default=1, metadata={"static": True})
    """How many positions are worth evaluating in one call. With 1, they go one after another."""
    is_brief: bool = field(default=False, metadata={"static": True})
    """Whether its evaluator will be used too little to repay a full compilation."""

    @classmethod
    def of(cls, densities: Sequence[LogDensity]) -> "Stack":
        parts = [(density.aligned, density.fixed, density.start) for density in densities]
        aligned, fixed, start = jax.tree.map(lambda *rows: np.stack(rows), *parts)
        fixed = {name: fixed[name] for name in densities[0].fixed}
        return cls(replace(densities[0], aligned=aligned, fixed=fixed, start=start))

    def __len__(self) -> int:
        return len(self.density.start)

    def unit(self, number: int | Array | np.ndarray) -> LogDensity:
        aligned, start = nth((self.density.aligned, self.density.start), number)
        fixed = {name: nth(rows, number) for name, rows in self.density.fixed.items()}
        return replace(self.density, aligned=aligned, fixed=fixed, start=start)

    def take(self, rows: np.ndarray) -> "Stack":
        if np.array_equal(rows, np.arange(len(self))):
            return self
        return replace(self, density=self.unit(rows))

    def part(self, first: int, capacity: int) -> "Stack":
        """Spare rows repeat the last unit, so that one program serves any number of them."""
        return self.take(np.minimum(first + np.arange(capacity), len(self) - 1))

    def changed(self, **parts: object) -> "Stack":
        return replace(self, density=replace(self.density, **parts))  # type: ignore[arg-type]

    @property
    def steps(self) -> int:
        return self.density.aligned.timeline.start.shape[1]

    def declared(self, *_: object) -> Declared:
        return self.unit(0).declared()

    def numbers_per_step(self) -> float:
        """In one lane."""
        return self.density.estimator.numbers_per_step(self.unit(0).aligned)

    def is_small(self) -> bool:
        substeps = self.density.estimator.model.substeps
        return self.numbers_per_step() * substeps * self.steps <= _MAX_NUMBERS_IF_SMALL

    def home(self) -> jax.Device | None:
        """The CPU, if there is too little work for the default device."""
        return host_if_small(self.numbers_per_step() * self.lanes) if on_accelerator() else None

    def is_accelerated(self) -> bool:
        return on_accelerator() and self.home() is None
