import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from helpers import (
    LARGE_OUTBREAK,
    LAWPAL_METHODS,
    SIR,
    SMALL_OUTBREAK,
    assert_gradient_matches,
    simulate_many,
    sir,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lawpal_jax as lp

FIXED, RANDOM = sir(), sir(lp.RandomReporting("mu_q", "sigma_q"))
PAL = {"beta": 0.3, "gamma": 0.2, "q": 0.5}
CASES = [(FIXED, PAL, m) for m in ("pal", "multinomial")] + [
    (RANDOM, SIR, m) for m in LAWPAL_METHODS
]
each_filter = pytest.mark.parametrize(
    ("model", "params", "method"), CASES, ids=[c[2] for c in CASES]
)


@each_filter
def test_gradient_matches_finite_differences(model, params, method):
    counts = SMALL_OUTBREAK.copy()
    counts[[4, 5]], counts[20] = np.nan, 45  # Zeros, gaps, and a count that drives q to its bound.
    assert_gradient_matches(lambda p: lp.log_likelihood(model, p, counts, method), params)


@pytest.mark.parametrize("method", LAWPAL_METHODS)
def test_gradient_with_reporting_against_both_bounds(method):
    counts = np.array([0, 9000, 0, 0, 30000, 1, 0, 2000.0])
    params = SIR | {"mu_q": 0.97, "sigma_q": 0.4}
    assert_gradient_matches(
        lambda p: lp.log_likelihood(lp.catalog.sir(), p | {"n": 1e6}, counts, method),
        params,
        rtol=2e-4,
    )


@each_filter
def test_a_gap_adds_no_term_and_makes_no_update(model, params, method):
    result = lp.filter(model, params, [2, None, 4], method)
    assert result.terms[1] == pytest.approx(0, abs=1e-12)
    assert result.filtered.states["I"][1] == pytest.approx(result.predicted.states["I"][1])
    assert result.log_likelihood > lp.filter(model, params, [2, 0, 4], method).log_likelihood + 1
    assert lp.filter(model, params, [None] * 3, method).log_likelihood == pytest.approx(
        0, abs=1e-12
    )


def test_whatever_lies_under_a_mask_is_ignored():
    versions = [np.ma.array([2, fill, 4], mask=[0, 1, 0]) for fill in (0, 1e6, np.nan)]
    versions += [
        [2, pd.NA, 4],
        pd.Series([2, None, 4], dtype="Int64"),
        lp.Counts([2, 4], [1, 3], window=1),
    ]
    results = [
        jax.value_and_grad(lambda p, c=c: lp.log_likelihood(RANDOM, p, c))(SIR) for c in versions
    ]
    assert all(result == results[0] for result in results)


@pytest.mark.slow
@each_filter
@pytest.mark.exhaustive_after(2)
def test_zero_expected_count(model, params, method):
    params = params | {"beta": 0.0}
    value, gradient = jax.value_and_grad(lambda p: lp.log_likelihood(model, p, [0, 0], method))(
        params
    )
    assert value == pytest.approx(0, abs=1e-7)
    assert np.all(np.isfinite(list(gradient.values())))
    with pytest.warns(lp.LawpalWarning, match="step 2"):
        assert lp.log_likelihood(model, params, [0, 2], method) == -np.inf
    value, gradient = jax.value_and_grad(lambda p: lp.log_likelihood(model, p, [0, 2], method))(
        params
    )
    assert value == -np.inf
    assert not np.any(np.isnan(list(gradient.values())))


@pytest.mark.slow
@each_filter
@pytest.mark.exhaustive_after(2)
def test_long_after_extinction(model, params, method):
    params, counts = params | {"gamma": 2.0}, np.append([1.0], np.zeros(2000))
    assert all(
        np.all(state >= 0)
        for state in lp.filter(model, params, counts, method).filtered.states.values()
    )
    gradient = jax.grad(lambda p: lp.log_likelihood(model, p, counts, method))(params)
    assert np.all(np.isfinite(list(gradient.values())))


def test_a_tiny_rate_is_not_rounded_away():
    flows = {
        "a": lp.Flow("A", "B", 1e-12),
        "b": lp.Flow("A", "C", 1e-12),
        "c": lp.Flow("B", "C", 1e-12),
    }
    model = lp.Model(["A", "B", "C"], {"A": 1000, "B": 10}, flows, {"y": lp.Incidence("a")})
    predicted = lp.filter(model, {}, [0]).predicted.flows
    np.testing.assert_allclose([predicted["a"], predicted["c"]], [[1e-9], [1e-11]], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("population", [2**24 + 1, 3.3e8, 8e9])
def test_large_populations_match_high_precision(population):
    params = SIR | {"n": population}
    counts = np.asarray(lp.simulate(lp.catalog.sir(), params, 0, 25).data["cases"])
    with mpmath.workdps(50):
        s, i, total, v = (
            mpmath.mpf(0.995) * population,
            mpmath.mpf(0.005) * population,
            0,
            mpmath.mpf(0.1) ** 2,
        )
        for y in counts:
            z = s * -mpmath.expm1(-0.3 * i / population)
            b = 0.5 - z * v
            q = (b + mpmath.sqrt(b * b + 4 * y * v)) / 2
            total += y * mpmath.log(q * z) - q * z - mpmath.loggamma(y + 1)
            total -= (q - 0.5) ** 2 / (2 * v) + mpmath.log(1 + y * v / q**2) / 2
            s, i = s - z, i * mpmath.exp(-0.2) + y + (1 - q) * z
    ours = lp.log_likelihood(lp.catalog.sir(), params, counts, "lawpal-gaussian")
    assert ours == pytest.approx(float(total), abs=1e-6)


@pytest.mark.slow
def test_float32_works_or_gives_advice():
    exact = lp.log_likelihood(lp.catalog.sir(), SIR | {"n": 1e6}, LARGE_OUTBREAK)
    with jax.enable_x64(False):
        single = lp.log_likelihood(lp.catalog.sir(), SIR | {"n": 1e6}, LARGE_OUTBREAK)
        assert single.dtype == jnp.float32
        assert float(single) == pytest.approx(float(exact), abs=0.05)
        with pytest.warns(lp.LawpalWarning, match="population.*jax_enable_x64"):
            jax.jit(lambda p: lp.log_likelihood(lp.catalog.sir(), p | {"n": 2**24 + 1}, [9]))(SIR)
        with pytest.warns(lp.LawpalWarning, match="counts.*jax_enable_x64"):
            lp.log_likelihood(lp.catalog.sir(), SIR | {"n": 1e7}, [1e6])
        with pytest.warns(lp.LawpalWarning), pytest.raises(lp.InputError, match="jax_enable_x64"):
            lp.simulate(lp.catalog.sir(), SIR | {"n": 3.3e8}, 0, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"beta": -1.0}, "flow 'infection'"),
        ({"gamma": np.nan}, "flow 'recovery'"),
        ({"n": -5.0}, "initial count of"),
        ({"mu_q": 1.2}, "reporting probability"),
        ({"sigma_q": 0.0}, "reporting sd"),
    ],
)
def test_an_invalid_model_is_an_error_or_minus_infinity(change, complaint):
    model, params = lp.catalog.sir(), SIR | {"n": 1e3} | change
    with pytest.raises(lp.InputError, match=complaint):
        lp.log_likelihood(model, params, [None, None])
    assert jax.jit(lambda p: lp.log_likelihood(model, p, [None, None]))(params) == -np.inf
    with pytest.raises(lp.InputError, match=complaint):
        lp.simulate(model, params, 0, 2)
    traced = jax.jit(lambda p: lp.simulate(model, p, 0, 2))(params)
    assert not traced.ok
    assert np.isnan(traced.data["cases"]).all()


def test_traced_counts_that_are_not_counts_give_minus_infinity():
    traced = jax.jit(lambda counts: lp.log_likelihood(RANDOM, SIR, counts))
    assert [traced(np.array([1, bad])) for bad in (-1.0, 2.5, 2000.0)] == [-np.inf] * 3


@given(
    st.lists(st.none() | st.integers(0, 60), min_size=12, max_size=12),
    st.floats(0.01, 30),
    st.floats(0.01, 30),
)
def test_terms_are_log_probabilities_and_people_are_conserved(counts, beta, gamma):
    result = jax.jit(lp.filter, static_argnums=(0, 3))(
        FIXED, {"beta": beta, "gamma": gamma, "q": 0.5}, lp.Counts(counts), "multinomial"
    )
    assert np.all(result.terms <= 1e-9)
    if np.isfinite(result.log_likelihood):
        np.testing.assert_allclose(sum(result.filtered.states.values()), 1000, rtol=1e-9)


@pytest.mark.slow
def test_theorem_1_errors_shrink_as_one_over_root_n():
    model, sizes, errors = lp.catalog.sir(), 10.0 ** np.arange(5, 10), []
    run = jax.jit(jax.vmap(lambda n, data: lp.filter(model, SIR | {"n": n}, data), (None, 0)))
    simulate = jax.jit(lambda n: simulate_many(model, SIR | {"n": n}, 200, steps=40))
    for n in sizes:
        truth = simulate(n)
        result = run(n, truth.data)
        in_state = (result.filtered.states["I"] - truth.states["I"]) / n
        in_q = result.reporting["cases"].mean - truth.reporting["cases"]
        errors.append([np.sqrt(np.mean(error**2)) for error in (in_state, in_q)])
    for series in np.log(errors).T:
        assert stats.linregress(np.log(sizes), series).slope == pytest.approx(-0.5, abs=0.03)


def test_reporting_uncertainty_and_probabilities_above_one():
    result = lp.filter(RANDOM, SIR, [None, 2], "lawpal")
    assert result.reporting["cases"].sd[0] == pytest.approx(stats.truncnorm(-5, 5, 0.5, 0.1).std())
    assert result.reporting["cases"].sd[1] < result.reporting["cases"].sd[0]
    assert lp.filter(RANDOM, SIR, [2, 300], "lawpal-gaussian").reporting_above_one == 1
    assert lp.filter(RANDOM, SIR, [2, 300], "lawpal").reporting_above_one == 0


def test_daily_steps_with_weekly_totals():
    model = lp.Model(
        ["A"], {}, {"arrival": lp.Inflow("A", 100)}, {"cases": lp.Incidence("arrival")}
    )
    dates = np.datetime64("2020-01-05") + 7 * np.array([0, 1, 3])
    data = lp.Counts([690, 710, 705], dates, start="2019-10-20")
    result = lp.filter(model, {}, data)
    reported = np.isin(result.times, data.times)
    np.testing.assert_allclose(result.expected_counts["cases"][reported], 700)
    np.testing.assert_array_equal(data.index, dates)
    assert result.log_likelihood == pytest.approx(stats.poisson.logpmf(data["cases"], 700).sum())


def test_streams_on_different_and_uneven_schedules():
    flows = {"a": lp.Inflow("A", 10), "b": lp.Inflow("B", lambda x, p, t: 1 + t)}
    streams = {"a": lp.Incidence("a", lambda p, t: 1 / t), "b": lp.Incidence("b")}
    model = lp.Model(["A", "B"], {}, flows, streams)
    data = lp.Counts(
        {"a": [8, 6], "b": [5, 20, 30]}, {"a": [1, 2], "b": [3, 7, 10]}, window={"b": "accumulate"}
    )
    exact = stats.poisson.logpmf([8, 6, 5, 20, 30], [10, 5, 6, 22, 27]).sum()
    assert lp.log_likelihood(model, {}, data) == pytest.approx(exact)


def test_a_matrix_gives_the_same_model_as_flows():
    def kernel(t, eta, p):
        infect, recover = 1 - jnp.exp(-p["beta"] * eta[1]), 1 - jnp.exp(-p["gamma"])
        return jnp.array(
            [[1 - infect, infect, 0], [0, 1 - recover, recover * p["leak"]], [0, 0, 1]]
        )

    model = sir(
        flows=lp.flows_from_matrix(["S", "I", "R"], kernel),
        streams={"cases": lp.Incidence("S->I", "q")},
    )
    expected = lp.log_likelihood(FIXED, PAL, SMALL_OUTBREAK, "multinomial")
    assert lp.log_likelihood(
        model, PAL | {"leak": 1}, SMALL_OUTBREAK, "multinomial"
    ) == pytest.approx(expected)
    with pytest.raises(lp.InputError, match=r"Row 'I'.*not stochastic"):
        lp.log_likelihood(model, PAL | {"leak": 0.5}, SMALL_OUTBREAK, "multinomial")
