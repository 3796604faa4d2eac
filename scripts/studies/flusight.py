"""Score forecasts for FluSight's rounds of 2023-24 and 2024-25, each from the data known then.

    python -m scripts.studies.flusight FOLDER panel [EVERY]
    python -m scripts.studies.flusight FOLDER starter

`panel` runs scripts/flusight.py on one round in EVERY, which is 2 by default. `starter` runs init,
fit and forecast on single states. FOLDER is as for scripts/flusight.py, and also has wis.csv: the
weighted interval scores (WIS) of the hub's baseline and ensemble. docs/results.md has the figures.
"""

import sys
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import lawpal_jax as lp
from scripts import flusight
from scripts.common import set_up, show
from scripts.renewal import lawpal

KEYS = ["reference_date", "location", "horizon"]
STATES = ["06", "48", "36", "17", "08", "50"]
ROUNDS = ["2023-11-18", "2024-01-06", "2024-02-24", "2024-12-07", "2025-01-18", "2025-03-08"]


def read(path):
    return pd.read_csv(path, dtype={"location": str})


def score_forecasts(folder, table):
    """Score a hub table against the final counts, by round, location and horizon."""
    final = read(folder / "versions.csv").drop_duplicates(["date", "location"], keep="last")
    final = final.rename(columns={"date": "target_end_date", "value": "observed"})
    rows = table.merge(final.drop(columns="as_of")).dropna(subset="observed")
    level, error = rows["output_type_id"].astype(float), rows["observed"] - rows["value"]
    # Twice the quantile loss, whose mean over the levels is the WIS.
    rows["wis"] = 2 * error * (level - (error < 0))
    for width, low, high in ((50, 0.25, 0.75), (95, 0.025, 0.975)):
        rows[f"miss_{width}"] = ((level == low) & (error < 0)) | ((level == high) & (error > 0))
    by_target = (
        rows.groupby(KEYS).agg({"wis": "mean", "miss_50": "any", "miss_95": "any"}).reset_index()
    )
    by_target = by_target.merge(read(folder / "wis.csv"), how="left")
    return by_target.assign(
        season=np.where(by_target["reference_date"] < "2024-08", "2023-24", "2024-25")
    )


def report(scores, **labels):
    """Yield each season's WIS over the baseline's, and the coverage for states and the nation."""
    for season, season_scores in scores.groupby("season"):
        states = season_scores[season_scores["location"] != flusight.NATION].dropna(
            subset="FluSight-baseline"
        )
        nation = season_scores[season_scores["location"] == flusight.NATION]
        baseline = states["FluSight-baseline"].sum()
        row = labels | {
            "Season": season,
            "Rounds": states["reference_date"].nunique(),
            "WIS over the baseline's": states["wis"].sum() / baseline,
            "The ensemble's": states["FluSight-ensemble"].sum() / baseline,
        }
        for name, subset in (("", states), ("Nation, ", nation)):
            for width in (50, 95) if len(subset) else ():
                row[f"{name}{width}% coverage"] = f"{1 - subset[f'miss_{width}'].mean():.0%}"
        yield row


def panel(folder, every="2"):
    (versions, populations), tables = flusight.read(folder), []
    for date in sorted(read(folder / "wis.csv")["reference_date"].unique())[:: int(every)]:
        began = time.perf_counter()
        forecast, table = flusight.submit(folder, versions, populations, date, None)
        tables.append(table)
        scores = score_forecasts(folder, table).dropna(subset="FluSight-baseline")
        ratio = scores["wis"].sum() / scores["FluSight-baseline"].sum()
        elapsed = time.perf_counter() - began
        print(
            f"{date}: {ratio:.2f} in {elapsed:.0f} s, {forecast.status}",
            file=sys.stderr,
            flush=True,
        )
    show(report(score_forecasts(folder, pd.concat(tables))))


def starter_forecast(folder, work, state, date, first):
    """One state's hub table for the round ``date``, from the starter on counts since ``first``."""
    population = read(folder / "locations.csv").set_index("location")["population"][state]
    answers = "--population", population, "--pathogen", "influenza", "--counted", "admissions"
    reading = "--where", f"location={state}", "--as-of", date, "--first", first
    lawpal("init", folder / "versions.csv", *answers, *reading, "--out", work)
    lawpal("fit", work / "config.toml", "--out", work / "run")
    hub = "--tasks", folder / "tasks.json", "--reference-date", date, "--location", state
    lawpal("forecast", work / "run", *hub, "--target", flusight.TARGET)
    print(state, date, lp.load_fit(work / "run").status, file=sys.stderr, flush=True)
    return read(work / "run" / "forecast.csv")


def starter(folder):
    rows = []
    for span in ("All seasons", "This season"):
        tables = []
        for state, date in product(STATES, ROUNDS):
            year = int(date[:4]) - (date[5:] < "08")
            first = "2022-01-01" if span == "All seasons" else f"{year}-10-01"
            with tempfile.TemporaryDirectory() as work:
                tables.append(starter_forecast(folder, Path(work), state, date, first))
        rows += report(score_forecasts(folder, pd.concat(tables)), Data=span)
        show(rows)


if __name__ == "__main__":
    set_up()
    lp.enable_cache()
    warnings.simplefilter("ignore", lp.LawpalWarning)
    {"panel": panel, "starter": starter}[sys.argv[2]](Path(sys.argv[1]).resolve(), *sys.argv[3:])
