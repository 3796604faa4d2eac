"""Weekday effects, delays and incomplete counts."""

import numpy as np
import pytest
from helpers import assert_mean_is, estimates, simulate_many, sir
from scipy import stats

import lawpal_jax as lp


def arrivals(rate=20.0, **options):
    return lp.Model(
        ["A"], {}, {"in": lp.Inflow("A", rate)}, {"cases": lp.Incidence("in", 0.4, **options)}
    )


@pytest.mark.parametrize("method", ["pal", "moment"])
def test_weekday_weights_follow_the_calendar(method):
    model, weights = arrivals(weekday="week"), np.array([2, 1, 1, 1, 1, 0.6, 0.4])
    from_saturday = lp.Counts([4, 3, 15], ["2020-03-07", "2020-03-08", "2020-03-09"])
    exact = stats.poisson.logpmf([4, 3, 15], 8 * weights[[5, 6, 0]]).sum()
    assert lp.log_likelihood(model, {"week": 3 * weights}, from_saturday, method) == pytest.approx(
        exact, abs=1e-4
    )
    assert_mean_is(
        simulate_many(model, {"week": weights}, 2000, steps=7).data["cases"], 8 * weights
    )


def test_weekday_weights_are_estimated_on_the_simplex():
    counts = np.tile([16, 8, 8, 8, 8, 5, 3], 3)
    fit = lp.fit_mle(arrivals(weekday="week"), counts, {"week": np.ones(7) / 7}, starts=1)
    np.testing.assert_allclose(fit.estimate["week"], counts[:7] / 56, rtol=1e-4)


def test_incomplete_counts():
    data = lp.Counts([9, 7, 2], [1, 2, 4], window=1).incomplete([0.8, 0.25])
    exact = stats.poisson.logpmf([9, 7, 2], [8, 6.4, 2]).sum()
    assert lp.log_likelihood(arrivals(), {}, data) == pytest.approx(exact)
    with pytest.raises(lp.InputError, match="Completeness"):
        data.incomplete([80])


@pytest.mark.slow
def test_a_delay_convolves_the_events():
    model, counts = arrivals(lambda x, p, t: 5 + 3 * t, delay=[0.2, 0.5, 0.3]), [0, 2, 4, 5]
    means = 0.4 * np.convolve(5 + 3 * np.arange(4), [0.2, 0.5, 0.3])[:4]
    exact = stats.poisson.logpmf(counts, means).sum()
    for method in ("pal", "moment"):
        assert lp.log_likelihood(model, {}, counts, method) == pytest.approx(exact, abs=1e-4)
    assert_mean_is(estimates(model, {}, counts, lp.Method("particle", particles=10)), np.exp(exact))


@pytest.mark.slow
def test_every_event_is_reported_once_after_its_delay():
    stream = lp.Incidence("infection", delay=lp.Delay("wait", longest=3), sum_over="age")
    model = sir(streams={"cases": stream}, strata={"age": ["a", "b"]})
    params = {"beta": 0.6, "gamma": 0.2, "wait": [0, 0, 1, 0]}
    outbreak = lp.simulate(model, params, 0, 15)
    np.testing.assert_array_equal(
        outbreak.data["cases"][2:], outbreak.flows["infection"].sum(1)[:-2]
    )
    assert set(outbreak.states) == {"S", "I", "R"}
    assert lp.r0(model, params, continuous=True) == pytest.approx(3)
    with pytest.raises(lp.InputError, match="delay of stream 'cases'.*sum to 1"):
        lp.simulate(model, params | {"wait": [0.5, 0, 0, 0]}, 0, 15)
    with pytest.raises(lp.InputError, match="cannot honour a reporting delay"):
        lp.log_likelihood(model, params, outbreak.data, "multinomial")


@pytest.mark.slow
def test_the_moment_filter_learns_from_late_reports():
    model = sir(streams={"cases": lp.Incidence("infection", 0.5, delay=[0.1, 0.6, 0.3])})
    params = {"beta": 0.4, "gamma": 0.2}
    data = lp.simulate(model, params, 1, 40).data
    exact = lp.replicate(model, params, data, key=0, replicates=4, particles=4000)
    assert lp.log_likelihood(model, params, data, "moment") == pytest.approx(
        exact.log_likelihood, abs=0.5
    )
