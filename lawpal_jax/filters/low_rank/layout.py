"""The low-rank filter's variables, and how much an error in each of them counts."""

from collections.abc import Mapping
from functools import reduce
from itertools import groupby

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from lawpal_jax.filters.low_rank.form import Form
from lawpal_jax.filters.moment.layout import Layout, Shapes
from lawpal_jax.filters.moment.packing import Key, Packing, Parts, as_parts
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.noise.process import LEVEL
from lawpal_jax.model.structure import Axes
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.shapes import Float

# An error in a multiplier's logarithm acts on a rate for many steps, and one in its trend acts on
# that logarithm likewise. Each counts as this many times the same relative error in a compartment.
_LEVEL_WEIGHT, _TREND_WEIGHT = 5.0, 50.0
# In people: a cell's errors are measured against its mean plus this, so an empty one has a scale.
_LEAST_CELL, _ALL_BUT_EMPTY = 1e-3, 1e-6


class LowRankLayout(Layout):
    """Each prevalence has a window too, which holds its true count."""

    def __init__(self, model: Model, shapes: Shapes, form: Form, detailed: bool) -> None:
        super().__init__(model, shapes, detailed)
        self.form, channels = form, model.structure.channels
        self.axes |= as_parts("window", {name: channel.axes for name, channel in channels.items()})
        # The variables that only describe the result must not sway which directions are kept.
        read = {name for _, name in shapes.read_by_reports}
        self.tracked_axes = {
            (group, name): axes
            for (group, name), axes in self.axes.items()
            if group != "flow" and (group != "substep noise" or name in read)
        }
        self.whole = self.packed_by((), self.tracked_axes)
        local = {key: axes for key, axes in self.tracked_axes.items() if self.is_local(axes)}
        self.local = self.packed_by(form.blocks or (), local)
        self.rank = min(form.rank, self.whole.width)

    @property
    def share_keys(self) -> list[Key]:
        """The true counts behind shares of a total, where their categories lie within a block."""
        return [
            ("window", name)
            for name, channel in self.model.structure.channels.items()
            if channel.joined
            and channel.stream.misreporting is None
            and self.form.blocks is not None
            if channel.joined not in self.form.blocks
        ]

    def is_local(self, axes: Axes) -> bool:
        """Whether each entry of an array with these strata belongs to one block."""
        return bool(self.form.blocks) and set(self.form.blocks or ()) <= set(axes)

    def is_people(self, key: Key) -> bool:
        """Whether it counts whole people or events, and so has a Poisson variance."""
        return key[0] in ("state", "window") and not self.is_real_valued(key)

    def local_to_whole(self, local: Float[Array, "block variable"]) -> Float[Array, "1 variable"]:
        return self.whole.pack(self.local.unpack(local))

    def poisson_variances(self, mean: Parts) -> Float[Array, "1 variable"]:
        return self.whole.pack({key: part for key, part in mean.items() if self.is_people(key)})

    def variances(self, packed: Float[Array, "1 variable"]) -> Parts:
        """Truncation can leave a variance that should be 0 a little below it."""
        return self.whole.unpack(jnp.maximum(packed, 0.0))

    def zeros(self, axes: Mapping[Key, Axes], *leading: int) -> Parts:
        return {
            key: jnp.zeros((*leading, *self.shape(key, strata))) for key, strata in axes.items()
        }

    def _declared_key(self, key: Key) -> Key:
        """The stages of a compartment count as one."""
        stages = self.model.structure.stages.items()
        return next(
            ((key[0], n) for n, names in stages if key[0] == "state" and key[1] in names), key
        )

    def smooth_patterns(self, packing: Packing) -> Float[np.ndarray, "pattern variable"]:
        """The patterns of relative error that a block keeps.

        Along the stages, the waits of a queue, or a stratum within the block, they are the first
        polynomials. An axis that is no longer than the rank is kept whole.
        """

        def patterns_along(length: int) -> np.ndarray:
            if length <= self.form.rank:
                return np.eye(length)
            return np.polynomial.legendre.legvander(
                np.linspace(-1, 1, length), self.form.rank - 1
            ).T

        patterns = []
        for _, run in groupby(packing.shapes, self._declared_key):
            keys = list(run)
            shape, block_axes = packing.shapes[keys[0]]
            lengths = [len(keys), *(size for i, size in enumerate(shape) if i not in block_axes)]
            patterns.append(reduce(np.kron, map(patterns_along, lengths)))
        return block_diag(*patterns)

    def occupancy(self, packing: Packing, mean: Parts) -> Float[Array, "block variable"]:
        """1, but for cells that are all but empty.

        Truncation leaks a little error into those, from which an update would make an epidemic.
        """
        cells = packing.pack(mean)
        share = ratio(cells, cells + _ALL_BUT_EMPTY * packing.where(self.is_people))
        return jnp.where(packing.where(self.is_signed), 1.0, share)

    def importance(self, packing: Packing, mean: Parts) -> Float[Array, "block variable"]:
        """The factor on each variable's error, in choosing which directions to keep.

        A compartment that is wrong by 1% throughout has an error of length 0.01, whatever its size,
        its stages and its strata. Within it, each cell counts in proportion to its people.
        """
        declared_keys = list(map(self._declared_key, packing.shapes))
        membership = np.stack(
            [
                packing.per_column([other == declared for other in declared_keys])
                for declared in dict.fromkeys(declared_keys)
            ]
        )
        cells = jnp.abs(packing.pack(mean))
        total = (cells @ membership.T) @ membership
        # An amount has no natural unit, so its floors are shares of its own total.
        unit = jnp.where(packing.where(self.is_people), 1.0, 1e-3 * total + 1e-12)
        noise_weights = packing.per_column([_noise_weight(key) for key in packing.shapes])
        return jnp.where(
            packing.mask("state", "window", "held"),
            jax.lax.rsqrt((cells + _LEAST_CELL * unit) * (total + unit)),
            noise_weights / np.sqrt(membership.sum(1) @ membership),
        )


def _noise_weight(key: Key) -> float:
    if key[0] != "carried":
        return 1.0
    return _LEVEL_WEIGHT if key[1].endswith(f".{LEVEL}") else _TREND_WEIGHT
