"""The starter and scripts/flusight.py, on CDC's influenza admissions."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, run, run_json

import lawpal_jax as lp
from lawpal_jax.catalog.datasets import DataUnavailableError

pytestmark = [pytest.mark.slow, pytest.mark.optimised]
ROUND = "2024-01-06"


def read(name):
    path = Path(os.environ.get("LAWPAL_DATA_DIR", ""), "flusight", name)
    if not path.exists():
        raise DataUnavailableError(f"{path} is missing.")
    return pd.read_csv(path, dtype=str) if name.endswith(".csv") else path.read_text()


def test_a_submission_has_every_location_even_those_without_data(tmp_path):
    places, versions = read("locations.csv"), read("versions.csv")
    places[places["location"].isin(["US", "01", "02", "06", "48"])].to_csv(
        tmp_path / "locations.csv"
    )
    versions = versions[versions["location"].isin(["US", "01", "06", "48"])]
    versions.to_csv(tmp_path / "versions.csv", index=False)
    (tmp_path / "tasks.json").write_text(read("tasks.json"))
    command = [sys.executable, ROOT / "scripts/flusight.py", tmp_path]
    subprocess.run([*command, ROUND, tmp_path / "a.csv"], check=True)
    table = pd.read_csv(tmp_path / "a.csv", dtype={"location": str})
    assert len(table) == 5 * 4 * 23
    assert (tmp_path / "a.csv.warning.txt").read_text().startswith("02: ")
    texas = table.query("location == '48' and target_end_date == '2024-01-27'")
    came = int(versions.query("location == '48' and date == '2024-01-27'")["value"].iloc[-1])
    assert texas["value"].iloc[2] < came < texas["value"].iloc[-3] < 5 * came
    refused = subprocess.run([*command, "2024-01-07", tmp_path / "b.csv"], capture_output=True)
    assert b"no round on 2024-01-07" in refused.stderr


@pytest.mark.exhaustive
def test_the_seasonal_starters_hidden_states_match_the_particle_smoothers(tmp_path):
    read("versions.csv").query("location == '06'").to_csv(tmp_path / "a.csv", index=False)
    answers = "--population", 39_000_000, "--pathogen", "influenza", "--counted", "admissions"
    run(
        "init",
        tmp_path / "a.csv",
        *answers,
        "--column",
        "value",
        "--as-of",
        ROUND,
        "--out",
        tmp_path,
    )
    assert (
        run_json("fit", tmp_path / "config.toml", "--map", "--out", tmp_path / "run")["status"]
        == "ok"
    )
    fit = lp.load_fit(tmp_path / "run", run_code=True)

    def mean_and_sd(method, seed=0):
        states = lp.estimate_states(fit.model, fit.params, fit.data, method, seed=seed)
        return states["I"].sel(statistic=["mean", "sd"]).values[:, 2:]

    # One run's paths share a few ancestors in the early weeks, so several runs are pooled.
    particles = lp.Method("particle", particles=3000)
    means, sds = np.stack([mean_and_sd(particles, seed) for seed in range(3)], axis=1)
    exact = means.mean(0), np.sqrt((sds**2).mean(0) + means.var(0))
    assert np.all(np.abs(np.log(mean_and_sd("moment") / exact)).max(1) < np.log([1.5, 3]))
    assert 0.4 < fit.r_t(draws=20).sel(statistic="mean").min() < 1
