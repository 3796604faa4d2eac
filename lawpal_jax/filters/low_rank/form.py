"""The form of the low-rank covariance, which is its rank and its blocks, and their defaults.

docs/large-models.md describes the choices.
"""

import math
from dataclasses import dataclass

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.noise.draws import noise_axes, noise_shape
from lawpal_jax.model.reporting.thinning import Thinning
from lawpal_jax.model.structure import Axes

# An epidemic's size, its growth and its depletion each need a direction, even without noise.
_DIRECTIONS_OF_EPIDEMIC = 3
_MIN_DEFAULT_RANK = 4


# The most variables in one block for which the full covariance is the default.
MAX_VARIABLES_FOR_FULL_COVARIANCE = 60


@dataclass(frozen=True)
class CovarianceForm:
    """What the covariance keeps beside the Poisson variance of each count."""

    rank: int
    """The number of directions that run through the whole model."""
    blocks: Axes | None = None
    """The strata whose labels each keep a local covariance, with ``rank`` patterns along an axis.

    With no strata, the whole model is one such block. With None, there are no blocks: people who
    move at fixed rates are then taken to stay independent Poisson counts, as in PAL.
    """

    def richer(self, model: Model) -> "CovarianceForm":
        """The next more accurate form, against which a fit measures what this one loses."""
        if self.blocks is None:
            return CovarianceForm(self.rank, block_strata(model))
        return CovarianceForm(2 * self.rank, self.blocks)


def count_variables(model: Model) -> int:
    """The number of variables in the full covariance.

    Held values are left out, since their sizes cannot be found without parameters.
    """
    structure = model.structure
    windows = [channel.axes for channel in structure.channels.values() if channel.is_incidence]
    cells = [math.prod(structure.shape(a)) for a in (*structure.compartments.values(), *windows)]
    return sum(cells) + sum(_noise_sizes(model, list(model.noise)))


def _noise_sizes(model: Model, names: list[str]) -> list[int]:
    """The number of variables of each of these noises."""
    return [math.prod(noise_shape(model, n)) * max(len(model.noise[n].carries), 1) for n in names]


def block_strata(model: Model) -> Axes:
    """The default strata for blocks.

    They are those of the largest compartment that no report mixes, and that every stratified stream
    and noise has. If those have none in common, all the unmixed strata are used.
    """
    structure = model.structure
    largest = max(structure.people.values(), key=lambda axes: math.prod(structure.shape(axes)))
    all_axes = [channel.axes for channel in structure.channels.values()]
    all_axes += [noise_axes(model, name) for name in model.noise]
    unmixed = set(largest) - {channel.joined for channel in structure.channels.values()}
    common = unmixed.intersection(*(axes for axes in all_axes if set(axes) & unmixed))
    return tuple(axis for axis in largest if axis in (common or unmixed))


def needs_blocks(model: Model) -> bool:
    """Whether the default form has blocks, because the counts say more than the strata share.

    They do if each stratum has its own noise. They also do if a stream has no delay, or has a
    reporting probability, or mixes its categories as shares do: its reports then tell of the very
    events that fill a compartment. A model without strata is always one block.
    """
    if not model.strata or any(noise_axes(model, name) for name in model.noise):
        return True
    channels = model.structure.channels.values()
    return any(c.stream.delay is None or c.joined or isinstance(c.law, Thinning) for c in channels)


def form_for(model: Model, rank: int | None, blocks: Axes | None) -> CovarianceForm:
    """The form with this rank and these blocks. Where either is None, the model decides it.

    The default rank has three directions for the epidemic, one for each variable of a noise that
    the blocks do not keep, and one for each noise that they do. It is at least 4.
    """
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
            _MIN_DEFAULT_RANK, _DIRECTIONS_OF_EPIDEMIC + sum(shared_sizes) + len(noise_by_block)
        )
    return CovarianceForm(rank, blocks)
