"""Fit one chunk of a batch's units, in this process or on a worker.

A unit is one of the batch's data sets, and a chunk is a group of units that are fitted in one call.
"""

import hashlib
from dataclasses import dataclass, replace

import jax
import numpy as np

from lawpal_jax.errors import InputError
from lawpal_jax.fitting.batch.outcomes import (
    ChunkEstimates,
    Outcome,
    Outcomes,
    failure_outcome,
    stored_normal,
)
from lawpal_jax.fitting.batch.per_unit import value_at_row
from lawpal_jax.fitting.batch.units import BatchUnits, Padding
from lawpal_jax.fitting.pipeline.fit import fit_units
from lawpal_jax.fitting.pipeline.units import Job, Units
from lawpal_jax.fitting.results.result import Estimate, Result
from lawpal_jax.fitting.target.density import LogDensity
from lawpal_jax.fitting.target.space import start_positions
from lawpal_jax.fitting.target.stack import Stack
from lawpal_jax.model.dynamics import nth
from lawpal_jax.numerics.trees import Trees, by_path, in_numpy, map_leaves, repeat_parameters
from lawpal_jax.progress import showing_progress
from lawpal_jax.shapes import PyTree


def unit_seed(seed: int, label: str) -> int:
    """Hash the batch's seed with a unit's label, so that other units cannot affect its seed."""
    return int.from_bytes(hashlib.sha256(f"{seed} {label}".encode()).digest()[:4])


@dataclass(frozen=True, eq=False)
class BatchJob:
    """All that a worker needs to fit a chunk, besides the chunk's units."""

    job: Job
    template: LogDensity
    """The first unit's density, with no starting values. Each chunk fills in a copy of it."""
    start: Trees
    """The starting values that all the units share."""
    padding: Padding
    """The common shape to which every unit's data are padded."""
    lanes: int = 1
    """How many parameter vectors are worth evaluating at once. With 1, they go one by one."""

    @property
    def _has_seed_per_unit(self) -> bool:
        """Whether each unit gets its own seed, from its label.

        It does if the fit has priors, unless the units share parameters and so form a panel.
        """
        return bool(self.template.space.ordered_priors) and not self.job.shared

    def _stack_values(self, name: str, values: np.ndarray, faults: dict[int, str]) -> PyTree:
        """Stack the units' values of one parameter along a first axis.

        A value of the wrong shape adds a reason to ``faults``, and a placeholder takes its row.
        """
        if values.dtype != object:
            return values
        is_free = name not in self.template.fixed
        example = (self.template.space.placeholders() if is_free else self.template.fixed)[name]
        rows, wanted = [], map_leaves(np.shape, {name: example})
        for row in range(len(values)):
            value = value_at_row(values, row)
            # For a free parameter, a single number is the starting value of every entry.
            if is_free and isinstance(value, np.ndarray) and not value.ndim:
                value = jax.tree.map(lambda leaf, value=value: np.full_like(leaf, value), example)
            if (shapes := map_leaves(np.shape, {name: value})) != wanted:
                faults[row] = f"Its shapes are {shapes}, and the first unit's are {wanted}."
            rows.append(example if row in faults else value)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *rows)

    def units(self, chunk: BatchUnits) -> tuple[Units, dict[int, str]]:
        """Build the stacked densities of a chunk's units, for the pipeline.

        Returns the units whose starting and fixed values are valid, and an error message for each
        of the others, keyed by its row in the chunk.
        """
        template, count, faults = self.template, len(chunk), dict[int, str]()
        values = {
            name: self._stack_values(name, column, faults) for name, column in chunk.values.items()
        }
        free = {name: column for name, column in values.items() if name not in template.fixed}
        leaves = by_path(repeat_parameters(self.start, 1) | free)
        try:
            starts, refusals = start_positions(template.space, leaves, count if free else 1)
        except InputError as error:
            starts, refusals = template.start, dict.fromkeys(range(count), str(error))
        # If no unit has starting values of its own, only the shared start was checked. Its refusal
        # then applies to every unit.
        if refusals and not free:
            refusals = dict.fromkeys(range(count), refusals[0])
        fixed = repeat_parameters(in_numpy(template.fixed), count)
        density = replace(
            template,
            aligned=chunk.stacked(self.padding),
            fixed={name: values.get(name, common) for name, common in fixed.items()},
            start=np.broadcast_to(starts, (count, template.space.size)),
        )
        seeds = np.full(count, seed := self.job.settings["seed"])
        if self._has_seed_per_unit:
            seeds = np.array([unit_seed(seed, label) for label in chunk.labels])
        all_units = Units(Stack(density, self.lanes), seeds, np.arange(count), chunk.counts)
        faults = refusals | faults
        return all_units.take(np.delete(all_units.data_indices, [*faults])), faults

    def _outcome(self, result: Result | InputError) -> Outcome:
        """What the batch keeps of one unit's result or error."""
        if isinstance(result, InputError):
            return failure_outcome(str(result))
        seed = {"seed": result.settings["seed"]} if self._has_seed_per_unit else {}
        outcome: Outcome = {"summary": result.to_dict() | seed}
        if result.method != self.job.method:
            outcome["options"] = dict(result.method.options)
        if not isinstance(result, Estimate) or result._normal is None:
            return outcome | {"draws": by_path(result.draws)}
        return outcome | {"normal": stored_normal(result._normal[1])}

    def run(self, chunk: BatchUnits) -> Outcomes:
        """Fit a chunk. A unit that cannot be fitted gets a failure as its outcome."""
        units, faults = self.units(chunk)
        outcomes_by_label = {
            chunk.labels[row]: failure_outcome(reason) for row, reason in faults.items()
        }
        if not len(units):
            return Outcomes(outcomes_by_label)
        with showing_progress(self.job.progress):
            results, estimates, rows = fit_units(units, self.job)
        labels = [chunk.labels[number] for number in units.data_indices.tolist()]
        outcomes_by_label |= {labels[row]: self._outcome(result) for row, result in results.items()}
        if estimates is None:
            return Outcomes(outcomes_by_label)
        # The remaining units, at ``rows``, have estimates that stay in arrays.
        fixed = units.stack.density.fixed
        fixed_by_unit = {name: nth(fixed[name], rows) for name in chunk.values if name in fixed}
        chunk_estimates = ChunkEstimates(
            [labels[row] for row in rows.tolist()],
            estimates,
            self.job.method,
            in_numpy(self.template.fixed),
            fixed_by_unit,
            units.seeds[rows] if self._has_seed_per_unit else None,
        )
        return Outcomes.of(outcomes_by_label, chunk_estimates)
