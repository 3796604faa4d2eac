"""Forecasts keep to the data's calendar."""

import numpy as np
import pytest
from helpers import assert_mean_is
from surveillance import sample

import lawpal_jax as lp
from lawpal_jax.analysis.forecast.dates import reporting_cycle
from lawpal_jax.analysis.forecast.futures import default_horizon

ARRIVALS = lp.Model(["A"], {}, {"in": lp.Inflow("A", "rate")}, {"cases": lp.Incidence("in")})
MONTHS = ["2023-06-30", "2023-07-31", "2023-08-31", "2023-09-30"]


def next_dates(data):
    rhythm, last = reporting_cycle(data.schedules["cases"], data.calendar, 1), data.times[-1]
    ends = rhythm.windows(last, last + 4 * rhythm.spacing)[1]
    return np.datetime_as_string(data.calendar.labels(ends), "D").tolist()


def test_the_next_reports():
    weeks = ["2023-07-02", "2023-07-09", "2023-07-16", "2023-07-23"]
    events = sample("line-list-part-week")
    assert next_dates(lp.read_counts(sample("monthly-end-dated"))) == MONTHS
    assert next_dates(lp.Counts([3], ["2023-05-31"], window="month")) == MONTHS
    assert next_dates(lp.read_line_list(events, window="month")) == MONTHS
    assert next_dates(lp.read_line_list(events, window="month", first="2023-04-20")) == MONTHS
    for options in ({"window": 7}, {"unit": "week"}, {"window": "week", "first": "2023-06-15"}):
        assert next_dates(lp.read_line_list(events, **options)) == weeks
    quarters = lp.Counts([1, 2], ["2022-12-31", "2023-03-31"])
    assert next_dates(quarters) == ["2023-06-30", "2023-09-30", "2023-12-31", "2024-03-31"]
    ending_a_month = lp.Counts([1, 2], ["2023-05-30", "2023-05-31"])
    assert next_dates(ending_a_month)[:2] == ["2023-06-01", "2023-06-02"]


@pytest.mark.slow
@pytest.mark.parametrize("is_monthly", [True, False])
def test_a_forecast_covers_whole_windows(is_monthly):
    if is_monthly:
        data = lp.read_counts(sample("monthly-end-dated"))
        dates, days, seen = MONTHS, [30, 31, 31, 30], 0
    else:
        data = lp.read_line_list(sample("line-list-part-week"), window=7)
        dates, days, seen = ["2023-07-02", "2023-07-09"], [5, 7], np.array([1, 0])
    fit = lp.fit_mle(ARRIVALS, data, {"rate": 1.0}, method="pal")
    forecast = fit.forecast(default_horizon(fit.model, fit.data) if is_monthly else 14, draws=4000)
    assert forecast.summary()["date"].tolist() == dates
    rate = fit.sample(4000, 0)["rate"].mean()
    assert_mean_is(forecast.counts["cases"].values, seen + rate * np.array(days))
