"""Many streams share one loop, and get what they would one by one."""

import jax
import numpy as np
import pytest
from helpers import new_sir

import lawpal_jax as lp
from lawpal_jax.filters.moment import many_streams

PARAMS = {"beta": 0.5, "gamma": 0.2, "q": 0.4}


def five_streams():
    return new_sir(
        streams={
            "cases": lp.Incidence("infection", lp.NegativeBinomialReporting("q", 10.0)),
            "both": lp.Incidence({"in": "infection", "out": "recovery"}, "q"),
            "ill": lp.Prevalence("I", lp.NegativeBinomialReporting(0.2, 5.0)),
            "wild": lp.Incidence("recovery", lp.PoissonReporting(0.3), outliers=0.05),
            "over": lp.Prevalence("R", 0.1),
        }
    )


@pytest.mark.slow
def test_streams_together_are_as_one_by_one(monkeypatch):
    data = lp.simulate(five_streams(), PARAMS, 0, 6).data

    def results():
        model = five_streams()
        slopes = jax.grad(lambda p: lp.log_likelihood(model, p, data, "moment"))(PARAMS)
        return lp.filter(model, PARAMS, data, "moment"), slopes

    together = results()
    monkeypatch.setattr(many_streams, "_MIN_STREAMS_IN_GROUP", 100)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9, 1e-9), together, results())
