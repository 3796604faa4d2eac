"""Bryson and Frazier's smoother for the full covariance.

Let m and P be the filtered mean and covariance before a step. The later counts' log-likelihood has
the gradient l and the information L in m, and the smoothed moments are

    m + P l,        P - P L P.

If the step's own counts have the gradient g and the information W, and T is the slope of the next
filtered mean in m, then going back through the step gives

    l <- g + T' l,      L <- W + T' L T.

No covariance is inverted. With large counts and a long delay, P is so nearly singular that Rauch,
Tung and Striebel's form would magnify rounding errors at every step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.moment.state import Moments, StateLayout
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.derivatives import sandwich, transposed
from lawpal_jax.numerics.xla.scan import scan_or_call
from lawpal_jax.shapes import Float

Vectors = Float[Array, "block variable"]
Matrices = Float[Array, "block variable variable"]


class Innovation(NamedTuple):
    """What one count did. It maps an error e in the variables to ``scales * e + loading * h'e``."""

    row: Vectors
    """The true count is this row h times the variables."""
    score: Float[Array, " block"]
    """The slope of the count's log-likelihood in the true count's predicted mean."""
    information: Float[Array, " block"]
    """Minus its curvature."""
    scales: Vectors
    loading: Vectors


class StreamUpdate(NamedTuple):
    """The innovations of a stream's counts, in the order in which they were taken in."""

    innovations: Innovation | None
    appended: Float[Array, "block extra variable"] | None = None
    """The slopes of any variables that were appended while they were taken in."""


class Evidence(NamedTuple):
    """g, W and T above, for the counts of one step."""

    score: Vectors
    information: Matrices
    transfer: Matrices


class History(NamedTuple):
    """What the smoother needs of one step."""

    before: Moments
    slope: Matrices
    predicted: Moments
    journeys: Arrays
    evidence: Evidence
    jump: Vectors | None = None
    """What was added to the mean before the step, only to linearise the model somewhere else."""


def times(matrices: Array, vectors: Array) -> Array:
    return (matrices * vectors[..., None, :]).sum(-1)


def _with_count(evidence: Evidence, count: Innovation) -> tuple[Evidence, None]:
    score, information, transfer = evidence
    effect = times(transposed(transfer), count.row)
    return Evidence(
        score + count.score[:, None] * effect,
        information + effect[:, :, None] * (count.information[:, None] * effect)[:, None, :],
        count.scales[:, :, None] * transfer + count.loading[:, :, None] * effect[:, None, :],
    ), None


def evidence_of(slope: Matrices, updates: list[StreamUpdate]) -> Evidence:
    """For a step whose prediction has this slope, and whose counts made these updates."""
    evidence = Evidence(jnp.zeros(slope.shape[:2]), jnp.zeros_like(slope), slope)
    for innovations, appended in updates:
        if appended is not None:
            transfer = jnp.concatenate([evidence.transfer, appended @ evidence.transfer], 1)
            evidence = evidence._replace(transfer=transfer)
        evidence, _ = scan_or_call(_with_count, evidence, innovations)
        evidence = evidence._replace(transfer=evidence.transfer[:, : slope.shape[1]])
    return evidence


def _offsets(history: History) -> tuple[Vectors, Array]:
    """What the jumps have cost the filtered mean: after the last step, and before each."""
    if history.jump is None:
        return jnp.zeros_like(history.before.mean[0]), jnp.zeros_like(history.before.mean)

    def forward(offset: Vectors, step: tuple[Vectors, Matrices]) -> tuple[Vectors, Vectors]:
        jump, transfer = step
        return times(transfer, offset - jump), offset - jump

    return jax.lax.scan(
        forward, jnp.zeros_like(history.jump[0]), (history.jump, history.evidence.transfer)
    )


def smoothed_moments(
    layout: StateLayout, last: Moments, history: History
) -> tuple[Moments, Moments]:
    """Given all the counts: at time 0, and after each step along a first axis."""
    last_offset, offsets = _offsets(history)

    def back(carry: tuple, row: tuple[History, Vectors]) -> tuple[tuple, Moments]:
        (gradient, information, after), (step, offset) = carry, row
        (mean, covariance), evidence = step.before, step.evidence
        backwards = transposed(evidence.transfer)
        score = evidence.score - times(evidence.information, offset)
        gradient = score + times(backwards, gradient)
        information = evidence.information + sandwich(backwards, information)
        before = Moments(
            mean + offset + times(covariance, gradient),
            covariance - sandwich(covariance, information),
        )
        return (gradient, information, layout.constrained(step.before, before)), after

    if history.jump is not None:
        last = layout.constrained(last, last._replace(mean=last.mean + last_offset))
    end = jnp.zeros_like(last.mean), jnp.zeros_like(last.covariance), last
    (*_, first), later = jax.lax.scan(back, end, (history, offsets), reverse=True)
    return first, later
