"""Each kind of hub target, recomputed from the samples in plain NumPy."""

import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from helpers import fit_at, run, sir
from pyarrow import feather, parquet

import lawpal_jax as lp
from lawpal_jax.catalog.datasets import DataUnavailableError

DAY = np.timedelta64(1, "D")
ROUND = np.datetime64("2025-12-20")
LEVELS = [0.1, 0.5, 0.9]
TRENDS = ["large_decrease", "decrease", "stable", "increase", "large_increase"]
VALUE = {"value": {"type": "double", "minimum": 0}}
QUANTILES = {"quantile": {"output_type_id": {"required": LEVELS}, **VALUE}}
LIMITS = {"type": "integer", "min_samples_per_task": 5, "max_samples_per_task": 5}
SAMPLES = {"sample": {"output_type_id_params": LIMITS | {"is_required": True}, **VALUE}}
PEOPLE = {"01": 500_000, "02": 10_000_000}


def weeks(start, first, last):
    return np.datetime64(start) + 7 * DAY * np.arange(first, last + 1)


def optional(values):
    return {"required": None, "optional": [str(v) if "-" in str(v)[1:] else v for v in values]}


def pmf(labels):
    return {"pmf": {"output_type_id": {"required": list(map(str, labels))}, **VALUE}}


def task(target, outputs=QUANTILES, ids=(), start=ROUND, **metadata):
    """Three weekly rounds from ``start``. A task id that is given as None is left out."""
    usual = {
        "reference_date": optional(weeks(start, 0, 2)),
        "target": optional([target]),
        "horizon": optional(range(-1, 4)),
        "location": optional(PEOPLE),
        "target_end_date": optional(weeks(start, -1, 5)),
    }
    described = {"target_id": target, "target_keys": {"target": target}, "target_units": "count"}
    return {
        "task_ids": {name: entry for name, entry in (usual | dict(ids)).items() if entry},
        "output_type": outputs,
        "target_metadata": [described | {"is_step_ahead": True, "time_unit": "week"} | metadata],
    }


def peak_tasks(season):
    ids = {"horizon": optional([]), "target_end_date": optional([])}
    return [
        task("peak inc flu hosp", QUANTILES, ids, is_step_ahead=False),
        task("peak week inc flu hosp", pmf(season), ids, is_step_ahead=False, target_type="date"),
    ]


@pytest.fixture
def hub(tmp_path):
    def write(*tasks, column="reference_date"):
        rounds = [{"round_id_from_variable": True, "round_id": column, "model_tasks": tasks}]
        (tmp_path / "tasks.json").write_text(json.dumps({"rounds": rounds}))
        return tmp_path / "tasks.json"

    return write


def forecast(last=ROUND - 7 * DAY, ahead=4, places=tuple(PEOPLE), name="admissions", **parts):
    """Eight weeks of data and 200 futures, as noise about 50 in one place and 500 in another."""
    rng, means = np.random.default_rng(0), np.array([50, 500])[: len(places)]
    future = rng.poisson(means * rng.gamma(4, 1 / 4, (200, ahead, len(places)))).astype(float)
    past = rng.poisson(means * 1.2, (8, len(places))).astype(float)
    dims, where = ("sample", "time", "location"), {"location": list(places)}
    counts = xr.DataArray(future, {"time": weeks(last, 1, ahead), **where}, dims, name)
    history = xr.DataArray(past, {"time": weeks(last, -7, 0), **where}, dims[1:], name)
    return lp.Forecast({name: counts}, {}, {name: history}, np.datetime64(last), **parts)


def arrays(made):
    return made.counts["admissions"].values, made.history["admissions"].values


def as_shares(made):
    counts, history = ({"visits": part["admissions"] / 1e4} for part in (made.counts, made.history))
    return replace(made, counts=counts, history=history, kinds={"visits": "share"})


def values(table, kind="quantile", **where):
    rows = table[table["output_type"] == kind]
    for name, value in where.items():
        rows = rows[rows[name] == value]
    return rows["value"].to_numpy()


def quantiles(samples):
    return np.quantile(samples, LEVELS, axis=0, method="inverted_cdf").ravel()


def end_dates(table):
    return dict(zip(table["horizon"], table["target_end_date"], strict=True))


SHARES = [
    ({"target_units": "percentage"}, 100),
    ({"target_units": "%"}, 100),
    ({"target_units": "Proportion"}, 1),
    ({"target_units": "fraction of visits"}, 1),
    ({"target_name": "Flu ED visits pct"}, 100),
    ({"target_units": "per 1,000 consultations"}, 1000),
]


@pytest.mark.parametrize(("words", "scale"), SHARES)
def test_a_share_is_never_filled_with_counts(hub, words, scale):
    tasks, made = hub(task("flu", **words)), forecast()
    expected = quantiles(arrays(made)[0]) / 1e4 * scale
    with pytest.raises(lp.InputError, match="is a share.*--denominator"):
        made.to_hubverse(tasks=tasks)
    table = made.to_hubverse(tasks=tasks, denominator=dict.fromkeys(PEOPLE, 1e4))
    np.testing.assert_allclose(values(table), expected)
    measured = replace(made, kinds={"admissions": "measurement"})
    np.testing.assert_allclose(values(measured.to_hubverse(tasks=tasks, denominator=1e4)), expected)
    np.testing.assert_allclose(values(as_shares(made).to_hubverse(tasks=tasks)), expected)
    with pytest.raises(lp.InputError, match="above its denominator"):
        made.to_hubverse(tasks=tasks, denominator=dict.fromkeys(PEOPLE, 100))


@pytest.mark.parametrize(
    ("units", "scale"),
    [
        ("rate per 100,000 population", 1e5),
        ("cases per 100 000", 1e5),
        ("admissions/100k", 1e5),
        ("per_100k", 1e5),
        ("per hundred thousand", 1e5),
        ("new cases per week per million people", 1e6),
        ("per capita", 1),
    ],
)
def test_a_rate_is_counts_over_the_population(hub, units, scale):
    tasks, made = hub(task("flu", target_units=units)), forecast()
    with pytest.raises(lp.InputError, match="--population"):
        made.to_hubverse(tasks=tasks)
    expected = quantiles(arrays(made)[0] * scale / list(PEOPLE.values()))
    np.testing.assert_allclose(values(made.to_hubverse(tasks=tasks, population=PEOPLE)), expected)
    fitted = replace(made, population=PEOPLE)
    np.testing.assert_allclose(values(fitted.to_hubverse(tasks=tasks)), expected)


@pytest.mark.parametrize(
    ("metadata", "words"),
    [
        ({"target_units": "rate"}, "does not say what it is out of"),
        ({"target_units": "percent change"}, "cannot be written"),
        ({"target_type": "ordinal"}, "cannot be written"),
        ({"is_step_ahead": False}, "cannot be written"),
        ({"target_keys": {"target": ["a", "b"]}}, "needs one"),
        ({"time_unit": "year"}, "time_unit"),
    ],
)
def test_a_target_that_is_not_understood_is_refused(hub, metadata, words):
    with pytest.raises(lp.InputError, match=words):
        forecast().to_hubverse(tasks=hub(task("flu", **metadata)))


@pytest.mark.parametrize(
    ("population", "words"),
    [
        (1e6, "a series for each location"),
        ({"01": 5}, "location '02' is not given"),
        ({"01": 5, "02": 0}, "'02' must be a positive number"),
        ("location,people\n01,5\n", "needs a column 'population'"),
        ("location,population\n01,5\n02,6\n02,7\n", "more than once"),
        (Path("absent.csv"), "Cannot read"),
    ],
)
def test_a_faulty_population_is_refused(hub, tmp_path, population, words):
    if isinstance(population, str):
        (tmp_path / "sizes.csv").write_text(population)
        population = tmp_path / "sizes.csv"
    with pytest.raises(lp.InputError, match=words):
        forecast().to_hubverse(tasks=hub(task("a", target_units="per 1000")), population=population)


def test_each_target_takes_the_stream_that_suits_it(hub):
    tasks = hub(task("inc hosp"), task("inc death"), task("ed", target_units="proportion"))
    made, shares = forecast(), as_shares(forecast())
    with pytest.raises(lp.InputError, match="fitted as a share"):
        shares.to_hubverse(tasks=tasks, target="inc hosp")
    assert set(shares.to_hubverse(tasks=tasks)["target"]) == {"ed"}
    with pytest.warns(lp.LawpalWarning, match="about deaths"):
        made.to_hubverse(tasks=tasks, target="inc death")
    with pytest.warns(lp.LawpalWarning, match="population is not used"):
        made.to_hubverse(tasks=tasks, target="inc hosp", population=PEOPLE)
    counts = made.counts | shares.counts | {"deaths": made.counts["admissions"] // 10}
    table = replace(shares, counts=counts).to_hubverse(
        tasks=tasks, target=["inc hosp", "inc death", "ed"]
    )
    for target, name in (("inc hosp", "admissions"), ("inc death", "deaths"), ("ed", "visits")):
        np.testing.assert_allclose(values(table, target=target), quantiles(counts[name].values))


def test_shares_keep_their_fractions_without_a_hub():
    shares = as_shares(forecast())
    assert 0 < shares.summary()["median"].min() < 1
    assert 0 < shares.to_hubverse(samples=2)["value"].min() < 1


def fitted(law, observed, **changes):
    data = lp.Counts(observed, weeks(ROUND, -3, -1), real=isinstance(observed[0], float))
    return fit_at(sir(law, **changes), {"beta": 0.2, "gamma": 0.1}, data)


@pytest.mark.slow
def test_positives_are_divided_by_the_number_tested(hub):
    law = lp.PositivesReporting(lambda p, t: 100 + 10 * t, 1000)
    made = fitted(law, [3, 8, 20]).forecast(28, draws=50)
    tested = 100 + 10 * 7 * np.arange(4, 8)
    table = made.to_hubverse(tasks=hub(task("a", target_units="percent")), location="01")
    np.testing.assert_allclose(values(table), quantiles(100 * made.counts["cases"].values / tested))


@pytest.mark.slow
def test_categories_are_divided_by_their_common_total():
    categories = {"new": "infection", "old": "recovery"}
    model = sir(streams={"cases": lp.Incidence(categories, lp.ShareReporting(30, others=5.0))})
    data = lp.Counts(np.full((3, 2), 10), weeks(ROUND, -3, -1))
    made = fit_at(model, {"beta": 0.2, "gamma": 0.1}, data).forecast(28, draws=50)
    assert made.kinds == {"cases": "positives"}
    xr.testing.assert_equal(made.denominators["cases"], xr.full_like(made.counts["cases"], 30))


@pytest.mark.slow
def test_a_real_valued_law_on_shares_gives_shares(hub):
    law = lp.CustomReporting(lambda true, p, t: dist.Beta(1 + true, 1000.0))
    made = fitted(law, [0.02, 0.04, 0.07]).forecast(28, draws=50)
    table = made.to_hubverse(tasks=hub(task("a", target_units="percent")), location="01")
    np.testing.assert_allclose(values(table), quantiles(100 * made.counts["cases"].values))


@pytest.mark.parametrize("offset", [-10, -7, -3, -1, 3])
def test_the_offset_comes_from_the_hubs_dates(hub, offset):
    ends = weeks(ROUND + offset * DAY, 1, 6)
    ids = {"horizon": optional(range(1, 5)), "target_end_date": optional(ends)}
    tasks, made = hub(task("a", ids=ids)), forecast(ends[0] - 7 * DAY)
    table = made.to_hubverse(tasks=tasks, reference_date=ROUND)
    assert end_dates(table) == dict(enumerate(map(str, ends[:4]), 1))
    np.testing.assert_array_equal(values(table), quantiles(arrays(made)[0]))
    assert lp.hub_horizon(tasks, made.origin, ROUND) == 28


def test_dates_that_fit_many_offsets_need_the_user_to_choose(hub):
    tasks = hub(task("a", ids={"target_end_date": optional(weeks(ROUND - 2 * DAY, -9, 9))}))
    made = forecast(ROUND - 9 * DAY)
    with pytest.raises(lp.InputError, match="--end-offset.*-2 for 2025-12-18"):
        made.to_hubverse(tasks=tasks)
    assert end_dates(made.to_hubverse(tasks=tasks, end_offset=-2))[0] == "2025-12-18"


@pytest.mark.parametrize(
    ("unit", "reference", "dates"),
    [
        ("day", "2025-03-10", ["2025-03-09", "2025-03-10", "2025-03-11"]),
        ("month", "2025-02-10", ["2025-01-31", "2025-02-28", "2025-03-31"]),
    ],
)
def test_days_and_months_are_horizons_too(hub, unit, reference, dates):
    ids = {"reference_date": [reference], "horizon": [0, 1], "target_end_date": dates[1:]}
    tasks = hub(task("a", ids={name: optional(v) for name, v in ids.items()}, time_unit=unit))
    days = np.array(dates, "datetime64[D]")
    counts = forecast(ahead=2).counts["admissions"].assign_coords(time=days[1:])
    table = lp.Forecast({"cases": counts}, {}, {}, days[0]).to_hubverse(tasks=tasks)
    assert end_dates(table) == dict(enumerate(dates[1:]))


def test_a_single_daily_report_is_not_taken_for_a_week(hub):
    tasks, made = hub(task("a", ids={"horizon": optional([0])})), forecast(ahead=1)
    assert end_dates(made.to_hubverse(tasks=tasks)) == {0: str(ROUND)}
    days = made.history["admissions"].assign_coords(time=ROUND + DAY * np.arange(-8, 0))
    with pytest.raises(lp.InputError, match="hub's own windows"):
        replace(made, history={"admissions": days}, origin=ROUND - DAY).to_hubverse(tasks=tasks)


def test_horizon_minus_one_is_written_when_it_is_unreported(hub):
    tasks, late, made = hub(task("a")), forecast(ROUND - 14 * DAY, 5), forecast()
    table = late.to_hubverse(tasks=tasks)
    np.testing.assert_array_equal(values(table, horizon=-1), quantiles(arrays(late)[0][:, 0]))
    assert -1 not in end_dates(made.to_hubverse(tasks=tasks))
    made.history["admissions"][-1] = np.nan
    with pytest.warns(lp.LawpalWarning, match="Horizon -1 is left out"):
        made.to_hubverse(tasks=tasks)


def rsv_tasks():
    """As at Hopkins: rounds on Sundays, no end dates, keys in lists, and a target in two tasks."""
    ids = {
        "horizon": {"required": [1, 2, 3, 4], "optional": [0, 5, 6]},
        "target_end_date": None,
        "age_group": {"required": ["0-130"], "optional": ["1-4"]},
    }
    first, second, third = (
        task(name, outputs, ids, ROUND + DAY, target_keys={"target": [name]})
        for name, outputs in (("inc hosp", QUANTILES), ("inc hosp", SAMPLES), ("cum hosp", SAMPLES))
    )
    first["task_ids"]["target"] = {"required": ["inc hosp"]}
    second["task_ids"]["target"] = optional(["inc hosp", "cum hosp"])
    second["target_metadata"] += third["target_metadata"]
    return first, second


def test_a_target_gets_all_its_tasks_and_a_total_runs_on(hub):
    tasks, made = hub(*rsv_tasks()), forecast(ROUND, 5)
    future, past = arrays(made)
    assert set(made.to_hubverse(tasks=tasks)["target"]) == {"inc hosp"}
    table = made.to_hubverse(tasks=tasks, target="cum hosp")
    assert set(table["horizon"]) == {1, 2, 3, 4, 5} and set(table["age_group"]) == {"0-130"}
    np.testing.assert_array_equal(values(table, target="inc hosp"), quantiles(future))
    np.testing.assert_array_equal(values(table, "sample", target="inc hosp"), future[:5].ravel())
    totals = future[:5].cumsum(1)
    np.testing.assert_array_equal(values(table, "sample", target="cum hosp"), totals.ravel())
    table = made.to_hubverse(tasks=tasks, target="cum hosp", season_start="2025-12-01")
    expected = totals + past[-3:].sum(0)
    np.testing.assert_array_equal(values(table, "sample", target="cum hosp"), expected.ravel())
    with pytest.raises(lp.InputError, match="lack the count for 2025-01-04"):
        made.to_hubverse(tasks=tasks, target="cum hosp", season_start="2025-01-01")


def test_a_total_whose_start_the_hub_does_not_imply_says_where_it_starts(hub):
    with pytest.warns(lp.LawpalWarning, match="start with the week to 2025-12-20"):
        table = forecast().to_hubverse(tasks=hub(task("cum_hosp")))
    np.testing.assert_array_equal(values(table), quantiles(arrays(forecast())[0].cumsum(1)))


def test_tasks_for_different_locations_share_a_target(hub):
    parts = [task("a", QUANTILES | SAMPLES, {"location": optional([place])}) for place in PEOPLE]
    table = forecast().to_hubverse(tasks=hub(*parts))
    assert len(table) == 2 * 4 * (3 + 5)
    assert table.query("output_type == 'sample'")["output_type_id"].nunique() == 10
    assert len(forecast(places=["02"]).to_hubverse(tasks=hub(*parts))) == 4 * (3 + 5)


def test_required_points_and_cdfs_are_written(hub):
    point = {"output_type_id": {"required": ["NA"]}, **VALUE}
    cdf = {"output_type_id": {"required": [40, 400]}, **VALUE}
    table = forecast().to_hubverse(
        tasks=hub(task("a", {"mean": point, "median": point, "cdf": cdf}))
    )
    future = arrays(forecast())[0]
    np.testing.assert_allclose(values(table, "mean"), future.mean(0).ravel())
    np.testing.assert_allclose(values(table, "median"), quantiles(future)[8:16])
    np.testing.assert_allclose(values(table, "cdf")[:8], (future <= 40).mean(0).ravel())


def trend(change, people, stable, large):
    rate = abs(change) / people * 100_000
    if abs(change) < 10 or rate < stable - 1e-9:
        return "stable"
    return "large_" * (rate > large - 1e-9) + ("increase" if change > 0 else "decrease")


@pytest.mark.parametrize(
    ("start", "thresholds"),
    [
        (ROUND, [(0.3, 1.7), (0.5, 3), (0.7, 4), (1, 5)]),
        (np.datetime64("2024-01-06"), [(1, 2), (1, 3), (2, 4), (2.5, 5)]),
    ],
)
@pytest.mark.parametrize("is_late", [False, True])
def test_rate_changes_follow_flusights_thresholds(hub, start, thresholds, is_late):
    tasks = hub(task("wk flu hosp rate change", pmf(TRENDS), start=start))
    made = forecast(start - 7 * DAY * (1 + is_late), 4 + is_late)
    future, past = arrays(made)
    future[:8, -4, 1] = past[-1, 1] + np.array([29, 30, 169, 170, -29, -30, -169, -170])
    changes = future[:, 1:] - future[:, :1] if is_late else future - past[-1]
    table = made.to_hubverse(tasks=tasks, population=PEOPLE)
    assert len(table) == 2 * 4 * 5
    for row in table.itertuples():
        samples = changes[:, row.horizon, list(PEOPLE).index(row.location)]
        found = [trend(float(c), PEOPLE[row.location], *thresholds[row.horizon]) for c in samples]
        assert row.value == pytest.approx(found.count(row.output_type_id) / 200)


def test_a_change_is_measured_from_the_completed_count_where_there_is_one(hub):
    tasks, made = hub(task("wk flu hosp rate change", pmf(TRENDS))), forecast(population=PEOPLE)
    made.completed["admissions"] = made.history["admissions"] * [100, np.nan]
    with pytest.warns(lp.LawpalWarning, match="left out for 02"):
        table = made.to_hubverse(tasks=tasks)
    assert list(values(table, "pmf", output_type_id="large_decrease")) == [1] * 4


def test_peaks_join_the_seasons_data_to_each_future(hub):
    season, made = weeks(ROUND, -4, 5), forecast(ahead=8)
    tasks, targets = hub(*peak_tasks(season)), ["peak inc flu hosp", "peak week inc flu hosp"]
    future, past = arrays(made)
    past[0] = future[:, -1] = 1e6  # These weeks are outside the season.
    paths = np.concatenate([np.tile(past[-4:], (200, 1, 1)), future[:, :6]], 1)
    is_peak = paths == paths.max(1, keepdims=True)
    assert (is_peak.sum(1) > 1).any()
    table = made.to_hubverse(tasks=tasks, target=targets)
    np.testing.assert_array_equal(values(table), quantiles(paths.max(1)))
    probabilities = (is_peak / is_peak.sum(1, keepdims=True)).mean(0)
    np.testing.assert_allclose(values(table, "pmf"), probabilities.ravel(), atol=1e-11)
    assert table[["horizon", "target_end_date"]].isna().all(axis=None)
    assert lp.hub_horizon(tasks, made.origin, target=targets) == 42
    past[-2, 0] = np.nan
    with pytest.warns(lp.LawpalWarning, match="missing for 01"):
        made.to_hubverse(tasks=tasks, target=targets)


@pytest.mark.parametrize(
    ("first", "last", "target", "words"),
    [
        (-4, 9, "peak inc flu hosp", "needs a forecast to 2026-02-21"),
        (-12, 2, "peak inc flu hosp", "no data from then"),
        (48, 60, "peak inc flu hosp", "--season-start, --season-end"),
        (48, 60, "peak week inc flu hosp", "another season"),
    ],
)
def test_a_peak_needs_its_whole_season(hub, first, last, target, words):
    with pytest.raises(lp.InputError, match=words):
        forecast().to_hubverse(tasks=hub(*peak_tasks(weeks(ROUND, first, last))), target=target)


@pytest.mark.parametrize("name", ["a.parquet", "a.gz.parquet", "a.arrow"])
def test_a_file_has_the_format_of_its_name_and_the_hubs_types(hub, tmp_path, name):
    read = feather.read_table if name.endswith("arrow") else parquet.read_table
    tasks = hub(task("a"), *peak_tasks(weeks(ROUND, -4, 3)))
    table = forecast().to_hubverse(tmp_path / name, tasks=tasks, target=["a", "peak inc flu hosp"])
    date, text, number = pa.date32(), pa.string(), pa.float64()
    types = [date, text, pa.int32(), text, date, text, text, number]
    assert read(tmp_path / name).schema.types == types
    assert read(tmp_path / name)["value"].to_pylist() == list(table["value"])
    forecast().to_hubverse(tmp_path / name, tasks=hub(task("a")), overwrite=True)
    assert read(tmp_path / name).schema.field("output_type_id").type == number
    forecast().to_hubverse(tmp_path / name, overwrite=True)
    assert len(read(tmp_path / name)) == 2 * 4 * 23


def test_cautions_stay_out_of_the_hubs_folder(hub, tmp_path):
    path = tmp_path / "model-output" / "team-model" / "a.csv"
    with pytest.warns(lp.LawpalWarning, match="It rests on a prior"):
        forecast(notes=["It rests on a prior."]).to_hubverse(path, tasks=hub(task("a")))
    assert list(path.parent.iterdir()) == [path]


MODEL = """
import lawpal_jax as lp


def model():
    flows = {"in": lp.Inflow("A", lambda x, p, t: p["rate"] * p["population"])}
    return lp.Model(["A"], {"A": 0}, flows, {"admissions": lp.Incidence("in", 1.0)})
"""
CONFIG = """
method = "pal"
model = { file = "model.py" }
data = { file = "counts.csv" }
parameters = { rate = { value = 1e-4, support = "positive" }, population = 500_000 }
"""


@pytest.mark.slow
def test_the_command_puts_only_the_submission_in_the_hub(hub, tmp_path):
    rows = [f"{day},{350 + index}" for index, day in enumerate(weeks(ROUND, -6, -1))]
    (tmp_path / "counts.csv").write_text("\n".join(["date,admissions", *rows]))
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "config.toml").write_text(CONFIG)
    run("fit", tmp_path / "config.toml", "--mle", "--out", tmp_path / "run")
    targets = ["wk flu hosp rate change", "peak inc flu hosp"]
    tasks = hub(task(targets[0], pmf(TRENDS)), *peak_tasks(weeks(ROUND, -4, 6)))
    path = tmp_path / "model-output" / "team-model" / "a.parquet"
    flags = ["--tasks", tasks, "--location", "01", "--target", targets[0], "--target", targets[1]]
    run("forecast", tmp_path / "run", *flags, "--draws", 50, "--out", path)
    assert list(path.parent.iterdir()) == [path] and (tmp_path / "run" / "a.png").exists()
    assert set(pd.read_parquet(path)["target"]) == set(targets)
    refused = run("forecast", tmp_path / "run", "--population", "5", status=2)
    assert "--population can be given only with --tasks" in refused.output


def real_hub(name):
    path = Path(os.environ.get("LAWPAL_DATA_DIR", ""), name)
    if not path.exists():
        raise DataUnavailableError(f"{name} has no download, and is not in LAWPAL_DATA_DIR.")
    return path


def test_respicast_has_the_dates_of_its_ensemble_files():
    tasks = real_hub("hubs/respicast.json")
    table = forecast("2024-10-20", places=["CY", "CZ"]).to_hubverse(tasks=tasks)
    assert set(table["origin_date"]) == {"2024-10-30"}
    assert end_dates(table) == dict(enumerate(map(str, weeks("2024-10-20", 1, 4)), 1))
    late = forecast("2024-10-06", 6, ["CY"]).to_hubverse(tasks=tasks, reference_date="2024-10-30")
    assert (end_dates(late)[-1], end_dates(late)[0]) == ("2024-10-13", "2024-10-20")


def test_hopkins_gets_quantiles_samples_and_totals():
    made = forecast("2024-12-07")
    table = made.to_hubverse(tasks=real_hub("hubs/hopkins_rsv.json"), target="cum hosp")
    assert set(table["origin_date"]) == {"2024-12-08"}
    assert len(table) == 2 * 4 * (23 + 100 + 100)
    totals = arrays(made)[0][:100].cumsum(1)
    np.testing.assert_array_equal(values(table, "sample", target="cum hosp"), totals.ravel())


@pytest.mark.parametrize(("last", "place"), [("2025-02-01", "Austin"), ("2025-12-06", "denver")])
def test_metrocast_gets_percentages(last, place):
    options = {"tasks": real_hub("hubs/metrocast.json"), "target": "Flu ED visits pct"}
    made = forecast(last, 5, [place])
    with pytest.raises(lp.InputError, match="is a share"):
        made.to_hubverse(**options)
    medians = values(as_shares(made).to_hubverse(**options), output_type_id="0.5")
    np.testing.assert_allclose(medians[:4], quantiles(arrays(made)[0])[5:9] / 100)


def test_flusight_gets_all_five_targets():
    tasks, made = real_hub("flusight/tasks.json"), forecast(ahead=23)
    assert set(made.to_hubverse(tasks=tasks)["target"]) == {"wk inc flu hosp"}
    shares = as_shares(made)
    both = replace(shares, counts=made.counts | shares.counts, history=made.history)
    sizes = {
        "wk inc flu hosp": 4 * 123,
        "wk inc flu prop ed visits": 4 * 123,
        "wk flu hosp rate change": 4 * 5,
        "peak inc flu hosp": 23,
        "peak week inc flu hosp": 27,
    }
    people = real_hub("flusight/locations.csv")
    table = both.to_hubverse(tasks=tasks, target=list(sizes), population=people, samples=100)
    assert dict(table.query("location == '01'")["target"].value_counts()) == sizes
    assert table.query("output_type == 'sample'")["output_type_id"].nunique() == 400


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["count", "share", "positives"])
@pytest.mark.exhaustive_after(1)
def test_a_batch_keeps_shares_populations_and_the_weeks_that_units_owe(hub, kind):
    laws = {
        "count": 1.0,
        "share": lp.CustomReporting(lambda true, p, t: dist.Beta(1 + true, p["population"])),
        "positives": lp.PositivesReporting(2000, "population"),
    }
    flows = {"in": lp.Inflow("A", lambda x, p, t: p["rate"] * p["population"])}
    streams = {"cases": lp.Incidence("in", laws[kind])}
    model = lp.Model(["A", "B"], lambda p: {"B": p["population"]}, flows, streams)
    sizes = {"01": 2000, "02": 2000, "04": 8000}
    reports = np.array([98, 104, 95, 103]) / (2000 if kind == "share" else 1)
    data = {
        label: lp.Counts(reports[:rows], weeks(ROUND, -4, -1)[:rows], real=kind == "share")
        for label, rows in (("01", 4), ("02", 3))
    }
    options = {"per_unit": {"population": sizes}, "method": "moment", "progress": False}
    with pytest.warns(lp.LawpalWarning):
        batch = lp.fit_batch(
            model,
            data | {"04": None},
            priors={"rate": dist.LogNormal(-5, 1)},
            algorithm="map",
            **options,
        )
        made = batch.forecast(28, total="US", draws=100)
    units = "per 100" if kind == "count" else "percent"
    ids = {"location": optional([*sizes, "US"])}
    table = made.to_hubverse(tasks=hub(task("a", ids=ids, target_units=units)))
    np.testing.assert_allclose(values(table, output_type_id="0.5"), 5, rtol=0.15)
    assert set(table["location"]) == {*sizes, "US"}
    assert set(table.query("horizon == -1")["location"]) == {"02"}
