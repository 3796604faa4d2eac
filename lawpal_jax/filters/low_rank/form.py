"""Which parts of the covariance the filter keeps, and how a model decides that."""

import math
from dataclasses import dataclass

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.noise.draws import noise_axes, noise_shape
from lawpal_jax.model.reporting.thinning import Thinning
from lawpal_jax.model.structure import Axes

# An epidemic's size, its growth and its depletion each need a direction, even without noise.
_DIRECTIONS_OF_EPIDEMIC = 3
_LEAST_DEFAULT_RANK = 4


# Variables in one covariance matrix. Up to here the full one is kept, unless a rank is given.
MOST_IN_FULL = 60


@dataclass(frozen=True)
class Form:
    """What is kept beside the Poisson variance of each count."""

    rank: int
    """The number of directions that run through the whole model."""
    blocks: Axes | None = None
    """The strata whose labels each keep their own covariance, in as many patterns along an axis.

    With no strata, the whole model is one such block. With None, there are no blocks: people who
    move at fixed rates are then taken to stay independent Poisson counts, as in PAL.
    """

    def richer(self, model: Model) -> "Form":
        """The next form, against which this one's loss is measured."""
        if self.blocks is None:
            return Form(self.rank, block_strata(model))
        return Form(2 * self.rank, self.blocks)


def count_variables(model: Model) -> int:
    """Those of the full covariance, apart from held values, whose sizes need parameters."""
    structure = model.structure
    windows = [channel.axes for channel in structure.channels.values() if channel.is_incidence]
    cells = [math.prod(structure.shape(a)) for a in (*structure.compartments.values(), *windows)]
    return sum(cells) + sum(_noise_sizes(model, list(model.noise)))


def _noise_sizes(model: Model, names: list[str]) -> list[int]:
    return [math.prod(noise_shape(model, n)) * max(len(model.noise[n].carries), 1) for n in names]


def block_strata(model: Model) -> Axes:
    """The people's strata that all the stratified streams and noises have, and no report mixes."""
    structure = model.structure
    largest = max(structure.people.values(), key=lambda axes: math.prod(structure.shape(axes)))
    all_axes = [channel.axes for channel in structure.channels.values()]
    all_axes += [noise_axes(model, name) for name in model.noise]
    unmixed = set(largest) - {channel.joined for channel in structure.channels.values()}
    common = unmixed.intersection(*(axes for axes in all_axes if set(axes) & unmixed))
    return tuple(axis for axis in largest if axis in (common or unmixed))


def needs_blocks(model: Model) -> bool:
    """Whether the counts can tell of what happens within a stratum, beyond what all share.

    They can where each stratum has its own noise, and where a report is of the very events that
    fill a compartment, at once, with a known probability or as a share.
    """
    if not model.strata or any(noise_axes(model, name) for name in model.noise):
        return True
    channels = model.structure.channels.values()
    return any(c.stream.delay is None or c.joined or isinstance(c.law, Thinning) for c in channels)


def form_for(model: Model, rank: int | None, blocks: Axes | None) -> Form:
    """What is not given is decided by the model."""
    if blocks is None and needs_blocks(model):
        blocks = block_strata(model)
    if rank is None:
        noise_by_block = [
            n for n in model.noise if blocks and set(blocks) <= set(noise_axes(model, n))
        ]
        shared_sizes = _noise_sizes(
            model, [name for name in model.noise if name not in noise_by_block]
        )
        rank = max(
            _LEAST_DEFAULT_RANK, _DIRECTIONS_OF_EPIDEMIC + sum(shared_sizes) + len(noise_by_block)
        )
    return Form(rank, blocks)
