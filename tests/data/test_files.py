"""Workbooks, archives, long files, and the limits on their size."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from surveillance import assert_reads, days

import lawpal_jax as lp

TEXT = "date,cases\n2024-01-07,12\n2024-01-14,19\n"
ROWS = [["date", "cases"], ["2024-01-07", 12], ["2024-01-14", 19]]


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(file)
    return file.getvalue()


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def edited(old, new, rows=ROWS):
    """A workbook with a change to its sheet's markup."""
    with zipfile.ZipFile(io.BytesIO(workbook(Data=rows))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    name = "xl/worksheets/sheet2.xml"
    assert old in members[name]
    return zipped(members | {name: members[name].replace(old, new)})


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "a").write_bytes(content if isinstance(content, bytes) else content.encode())
        return lp.read_counts(tmp_path / "a", **options)

    return read


NOTES = [["Weekly counts of influenza"], ["Updated", "2024-02-01"], ["Provisional"], ["Ask us"]]
FORMULAS = [ROWS[0], ROWS[1], ["2024-01-14", "=B2+7"]]
CONTENTS = {
    "notes beside data": lambda: workbook(Cover=NOTES, Table1=ROWS, Blatt3=[["See the cover"]]),
    "a stored formula": lambda: edited(b"</f><v />", b"</f><v>19</v>", FORMULAS),
    "zip": lambda: zipped({"README.txt": "Counts", "x/a.csv": TEXT, "__MACOSX/._a.csv": "0"}),
    "zipped workbook": lambda: zipped({"a.xlsx": workbook(Data=ROWS)}),
    "gzip": lambda: gzip.compress(TEXT.encode()),
    "units": lambda: TEXT.replace("cases\n", "cases\nyyyy-mm-dd,(n)\n"),
    "tags": lambda: TEXT.replace("cases\n", "cases\n#date,#affected+infected\n"),
}


@pytest.mark.parametrize("kind", CONTENTS)
def test_the_table_is_found(read, kind):
    data = read(CONTENTS[kind]())
    assert list(data.values) == ["cases"]
    assert_reads(data, [12, 19], days("2024-01-07", 2, 7))


def test_one_of_several_tables_in_a_zip(read):
    archive = zipped({"a.csv": TEXT, "b.csv": TEXT.replace("12", "5")})
    with pytest.raises(lp.InputError, match="several tables: a.csv, b.csv.*sheet='a.csv'"):
        read(archive)
    assert_reads(read(archive, sheet="b.csv"), [5, 19])


FAR = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
FAULTS = {
    "row 3.*formula has no stored value.*spreadsheet and save": lambda: workbook(Data=FORMULAS),
    "not a readable xlsx": lambda: edited(b"</sheetData>", b"<row"),
    "not a readable xlsx or zip": lambda: workbook(Data=ROWS)[:900],
    "17,179,869,184 cells, past the limit": lambda: edited(b"</sheetData>", FAR),
    "25,000,000 cells, past the limit": lambda: (
        ",".join(f"c{index}" for index in range(5000)) + "\n1" * 5000
    ),
    "columns, past the limit": lambda: "a," * 60_000 + "\n1",
    "row 3: a quote opens here and never closes": lambda: 'time,n,note\n1,4,\n2,5,"a\n3,6,b\n',
    "web page": lambda: "<!DOCTYPE html>\n<html>1,2</html>",
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_and_limits(read, message):
    with pytest.raises(lp.InputError, match=message):
        read(FAULTS[message]())


def test_what_would_expand_past_a_limit_is_refused(read, monkeypatch):
    sparse = pd.DataFrame({"time": range(5000), "place": range(5000), "n": 1})
    with pytest.raises(lp.InputError, match="by time and stratum, spreads over 25,000,000 cells"):
        lp.read_counts(sparse, strata="place")
    with pytest.raises(lp.InputError, match="at most 1,000,000 windows"):
        read("time,n\n1,1\n2,1\n", absent="zero", last=1e12)
    monkeypatch.setattr("lawpal_jax.data.files.limits.MAX_FILE_BYTES", 2**20)
    for packed in (zipped({"a.csv": bytes(2**21)}), gzip.compress(bytes(2**21))):
        with pytest.raises(lp.InputError, match="past the limit of 1 MiB"):
            read(packed)


@pytest.mark.parametrize(
    ("note", "separator"),
    [("", ","), ('"a,b"', ","), ('"two\nlines"', ";"), (' "a,b"', ","), ("x", " "), ("é", "\t")],
)
def test_long_files_are_read_as_short_ones_are(read, note, separator):
    rows = [separator.join([str(day), str(day % 11), note or "ok"]) for day in range(1, 6001)]
    rows[9] += "\n"
    text = "\n".join([separator.join(["day", "n", "note"]), *rows, "", "Source: us", ""])
    with pytest.warns(lp.LawpalWarning, match="the notes from here on are left out"):
        assert_reads(read(text), np.arange(1, 6001) % 11, list(range(1, 6001)))
    for day in (20, 5995):
        wrong = text.replace(f"\n{day}{separator}", f"\n{day}{separator}?").replace(
            "Source: us", ""
        )
        line = wrong[: wrong.index("?")].count("\n") + 1 + note.count("\n")
        with pytest.raises(lp.InputError, match=f"row {line}, column 'n'"):
            read(wrong)
