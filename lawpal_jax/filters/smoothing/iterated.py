"""Linearise the model again along its smoothed path, as an iterated smoother does (Bell 1994).

After a sharp change that the counts show late, the filter's own path is far from the truth for
some steps. A smoother on that linearisation gives a noise that does not explain its own flows.

So the filter runs again. Before each step, the mean of every noise with memory jumps to a value
that puts the step on the smoothed path. The jumps only choose where the model is linearised: the
smoother knows their linear effects, and takes them out again. The likelihood is always that of the
first run, which has no jumps.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.driver import Record, Recursion, Run
from lawpal_jax.filters.moment.packing import Parts
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.shapes import PyTree

MOST_RUNS, _MOST_STALLS = 10, 3
# A linearisation's error is of second order, so this gap in a noise's logarithm leaves about 0.1%.
_CLOSE_ENOUGH = 0.05
# Later runs tend to the posterior's mode, which can lie 1% below its mean. Up to this gap, the
# first run is off by about 2% at its worst step, and far less on average, so it is kept.
_FIRST_CLOSE_ENOUGH = 0.2


class Steerable(Recursion, Protocol):
    def noise_means(self, model: Model, carry: PyTree) -> Parts:
        """The means of what each noise with memory carries."""

    def add_jumps(self, model: Model, carry: PyTree, jumps: Parts) -> tuple[PyTree, PyTree]:
        """The belief with these added to those means, and the jumps as its history keeps them."""


class SteeredFilter(NamedTuple):
    """A filter whose noise starts each step from given means, if ``is_steered``."""

    kernel: Steerable
    starts: Parts
    """With a row for each step."""
    is_steered: Array

    def start(self, model: Model, scope: Scope, timeline: Timeline) -> PyTree:
        return self.kernel.start(model, scope, timeline), jnp.zeros((), int)

    def step(
        self, model: Model, carry: PyTree, scope: Scope, now: Timeline, counts: Arrays
    ) -> tuple[PyTree, Record]:
        belief, index = carry
        means = self.kernel.noise_means(model, belief)
        jumps = {key: self.is_steered * (self.starts[key][index] - means[key]) for key in means}
        belief, jump = self.kernel.add_jumps(model, belief, jumps)
        belief, record = self.kernel.step(model, belief, scope, now, counts)
        history = record.for_smoother._replace(jump=jump)
        starts = jax.tree.map(jnp.add, means, jumps)
        return (belief, index + 1), record._replace(for_smoother=(history, starts))


class _Attempt(NamedTuple):
    run: Run
    next_starts: Parts
    distance: Array
    """The largest gap between the smoothed noise and the noise at which it was linearised."""


class _Search(NamedTuple):
    best: _Attempt
    starts: Parts
    stalls: Array
    """The number of runs that came no nearer than an earlier one."""


def iterated(
    run_filter: Callable[[Parts, Array], Run], noise_gaps: Callable[[Run], Parts], zeros: Parts
) -> Run:
    """The run whose linearisation lies nearest to its own smoothed path.

    Args:
        run_filter: Runs a ``SteeredFilter`` with these ``starts`` and ``is_steered``, and keeps its
            records' ``for_smoother`` and ``reporting``.
        noise_gaps: Gives each step's smoothed noise less its predicted noise.
        zeros: In the shapes of the ``starts``.
    """

    @jax.jit  # So that it is traced once, for its shapes and for the loop.
    def attempt(starts: Parts, is_steered: Array) -> _Attempt:
        run = run_filter(starts, is_steered)
        (history, starts), reporting = run.kept
        run = run._replace(kept=(history, reporting), last=run.last[0])
        gaps = noise_gaps(run)
        distance = jnp.stack([jnp.abs(gap).max() for gap in gaps.values()]).max()
        distance = jnp.where(jnp.isfinite(run.log_likelihood + distance), distance, jnp.inf)
        return _Attempt(run, jax.tree.map(jnp.add, starts, gaps), distance)

    def run_again(search: _Search, is_steered: Array) -> _Search:
        new, old = attempt(search.starts, is_steered), search.best
        is_better = new.distance < old.distance
        # What is given only the counts so far stays the first run's.
        run = old.run._replace(kept=(new.run.kept[0], old.run.kept[1]), last=new.run.last)
        best = jax.tree.map(partial(jnp.where, is_better), new._replace(run=run), old)
        best = jax.tree.map(partial(jnp.where, is_steered), best, new)
        stalls = search.stalls + ~is_better
        tolerance = jnp.where(is_steered, _CLOSE_ENOUGH, _FIRST_CLOSE_ENOUGH)
        should_continue = (new.distance > tolerance) & (new.distance < jnp.inf)
        return _Search(best, new.next_starts, jnp.where(should_continue, stalls, _MOST_STALLS))

    def run_unless_done(search: _Search, is_steered: Array) -> tuple[_Search, None]:
        is_done = search.stalls >= _MOST_STALLS
        return jax.lax.cond(is_done, lambda *_: search, run_again, search, is_steered), None

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, zeros, jnp.array(False)))
    first = _Search(blank._replace(distance=blank.distance + jnp.inf), zeros, jnp.zeros((), int))
    # A scan, unlike a while loop, can be differentiated in reverse.
    return jax.lax.scan(run_unless_done, first, jnp.arange(MOST_RUNS) > 0)[0].best.run
