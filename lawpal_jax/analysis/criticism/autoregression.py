"""The benchmark that a mechanistic model should beat: a negative binomial autoregression.

For one series of counts y, with missing ones skipped,

    y_t ~ NegativeBinomial(mean = intercept + coefficient * y_(t-1), size),

whose variance is mean + mean^2 / size. The three parameters are fitted by maximum likelihood.
"""

from typing import NamedTuple

import numpy as np

from lawpal_jax.shapes import Float

PARAMETERS_PER_SERIES = 3


class Autoregression(NamedTuple):
    """The fitted parameters of one series' autoregression."""

    intercept: float
    coefficient: float
    size: float
    initial_count: float
    """What stands in for the count before the first: the mean of the first five counts."""

    def terms(self, counts: Float[np.ndarray, " reports"]) -> Float[np.ndarray, " reports"]:
        """Each count's log-probability given the last one seen. A missing count gets 0."""
        from scipy import stats

        seen = ~np.isnan(counts)
        mean = self.intercept + self.coefficient * np.append(self.initial_count, counts[seen])[:-1]
        terms = np.zeros(len(counts))
        terms[seen] = stats.nbinom.logpmf(counts[seen], self.size, self.size / (self.size + mean))
        return terms


def fit_autoregression(counts: Float[np.ndarray, " reports"]) -> Autoregression:
    """Fit the autoregression to one series by maximum likelihood. NaN marks a missing count."""
    from scipy import optimize

    known = counts[~np.isnan(counts)]
    initial_count = float(known[:5].mean()) if known.size else 0.0

    def from_logs(logs: np.ndarray) -> Autoregression:
        intercept, coefficient, size = np.exp(logs)
        return Autoregression(intercept, coefficient, size, initial_count)

    # The search is over the logarithms of the intercept, the coefficient and the size. It starts
    # near "the same as the last count", and the bounds keep it finite.
    start, bounds = np.log([0.1 * initial_count + 0.5, 0.9, 5]), [(-12, 25), (-12, 3), (-6, 12)]
    return from_logs(
        optimize.minimize(lambda logs: -from_logs(logs).terms(counts).sum(), start, bounds=bounds).x
    )
