"""Draws that are joined to compile once are the very draws that would be made one by one."""

import jax
import numpy as np
import pytest

import lawpal_jax as lp
from lawpal_jax.model import simulation, stochastic

LAWS = {
    "beta": lambda mean: lp.BetaReporting(mean, 30.0),
    "random": lambda mean: lp.RandomReporting(mean, 0.1),
    "negative binomial": lambda mean: lp.NegativeBinomialReporting(mean, 5.0),
    "rounded normal": lambda mean: lp.RoundedNormalReporting(mean, 2.0),
    "positives": lambda mean: lp.PositivesReporting(100, 1000 / mean),
}


def simulated():
    flows = {
        "infection": lp.Flow("S", "I", 0.1),
        "travel": lp.Flow("S", "S", np.array([[0.0, 0.1], [0.2, 0.0]]), across="town"),
        "recovery": lp.Flow("I", None, 0.3),
        "death": lp.Flow("I", None, 0.01),
    }
    streams = {}
    for name, law in LAWS.items():
        streams[f"new, {name}"] = lp.Incidence("infection", law(0.4))
        streams[f"all, {name}"] = lp.Prevalence("I", law(0.2), sum_over="town")
    model = lp.Model(["S", "I"], {"S": 900, "I": 20}, flows, streams, strata={"town": ["a", "b"]})
    found = lp.simulate(model, {}, 0, 4)
    return found.data.values, found.flows, found.reporting


@pytest.mark.slow
def test_a_simulation_is_the_same_either_way(monkeypatch):
    def in_turn(reporting, truth, sampler):
        return {name: law.sample(truth[name], sampler) for name, law in reporting.items()}

    def one_by_one(draw, arguments):
        return {name: draw(*its_arguments) for name, its_arguments in arguments.items()}

    joined = simulated()
    monkeypatch.setattr(stochastic, "in_one_call", one_by_one)
    monkeypatch.setattr(simulation, "draw_reports", in_turn)
    jax.tree.map(np.testing.assert_allclose, joined, simulated())
