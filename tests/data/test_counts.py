import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lawpal_jax as lp
from lawpal_jax.data.registry import Source, retrieve


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([10, 5, -1, 6],), {}, "-1 in row 3"),
        (([1, 3.5], ["2020-01-01", "2020-01-02"]), {}, "3.5 in row 2, at 2020-01-02"),
        (([1, np.inf],), {}, "inf in row 2"),
        (([],), {}, "no rows"),
        ((["a"],), {}, "array of numbers"),
        (([1, 2], [1]), {}, "2 rows and 1 times"),
        (([1, 2, 3], [1, 2, 2]), {}, "two reports for time 2"),
        (([1, 2], [7, 10]), {"window": 7}, "overlapping windows, ending time 7 and time 10"),
        (([1, 2], [7, 14]), {"start": 9}, "must be before"),
        (([1, 2], [7, 14]), {"start": "2020-01-01"}, "must be a number"),
        (([1, 2, 3], ["2020-01-01", "2020-01-02", "2202-01-03"]), {}, "2202-01-03.*typing error"),
    ],
)
def test_bad_counts(arguments, options, message):
    with pytest.raises(lp.InputError, match=message):
        lp.Counts(*arguments, **options)


def test_absent_rows_are_missing_unless_they_accumulate():
    plain, summed = (
        lp.Counts([1, 2, 3], [7, 14, 28], window=w, start=-70).schedules["cases"]
        for w in (None, "accumulate")
    )
    np.testing.assert_array_equal(plain.starts, [70, 77, 91])
    np.testing.assert_array_equal(summed.starts, [70, 77, 84])


@given(st.permutations(range(6)))
def test_rows_are_sorted(order):
    values, times, windows = np.array(
        [[4, 0, 7, 1, 9, 2], [3, 7, 10, 14, 17, 21], [3, 4, 3, 4, 3, 2]]
    )
    order = list(order)
    data = lp.Counts(values[order], times[order], window=windows[order])
    np.testing.assert_array_equal(data["cases"], values)
    np.testing.assert_array_equal(data.schedules["cases"].starts, times - windows)


def test_shipped_series():
    assert lp.datasets.load("baltimore")["cases"].sum() == 6202
    assert lp.datasets.load("boarding_school")["in_bed"].max() == 298


@pytest.mark.parametrize(
    ("name", "stream", "shape"),
    [
        ("swiss", "cases", (109,)),
        ("flu1957", "cases", (19, 4)),
        ("rotavirus", "cases", (416, 3)),
        ("ebola", "onset", (138,)),
    ],
)
def test_published_files_read_as_they_are(name, stream, shape):
    assert lp.datasets.load(name)[stream].shape == shape


@pytest.fixture
def served(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_bytes(b"cases\n1\n")
    monkeypatch.delenv("LAWPAL_DATA_DIR", raising=False)
    monkeypatch.setenv("LAWPAL_CACHE_DIR", str(tmp_path / "cache"))
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    digest = hashlib.sha256(b"cases\n1\n").hexdigest()
    yield Source(f"http://127.0.0.1:{server.server_port}/a.csv", digest, "", "")
    server.shutdown()
    server.server_close()


def test_a_file_is_downloaded_once(served, tmp_path):
    assert retrieve(served).read_bytes() == b"cases\n1\n"
    (tmp_path / "a.csv").unlink()
    assert retrieve(served).read_bytes() == b"cases\n1\n"


def test_download_failures_name_the_url_and_the_variable(served, tmp_path):
    with pytest.raises(lp.InputError, match="failed its checksum"):
        retrieve(served._replace(sha256="0" * 64))
    (tmp_path / "a.csv").unlink()
    with pytest.raises(lp.InputError, match=f"{served.url}.*LAWPAL_DATA_DIR"):
        retrieve(served)


def test_the_local_folder_comes_first_and_is_checked(served, tmp_path, monkeypatch):
    monkeypatch.setenv("LAWPAL_DATA_DIR", str(tmp_path))
    assert retrieve(served) == tmp_path / "a.csv"
    (tmp_path / "a.csv").write_text("changed")
    with pytest.raises(lp.InputError, match="fails its checksum"):
        retrieve(served)
