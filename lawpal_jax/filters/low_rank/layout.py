"""The low-rank filter's variables, and how much an error in each of them matters.

The variables are those of ``moment/layout.py``. Truncation must compare errors in variables of very
different sizes and kinds, so it first multiplies each by its ``importance``.
"""

from collections.abc import Mapping
from functools import reduce
from itertools import groupby

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from lawpal_jax.filters.low_rank.form import CovarianceForm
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
# Both are in people. A cell's errors are measured against its mean plus the first, so that an empty
# cell has a scale. Below the second, a cell counts as all but empty.
_MIN_CELL_SCALE, _ALL_BUT_EMPTY = 1e-3, 1e-6


class LowRankLayout(Layout):
    """The variables and their packings. Here a prevalence stream has a window too: its true count.

    Attributes:
        tracked_axes: The strata of the variables that the covariance covers.
        whole: The packing of all those variables in one row, for the diagonal and shared parts.
        local: The packing of those that lie within blocks, with a row for each block.
        rank: The form's rank, or the number of tracked variables if that is less.
    """

    def __init__(self, model: Model, shapes: Shapes, form: CovarianceForm, detailed: bool) -> None:
        super().__init__(model, shapes, detailed)
        self.form, channels = form, model.structure.channels
        self.axes |= as_parts("window", {name: channel.axes for name, channel in channels.items()})
        # Variables that only describe the result must not sway which directions are kept.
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
        """The windows of streams that are shares of a total, whose categories lie in one block."""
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
        """Whether a variable counts whole people or events, and so has a Poisson variance."""
        return key[0] in ("state", "window") and not self.is_real_valued(key)

    def local_to_whole(self, local: Float[Array, "block variable"]) -> Float[Array, "1 variable"]:
        """Repack the blocks' variables among all the variables, with 0 for the others."""
        return self.whole.pack(self.local.unpack(local))

    def poisson_variances(self, mean: Parts) -> Float[Array, "1 variable"]:
        """The diagonal D: the mean of each variable that counts people or events, or else 0."""
        return self.whole.pack({key: part for key, part in mean.items() if self.is_people(key)})

    def variances(self, packed: Float[Array, "1 variable"]) -> Parts:
        """Unpack variances, and raise to 0 any that truncation left a little below it."""
        return self.whole.unpack(jnp.maximum(packed, 0.0))

    def zeros(self, axes: Mapping[Key, Axes], *leading: int) -> Parts:
        """Arrays of zeros with these keys and strata, after any ``leading`` axes."""
        return {
            key: jnp.zeros((*leading, *self.shape(key, strata))) for key, strata in axes.items()
        }

    def _declared_key(self, key: Key) -> Key:
        """The key of the declared compartment, if this is one of its stages. Otherwise the key."""
        stages = self.model.structure.stages.items()
        return next(
            ((key[0], n) for n, names in stages if key[0] == "state" and key[1] in names), key
        )

    def smooth_patterns(self, packing: Packing) -> Float[np.ndarray, "pattern variable"]:
        """The patterns of relative error that a block's local covariance keeps.

        An axis that is no longer than the rank is kept whole, with a pattern for each cell. Along a
        longer one, the patterns are the first Legendre polynomials. The axes are a compartment's
        stages, the waits of a queue, and the strata within the block. Several axes give the
        products of their patterns.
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
        """A factor on each variable's error that is near 1, but falls to 0 as a cell empties.

        Truncation leaks a little error into empty cells, from which an update would make an
        epidemic.
        """
        cells = packing.pack(mean)
        share = ratio(cells, cells + _ALL_BUT_EMPTY * packing.where(self.is_people))
        return jnp.where(packing.where(self.is_signed), 1.0, share)

    def importance(self, packing: Packing, mean: Parts) -> Float[Array, "block variable"]:
        """The factor on each variable's error, in choosing which directions to keep.

        A cell with mean m, in a compartment with total M over its stages and strata, gets about
        1 / sqrt(m M). So a compartment that is wrong by 1% throughout has an error of length 0.01,
        whatever its size. Within it, each cell counts in proportion to its people. Windows and held
        values are treated in the same way.

        A noise with n entries gets its weight over sqrt(n).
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
            jax.lax.rsqrt((cells + _MIN_CELL_SCALE * unit) * (total + unit)),
            noise_weights / np.sqrt(membership.sum(1) @ membership),
        )


def _noise_weight(key: Key) -> float:
    """How much an error in this noise counts, beside the same relative error in a compartment."""
    if key[0] != "carried":
        return 1.0
    return _LEVEL_WEIGHT if key[1].endswith(f".{LEVEL}") else _TREND_WEIGHT
