"""With rates that ignore the state, one filter step is exact. Check it by enumeration."""

import numpy as np
import pytest
from enumerated import CLOSED, FIXED, MOVE, RANDOM, enumerate_case
from helpers import assert_mean_is, simulate_many
from scipy import stats

import lawpal_jax as lp


@pytest.mark.parametrize(
    ("method", "name"),
    [("pal", name) for name in FIXED]
    + [("multinomial", name) for name in CLOSED]
    + [("lawpal-quadrature", name) for name in RANDOM]
    + [("lawpal", "zero")],
)
def test_one_step_is_exact(method, name):
    model, counts, likelihood, means = enumerate_case(name, is_open=method != "multinomial")
    result = lp.filter(model, {}, counts, method)
    assert result.log_likelihood == pytest.approx(np.log(likelihood), abs=1e-6)
    smoothed = lp.smooth(model, {}, counts, method).smoothed
    # A prevalence count reaches the flows before it through the smoother.
    found = result.filtered.states | smoothed.flows
    assert {key: float(value[0]) for key, value in found.items()} == pytest.approx(means, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["incidence", "categories", "misreported events", *RANDOM])
@pytest.mark.exhaustive_after(2)
def test_the_simulator_gives_the_enumerated_probability(name):
    model, counts, likelihood, _ = enumerate_case(name, is_open=True)
    reports = simulate_many(model, {}, 100_000, steps=1).data["y"].reshape(100_000, -1)
    assert_mean_is(np.all(reports == np.ravel(counts), axis=1), likelihood)


@pytest.mark.parametrize("substeps", [1, 3])
def test_a_window_of_several_steps_has_the_exact_term(substeps):
    model = lp.Model(
        ["A", "B"],
        {"A": 30},
        {"move": lp.Flow("A", "B", 0.1)},
        {"y": lp.Incidence("move", 0.6)},
        initial_distribution="poisson",
        substeps=substeps,
    )
    after_burn_in = lp.Counts({"y": [5]}, [7], window=4, start=0)
    mean = 30 * 0.6 * (np.exp(-0.3) - np.exp(-0.7))
    assert lp.log_likelihood(model, {}, after_burn_in) == pytest.approx(
        stats.poisson.logpmf(5, mean)
    )


def test_multinomial_strata_are_separate_populations():
    parts = {"flows": {"move": lp.Flow("A", "B", 0.8)}, "streams": {"y": lp.Incidence("move", 0.6)}}
    model = lp.Model(["A", "B"], {"A": [4, 9]}, strata={"town": ["x", "y"]}, **parts)
    exact = stats.binom.logpmf([1, 5], [4, 9], 0.6 * MOVE).sum()
    assert lp.log_likelihood(model, {}, [[1, 5]], "multinomial") == pytest.approx(exact)
