"""A particle's weight from a stream's reports, given its true counts.

Under a plain law, the weight is just the report's probability. But unobserved quantities can lie
between a true count H and its report y: a random reporting probability q, reports that are recorded
as the wrong kind, and spurious reports. Summing over those would be costly, so they are drawn from
a proposal. The weight

    p(y, draws | H) / proposal(draws)

is then an unbiased estimate of p(y | H), and that is all that a particle filter needs. The wrong
and spurious records are taken out of y, and what is left is binomial.

``weigh_reports`` is the way in. See docs/particles.md.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lawpal_jax.filters.observations import Observation
from lawpal_jax.model.reporting.stream import Reporting, draw_records
from lawpal_jax.model.reporting.thinning import RandomThinning
from lawpal_jax.numerics.densities import log_binomial, log_poisson
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio


def _estimate_reported(observation: Observation, true: Array) -> tuple[Array, Array]:
    """Estimate the counts as they were before misreporting and spurious reports.

    The estimate undoes the mixing by a pseudo-inverse. Also returns the variance of its error.
    """
    seen, count, reporting = observation
    spurious = jnp.zeros(()) if reporting.spurious is None else reporting.spurious
    if reporting.misreporting is None:
        return count - spurious, spurious
    mixing, identity = reporting.misreporting.T, jnp.eye(len(count))
    unmixing = jnp.linalg.pinv(mixing)

    def matvec(matrix: Array, values: Array) -> Array:
        return jnp.tensordot(matrix, values, 1)

    mean, variance = reporting.law.moments(true, reporting.values)
    guess = mean + matvec(unmixing, jnp.where(seen, count - reporting.recorded(mean), 0.0))
    record_variance = matvec(mixing * (1 - mixing), jnp.maximum(guess, 0.0)) + spurious
    record_variance += jnp.where(seen, 0.0, matvec(mixing**2, variance))
    from_records = matvec(unmixing**2, record_variance)
    # A singular matrix leaves part of the counts unknown.
    unidentified = matvec((identity - unmixing @ mixing) ** 2, variance)
    return guess, from_records + unidentified


def propose_probability(
    observation: Observation, intensity: Array, sampler: Sampler, trials: Array | None = None
) -> tuple[Array, ArrayLike]:
    """Draw a thinning's q near what the counts say. Returns it and log(prior / proposal).

    A count has the mean q * intensity. It is binomial if ``trials`` is given, and otherwise
    Poisson. A fixed q is returned as it is.
    """
    seen, count, reporting = observation
    law, values = reporting.thinning, reporting.values
    if not (reporting.has_false_records and isinstance(law, RandomThinning)):
        return law._propose(count, intensity * seen, values, sampler, trials)
    guess, guess_variance = _estimate_reported(observation, intensity)
    guess = jnp.clip(guess, 0.0, trials)
    # The less sure the guess is, the wider the proposal should be. So the count and its mean are
    # both scaled down, as if there were less data.
    sampling_variance = (
        1 + jnp.sqrt(guess_variance) + guess * (1 if trials is None else 1 - ratio(guess, trials))
    )
    information_share = sampling_variance / (sampling_variance + 2 * guess_variance)
    q, log_ratio = law._propose(
        guess * information_share,
        intensity * information_share,
        values,
        sampler,
        None if trials is None else trials * information_share,
    )
    # A missing count has no weight, yet its q still sends reports to other records. So that q comes
    # from the prior.
    from_prior = law._draw_probability(values, count.shape, sampler)
    return jnp.where(seen, q, from_prior), jnp.where(seen, log_ratio, 0.0)


def _remove_misreported(
    count: Array, true: Array, q: Array, misreporting: Array, sampler: Sampler
) -> tuple[Array, Array, Array]:
    """Draw the reports that are recorded as the wrong kind, from the model, and take them out.

    The correctly recorded reports that remain are binomial. Returns their count, which is negative
    if the draw is impossible, their trials and their probability.
    """
    right = jnp.diag(misreporting).reshape(-1, *[1] * (count.ndim - 1))
    wrong = sampler.binomial(true, q * (1 - right))
    arrived = draw_records(wrong, misreporting * (1 - jnp.eye(len(count))), sampler).sum(1)
    return count - arrived, true - wrong, jnp.minimum(ratio(q * right, 1 - q * (1 - right)), 1.0)


def _remove_spurious(
    count: Array, true: Array, q: Array, spurious: Array, sampler: Sampler
) -> tuple[Array, Array]:
    """Draw the part of a count that is not spurious, from a binomial around its posterior mode.

    Also returns the log probability of the spurious remainder, less that of the draw.
    """
    # The mode r solves the quadratic (1 - q) spurious r = q (true - r) (count - r). The binomial's
    # probability is its smaller root, over the trials.
    spurious_term, linear_term = (1 - q) * spurious, q * (true + count)
    root = jnp.sqrt((q * (true - count)) ** 2 + spurious_term * (spurious_term + 2 * linear_term))
    probability = jnp.minimum(
        ratio(2 * q * jnp.maximum(true, count), spurious_term + linear_term + root), 1.0
    )
    probability = jnp.where((spurious_term == 0) & (q > 0), 1.0, probability)
    trials = jnp.minimum(count, true)
    genuine_count = sampler.binomial(trials, probability)
    log_spurious = log_poisson(count - genuine_count, spurious)
    return genuine_count, log_spurious - log_binomial(genuine_count, trials, probability)


def _weigh_records(
    count: Array, true: Array, q: Array, reporting: Reporting, sampler: Sampler
) -> Array:
    """The log weights of counts with misreporting or spurious reports, given q."""
    log_weight = jnp.zeros_like(count)
    if reporting.misreporting is not None:
        count, true, q = _remove_misreported(count, true, q, reporting.misreporting, sampler)
        log_weight, count = jnp.where(count < 0, -jnp.inf, 0.0), jnp.maximum(count, 0.0)
    if reporting.spurious is not None:
        count, draw_log_weight = _remove_spurious(count, true, q, reporting.spurious, sampler)
        log_weight += draw_log_weight
    return log_weight + log_binomial(count, true, q)


def weigh_reports(observation: Observation, true: Array, sampler: Sampler) -> Array:
    """A log weight for each of a stream's counts, or 0 where it is missing.

    The exponential of their sum is an unbiased estimate of the counts' probability.
    """
    seen, count, reporting = observation
    law, values, misreporting, _, outliers, _ = reporting
    if not reporting.has_false_records:
        log_weights = law._weigh(count, true, values, sampler)
    elif misreporting is not None and outliers is not None:
        # An outlier would mislead the proposal for q, on which the other counts depend. So q comes
        # from the prior.
        q = reporting.thinning._draw_probability(values, count.shape, sampler)
        log_weights = _weigh_records(count, true, q, reporting, sampler)
    else:
        q, log_ratio = propose_probability(observation, true, sampler, true)
        log_weights = _weigh_records(count, true, q, reporting, sampler) + log_ratio
    if outliers is not None:
        log_weights = outliers.mix(count, log_weights, law.is_discrete)[0]
    return jnp.where(seen, log_weights, 0.0)
