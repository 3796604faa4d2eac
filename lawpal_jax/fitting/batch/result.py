"""The result of a batch, as plain values. The public ``BatchFit`` inherits from it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from lawpal_jax.errors import InputError, require_known
from lawpal_jax.fitting.batch.inputs import Inputs, add_covariance_and_draws, rebuild_unit_result
from lawpal_jax.fitting.batch.lazy import LazyByLabel, LazyDictField
from lawpal_jax.fitting.batch.outcomes import Outcomes, failure_outcome
from lawpal_jax.fitting.results.result import Estimate, Result
from lawpal_jax.model.declaration import Model
from lawpal_jax.numerics.trees import Trees
from lawpal_jax.storage.trees import gather_into_trees

if TYPE_CHECKING:
    import pandas as pd


@dataclass(repr=False, eq=False)
class BatchResult:
    """Each unit's outcome, by label and in the order given."""

    fits: dict[str, dict[str, Any]]
    """What ``to_dict`` gives for a lone fit. A failed unit has ``status`` and ``reason``."""
    draws: dict[str, Trees]
    """Each unit's draws, if the batch sampled posteriors."""
    entries: dict[str, list[str]]
    """The names of each parameter's entries."""
    settings: dict[str, Any]
    """How it was made, as for a lone fit."""
    model: Model | None = None
    """None for a batch that was loaded without its model."""
    _inputs: Inputs | None = None
    _outcomes: Outcomes = field(default_factory=Outcomes)

    def __post_init__(self) -> None:
        if not self._outcomes:
            self._outcomes = Outcomes({label: {"summary": fit} for label, fit in self.fits.items()})

    @property
    def _labels(self) -> list[str]:
        """The units' labels, read past ``LazyDictField`` so that no unit's dict is made."""
        return [*vars(self)["fits"]]

    @property
    def status(self) -> dict[str, str]:
        statuses = self._outcomes.statuses()
        return {label: statuses[label] for label in self._labels}

    def summary(self) -> pd.DataFrame:
        """A row for each unit and entry of a parameter, and one for each unit that failed.

        Returns:
            A table with each estimate's statistics, and its unit's status.
        """
        return self._outcomes.table(self._labels, self.entries)

    def _require_inputs(self) -> tuple[Model, Inputs]:
        """The model and the stored inputs. Raises ``InputError`` if either is missing."""
        if self._inputs is None:
            raise InputError(
                "This batch was saved without its data. Run the command or call that made it "
                "again: that adds them, and repeats no fit."
            )
        if self.model is None:
            raise InputError("This batch was loaded without its model. Pass model to load_batch.")
        return self.model, self._inputs

    def _unit_result(self, label: str, needs_draws: bool = True) -> Result:
        """One unit's whole result. An estimate gets its covariance and draws if ``needs_draws``."""
        require_known("unit", [label], vars(self)["fits"])
        if not (outcome := self._outcomes[label])["summary"]["parameters"]:
            raise InputError(f"Unit {label!r} has no fit. {outcome['summary']['reason']}")
        result = rebuild_unit_result(*self._require_inputs(), self.settings, label, outcome)
        return (
            add_covariance_and_draws(result, outcome)
            if needs_draws and isinstance(result, Estimate)
            else result
        )

    def __repr__(self) -> str:
        ok_count = sum(status == "ok" for status in self.status.values())
        return (
            f"BatchFit of {len(self._outcomes)} units, of which {ok_count} are ok\n{self.summary()}"
        )


# The field is given a lazy mapping, and every unit's dict is made only when it is first read.
BatchResult.fits = LazyDictField("fits")  # type: ignore[assignment, misc]


def assemble_batch_result(
    manifest: dict[str, Any],
    outcomes: Outcomes,
    model: Model | None,
    inputs: Inputs | None,
) -> BatchResult:
    """A batch's result from its outcomes so far. A unit without one is marked unfinished."""
    labels, trees = manifest["labels"], inputs.trees if inputs else {}
    unfinished = failure_outcome("Run the batch again.", "unfinished")
    if len(outcomes) < len(labels):
        outcomes.as_dicts |= {label: unfinished for label in labels if label not in outcomes}
    sampled = [label for label in labels if "draws" in outcomes.as_dicts.get(label, ())]
    return BatchResult(
        LazyByLabel(labels, lambda row: outcomes[labels[row]]["summary"]),  # type: ignore[arg-type]
        {label: gather_into_trees(outcomes[label]["draws"], trees) for label in sampled},
        manifest["entries"],
        manifest["settings"],
        model,
        inputs,
        outcomes,
    )
