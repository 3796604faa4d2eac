"""With rates that ignore the state, one filter step is exact. These cases enumerate it."""

import numpy as np
from scipy import integrate, stats

import lawpal_jax as lp

MOVE, DEATH, BIRTHS, Q = 1 - np.exp(-0.8), 0.2, 0.4, np.array([0.6, 0.3])
G = np.array([[0.8, 0.2], [0.1, 0.9]])


def open_population():
    """The joint distribution of the flow, the deaths, the births and the final A and B."""
    a, b, dead, moved, born = np.ix_(*[np.arange(14)] * 5)
    probability = (
        stats.poisson.pmf(a, 1.1) * stats.poisson.pmf(b, 0.5) * stats.poisson.pmf(born, BIRTHS)
    )
    probability = (
        probability
        * stats.binom.pmf(dead, a, DEATH)
        * stats.binom.pmf(moved, np.maximum(a - dead, 0), MOVE)
    )
    values = {
        "A": a - dead - moved + born,
        "B": b + moved,
        "move": moved,
        "death": dead,
        "birth": born,
    }
    possible = probability > 0
    return probability[possible], {
        n: np.broadcast_to(v, probability.shape)[possible] for n, v in values.items()
    }


def closed_population():
    a, moved = np.ix_(np.arange(7), np.arange(7))
    probability = stats.binom.pmf(a, 6, 0.75) * stats.binom.pmf(moved, a, MOVE)
    values = {"A": a - moved, "B": 6 - a + moved, "move": moved}
    possible = probability > 0
    return probability[possible], {
        n: np.broadcast_to(v, probability.shape)[possible] for n, v in values.items()
    }


def model_with(stream, is_open):
    flows = {"move": lp.Flow("A", "B", 0.8)}
    if not is_open:
        return lp.Model(["A", "B"], {"A": 4.5, "B": 1.5}, flows, {"y": stream})
    flows |= {"death": lp.Death("A", probability=DEATH), "birth": lp.Inflow("A", BIRTHS)}
    return lp.Model(
        ["A", "B"], {"A": 1.1, "B": 0.5}, flows, {"y": stream}, initial_distribution="poisson"
    )


def thinned(count, true, q, spurious=0.0):
    return sum(
        stats.binom.pmf(k, true, q) * stats.poisson.pmf(count - k, spurious)
        for k in range(count + 1)
    )


def at_random(count, true, prior, spurious=0.0):
    totals = np.arange(true.max() + 1)
    return integrate.quad_vec(lambda q: thinned(count, totals, q, spurious) * prior.pdf(q), 0, 1)[
        0
    ][true]


def confused(counts, first, second, spurious=0.0):
    """Each true count sends reports to both records. A missing record is summed out."""

    def sent(true, row, to_first, to_second):
        probabilities = Q[row] * G[row]
        others = stats.binom.pmf(
            to_second, np.maximum(true - to_first, 0), probabilities[1] / (1 - probabilities[0])
        )
        return stats.binom.pmf(to_first, true, probabilities[0]) * others

    if counts[1] is None:
        return sum(
            stats.binom.pmf(k, first, Q[0] * G[0, 0])
            * thinned(counts[0] - k, second, Q[1] * G[1, 0], spurious)
            for k in range(counts[0] + 1)
        )
    return sum(
        sent(first, 0, i, j)
        * sent(second, 1, k, m)
        * stats.poisson.pmf(counts[0] - i - k, spurious)
        * stats.poisson.pmf(counts[1] - j - m, spurious)
        for i, k in np.ndindex(counts[0] + 1, counts[0] + 1)
        for j, m in np.ndindex(counts[1] + 1, counts[1] + 1)
    )


NORMAL, BETA = stats.truncnorm(-2, 4 / 3, 0.6, 0.3), stats.beta(3, 2)
BOTH, EVENTS = {"a": "A", "b": "B"}, {"moved": "move", "died": "death"}
CLOSED = {
    "incidence": (lp.Incidence("move", 0.6), 2, lambda v: thinned(2, v["move"], 0.6)),
    "prevalence": (lp.Prevalence("B", 0.6), 2, lambda v: thinned(2, v["B"], 0.6)),
    "summed": (lp.Prevalence(["A", "B"], 0.6), 2, lambda v: thinned(2, v["A"] + v["B"], 0.6)),
    "categories": (
        lp.Prevalence(BOTH, Q),
        [1, 2],
        lambda v: thinned(1, v["A"], 0.6) * thinned(2, v["B"], 0.3),
    ),
    "misreported": (
        lp.Prevalence(BOTH, Q, misreporting=G),
        [1, 2],
        lambda v: confused([1, 2], v["A"], v["B"]),
    ),
    "half missing": (
        lp.Prevalence(BOTH, Q, misreporting=G),
        [2, None],
        lambda v: confused([2, None], v["A"], v["B"]),
    ),
}
FIXED = CLOSED | {
    "deaths": (lp.Incidence("death", 0.6), 1, lambda v: thinned(1, v["death"], 0.6)),
    "two flows": (
        lp.Incidence(["move", "birth"], 0.6),
        2,
        lambda v: thinned(2, v["move"] + v["birth"], 0.6),
    ),
    "spurious": (
        lp.Incidence("move", 0.6, spurious=0.7),
        2,
        lambda v: thinned(2, v["move"], 0.6, 0.7),
    ),
    "misreported events": (
        lp.Incidence(EVENTS, Q, misreporting=G, spurious=0.3),
        [1, 1],
        lambda v: confused([1, 1], v["move"], v["death"], 0.3),
    ),
}
RANDOM = {
    "normal": (
        lp.Incidence("move", lp.RandomReporting(0.6, 0.3)),
        2,
        lambda v: at_random(2, v["move"], NORMAL),
    ),
    "beta": (lp.Prevalence("B", lp.BetaReporting(0.6, 5)), 2, lambda v: at_random(2, v["B"], BETA)),
    "normal and spurious": (
        lp.Prevalence("B", lp.RandomReporting(0.6, 0.3), spurious=0.7),
        2,
        lambda v: at_random(2, v["B"], NORMAL, 0.7),
    ),
}
ZERO = {
    "zero": (
        lp.Incidence("move", lp.RandomReporting(0.6, 0.3)),
        0,
        lambda v: at_random(0, v["move"], NORMAL),
    )
}
ALL = FIXED | RANDOM | ZERO


def enumerate_case(name, is_open):
    stream, count, likelihood = ALL[name]
    prior, values = open_population() if is_open else closed_population()
    kept = prior > 1e-14
    values = {key: value[kept] for key, value in values.items()}
    joint = prior[kept] * likelihood(values)
    means = {key: joint @ value / joint.sum() for key, value in values.items()}
    return model_with(stream, is_open), [count], joint.sum(), means
