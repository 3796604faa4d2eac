"""From a messy spreadsheet to a report, through the commands alone."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, Page, run, run_json

import lawpal_jax as lp

COUNTS = [12, 19, 41, 66, "", 240, 410, 650, "1,020", "1,260", "1,390", "1,180", 910, 640]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("workflow")
    dates = pd.date_range("2023-10-08", periods=len(COUNTS), freq="7D").strftime("%d/%m/%Y")
    rows = [f"{date};{count};" for date, count in zip(dates, COUNTS, strict=True)]
    text = "\r\n".join(["Grippe, région Nord;;", ";;", "Week ending;<b>=1+1</b>;", *rows[::-1]])
    (folder / "flu.csv").write_bytes(text.encode("cp1252"))
    run("init", folder / "flu.csv", "--population", 200_000, "--out", folder / "flu")
    config = folder / "flu/config.toml"
    config.write_text(config.read_text().replace("starts = 8", "starts = 2\nchains = 2"))
    assert run_json("fit", config, "--out", folder / "<i>run")["status"] == "ok"
    return folder


@pytest.mark.slow
def test_the_report_is_whole_and_labels_stay_text(folder):
    run("report", folder / "<i>run", "--scale", "R0=0.8", "--from", "2023-11-01")
    page = Page((folder / "<i>run/report.html").read_text(encoding="utf-8"))
    assert "2024-02-04" in page.text
    assert "R0 had been 0.8 times as high from 2023-11-01" in page.text
    assert "Not available" not in page.text
    assert "A useful model has a lower" in page.text
    assert "<b>=1+1</b>" in page.text
    assert not page.tags & {"b", "i", "script"}
    assert len(page.sources) >= 6
    assert all(source.startswith("data:image/png") for source in page.sources)


@pytest.mark.slow
def test_forecasts_and_scenarios_from_a_saved_run(folder):
    plain = run_json("forecast", folder / "<i>run")["forecast"]
    assert [row["date"] for row in plain] == [
        "2024-01-14",
        "2024-01-21",
        "2024-01-28",
        "2024-02-04",
    ]
    assert plain[0]["q05"] < 430 < plain[0]["q95"]
    assert "exists" in run("forecast", folder / "<i>run", status=2).stderr
    arguments = "--scale", "R0=0.2", "--from", "2024-01-15", "--out", folder / "cut.csv"
    cut = run_json("forecast", folder / "<i>run", *arguments)["forecast"]
    assert cut[0] == plain[0]
    assert cut[-1]["median"] < plain[-1]["median"] / 4


@pytest.mark.slow
def test_a_counterfactual_from_a_saved_run(folder):
    command = "counterfactual", folder / "<i>run", "--scale", "R0=0.8", "--from", "2023-11-01"
    assert "outside the data" in run(*command, "--to", "2024-06-01", status=2).stderr
    assert "needs a change" in run(*command[:2], status=2).stderr
    rows = run_json(*command)["totals"]
    factual, scenario, averted = (row for row in rows if row["of"].startswith("reported "))
    assert factual["q05"] < 8100 < factual["q95"] and averted["q95"] < 0
    assert averted["mean"] == pytest.approx(scenario["mean"] - factual["mean"])
    table = pd.read_csv(folder / "<i>run/counterfactual.csv")
    np.testing.assert_allclose(table["median"], [row["median"] for row in rows])
    assert (folder / "<i>run/counterfactual.png").exists()


@pytest.mark.slow
def test_compare_command(tmp_path):
    for method in ("pal", "multinomial"):
        run("fit", "boarding_school", "--mle", "--method", method, "--out", tmp_path / method)
    models = run_json("compare", tmp_path / "pal", tmp_path / "multinomial")["models"]
    assert len(models) == 3
    assert all(np.isfinite([row["aic"], row["lfo"]]).all() for row in models.values())


SAMPLES = ROOT / "tests" / "stored"


@pytest.mark.parametrize(
    ("name", "keep"), [("draws.nc", 0), ("draws.nc", 0.6), ("summary.json", 0.5)]
)
def test_a_damaged_run_names_the_file(tmp_path, name, keep):
    path = shutil.copytree(SAMPLES / "format-1-mle", tmp_path / "run") / name
    path.write_bytes(path.read_bytes()[: int(keep * path.stat().st_size)])
    assert f"{name} is damaged" in run("forecast", tmp_path / "run", status=2).stderr


def test_a_changed_number_is_noticed(tmp_path):
    path = shutil.copytree(SAMPLES / "format-1-mle", tmp_path / "run") / "draws.nc"
    path.write_bytes(
        path.read_bytes().replace(np.float64(298).tobytes(), np.float64(299).tobytes())
    )
    with pytest.raises(lp.InputError, match="draws.nc is damaged"):
        lp.load_fit(tmp_path / "run")
