"""Bryson and Frazier's smoother, for the moment filter with a full covariance.

It carries the log-likelihood of the later counts backwards, as a quadratic in the filtered mean.
Each array has a first axis for the block, and then one or two for the variable.

    m, P   History.before               the filtered mean and covariance before a step
    l      gradient                     of the log-likelihood of this and all later steps, in m
    L      information                  minus the Hessian of that log-likelihood
    g      StepLikelihood.score         the gradient in m of this step's log-likelihood alone
    W      StepLikelihood.information   minus its Hessian
    T      StepLikelihood.transition    the Jacobian of the next filtered mean in m

After the last step, l and L are 0. Going back through a step gives

    l <- g + T^T l,        L <- W + T^T L T

and the smoothed mean and covariance before that step are

    m + P l,        P - P L P

No covariance is inverted. With large counts and a long delay, P is so nearly singular that Rauch,
Tung and Striebel's form would magnify rounding errors at every step. See docs/moment.md.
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
    """The update by one count, linearised.

    It maps an error e in the variables to ``scales * e + loading * (row @ e)``.
    """

    row: Vectors
    """The true count is this row times the variables."""
    score: Float[Array, " block"]
    """The derivative of the count's log-likelihood in the true count's predicted mean."""
    information: Float[Array, " block"]
    """Minus the second derivative."""
    scales: Vectors
    """The factors by which the update rescaled the errors. Without rescaling they are 1."""
    loading: Vectors
    """The further change in each error, for each unit of error in the true count."""


class StreamUpdate(NamedTuple):
    """The innovations of a stream's counts, stacked in the order in which they were assimilated."""

    innovations: Innovation | None
    appended: Float[Array, "block extra variable"] | None = None
    """The Jacobian, in the usual variables, of any that were appended for this stream's records."""


class StepLikelihood(NamedTuple):
    """The linearised effect of one step and its counts: g, W and T at the top of this file."""

    score: Vectors
    information: Matrices
    transition: Matrices


class History(NamedTuple):
    """What the smoother needs from one step. The scan stacks these along a first axis."""

    before: Moments
    """The filtered moments at the step's start."""
    jacobian: Matrices
    """The Jacobian of the predicted mean in the mean at the step's start."""
    predicted: Moments
    travel_flows: Arrays
    """The predicted means of the flows between blocks that are not among the variables."""
    likelihood: StepLikelihood
    jump: Vectors | None = None
    """What the iterated smoother added to the mean before the step, to linearise elsewhere."""


def matvec(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix of a stack by its vector."""
    return (matrices * vectors[..., None, :]).sum(-1)


def _add_count(likelihood: StepLikelihood, count: Innovation) -> tuple[StepLikelihood, None]:
    """Add one count to a step's likelihood, as the body of a scan.

    With a = T^T row, which is the true count's gradient in the mean before the step:

        g += score a,        W += information a a^T,        T <- diag(scales) T + loading a^T
    """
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
    """Compute g, W and T for a step, from its prediction's Jacobian and its streams' updates."""
    likelihood = StepLikelihood(jnp.zeros(jacobian.shape[:2]), jnp.zeros_like(jacobian), jacobian)
    for innovations, appended in updates:
        # A stream's records are variables only during its update, so T gains rows and loses them.
        if appended is not None:
            transition = jnp.concatenate(
                [likelihood.transition, appended @ likelihood.transition], 1
            )
            likelihood = likelihood._replace(transition=transition)
        likelihood, _ = scan_or_call(_add_count, likelihood, innovations)
        likelihood = likelihood._replace(transition=likelihood.transition[:, : jacobian.shape[1]])
    return likelihood


def _jump_corrections(history: History) -> tuple[Vectors, Array]:
    """What to add to the filtered means to undo the jumps: after the last step, and before each.

    The correction o before a step includes minus that step's jump, and becomes T o after the step.
    """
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
    """The smoothed moments: at time 0, and after each step along a first axis.

    ``last`` has the filtered moments after the last step. The means are constrained as the filter's
    are, so that no count is negative.
    """
    last_offset, offsets = _jump_corrections(history)

    def backward_step(carry: tuple, row: tuple[History, Vectors]) -> tuple[tuple, Moments]:
        (gradient, information, after), (step, offset) = carry, row
        (mean, covariance), likelihood = step.before, step.likelihood
        transition_transposed = transposed(likelihood.transition)
        # g was computed at the mean with the jumps. Without them it would be g - W offset.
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
