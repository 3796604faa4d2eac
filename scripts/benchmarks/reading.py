"""Measure the time and memory to read two million counts in nine layouts, beside pandas.read_csv.

    python -m scripts.benchmarks.reading

docs/data.md has the figures.
"""

import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow

import lawpal_jax as lp
from scripts.common import fastest, set_up, show

DAYS = 1000


def long_table(rows, date_format="%Y-%m-%d"):
    dates = pd.date_range("2020-01-01", periods=DAYS).strftime(date_format)
    regions = [f"Region {index}" for index in range(rows // DAYS)]
    counts = np.random.default_rng(0).poisson(300, rows)
    columns = {"date": np.tile(dates, len(regions)), "region": np.repeat(regions, DAYS)}
    return pd.DataFrame(columns | {"cases": counts})


def weekly(rows):
    table = long_table(rows)
    weeks = pd.date_range("2001-01-07", periods=DAYS, freq="7D").isocalendar()
    times = {name: np.tile(weeks[name], rows // DAYS) for name in ("year", "week")}
    return table.drop(columns="date").assign(**times)


def one_series(rows):
    return pd.DataFrame({"time": np.arange(1, rows + 1), "cases": long_table(rows)["cases"]})


def totals(rows):
    table = long_table(rows)
    return table.assign(cases=table.groupby("region")["cases"].cumsum())


def line_list(rows):
    table = long_table(rows).sample(frac=1, random_state=0)
    return table.rename(columns={"date": "onset_date", "cases": "age"}).assign(id=np.arange(rows))


def wide(rows):
    return long_table(rows).pivot(index="region", columns="date", values="cases").reset_index()


# For each layout, a function that makes a table of so many counts, and one that reads its file.
CASES = {
    "One region of many": (long_table, partial(lp.read_counts, where={"region": "Region 7"})),
    "Every region, as strata": (long_table, partial(lp.read_counts, strata="region")),
    "Added up": (long_table, partial(lp.read_counts, add_up=True)),
    "Day-first dates": (
        partial(long_table, date_format="%d/%m/%Y"),
        partial(lp.read_counts, strata="region"),
    ),
    "Year and week": (weekly, partial(lp.read_counts, strata="region", weeks="iso")),
    "Running totals": (totals, partial(lp.read_counts, strata="region", cumulative=True)),
    "Dates as columns": (wide, partial(lp.read_counts, strata="region")),
    "Line list": (line_list, partial(lp.read_line_list, window=7)),
    "One series": (one_series, lp.read_counts),
}


def peak_bytes(function):
    """The peak memory of a call: that of Python and NumPy, plus that of Arrow."""
    usual = pyarrow.default_memory_pool()
    pool = pyarrow.proxy_memory_pool(usual)
    pyarrow.set_memory_pool(pool)
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1] + pool.max_memory()
    tracemalloc.stop()
    pyarrow.set_memory_pool(usual)
    POOLS.append(pool)
    return peak


POOLS = []  # Arrow frees a buffer through the pool that made it, so each must stay alive.


def measure(label, folder):
    make, read = CASES[label]
    path, memory = folder / "counts.csv", {}
    for rows in (200_000, 2_000_000):
        make(rows).to_csv(path, index=False)
        memory[f"Bytes a row, of {rows:,}"] = round(peak_bytes(partial(read, path)) / rows)
    ours, theirs = fastest(partial(read, path), partial(pd.read_csv, path), rounds=3)
    times = {"Ours (s)": ours, "pandas (s)": theirs, "Ratio": ours / theirs}
    return {"Table": label} | {name: f"{value:.2f}" for name, value in times.items()} | memory


if __name__ == "__main__":
    set_up()
    warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
    with tempfile.TemporaryDirectory() as name:
        show([measure(label, Path(name)) for label in CASES])
