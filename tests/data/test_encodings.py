"""Text that is not UTF-8."""

import sys

import pytest
from surveillance import sample

import lawpal_jax as lp
from lawpal_jax.config.schema import read_config_text


def places(path, **options):
    return lp.read_counts(path, strata="place", **options).columns["cases"]


def text_of(labels):
    rows = [f"2024-01-0{day};{label};{day}" for day in (1, 2, 3) for label in labels]
    return "\r\n".join(["date;place;cases", *rows])


def test_the_encoding_is_named_until_it_is_given():
    with pytest.warns(lp.LawpalWarning, match="read as cp1250.*encoding='cp1250' confirms"):
        assert places(sample("cp1250-labels")) == ("Łódź", "Kraków")
    assert places(sample("cp1250-labels"), encoding="cp1250") == ("Łódź", "Kraków")


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1252", ("München", "Köln")),
        ("cp1252", ("Québec", "Liège")),
        ("cp1252", ("São Paulo", "Goiânia")),
        ("cp1250", ("Győr", "Pécs")),
        ("cp1251", ("Москва", "Казань")),
        ("cp1253", ("Αθήνα", "Πάτρα")),
        ("cp1254", ("İstanbul", "Muğla")),
        ("cp1257", ("Rīga", "Liepāja")),
        ("cp932", ("東京都", "大阪府")),
        ("cp949", ("서울", "부산")),
        ("gbk", ("武汉", "北京")),
        ("utf-16", ("Łódź", "Bern")),
        ("utf-16-le", ("Zürich", "Bern")),
        ("utf-16-be", ("Basel", "Bern")),
    ],
)
def test_small_tables(tmp_path, encoding, labels):
    (tmp_path / "a.csv").write_bytes(text_of(labels).encode(encoding))
    with pytest.warns(lp.LawpalWarning, match="is not UTF-8"):
        assert places(tmp_path / "a.csv") == labels


def test_an_accent_far_down_a_file(tmp_path):
    rows = "".join(f"{day},North,{day % 5}\n" for day in range(1, 20_000))
    (tmp_path / "a.csv").write_bytes(f"time,place,cases\n{rows}1,Genève,3\n".encode())
    assert places(tmp_path / "a.csv") == ("North", "Genève")


def test_padding_is_no_part_of_a_label(tmp_path):
    (tmp_path / "a.csv").write_bytes(b"time,place,cases\n1,North\x00\x00,3\n2,North,5\n")
    assert places(tmp_path / "a.csv") == ("North",)


def test_bytes_that_are_no_text(tmp_path):
    (tmp_path / "a.csv").write_bytes(bytes(range(256)))
    with pytest.raises(lp.InputError, match="not UTF-8 text.*give encoding"):
        lp.read_counts(tmp_path / "a.csv")
    with pytest.raises(lp.InputError, match="not ascii text"):
        lp.read_counts(sample("cp1250-labels"), encoding="ascii")


CONFIG = '[model]\ncatalog = "sir"\n[data]\nfile = "données.csv"\nwhere = { place = "Genève" }\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_config_in_utf_8_needs_no_detector(tmp_path, monkeypatch, encoding):
    monkeypatch.setitem(sys.modules, "chardet", None)
    (tmp_path / "a.toml").write_bytes(CONFIG.encode(encoding))
    assert read_config_text(tmp_path / "a.toml") == CONFIG


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-le", "utf-32"])
def test_a_config_in_another_encoding_opens(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes(CONFIG.encode(encoding))
    with pytest.warns(lp.LawpalWarning, match="is not UTF-8"):
        assert read_config_text(tmp_path / "a.toml") == CONFIG
