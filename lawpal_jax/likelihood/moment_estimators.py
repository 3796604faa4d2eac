"""The two estimators of the moment filter, and the choice between them.

The moment filter carries a mean and a covariance (docs/moment.md). ``FullMomentEstimator`` keeps
the whole covariance, or a whole one for each block. ``LowRankEstimator`` keeps a diagonal plus a
part of low rank, for large models. ``moment_estimator`` chooses between them. The mathematics is in
``filters/``; this module connects it to the ``Estimator`` interface.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.errors import InputError, require_known
from lawpal_jax.filters.driver import Belief, Paths, Record, Run, run_filter
from lawpal_jax.filters.low_rank import beliefs
from lawpal_jax.filters.low_rank.form import (
    MAX_VARIABLES_FOR_FULL_COVARIANCE,
    count_variables,
    form_for,
)
from lawpal_jax.filters.low_rank.kernel import LowRankFilter
from lawpal_jax.filters.moment.kernel import MomentFilter
from lawpal_jax.filters.moment.layout import noise_compounds
from lawpal_jax.filters.moment.packing import Parts
from lawpal_jax.filters.moment.state import splits_into_blocks
from lawpal_jax.filters.paths.normal import NormalPaths, full_covariance_paths, low_rank_paths
from lawpal_jax.filters.paths.whole_people import history_from_draw
from lawpal_jax.filters.smoothing.adjoint import smoothed_moments
from lawpal_jax.filters.smoothing.iterated import Steerable, SteeredFilter, iterate_smoother
from lawpal_jax.likelihood.estimators import FilterEstimator, HiddenVariables, nan_if_impossible
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.noise.draws import noises_with_memory
from lawpal_jax.model.parameters import Prepared
from lawpal_jax.model.parts import Names, as_names
from lawpal_jax.model.paths.history import History, as_declared
from lawpal_jax.model.scope import Scope
from lawpal_jax.model.stochastic import Population
from lawpal_jax.numerics.memory import require_memory
from lawpal_jax.numerics.parallel import map_in_lanes
from lawpal_jax.numerics.random.bits import words_from_key
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.xla.scan import recomputing_scan, split_scan
from lawpal_jax.numerics.xla.sharding import jit_on_any_mesh
from lawpal_jax.particles.blocks import Blocks
from lawpal_jax.shapes import PyTree

MAX_RANK = 200
# The low-rank filter estimates a variance from this many simulated errors. That gives the sd to
# about 1 / sqrt(2 * 128), or 6%.
_SIMULATED_ERRORS = 128
_MAX_PADDED_BLOCKS = 16
# Draws of a path that are vectorised together. More would take more memory.
_PATHS_AT_ONCE = 10


class MomentOptions(NamedTuple):
    """The options of ``Method("moment", ...)``. docs/moment.md explains each of them."""

    blocks: Names | None = None
    closed_form: bool = True
    strong_noise: bool | None = None
    rank: int | Literal["full"] | None = None
    relative_errors: bool = False


@dataclass(frozen=True)
class MomentEstimator(FilterEstimator):
    """What the full and the low-rank moment estimators share: smoothing, and drawing paths."""

    @abstractmethod
    def _normal_paths(self, params: Prepared, aligned: Aligned, run: Run) -> NormalPaths:
        """The normal approximation to whole paths given all the counts, from a forward run."""

    @abstractmethod
    def _smoothed_minus_predicted(self, params: Prepared, aligned: Aligned, run: Run) -> Parts:
        """Each variable's smoothed mean minus its predicted mean, with a row for each step."""

    def run_for_smoother(self, params: Prepared, aligned: Aligned) -> Run:
        """Run the filter forwards, as the first pass of smoothing.

        If a noise has memory, as a random walk does, the run is repeated until it is linearised
        near its smoothed path. That is the iterated smoother of Bell (1994),
        https://doi.org/10.1137/0804035.
        """
        if not noises_with_memory(self.model):
            return super().run_for_smoother(params, aligned)
        model, timeline = self.model, aligned.timeline
        kernel = cast(Steerable, self.kernel.in_detail())

        def initial_noise() -> Parts:
            scope = Scope.from_parameters(params, aligned.constants)
            return kernel.noise_means(model, kernel.start(model, scope, timeline))

        shapes = jax.eval_shape(initial_noise)
        zeros = {key: jnp.zeros((len(timeline.start), *mean.shape)) for key, mean in shapes.items()}

        def run_steered(starts: Parts, is_steered: Array) -> Run:
            return self._history_with_kernel(
                SteeredFilter(kernel, starts, is_steered), params, aligned
            )

        def noise_gaps(run: Run) -> Parts:
            gaps = self._smoothed_minus_predicted(params, aligned, run)
            return {key: gaps[key] for key in zeros}

        return iterate_smoother(run_steered, noise_gaps, zeros)

    def draw_histories(
        self, params: Prepared, aligned: Aligned, stop: Array | int, key: Array, count: int
    ) -> History:
        """Draw ``count`` histories of whole people given all the counts, along a first axis.

        Each ends after ``stop`` steps.
        """
        run, seed = self.run_for_smoother(params, aligned), words_from_key(key)
        normal, scope = self._normal_paths(params, aligned, run), Scope(params)

        # Where a draw of the errors is costly, it serves twice: as it is, and with its sign
        # reversed (antithetic sampling).
        signs = np.array([1.0, -1.0])[: 2 if self.is_costly and count > 1 else 1]

        def antithetic_pair(lane: Array) -> History:
            errors = normal.draw_errors(sampler := Sampler(seed, lane))

            def draw_history(path_sampler: Sampler, sign: Array) -> History:
                signed = jax.tree.map(lambda error: error * sign.astype(error.dtype), errors)
                initial, steps, last = history_from_draw(
                    normal, signed, scope, aligned, stop, path_sampler
                )
                return History(initial, steps, last, run.log_likelihood)

            return sampler.fork(0).map(draw_history, signs, len(signs))

        lanes = jnp.arange(math.ceil(count / len(signs)))
        pairs = map_in_lanes(antithetic_pair, lanes, min(len(lanes), _PATHS_AT_ONCE))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], pairs)

    @jit_on_any_mesh(0, 4)
    def paths(self, params: Prepared, aligned: Aligned, key: Array, count: int) -> Paths:
        times = aligned.timeline.start + self.model.step
        require_memory(
            16.0 * count * len(times) * self.model._values_per_step({}), f"{count:,} paths"
        )
        initial, steps, _, log_likelihoods = self.draw_histories(
            params, aligned, len(times), key, count
        )
        return Paths(
            times,
            *nan_if_impossible(log_likelihoods[0], as_declared(self.model, initial, steps, 1)),
        )


@dataclass(frozen=True)
class FullMomentEstimator(MomentEstimator):
    """The moment filter with a full covariance, or with one for each block."""

    kernel: MomentFilter

    @property
    def blocks(self) -> str | None:
        return self.kernel.blocks

    @property
    def _block_count(self) -> int:
        return 1 if self.blocks is None else len(self.model.strata[self.blocks])

    @jit_on_any_mesh(0)
    def terms_by_block(self, params: Prepared, aligned: Aligned, key: Array | None = None) -> Array:
        blocks = Blocks(self.model, self.blocks)
        terms = self._run(
            params, aligned, lambda record: blocks.sum_streams(record.count_terms)
        ).outputs
        return terms.reshape(len(terms), -1)

    def stored_per_value(self, aligned: Aligned) -> int:
        return max(super().stored_per_value(aligned) // self._block_count, 1)

    def pad_data(self, aligned: Aligned) -> Aligned:
        """Pad the data, unless there are many blocks.

        With many, a fit would spend longer on the padded steps than on compiling again.
        """
        return aligned if self._block_count > _MAX_PADDED_BLOCKS else super().pad_data(aligned)

    def _suits_scalars(self, aligned: Aligned) -> bool:
        return self._block_count == 1 and super()._suits_scalars(aligned)

    def smooth_hidden_variables(
        self, params: Prepared, aligned: Aligned, key: Array | None
    ) -> HiddenVariables:
        total, (history, reporting), _, last = self.run_for_smoother(params, aligned)
        kernel, sampler = self.kernel.in_detail(), None if key is None else _sampler(key)
        initial, belief, noise = kernel.smooth_and_draw_noise(self.model, last, history, sampler)
        return HiddenVariables(total, initial, belief, reporting, noise)

    def _normal_paths(self, params: Prepared, aligned: Aligned, run: Run) -> NormalPaths:
        layout = self.kernel.in_detail().layout(self.model, run.last.shapes)
        return full_covariance_paths(layout, run.last.moments, run.outputs[0])

    def _smoothed_minus_predicted(self, params: Prepared, aligned: Aligned, run: Run) -> Parts:
        layout, history = (
            self.kernel.in_detail().layout(self.model, run.last.shapes),
            run.outputs[0],
        )
        _, smoothed = smoothed_moments(layout, run.last.moments, history)
        return jax.vmap(layout.variables.unpack)(smoothed.mean - history.predicted.mean)


@dataclass(frozen=True)
class LowRankEstimator(MomentEstimator):
    """The moment filter with a covariance that is diagonal plus low rank.

    Variances are estimated from simulated errors, as in Durbin and Koopman (2002),
    https://doi.org/10.1093/biomet/89.3.603.
    """

    kernel: LowRankFilter  # type: ignore[assignment]
    simulated_errors: int = _SIMULATED_ERRORS
    is_costly: ClassVar[bool] = True

    def for_averaging_over(self, draws: int) -> "LowRankEstimator":
        # Eight or more draws share 8 * 128 simulated errors between them.
        return replace(self, simulated_errors=math.ceil(8 * _SIMULATED_ERRORS / max(draws, 8)))

    def stored_per_value(self, aligned: Aligned) -> int:
        form = self.kernel.form
        return len(aligned.timeline.start) * form.rank * (2 if form.blocks is None else 6)

    def _suits_scalars(self, aligned: Aligned) -> bool:
        return False

    @property
    def _scan(self) -> Callable[..., PyTree]:
        # A step makes many arrays, and computing them again is faster than storing them.
        return partial(split_scan, scan=recomputing_scan)

    def _detailed_run(
        self, params: Prepared, aligned: Aligned, history: PyTree
    ) -> beliefs.DetailedRun:
        """Bundle a run's history with its layout and initial belief, as ``beliefs`` takes them."""
        kernel, scope = self.kernel.in_detail(), Scope.from_parameters(params, aligned.constants)
        shapes, initial = kernel.initial(self.model, scope, aligned.timeline)
        return beliefs.DetailedRun(kernel.layout(self.model, shapes), initial, history)

    def _predicted_and_filtered(
        self, params: Prepared, aligned: Aligned, records: Record, key: Array | None
    ) -> tuple[Belief, Belief]:
        run = self._detailed_run(params, aligned, records.for_smoother)
        return beliefs.predicted_and_filtered(run, self.simulated_errors, _sampler(key))

    def smooth_hidden_variables(
        self, params: Prepared, aligned: Aligned, key: Array | None
    ) -> HiddenVariables:
        total, (history, reporting), *_ = self.run_for_smoother(params, aligned)
        run = self._detailed_run(params, aligned, history)
        initial, belief, noise = beliefs.smoothed_beliefs(run, self.simulated_errors, _sampler(key))
        return HiddenVariables(total, initial, belief, reporting, noise)

    def _normal_paths(self, params: Prepared, aligned: Aligned, run: Run) -> NormalPaths:
        return low_rank_paths(self._detailed_run(params, aligned, run.outputs[0]))

    def _smoothed_minus_predicted(self, params: Prepared, aligned: Aligned, run: Run) -> Parts:
        _, smoothed = beliefs.smoothed_means(self._detailed_run(params, aligned, run.outputs[0]))
        return jax.tree.map(jnp.subtract, smoothed, run.outputs[0].predicted)

    def last_population(
        self, params: Prepared, aligned: Aligned, key: Array
    ) -> tuple[Population, Array]:
        kernel, timeline = self.kernel.in_detail(), aligned.timeline
        filter_run = run_filter(
            kernel, self.model, params, aligned, lambda record: record.for_smoother
        )
        run = self._detailed_run(params, aligned, filter_run.outputs)
        steps = len(timeline.start) if timeline.is_unpadded is None else timeline.is_unpadded.sum()
        variances = run.layout.variances(filter_run.last.covariance.variance(run.layout))
        population = beliefs.draw_population(run, jnp.asarray(steps - 1), variances, _sampler(key))
        return population, filter_run.log_likelihood


def _sampler(key: Array | None) -> Sampler:
    """A sampler for the simulated errors. Without a key it is fixed, so results are repeatable."""
    return Sampler(words_from_key(jax.random.key(0) if key is None else key))


def _require_valid_rank(rank: object) -> None:
    is_whole = isinstance(rank, int | np.integer) and not isinstance(rank, bool)
    if not (rank is None or rank == "full" or (is_whole and 1 <= rank <= MAX_RANK)):  # type: ignore[operator]
        raise InputError(
            f"The rank of method 'moment' must be a whole number from 1 to {MAX_RANK}, or 'full', "
            f"not {rank!r}."
        )


def moment_estimator(model: Model, options: MomentOptions) -> MomentEstimator:
    """Choose between the full covariance and one of low rank, and build the estimator.

    The full one is used if it is asked for, or if no rank is given and the model splits into blocks
    that are small enough. A model without blocks counts as one.
    """
    blocks, closed_form, strong_noise, rank, relative = options
    _require_valid_rank(rank)
    if not isinstance(blocks, str | Sequence | None):
        raise InputError(f"blocks must be a stratum's name, or a list of them, not {blocks!r}.")
    strata = () if blocks is None else tuple(dict.fromkeys(as_names(blocks)))
    require_known("stratum", strata, model.strata, "blocks")
    block_count = math.prod(model.structure.shape(strata))
    is_small = count_variables(model) <= MAX_VARIABLES_FOR_FULL_COVARIANCE * block_count
    if rank == "full" or (rank is None and is_small and splits_into_blocks(model, strata)):
        if len(strata) > 1:
            raise InputError("With rank='full', blocks must be one stratum.")
        stratum = strata[0] if strata else None
        return FullMomentEstimator(
            model, MomentFilter(stratum, closed_form, strong_noise, relative_errors=relative)
        )
    ordered = None if blocks is None else model.structure.ordered(strata, "blocks")
    form = form_for(model, None if rank is None else int(rank), ordered)
    if strong_noise is None:
        strong_noise = form.blocks is None or noise_compounds(model)
    return LowRankEstimator(
        model, LowRankFilter(form, closed_form, strong_noise, relative_errors=relative)
    )
