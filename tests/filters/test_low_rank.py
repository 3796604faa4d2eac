"""The low-rank moment filter, held against the full one and against exact values."""

from functools import cache

import numpy as np
import numpyro.distributions as dist
import pytest

import lawpal_jax as lp

FULL, SIZES = lp.Method("moment", rank="full"), np.array([6000.0, 9000.0, 4000.0])
CONTACTS = np.array([[0.6, 0.3, 0.1], [0.2, 0.7, 0.1], [0.2, 0.3, 0.5]])
PARAMS, STEPS = {"beta": 0.6}, 14
SIZE_20 = lp.NegativeBinomialReporting(0.3, 20.0)


def three_ages(streams=None, flows=None, force=lambda p: 1.0, **options):
    def infection(x, p, t):
        return p["beta"] * force(p) * (CONTACTS @ (x["I"] / SIZES))

    usual = {"infection": lp.Flow("S", "I", infection), "recovery": lp.Flow("I", "R", 0.25)}
    return lp.Model(
        options.pop("compartments", ["S", "I", "R"]),
        {"S": SIZES - 150, "I": 150},
        usual | (flows or {}),
        streams or {"cases": lp.Incidence("infection", SIZE_20)},
        strata={"age": ["young", "adult", "old"]},
        **options,
    )


def with_noise(noise, **options):
    return three_ages(force=lambda p: p["xi"], noise={"xi": noise}, **options)


def reported(law, of="infection", **options):
    return three_ages({"cases": lp.Incidence(of, law, **options)})


MIXING = [[0.8, 0.2, 0.0], [0.1, 0.8, 0.1], [0.0, 0.1, 0.9]]
BOTH = {"new": "infection", "over": "recovery"}
# Each builds a model. The number is the gap to the full filter that is allowed at full rank, where
# the docs say that the two differ. Elsewhere they agree to rounding and the order of the bends.
MODELS = {
    "most events reported": (lambda: reported(0.9), 1e-4),
    "own walks with a shared part": (
        lambda: with_noise(lp.RandomWalk(0.05, initial_sd=0.1, strata="age", shared=0.3)),
        0.01,
    ),
    "sub-steps, stages, ageing and a held force": (
        lambda: three_ages(
            flows={"ageing": lp.Flow("S", "S", 0.02, shift="age")},
            force=lambda p: p["xi"] * p["care"],
            noise={"xi": lp.GammaNoise(30.0, strata="age")},
            held={"care": lambda x, p, t: 1 / (1 + x["I"] / SIZES)},
            stages={"I": 2},
            substeps=2,
        ),
        1e-4,
    ),
    "prevalence, a total and a delay": (
        lambda: three_ages(
            {
                "ill": lp.Prevalence("I", lp.RandomReporting(0.4, 0.05)),
                "all": lp.Incidence("recovery", 0.5, sum_over="age", delay=[0.5, 0.3, 0.2]),
            },
            initial_distribution="exact",
        ),
        1e-4,
    ),
    "reporting that reads a walk": (
        lambda: three_ages(
            {"cases": lp.Incidence("infection", lp.PoissonReporting(lambda p, t: 0.3 * p["xi"]))},
            noise={"xi": lp.RandomWalk(0.03, strata="age")},
        ),
        0.01,
    ),
    "a custom law with outliers": (
        lambda: reported(
            lp.CustomReporting(lambda true, p, t: dist.Poisson(np.array([0.2, 0.3, 0.4]) * true)),
            outliers=0.02,
        ),
        1e-4,
    ),
    "spurious reports": (lambda: reported(0.5, spurious=4.0), 1e-4),
    "wrong categories": (lambda: reported(0.5, BOTH, misreporting=[[0.9, 0.1], [0.2, 0.8]]), 1e-4),
    "wrong ages with a random chance": (
        lambda: reported(lp.RandomReporting(0.5, 0.05), misreporting=MIXING),
        1.0,
    ),
    "shares": (lambda: reported(lp.ShareReporting(200, others=100.0), BOTH), 1.0),
    "doses": (lambda: three_ages(flows={"doses": lp.Flow("S", "R", number=[0, 50, 500])}), 0.01),
    "a real reservoir": (
        lambda: three_ages(
            {"water": lp.Prevalence("W", lp.NormalReporting(1.0, cv=0.2))},
            {"shedding": lp.Inflow("W", lambda x, p, t: x["I"]), "decay": lp.Flow("W", None, 0.5)},
            compartments=["S", "I", "R", "W"],
            real="W",
        ),
        0.1,
    ),
}
QUICK = "most events reported"


@cache
def simulated(name):
    model = MODELS[name][0]()
    return model, lp.simulate(model, PARAMS, 3, STEPS).data


def each_model():
    return [n if n == QUICK else pytest.param(n, marks=pytest.mark.slow) for n in MODELS]


@pytest.mark.parametrize("name", each_model())
def test_with_every_direction_it_is_the_full_filter(name):
    model, data = simulated(name)
    found = lp.log_likelihood(model, PARAMS, data, lp.Method("moment", rank=60, strong_noise=False))
    assert found == pytest.approx(lp.log_likelihood(model, PARAMS, data, FULL), abs=MODELS[name][1])
