"""Log-likelihoods that were computed independently of this project."""

import pytest
from helpers import REFERENCE, ROOT

import lawpal_jax as lp


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda c: f"{c['config']}-{c['method']}")
def test_reference_value(case):
    problem = lp.load_config(ROOT / "configs" / f"{case['config']}.toml")
    data = lp.Counts(REFERENCE["counts"][case["counts"]]) if "counts" in case else problem.data
    params = problem.params | case["params"]
    value = lp.log_likelihood(
        problem.model, params, data, case["method"], key=0, particles=case.get("particles")
    )
    assert value == pytest.approx(case["log_likelihood"], abs=case["tolerance"], rel=0)
