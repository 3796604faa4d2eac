"""The interface of a kind of process noise.

A noise says what the mean and sd of its variables are at time 0 (``start``) and after each step
(``step``). That is all that the moment filter needs. Simulation and particles also ``draw`` the
variables, which by default are normal. With a ``shared`` part rho, stratum i gets

    x_i = mean_i + sd_i (sqrt(1 - rho) z_i + sqrt(rho) z)

for independent standard normals z_i and z.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions.constraints import Constraint

from lawpal_jax.model.parts import Names, Value
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio

MeansAndSds: TypeAlias = Mapping[str, tuple[ArrayLike, ArrayLike]]
# The names of the multiplier's logarithm, for noise with a memory, and of any other's variable.
LEVEL, MULTIPLIER = "level", "multiplier"
# The furthest that a proposal moves a noise, in sds. A longer shift could follow more extreme
# counts, at the cost of more variable weights.
MAX_SHIFT = 4.0


class Noise(ABC):
    """A random multiplier, which rates and reporting read from ``p``.

    To add a kind, subclass this with an attribute for each argument, list those in ``supports``,
    and write ``step``. Noise with a memory also names what it ``carries``, and writes ``start``.
    Both methods work entry by entry, and get ``values``: the arguments as arrays.

    Attributes:
        supports: The NumPyro constraint on each argument, by name. An argument may be a number,
            an array, the name of a parameter or covariate, or a function of ``(p)``. A
            function of ``(x, p, t)`` also sees the state and the time at the step's start.
        carries: The variables kept from step to step. One must be ``"level"``, the logarithm of
            the multiplier. Noise that carries nothing has one variable, ``"multiplier"``.
        is_signed: For noise that carries nothing: whether it can be negative.
        per: For noise that carries nothing: whether it is drawn each ``"substep"`` or ``"step"``.
        strata: The strata over which it varies.
        shared: The share of its variance that those strata have in common, which is also the
            correlation between any two. By default they are independent.
    """

    supports: ClassVar[Mapping[str, Constraint]] = {}
    carries: ClassVar[tuple[str, ...]] = ()
    is_signed: ClassVar[bool] = False
    per: str = "step"
    strata: Names = ()
    shared: Value | None = None

    def start(self, values: Arrays) -> MeansAndSds:
        """The mean and sd of each carried variable at time 0. By default, all are exactly 0.

        Args:
            values: The noise's arguments, as arrays.

        Returns:
            A mean and an sd, by the variable's name.
        """
        return dict.fromkeys(self.carries, (0.0, 0.0))

    @abstractmethod
    def step(self, state: Arrays, values: Arrays, dt: float) -> MeansAndSds:
        """The mean and sd of each variable after a time ``dt``, given the carried ``state``.

        Args:
            state: The carried variables, by name.
            values: The noise's arguments, as arrays.
            dt: The length of the step or sub-step.

        Returns:
            A mean and an sd, by the variable's name.
        """

    def draw(self, mean: Array, sd: Array, shared: Array | None, sampler: Sampler) -> Array:
        """Draw one variable with these moments, over all strata. By default it is normal.

        Args:
            mean: Its mean in each stratum.
            sd: Its sd in each stratum.
            shared: The share of the variance that the strata have in common, or None.
            sampler: As for ``ObservationLaw.sample``.

        Returns:
            The variable.
        """
        shock = sampler.normal(mean.shape)
        if shared is not None:
            shock = jnp.sqrt(1 - shared) * shock + jnp.sqrt(shared) * sampler.normal()
        return mean + sd * shock

    def _draw_tilted(
        self, mean: Array, sd: Array, tilt: Array, sampler: Sampler
    ) -> tuple[Array, Array]:
        """Draw from about the density times exp(tilt x), and return it with log(prior / proposal).

        Tilting a normal shifts it by tilt * sd standard deviations. A subclass that overrides only
        ``draw`` has an unknown density, so it is drawn without a tilt.
        """
        if type(self).draw is not Noise.draw:
            return self.draw(mean, sd, None, sampler), jnp.zeros_like(mean)
        shift, shock = jnp.clip(tilt * sd, -MAX_SHIFT, MAX_SHIFT), sampler.normal(mean.shape)
        return mean + sd * (shock + shift), -shift * (shock + shift / 2)

    def _draw_coupled(
        self, value: Array, old: tuple[Array, Array], new: tuple[Array, Array], sampler: Sampler
    ) -> Array:
        """The counterfactual of a ``value`` that was drawn with the ``old`` mean and sd.

        It keeps its distance from the mean, in sds, under the ``new`` mean and sd. Where the old sd
        was 0, that distance is drawn afresh.
        """
        (mean, sd), (new_mean, new_sd) = old, new
        shock = jnp.where(sd > 0, ratio(value - mean, sd), sampler.normal(value.shape))
        moved = value + (new_mean - mean) + (new_sd - sd) * shock
        return moved if self.carries or self.is_signed else jnp.maximum(moved, 0.0)
