"""A five-person SIR, small enough to solve by the forward algorithm."""

from itertools import product

import numpy as np
from scipy import stats

import lawpal_jax as lp

PEOPLE, RECOVERY = 5, 0.4
_LEGENDRE = np.polynomial.legendre.leggauss(40)
Q_NODES, Q_WEIGHTS = (_LEGENDRE[0] + 1) / 2, _LEGENDRE[1] / 2


def model(stream, shape=None, substeps=1):
    def infection(x, p, t):
        return p["beta"] * (1.0 if shape is None else p["xi"]) * x["I"] / PEOPLE

    return lp.Model(
        ["S", "I", "R"],
        {"S": 3.5, "I": 1.5},
        {"infection": lp.Flow("S", "I", infection), "recovery": lp.Flow("I", "R", RECOVERY)},
        {"y": stream},
        substeps=substeps,
        noise={} if shape is None else {"xi": lp.GammaNoise(shape)},
    )


def _infections(susceptible, hazard, shape):
    new = np.arange(susceptible + 1)
    if shape is None:
        return stats.binom.pmf(new, susceptible, -np.expm1(-hazard))
    noise = stats.gamma(shape, scale=1 / shape).ppf((np.arange(4000) + 0.5) / 4000)
    return stats.binom.pmf(new[:, None], susceptible, -np.expm1(-hazard * noise)).mean(1)


STATES = [(s, i, h) for s, i, h in product(range(PEOPLE + 1), repeat=3) if s + max(i, h) <= PEOPLE]
S, INFECTIVE, WINDOW = np.array(STATES).T


def transition(beta, dt, shape=None):
    """Over (S, I, infections in the window), for one sub-step."""
    matrix = np.zeros((len(STATES), len(STATES)))
    for s, i in {state[:2] for state in STATES}:
        caught = _infections(s, beta * dt * i / PEOPLE, shape)
        cured = stats.binom.pmf(np.arange(i + 1), i, -np.expm1(-RECOVERY * dt))
        for new, gone, h in product(range(s + 1), range(i + 1), range(PEOPLE - s + 1)):
            end = STATES.index((s - new, i + new - gone, h + new))
            matrix[STATES.index((s, i, h)), end] += caught[new] * cured[gone]
    return matrix


def forward(beta, counts, prior, incidence=True, moves=1, dt=1.0, shape=None):
    """The likelihood, and the last filtered mean of I. ``prior`` is q, or its distribution."""
    belief = stats.binom.pmf(INFECTIVE, PEOPLE, 0.3) * (S + INFECTIVE == PEOPLE) * (WINDOW == 0)
    step = np.linalg.matrix_power(transition(beta, dt, shape), moves)
    reset = np.array([[end == (*begin[:2], 0) for end in STATES] for begin in STATES])
    q, weights = (
        ([prior], [1.0]) if isinstance(prior, float) else (Q_NODES, Q_WEIGHTS * prior.pdf(Q_NODES))
    )
    for count in counts:
        belief = belief @ reset @ step
        if count is not None:
            belief = belief * (
                stats.binom.pmf(count, (WINDOW if incidence else INFECTIVE)[:, None], q) @ weights
            )
    return belief.sum(), belief @ INFECTIVE / belief.sum()
