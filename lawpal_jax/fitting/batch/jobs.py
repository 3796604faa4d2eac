"""The work on one chunk of units, wherever it runs."""

import hashlib
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.errors import InputError
from lawpal_jax.fitting.batch.devices import Plan, map_chunk
from lawpal_jax.fitting.batch.units import Padding, Unit, padded
from lawpal_jax.fitting.laplace import bounded_entries, curvature, laplace
from lawpal_jax.fitting.maximise import LBFGS, Point, Summit, climb, evaluate
from lawpal_jax.fitting.mcmc.fit import sample_by_nuts
from lawpal_jax.fitting.mle.estimate import (
    judge_summit,
    likelihood_findings,
    on_natural_scale,
    standard_errors,
)
from lawpal_jax.fitting.mle.fit import start_candidates
from lawpal_jax.fitting.objective import Target, likelihood_target, posterior_target
from lawpal_jax.fitting.pointwise import count_excess, excess_findings
from lawpal_jax.fitting.results.fit import plain
from lawpal_jax.fitting.starts import refuse_start
from lawpal_jax.likelihood.methods import Bound, Method, bind

Outcome = dict[str, Any]
"""A unit's ``summary``, as JSON values, and any ``draws``."""


def failure(reason: str) -> Outcome:
    return {"summary": {"status": "failed", "reason": reason, "parameters": {}}}


def _maximise_unit(shared: Any, own: Any) -> Any:
    """``fit_mle``'s searches and curvature for one unit, without a return to Python."""
    (template, candidates, starts, iterations), (aligned, fixed, shift) = shared, own
    target = replace(template, aligned=aligned, fixed=template.fixed | fixed)

    def attempt(carry: Any) -> Any:
        best, tried, found = carry
        point = evaluate(target, candidates[tried] + shift)
        is_valid = point.value > -jnp.inf
        summit = climb(target, point, LBFGS, jnp.where(is_valid, iterations, 0))
        best = jax.tree.map(partial(jnp.where, summit.best.value > best.best.value), summit, best)
        return best, tried + 1, found + is_valid

    nowhere = Summit(Point(candidates[0] + shift, -jnp.inf, 0 * shift), 0)
    summit, _, _ = jax.lax.while_loop(
        lambda c: (c[1] < len(candidates)) & (c[2] < starts), attempt, (nowhere, 0, 0)
    )
    position = summit.best.position
    matrix = curvature(partial(jax.lax.map, lambda row: evaluate(target, row).gradient), position)
    natural = on_natural_scale(target, position, jnp.zeros((0, target.size)))
    return summit, matrix, natural, count_excess(target, position)


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs besides the units."""

    model: Any
    method: Method
    start: dict[str, Any]
    fixed: dict[str, Any]
    constraints: Any
    priors: Any
    options: dict[str, Any]
    seed: int
    padding: Padding
    plan: Plan
    is_wide: bool
    """Whether the caller works in float64."""

    def bound(self, unit: Unit) -> Bound:
        estimator, data, aligned = bind(self.model, unit.data, self.method)
        return Bound(estimator, data, padded(aligned, self.padding))

    def values(self, unit: Unit) -> tuple[dict[str, Any], dict[str, Any]]:
        """The unit's start and fixed values."""
        free = {n: v for n, v in unit.values.items() if n in (self.priors or self.start)}
        return self.start | free, self.fixed | {
            n: v for n, v in unit.values.items() if n not in free
        }

    def target(self, unit: Unit) -> Target:
        start, fixed = self.values(unit)
        if self.priors:
            return posterior_target(self.bound(unit), self.priors, fixed, start)
        return likelihood_target(self.bound(unit), start, fixed, self.constraints)

    def run(self, units: list[Unit]) -> dict[str, Outcome]:
        with jax.enable_x64(self.is_wide):
            return (
                {u.label: self._sample(u) for u in units} if self.priors else self._maximise(units)
            )

    def _sample(self, unit: Unit) -> Outcome:
        seed = int.from_bytes(hashlib.sha256(f"{self.seed} {unit.label}".encode()).digest()[:4])
        try:
            fit = sample_by_nuts(
                self.bound(unit),
                self.target(unit),
                self.method,
                self.values(unit)[0],
                seed=seed,
                **self.options,
            )
        except InputError as error:
            return failure(str(error))
        return {"summary": fit.to_dict() | {"seed": seed}, "draws": fit.draws}

    def _maximise(self, units: list[Unit]) -> dict[str, Outcome]:
        outcomes, ready, first = {}, [], None
        for unit in units:
            try:
                bound, (start, fixed) = self.bound(unit), self.values(unit)
                if first is None:
                    target = self.target(unit)
                    first = (
                        target,
                        start_candidates(target, start, self.options["starts"], self.seed),
                    )
                shift = np.zeros_like(first[1][0])
                if set(unit.values) & set(start):
                    shift = start_candidates(first[0], start, 1, self.seed)[0] - first[1][0]
                ready.append(
                    (
                        unit,
                        bound,
                        (bound.aligned, {n: fixed[n] for n in unit.values if n in fixed}, shift),
                    )
                )
            except InputError as error:
                outcomes[unit.label] = failure(str(error))
        if first is None or not ready:
            return outcomes
        template, candidates = first
        shared = (
            replace(template, aligned=None),
            candidates,
            self.options["starts"],
            self.options["iterations"],
        )
        stacked = jax.tree.map(
            lambda *leaves: np.stack(leaves), *(inputs for _, _, inputs in ready)
        )
        leaves, structure = jax.tree.flatten(map_chunk(_maximise_unit, self.plan, shared, stacked))
        is_bounded = bounded_entries(template)
        for row, (unit, bound, (aligned, fixed, _)) in enumerate(ready):
            target = replace(template, aligned=aligned, fixed=template.fixed | fixed)
            found = jax.tree.unflatten(structure, [leaf[row] for leaf in leaves])
            outcomes[unit.label] = self._judge(bound, target, is_bounded, len(candidates), *found)
        return outcomes

    def _judge(
        self,
        bound: Bound,
        target: Target,
        is_bounded: Any,
        tries: int,
        summit: Summit,
        matrix: Array,
        natural: Any,
        excess: Any,
    ) -> Outcome:
        if summit.best.value == -np.inf:
            try:
                refuse_start(bound, target, summit.best.position, tries)
            except InputError as error:
                return failure(str(error))
        normal = laplace(summit.best, np.asarray(matrix, dtype=float), is_bounded)
        status, notes = judge_summit(target, summit.best, normal, is_bounded)
        table, _ = standard_errors(
            target, {name: v[0] for name, v in natural[0].items()}, natural[1], normal
        )
        findings, more_notes = excess_findings(self.method, np.atleast_1d(excess))
        summary = {"status": status, "method": self.method.name, "parameters": table}
        summary |= likelihood_findings(summit.best.value, target.size) | findings
        return {
            "summary": plain(
                summary
                | {
                    "iterations": summit.iterations,
                    "fixed": target.fixed,
                    "warnings": notes + more_notes,
                }
            )
        }
