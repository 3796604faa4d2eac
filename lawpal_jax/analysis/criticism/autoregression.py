"""The benchmark that a mechanistic model should beat: a negative binomial autoregression."""

from typing import NamedTuple

import numpy as np

PARAMETERS_PER_SERIES = 3


class Autoregression(NamedTuple):
    """Each count has mean ``level + carry * (the last count seen)``, and this size."""

    level: float
    carry: float
    size: float
    opening: float
    """What stands for the count before the first: the first few counts' mean."""

    def terms(self, counts: np.ndarray) -> np.ndarray:
        from scipy import stats

        seen = ~np.isnan(counts)
        mean = self.level + self.carry * np.append(self.opening, counts[seen])[:-1]
        terms = np.zeros(len(counts))
        terms[seen] = stats.nbinom.logpmf(counts[seen], self.size, self.size / (self.size + mean))
        return terms


def fit_autoregression(counts: np.ndarray) -> Autoregression:
    from scipy import optimize

    known = counts[~np.isnan(counts)]
    opening = float(known[:5].mean()) if known.size else 0.0

    def build(logs: np.ndarray) -> Autoregression:
        level, carry, size = np.exp(logs)
        return Autoregression(level, carry, size, opening)

    first, bounds = np.log([0.1 * opening + 0.5, 0.9, 5]), [(-12, 25), (-12, 3), (-6, 12)]
    return build(
        optimize.minimize(lambda logs: -build(logs).terms(counts).sum(), first, bounds=bounds).x
    )
