"""Log-likelihoods that were computed independently of this project."""

import pytest
from helpers import REFERENCE, reference_value


@pytest.mark.optimised
@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[pytest.mark.slow] * ("particles" in c)) for c in REFERENCE["cases"]],
    ids=lambda c: f"{c['config']}-{c['method']}",
)
def test_reference_value(case):
    assert reference_value(case) == pytest.approx(
        case["log_likelihood"], abs=case["tolerance"], rel=0
    )
