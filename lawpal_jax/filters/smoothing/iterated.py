"""The iterated smoother, which linearises the model again along its smoothed path.

A filter linearises each step at its current mean. After a sharp change that the counts show late,
that mean is far from the truth for some steps. A smoother on that linearisation then gives a noise
that does not explain the smoothed flows.

So the filter runs again. Before each step, the mean of every noise with memory jumps to a value
that puts the step on the smoothed path. For each such noise, with a row for each step:

    s   starts   the mean from which the step starts, after its jump
    d   gaps     the smoothed mean at the step's end, less the predicted mean there

The next run starts from s + d, and the runs stop once the largest |d| is small. The jumps only
choose where the model is linearised: the smoother knows their linear effects, and takes them out
again. The likelihood is always that of the first run, which has no jumps.

See Bell (1994), https://doi.org/10.1137/0804035, and docs/moment.md.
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

# Each run costs a filter and a smoother. So the search ends after this many runs, or once this many
# of them have failed to improve on the best.
MAX_RUNS, _MAX_STALLS = 10, 3
# The runs stop when no gap in a noise's logarithm is above this. A linearisation's error is of
# second order, so such a gap leaves about 0.1%.
_TOLERANCE = 0.05
# The same limit for the first run. Later runs tend to the posterior's mode, which can lie 1% below
# its mean. Up to this gap, the first run is off by about 2% at its worst step, and far less on
# average, so it is kept.
_FIRST_TOLERANCE = 0.2


class Steerable(Recursion, Protocol):
    """A filter whose noise can be moved to chosen means before each step."""

    def noise_means(self, model: Model, carry: PyTree) -> Parts:
        """Return the means of the variables of each noise with memory."""

    def add_jumps(self, model: Model, carry: PyTree, jumps: Parts) -> tuple[PyTree, PyTree]:
        """Return the belief with the jumps added to those means, and its ``History.jump``."""


class SteeredFilter(NamedTuple):
    """A wrapper that starts each step's noise from given means, if ``is_steered``.

    Its carry is the filter's, with the step's index. Its records' ``for_smoother`` is the filter's,
    with the means from which the noise did start.
    """

    kernel: Steerable
    starts: Parts
    """The means of the noise's variables, with a row for each step."""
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
    """One run of the filter, and what its smoother says about where to linearise next."""

    run: Run
    next_starts: Parts
    distance: Array
    """The largest gap between the smoothed noise and the noise at which it was linearised."""


class _Search(NamedTuple):
    """The carry of the loop over the runs."""

    best: _Attempt
    """The attempt with the least distance so far."""
    starts: Parts
    """Where the next run's noise starts each step."""
    stalls: Array
    """The number of runs that came no nearer than an earlier one. At its limit the search ends."""


def iterate_smoother(
    run_filter: Callable[[Parts, Array], Run], noise_gaps: Callable[[Run], Parts], zeros: Parts
) -> Run:
    """Run the filter repeatedly, and return the run that is linearised nearest its smoothed path.

    Args:
        run_filter: Runs a ``SteeredFilter`` with these ``starts`` and ``is_steered``, and keeps its
            records' ``for_smoother`` and ``reporting``.
        noise_gaps: Gives each step's smoothed noise less its predicted noise.
        zeros: Zeros in the shapes of the ``starts``.
    """

    @jax.jit  # So that it is traced once, for its shapes and for the loop.
    def attempt(starts: Parts, is_steered: Array) -> _Attempt:
        run = run_filter(starts, is_steered)
        (history, starts), reporting = run.outputs
        run = run._replace(outputs=(history, reporting), last=run.last[0])
        gaps = noise_gaps(run)
        distance = jnp.stack([jnp.abs(gap).max() for gap in gaps.values()]).max()
        distance = jnp.where(jnp.isfinite(run.log_likelihood + distance), distance, jnp.inf)
        return _Attempt(run, jax.tree.map(jnp.add, starts, gaps), distance)

    def run_again(search: _Search, is_steered: Array) -> _Search:
        new, old = attempt(search.starts, is_steered), search.best
        is_better = new.distance < old.distance
        # The likelihood, the faults and the reporting estimates stay those of the first run.
        run = old.run._replace(outputs=(new.run.outputs[0], old.run.outputs[1]), last=new.run.last)
        best = jax.tree.map(partial(jnp.where, is_better), new._replace(run=run), old)
        # The first run, which alone is not steered, is kept whole.
        best = jax.tree.map(partial(jnp.where, is_steered), best, new)
        stalls = search.stalls + ~is_better
        tolerance = jnp.where(is_steered, _TOLERANCE, _FIRST_TOLERANCE)
        should_continue = (new.distance > tolerance) & (new.distance < jnp.inf)
        return _Search(best, new.next_starts, jnp.where(should_continue, stalls, _MAX_STALLS))

    def run_unless_done(search: _Search, is_steered: Array) -> tuple[_Search, None]:
        is_done = search.stalls >= _MAX_STALLS
        return jax.lax.cond(is_done, lambda *_: search, run_again, search, is_steered), None

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, zeros, jnp.array(False)))
    first = _Search(blank._replace(distance=blank.distance + jnp.inf), zeros, jnp.zeros((), int))
    # A scan, unlike a while loop, can be differentiated in reverse.
    return jax.lax.scan(run_unless_done, first, jnp.arange(MAX_RUNS) > 0)[0].best.run
