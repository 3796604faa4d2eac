"""Values that are not counts, and R's binary files."""

import gzip

import numpy as np
import pandas as pd
import pytest
import rdata

import lawpal_jax as lp


def column(tmp_path, cells, **options):
    rows = (f'{day};"{cell}"' for day, cell in enumerate(cells, 1))
    (tmp_path / "a.csv").write_text("\n".join(["day;load", *rows]), encoding="utf-8")
    return lp.read_counts(tmp_path / "a.csv", real=True, **options)["load"]


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["1.234", "-0.5", "NA", "2e-3"], {}, [1.234, -0.5, np.nan, 0.002]),
        (["1,234", "0,5"], {}, [1.234, 0.5]),
        (["1,234", "0.5", "1,234.567"], {}, [1234, 0.5, 1234.567]),
        (["1.234,5", "1.234"], {}, [1234.5, 1234]),
        (["1 234,5", "\u22123"], {}, [1234.5, -3]),
        (["1,234", "7"], {"thousands": "."}, [1.234, 7]),
        (["1,234", "7"], {"thousands": ","}, [1234, 7]),
    ],
)
def test_the_decimal_mark_is_settled_from_the_column(tmp_path, cells, options, values):
    np.testing.assert_array_equal(column(tmp_path, cells, **options), values)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1,234", "7"], "Give thousands"),
        (["1,5", "2.5"], "not a number"),
        (["1", "<LOD"], "row 3"),
    ],
)
def test_unclear_measurements_are_refused(tmp_path, cells, message):
    with pytest.raises(lp.InputError, match=message):
        column(tmp_path, cells)


def test_only_the_streams_named_may_be_fractional():
    data = lp.Counts({"load": [0.5, -1], "cases": [1, 2]}, real="load")
    assert lp.Counts.stack([data, data]).take(1).replace(load=[0.1, 0.2]).real == {"load"}
    assert list(data.to_frame().dtypes.astype(str)) == ["float64", "Int64"]
    with pytest.raises(lp.InputError, match="'cases' has the count 0.5.*real=True"):
        data.replace(cases=[0.5, 1])
    with pytest.raises(lp.InputError, match="count inf"):
        data.replace(load=[np.inf, 1])


FRAME = pd.DataFrame({"time": [1, 2, 3], "cases": pd.array([4, None, 6], "Int32")})


@pytest.mark.parametrize("compression", [None, "gzip", "bzip2", "xz"])
def test_r_files(tmp_path, compression):
    rdata.write_rds(tmp_path / "a.rds", FRAME, compression=compression)
    rdata.write_rda(tmp_path / "a.RData", {"a": FRAME[:1], "b": FRAME}, compression=compression)
    for counts in (
        lp.read_counts(tmp_path / "a.rds"),
        lp.read_counts(tmp_path / "a.RData", sheet="b"),
    ):
        np.testing.assert_array_equal(counts["cases"], [4, np.nan, 6])
    with pytest.raises(lp.InputError, match="several data frames: a, b"):
        lp.read_counts(tmp_path / "a.RData")


def test_bad_r_files(tmp_path, monkeypatch):
    path = tmp_path / "a.rds"
    rdata.write_rds(path, FRAME)
    monkeypatch.setattr("lawpal_jax.data.files.limits.MAX_FILE_BYTES", 2**20)
    for raw, message in [
        (path.read_bytes()[:-30], "damaged"),
        (gzip.compress(bytes(2**21)), "expands past"),
        (gzip.compress(path.read_bytes()), "compressed twice"),
        (gzip.compress(gzip.decompress(path.read_bytes())[:60]), "not a readable R"),
    ]:
        path.write_bytes(raw)
        with pytest.raises(lp.InputError, match=message):
            lp.read_counts(path)
