"""The benchmark that a mechanistic model should beat: a negative binomial autoregression."""

from typing import NamedTuple

import numpy as np

PARAMETERS_PER_SERIES = 3


class Autoregression(NamedTuple):
    """Each count has mean ``level + carry * (the last count seen)``, and this size."""

    intercept: float
    coefficient: float
    size: float
    initial_count: float
    """What stands for the count before the first: the first few counts' mean."""

    def terms(self, counts: np.ndarray) -> np.ndarray:
        from scipy import stats

        seen = ~np.isnan(counts)
        mean = self.intercept + self.coefficient * np.append(self.initial_count, counts[seen])[:-1]
        terms = np.zeros(len(counts))
        terms[seen] = stats.nbinom.logpmf(counts[seen], self.size, self.size / (self.size + mean))
        return terms


def fit_autoregression(counts: np.ndarray) -> Autoregression:
    from scipy import optimize

    known = counts[~np.isnan(counts)]
    initial_count = float(known[:5].mean()) if known.size else 0.0

    def from_logs(logs: np.ndarray) -> Autoregression:
        intercept, coefficient, size = np.exp(logs)
        return Autoregression(intercept, coefficient, size, initial_count)

    start, bounds = np.log([0.1 * initial_count + 0.5, 0.9, 5]), [(-12, 25), (-12, 3), (-6, 12)]
    return from_logs(
        optimize.minimize(lambda logs: -from_logs(logs).terms(counts).sum(), start, bounds=bounds).x
    )
