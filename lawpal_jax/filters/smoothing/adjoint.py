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


class StepLikelihood(NamedTuple):
    """g, W and T above, for the counts of one step."""

    score: Vectors
    information: Matrices
    transition: Matrices


class History(NamedTuple):
    """What the smoother needs of one step."""

    before: Moments
    jacobian: Matrices
    predicted: Moments
    travel_flows: Arrays
    likelihood: StepLikelihood
    jump: Vectors | None = None
    """What was added to the mean before the step, only to linearise the model somewhere else."""


def matvec(matrices: Array, vectors: Array) -> Array:
    return (matrices * vectors[..., None, :]).sum(-1)


def _add_count(likelihood: StepLikelihood, count: Innovation) -> tuple[StepLikelihood, None]:
    score, information, transition = likelihood
    count_gradient = matvec(transposed(transition), count.row)
    return StepLikelihood(
        score + count.score[:, None] * count_gradient,
        information
        + count_gradient[:, :, None] * (count.information[:, None] * count_gradient)[:, None, :],
        count.scales[:, :, None] * transition
        + count.loading[:, :, None] * count_gradient[:, None, :],
    ), None


def step_likelihood(jacobian: Matrices, updates: list[StreamUpdate]) -> StepLikelihood:
    """For a step whose prediction has this slope, and whose counts made these updates."""
    likelihood = StepLikelihood(jnp.zeros(jacobian.shape[:2]), jnp.zeros_like(jacobian), jacobian)
    for innovations, appended in updates:
        if appended is not None:
            transition = jnp.concatenate(
                [likelihood.transition, appended @ likelihood.transition], 1
            )
            likelihood = likelihood._replace(transition=transition)
        likelihood, _ = scan_or_call(_add_count, likelihood, innovations)
        likelihood = likelihood._replace(transition=likelihood.transition[:, : jacobian.shape[1]])
    return likelihood


def _jump_corrections(history: History) -> tuple[Vectors, Array]:
    """What the jumps have cost the filtered mean: after the last step, and before each."""
    if history.jump is None:
        return jnp.zeros_like(history.before.mean[0]), jnp.zeros_like(history.before.mean)

    def forward(offset: Vectors, step: tuple[Vectors, Matrices]) -> tuple[Vectors, Vectors]:
        jump, transition = step
        return matvec(transition, offset - jump), offset - jump

    return jax.lax.scan(
        forward, jnp.zeros_like(history.jump[0]), (history.jump, history.likelihood.transition)
    )


def smoothed_moments(
    layout: StateLayout, last: Moments, history: History
) -> tuple[Moments, Moments]:
    """Given all the counts: at time 0, and after each step along a first axis."""
    last_offset, offsets = _jump_corrections(history)

    def backward_step(carry: tuple, row: tuple[History, Vectors]) -> tuple[tuple, Moments]:
        (gradient, information, after), (step, offset) = carry, row
        (mean, covariance), likelihood = step.before, step.likelihood
        transition_transposed = transposed(likelihood.transition)
        score = likelihood.score - matvec(likelihood.information, offset)
        gradient = score + matvec(transition_transposed, gradient)
        information = likelihood.information + sandwich(transition_transposed, information)
        before = Moments(
            mean + offset + matvec(covariance, gradient),
            covariance - sandwich(covariance, information),
        )
        return (gradient, information, layout.constrain(step.before, before)), after

    if history.jump is not None:
        last = layout.constrain(last, last._replace(mean=last.mean + last_offset))
    end = jnp.zeros_like(last.mean), jnp.zeros_like(last.covariance), last
    (*_, first), later = jax.lax.scan(backward_step, end, (history, offsets), reverse=True)
    return first, later
