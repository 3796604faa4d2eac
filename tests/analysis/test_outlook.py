"""The nowcast, and what a forecast says in words."""

import numpy as np
import pytest
import xarray as xr
from helpers import assert_mean_is
from scipy import stats

import lawpal_jax as lp
from lawpal_jax.analysis.forecast.outlook import outlook
from lawpal_jax.analysis.nowcast import final_counts


def forecast_of(counts, future, lengths=1, **parts):
    """Daily futures, after counts whose windows have these lengths in days."""
    lengths = np.broadcast_to(lengths, len(counts))
    dates = np.datetime64("2024-01-01", "s") + np.cumsum(lengths).astype("timedelta64[D]")
    later = dates[-1] + np.arange(1, 15).astype("timedelta64[D]")
    futures = xr.DataArray(np.full((10, 14), float(future)), {"time": later}, ("sample", "time"))
    history = xr.DataArray(np.array(counts, float), {"time": dates})
    windows = {"y": 1.0 * lengths}
    return lp.Forecast({"y": futures}, {}, {"y": history}, dates[-1], windows=windows, **parts)


def said(*arguments, **parts):
    return outlook(forecast_of(*arguments, **parts), "y", True)


def test_three_counts_are_too_few_to_show_a_trend():
    words = said([2, 5, 4], 50)
    assert "too few reports" in words.headline and "%" not in words.sentences[0]


def test_a_week_is_seven_days_however_many_reports_it_has():
    words = said([30, 10, 10, 10, 10] * 2, 11, [3, 1, 1, 1, 1] * 2)
    assert (words.reported, words.trend) == (70, "very likely to grow")


def test_shares_are_averaged_over_a_week_and_not_added():
    words = said([2.0] * 8, 1.5, kinds={"y": "percent"})
    assert (words.reported, words.soon.expected) == (2.0, "1.5")


def test_only_two_whole_weeks_of_zeros_are_called_quiet():
    assert said([3] + [0] * 14, 0).quiet_for == "two weeks"
    assert not said([3] + [0] * 13, 0).quiet_for


@pytest.mark.parametrize("sd", [0.0, 0.3])
def test_the_nowcast_is_the_exact_posterior_of_its_model(sd):
    """By rejection from the prior: a gamma rate, a share, and the reports on either side of it."""
    rng, size = np.random.default_rng(0), 400_000
    common, separate = np.exp(
        sd * 0.5**0.5 * stats.t.ppf(rng.uniform(7e-4, 1 - 7e-4, (2, size)), 4)
    )
    rates, shares = rng.gamma(4, 5, size) / common, 0.2 * common * separate
    exact = (7 + rng.poisson(rates * (1 - shares).clip(0)))[rng.poisson(rates * shares) == 7]
    predicted = np.array([[4.0]]), np.array([[4.0 + 4.0**2 / 4]])
    found = final_counts(np.array([[7.0]]), predicted, np.array([0.2]), np.array([sd]), 5000, rng)
    assert_mean_is(found.ravel(), exact.mean())
    assert found.std() == pytest.approx(exact.std(), rel=0.1)


def test_a_count_that_will_be_revised_down_is_thinned():
    ones, rng = np.ones((1, 1)), np.random.default_rng(0)
    found = final_counts(
        120 * ones, (120 * ones, 200 * ones), np.array([1.2]), np.zeros(1), 2000, rng
    )
    assert_mean_is(found.ravel(), 100)
