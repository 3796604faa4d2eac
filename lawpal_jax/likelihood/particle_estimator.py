"""The particle methods, behind the estimator's interface."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.errors import InputError
from lawpal_jax.filters.driver import Belief, Paths
from lawpal_jax.likelihood.estimators import Estimator, unless_impossible
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.numerics.memory import require_room
from lawpal_jax.numerics.random.bits import words_from_key
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.particles.driver import draw_members, select, sweep, trace_back


class ParticleResult(NamedTuple):
    """What a particle filter found. Arrays have a row for each step."""

    log_likelihood: Array
    terms: Array
    times: Array
    ess: Array
    """The effective number of particles after each step. It is 0 where all of them died."""
    filtered: Belief
    faults: Arrays


def values_per_step(model: Any, aligned: Any) -> int:
    if model.is_individual:
        return len(aligned.constants["index"])
    structure = model.structure
    cells = sum(math.prod(structure.shape(axes)) for axes in structure.compartments.values())
    moves = sum(math.prod(structure.shape(item.axes)) for item in structure.transfers.values())
    return int((cells + moves) * model.substeps + cells)


@dataclass(frozen=True)
class ParticleEstimator(Estimator):
    is_random: ClassVar[bool] = True

    def require_room(self, aligned: Any) -> None:
        require_room(self.kernel.particles, values_per_step(self.model, aligned), 0)

    @partial(jax.jit, static_argnums=0)
    def total(self, params: Arrays, aligned: Any, key: Any = None) -> Array:
        return self.terms(params, aligned, key).sum()

    @partial(jax.jit, static_argnums=0)
    def terms(self, params: Arrays, aligned: Any, key: Any = None) -> Array:
        return sweep(self.kernel, self.model, _without_gradient(params), aligned, key).terms

    @partial(jax.jit, static_argnums=0)
    def details(self, params: Arrays, aligned: Any, key: Any = None) -> ParticleResult:
        run = sweep(self.kernel, self.model, _without_gradient(params), aligned, key)
        times, belief = aligned.timeline.start + self.model.step, Belief(*run.means, *run.variances)
        return ParticleResult(run.terms.sum(), run.terms, times, run.ess, belief, run.faults)

    @partial(jax.jit, static_argnums=(0, 4))
    def paths(self, params: Arrays, aligned: Any, key: Array, count: int) -> Paths:
        if getattr(self.kernel, "blocks", None):
            raise InputError(
                "Blocks have separate ancestries, so there are no whole paths to sample."
            )
        times = aligned.timeline.start + self.model.step
        # Each particle's history is stored compactly if it is of individuals.
        stored = self.kernel.particles // (8 if self.model.is_individual else 1)
        require_room(stored + count, values_per_step(self.model, aligned), len(times))
        run = sweep(self.kernel, self.model, params, aligned, key)
        sampler = Sampler(words_from_key(jax.random.fold_in(key, 1)))
        members, seed = draw_members(run.last, count, sampler)[:, 0], sampler.fork(0).seed

        def one(member: Array, lane: Array) -> Any:
            line = trace_back(run, member)
            return self.kernel.finish_path(self.model, Scope(params), *line, Sampler(seed, lane))

        return Paths(
            times, *unless_impossible(run.terms.sum(), jax.vmap(one)(members, jnp.arange(count)))
        )

    def last_population(self, params: Arrays, aligned: Any, key: Array) -> tuple[Any, Array]:
        run = sweep(self.kernel, self.model, params, aligned, key)
        sampler = Sampler(words_from_key(jax.random.fold_in(key, 1)))
        axes = self.kernel.block_axes(self.model, run.last.particles)
        particle = nth(select(run.last.particles, draw_members(run.last, 1, sampler), axes), 0)
        return self.kernel.population(self.model, Scope(params), particle, sampler), run.terms.sum()


@jax.custom_jvp
def _without_gradient(params: Arrays) -> Arrays:
    return params


@_without_gradient.defjvp
def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise InputError(
        "A particle method's estimate has no useful gradient. Use a deterministic one."
    )
