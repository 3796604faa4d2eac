"""The work on one chunk of units, wherever it runs."""

import hashlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution
from numpyro.distributions.constraints import Constraint

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.errors import InputError
from lawpal_jax.fitting.batch.devices import Plan, map_chunk
from lawpal_jax.fitting.batch.units import Padding, Unit, in_one_shape
from lawpal_jax.fitting.density import Point
from lawpal_jax.fitting.laplace import bounded_entries, curvature, laplace
from lawpal_jax.fitting.maximise import LBFGS, evaluate, maximise
from lawpal_jax.fitting.mcmc.fit import sample_posterior
from lawpal_jax.fitting.mcmc.lockstep import in_lockstep
from lawpal_jax.fitting.misfit import DOUBTFUL, misfit, misfit_notes
from lawpal_jax.fitting.mle.estimate import (
    LARGEST_SHORTFALL,
    judge_optimum,
    likelihood_findings,
    on_natural_scale,
    standard_errors,
)
from lawpal_jax.fitting.mle.fit import start_candidates
from lawpal_jax.fitting.mle.mode import posterior_mode
from lawpal_jax.fitting.objective import (
    Objective,
    likelihood_objective,
    posterior_objective,
)
from lawpal_jax.fitting.pointwise import excess_findings
from lawpal_jax.fitting.results.fit import Fit
from lawpal_jax.fitting.search import Optimum
from lawpal_jax.fitting.starts import WIDE_SD, jittered, refuse_start
from lawpal_jax.fitting.widths import compiling_check, width_findings
from lawpal_jax.likelihood.methods import Likelihood, Method, bind
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.concrete import Floats
from lawpal_jax.storage.json_values import plain

UnitResult = dict[str, Any]
"""A unit's ``summary``, as JSON values, and any ``draws``."""
_WIDE_STARTS = 16
_Own = tuple[Aligned, Arrays, Any]
"""A unit's data, its fixed values, and how far its start lies from the first unit's."""


def failure(reason: str) -> UnitResult:
    return {"summary": {"status": "failed", "reason": reason, "parameters": {}}}


def unit_seed(seed: int, label: str) -> int:
    """It does not depend on the other units, or on their order."""
    return int.from_bytes(hashlib.sha256(f"{seed} {label}".encode()).digest()[:4])


def _maximise_unit(shared: tuple[Objective, Array, Array, Array], own: _Own) -> Any:
    """``fit_mle``'s searches and curvature for one unit, without a return to Python."""
    (template, candidates, starts, iterations), (aligned, fixed, shift) = shared, own
    objective = replace(template, aligned=aligned, fixed=template.fixed | fixed)

    def attempt(carry: tuple[Optimum, Array, Array]) -> tuple[Optimum, Array, Array]:
        best, tried, found = carry
        point = evaluate(objective, candidates[tried] + shift)
        is_valid = point.value > -jnp.inf
        optimum = maximise(objective, point, LBFGS, jnp.where(is_valid, iterations, 0))
        best = jax.tree.map(partial(jnp.where, optimum.best.value > best.best.value), optimum, best)
        return best, tried + 1, found + is_valid

    nowhere = Optimum(Point(candidates[0] + shift, -jnp.inf, 0 * shift), 0)
    optimum, _, _ = jax.lax.while_loop(
        lambda c: (c[1] < len(candidates)) & (c[2] < starts),
        attempt,
        (nowhere, jnp.asarray(0), jnp.asarray(0)),
    )
    position = optimum.best.position
    matrix = curvature(
        partial(jax.lax.map, lambda row: evaluate(objective, row).gradient), position
    )
    natural = on_natural_scale(objective, position, jnp.zeros((0, objective.size)))
    excess: Floats = jnp.zeros(())
    if objective.estimator.can_report_above_one:
        params = objective.fixed | objective.constrain(position)
        excess = objective.estimator.scored(params, aligned)[1].excess
    return optimum, matrix, natural, excess


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs besides the units."""

    model: Model
    method: Method
    start: dict[str, Any]
    fixed: dict[str, Any]
    constraints: Mapping[str, Constraint] | None
    priors: Mapping[str, Distribution] | None
    options: dict[str, Any]
    seed: int
    padding: Padding
    plan: Plan
    is_float64: bool
    """Whether the caller works in float64."""
    is_map: bool = False
    first: Unit | None = None
    """The batch's first unit. Starts are measured from its own, so chunking changes no bit."""

    def likelihood(self, unit: Unit) -> Likelihood:
        estimator, data, aligned = bind(self.model, unit.data, self.method)
        return Likelihood(estimator, data, in_one_shape(aligned, self.padding))

    def values(self, unit: Unit) -> tuple[dict[str, Any], dict[str, Any]]:
        """The unit's start and fixed values."""
        free = {n: v for n, v in unit.values.items() if n in (self.priors or self.start)}
        return self.start | free, self.fixed | {
            n: v for n, v in unit.values.items() if n not in free
        }

    def objective(self, unit: Unit) -> Objective:
        start, fixed = self.values(unit)
        if self.priors:
            return posterior_objective(self.likelihood(unit), self.priors, fixed, start)
        return likelihood_objective(self.likelihood(unit), start, fixed, self.constraints)

    def run(self, units: list[Unit]) -> dict[str, UnitResult]:
        with jax.enable_x64(self.is_float64):
            if self.priors and self.plan.lanes > 1:
                found = in_lockstep(self._sample, units, self.plan.lanes)
                return {unit.label: own for unit, own in zip(units, found, strict=True)}
            return (
                {u.label: self._sample(u) for u in units} if self.priors else self._maximise(units)
            )

    def _sample(self, unit: Unit) -> UnitResult:
        seed = unit_seed(self.seed, unit.label)
        try:
            fitter: Callable[..., Fit] = posterior_mode if self.is_map else sample_posterior
            fit = fitter(
                self.likelihood(unit),
                self.objective(unit),
                self.method,
                self.values(unit)[0],
                seed=seed,
                **self.options,
            )
        except InputError as error:
            return failure(str(error))
        summary = {"summary": fit.to_dict() | {"seed": seed}}
        return summary if self.is_map else summary | {"draws": fit.draws}

    def _template(self, unit: Unit) -> tuple[Objective, np.ndarray]:
        objective, (start, _) = self.objective(unit), self.values(unit)
        return objective, start_candidates(objective, start, self.options["starts"], self.seed)

    def _maximise(self, units: list[Unit]) -> dict[str, UnitResult]:
        outcomes, ready, first = {}, [], None
        with suppress(InputError):
            first = self._template(self.first or units[0])
        for unit in units:
            try:
                likelihood, (start, fixed) = self.likelihood(unit), self.values(unit)
                first = first or self._template(unit)
                shift = np.zeros_like(first[1][0])
                if set(unit.values) & set(start):
                    shift = start_candidates(first[0], start, 1, self.seed)[0] - first[1][0]
                ready.append(
                    (
                        unit,
                        likelihood,
                        (
                            likelihood.aligned,
                            {n: fixed[n] for n in unit.values if n in fixed},
                            shift,
                        ),
                    )
                )
            except InputError as error:
                outcomes[unit.label] = failure(str(error))
        if first is None or not ready:
            return outcomes
        template, candidates = first
        is_bounded = bounded_entries(template)
        with compiling_check(template):
            optima = self._optima(template, candidates, [inputs for _, _, inputs in ready])
        for (unit, likelihood, (aligned, fixed, _)), found in zip(ready, optima, strict=True):
            objective = replace(template, aligned=aligned, fixed=template.fixed | fixed)
            outcomes[unit.label] = self._judge(
                likelihood, objective, is_bounded, len(candidates), *found
            )
        return outcomes

    def _optima(self, template: Objective, candidates: np.ndarray, units: list[_Own]) -> list[Any]:
        """A unit whose optimum is doubtful is searched again, from a wide scatter."""
        iterations = self.options["iterations"]

        def searched(candidates: np.ndarray, starts: int, units: list[_Own]) -> list[Any]:
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *units)
            shared = template, candidates, starts, iterations
            leaves, tree = jax.tree.flatten(map_chunk(_maximise_unit, self.plan, shared, stacked))
            return [jax.tree.unflatten(tree, row) for row in zip(*leaves, strict=True)]

        found = searched(candidates, self.options["starts"], units)
        doubtful = [
            row
            for row, ((best, used), *_) in enumerate(found)
            if used < iterations and misfit(units[row][0], best.value) > DOUBTFUL
        ]
        if doubtful:
            rng = np.random.default_rng(self.seed)
            wide = jittered(template, candidates[0], len(candidates), rng, WIDE_SD)
            again = searched(wide[::-1], _WIDE_STARTS, [units[row] for row in doubtful])
            for row, other in zip(doubtful, again, strict=True):
                if other[0].best.value > found[row][0].best.value + LARGEST_SHORTFALL:
                    found[row] = other
        return found

    def _judge(
        self,
        likelihood: Likelihood,
        objective: Objective,
        is_bounded: np.ndarray,
        tries: int,
        optimum: Optimum,
        matrix: Array,
        natural: tuple[dict[str, np.ndarray], np.ndarray],
        excess: np.ndarray,
    ) -> UnitResult:
        if optimum.best.value == -np.inf:
            try:
                refuse_start(likelihood, objective, optimum.best.position, tries)
            except InputError as error:
                return failure(str(error))
        normal = laplace(optimum.best, np.asarray(matrix, dtype=float), is_bounded)
        status, notes = judge_optimum(objective, optimum.best, normal, is_bounded)
        table, _ = standard_errors(
            objective, {name: v[0] for name, v in natural[0].items()}, natural[1], normal
        )
        findings, more_notes = excess_findings(likelihood.estimator, np.atleast_1d(excess))
        widths, narrow = width_findings(objective, optimum.best.position, normal.factor)
        more_notes += misfit_notes(objective.aligned, optimum.best.value) + narrow
        summary: dict[str, Any] = {
            "status": status,
            "method": self.method.name,
            "parameters": table,
        }
        summary |= likelihood_findings(optimum.best.value, objective.size) | findings | widths
        return {
            "summary": plain(
                summary
                | {
                    "iterations": optimum.iterations,
                    "fixed": objective.fixed,
                    "warnings": notes + more_notes,
                }
            )
        }
