"""``init`` and ``batch`` on agencies' files, and advice that works when it is followed."""

import inspect
import re
import shlex
import tomllib
from dataclasses import fields

import numpy as np
import pytest
from helpers import run, run_json
from surveillance import assert_reads, dates_of, days, quietly, sample
from typer.testing import CliRunner

import lawpal_jax as lp
from lawpal_jax.cli import data_flags
from lawpal_jax.cli.main import app
from lawpal_jax.cli.starters import overview
from lawpal_jax.config.schema import DataSection
from lawpal_jax.data.options import Options


@pytest.fixture
def source(tmp_path):
    def source(content):
        """A sample's name, or a file's lines between spaces."""
        if "," not in content:
            return sample(content)
        (tmp_path / "a.csv").write_text(content.replace(" ", "\n"), encoding="utf-8")
        return tmp_path / "a.csv"

    return source


@pytest.fixture
def init(tmp_path, source, monkeypatch):
    monkeypatch.setattr(overview, "draw_plot", lambda _: b"")  # One test looks at it.

    def init(content, flags="", population=100_000):
        arguments = [source(content), "--population", population, "--out", tmp_path, "--overwrite"]
        arguments = ["init", *map(str, arguments), *shlex.split(flags)]
        return CliRunner().invoke(app, arguments, catch_exceptions=False)

    return init


def written(folder):
    with quietly():
        return lp.load_config(folder / "config.toml")


def test_one_set_of_options():
    options = {field.name for field in fields(Options)} - {"stream", "reported"}
    assert set(inspect.signature(lp.read_counts).parameters) == options | {"source"}
    assert options - set(DataSection.model_fields) == {"real"}
    assert options - data_flags.offered_options() == {"real"}


@pytest.mark.parametrize(
    ("name", "flags", "counts", "first", "step"),
    [
        ("year-and-week-columns", "--weeks mmwr", [11, 24, 47, 90, 62, 30], "2022-12-17", 7),
        ("week-numbers-as-days", "", [2, 5, 13, 31, 22, 9], 7, 7),
        ("yyyyww-as-numbers", "--weeks iso --first 202401", [90, 62, 30], "2024-01-07", 7),
        ("day-of-month-beats-date", "", [4, 7, 12, 19, 33], "2023-03-29", 1),
        ("monthly", "--dated start", [31, 56, 93, 60], "2023-01-31", 1),
        ("week-starting-header", "", [5, 14, 33, 21], "2023-10-08", 7),
        ("totals-begin-midway", "--cumulative", [None, 12, 15, 14, 19], "2023-05-01", 1),
        (
            "totals-dip",
            "--cumulative --negative missing",
            [10, 200, 210, 410, 210],
            "2023-05-01",
            1,
        ),
        ("line-list-to-init", "", [1, 0, 0, 1, 1, 0, 1], "2023-06-01", 1),
        ("line-list-blank-onset", "", [2, 0, 1], "2023-06-01", 1),
        ("line-list-part-week", "--line-list --window 7", [2, 3, 3, 1], "2023-06-11", 1),
        ("dates-as-columns", "--where District=Ashby --cumulative", [1, 3, 5, 8], "2023-03-12", 1),
        (
            "strata-with-total-label",
            "--where age=young --where age=old --add-up",
            [7, 14],
            "2023-10-07",
            7,
        ),
        ("rate-beside-count", "", [12, 19, 30], "2023-10-07", 7),
        ("increments", "--revisions add", [100] * 8 + [95, 70], "2024-01-06", 7),
        ("weekly-average", "--per day --last 2024-01-20", [70, 84, 105], "2024-01-06", 7),
        ("rki-midway", "--cumulative", [None, 150, 250, 700, 600, 700], "2021-05-03", 1),
        ("update-flag", "--add-up", [8, 8, 10, 10], "2024-01-06", 7),
        ("tabnet-months", "--column Feminino --year 2022 --zero -", [0, 4, 6, 4], "2022-01-31", 1),
        ("week53-label", "--first 2005-W01 --weeks iso", [6, 5, 9], "2005-01-09", 7),
        ("no-time", "--column cases_child --window week", [3, 9, 22, 15], 7, 7),
    ],
)
def test_the_config_reads_what_init_showed(init, tmp_path, name, flags, counts, first, step):
    shown, problem = init(name, flags).stdout, written(tmp_path)
    assert_reads(problem.data, counts)
    assert problem.model.step == step
    assert first == (dates_of(problem.data) if isinstance(first, str) else problem.data.index)[0]
    assert f"total   {np.nansum(np.array(counts, float)):,.0f}" in shown


@pytest.mark.parametrize(
    ("name", "answers"),
    [
        ("increments", ["--revisions add", "--revisions replace"]),
        ("weekly-average", ["--per day", "--per window"]),
    ],
)
def test_init_stops_at_a_question(init, tmp_path, name, answers):
    result = init(name)
    assert result.exit_code == 2
    assert not (tmp_path / "config.toml").exists()
    for answer in answers:
        assert answer in result.stderr
        assert init(name, answer).exit_code == 0


def test_what_init_shows(tmp_path):
    shown = run(
        "init", sample("absent-days-are-zero"), "--population", 900, "--out", tmp_path
    ).stdout
    for line in (
        "column  'cases'",
        "window  1 day",
        "first   2023-06-01: 1",
        "last    2023-06-09: 3",
        "total   7",
        "5 absent",
    ):
        assert line in shown
    assert (tmp_path / "data.png").read_bytes().startswith(b"\x89PNG")


def test_several_seasons_and_rows_left_out(init, tmp_path):
    assert "seasonal, since the counts span several seasons" in init("many-seasons").stdout
    assert "the model has no waning" in init("many-seasons", "--course outbreak").stderr
    assert "--first and --last" in init("many-seasons", "--course outbreak", 1000).stderr
    assert not init("many-seasons", "--first 2022-12-24", population=1000).stderr
    assert_reads(written(tmp_path).data, [90, 160, 120], days("2022-12-24", 3, 7))
    assert "1 row of 4 has no 'onset_date'" in init("line-list-blank-onset").stderr
    assert "year of these weeks is lacking" in init("week-numbers-as-days", "--weeks iso").stderr


def test_labels_stay_text_in_the_config(init, tmp_path):
    label = "$x\x7f\\'''[fit]"
    init(
        f"date,place,{label} 2024-01-01,{label},4 2024-01-01,b,5",
        f"--where {shlex.quote('place=' + label)}",
    )
    data = tomllib.loads((tmp_path / "config.toml").read_text(encoding="utf-8"))["data"]
    assert (data["where"], data["columns"]) == ({"place": label}, {"cases": label})


# A file that needs options, and what the first advice of each error leads to.
ADVISED = [
    ("year-and-week-columns", [11, 24, 47, 90, 62, 30]),
    ("missing-marks", [12, None, 30]),
    ("rows-to-add-up", [3, 8]),
    ("dates-as-columns", [1, 4, 9, 17]),
    ("date,cases 1/2/23,4 2/2/23,5", [4, 5]),
    ("date,cases 202301,4 202302,5", [4, 5]),
    ("date,cases 2023-01-01,4 ,9 2023-01-02,5", [4, 5]),
    ("date,cases 2023-01-01,1.200 2023-01-02,-5", [1200, None]),
    ("date,cases 2023-01-01,4 2023-01-01,5", [9]),
    ("date,cases 2023-01-01,4 2023-01-03,5 2023-01-06,6", [4, 5, 6]),
    ("date,cases 2023-01-01,4 2023-02-01,5 2023-03-01,6", [4, 5, 6]),
    ("onset_date,test_date,cases 2023-01-01,2023-01-05,4 2023-01-02,2023-01-06,5", [4, 5]),
    ("issue,date,cases 2023-02-01,2023-01-01,4 2023-02-08,2023-01-01,5", [5]),
]
BY_INIT_ALONE = [
    ("date,onset_dt,tested 2023-01-01,4,90 2023-01-02,5,80", [4, 5]),
    ("week,cases 2023-10-02,4 2023-10-09,5", [4, 5]),
    ("biweek,cases 1,4 2,5", [4, 5]),
    ("onset,age,weight 2023-01-01,30,71 2023-01-03,8,25", [71, 25]),
    ("date,cases[a],cases[b] 2023-01-01,1,2", [1]),
]
FLAG = r"--[a-z-]+(?: (?:'[^']*'|(?!--|or |for )[^\s,]*[^\s,.]))?"


@pytest.mark.parametrize(("content", "counts"), ADVISED + BY_INIT_ALONE)
def test_following_inits_advice(init, tmp_path, content, counts):
    flags = ""
    for _ in range(3):
        if (result := init(content, flags)).exit_code == 0:
            break
        message = result.stderr.partition("Error: ")[2]
        assert not re.search(r"[a-z_]='|read_counts|read_line_list|strata\b[^,]", message)
        advice = re.findall(FLAG, message)
        for flag in advice:
            assert "No such option" not in init(content, f"{flags} {flag}").stderr
        flags += f" {advice[0]}"
    assert flags
    assert_reads(written(tmp_path).data, counts)


@pytest.mark.parametrize(("content", "counts"), ADVISED)
@pytest.mark.parametrize("caller", ["python", "config"])
def test_following_the_advice_in_python_and_in_a_config(source, tmp_path, caller, content, counts):
    path, given = source(content), []
    column = {"missing-marks": "dash", "year-and-week-columns": "VISITS"}.get(content, "cases")
    head = '[model]\ncatalog = "sir"\n[parameters]\n[data]\n'
    head += f"file = '{path}'\ncolumns = {{ cases = '{column}' }}\n"
    value = r"""(?:[Tt]rue|\{.*?\}|\[.*?\]|'.*?'|".*?")"""
    for _ in range(3):
        (tmp_path / "config.toml").write_text(head + "\n".join(given), encoding="utf-8")
        try:
            with quietly():
                if caller == "config":
                    data = written(tmp_path).data
                else:
                    data = lp.read_counts(path, columns=column, **eval(f"dict({', '.join(given)})"))
            break
        except lp.InputError as error:
            message = str(error)
        assert "--" not in message
        given.append(re.search(rf"\w+{' = ' if caller == 'config' else '='}{value}", message)[0])
    assert_reads(data, counts)


MODEL = """import lawpal_jax as lp

def model():
    return lp.Model(["A"], {}, {"in": lp.Inflow("A", "rate")}, {"cases": lp.Incidence("in")})
"""
CONFIG = """method = "pal"
[model]
file = "model.py"
[parameters]
rate = { value = 1.0, support = "positive" }
[data]
"""


@pytest.fixture
def config(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "config.toml").write_text(CONFIG)
    return tmp_path / "config.toml"


def test_a_configs_uneven_reports_get_a_configs_advice(config, source):
    path = source("date,cases 2023-01-01,4 2023-02-01,5 2023-03-01,6")
    advice = re.search(r'\w+ = "\w+"', run("loglik", config, "--data", path, status=2).stderr)[0]
    config.write_text(CONFIG + advice)
    assert dates_of(lp.load_config(config, path).data) == ["2023-01-31", "2023-02-28", "2023-03-31"]


@pytest.mark.slow
def test_batch_takes_the_flags_and_its_advice_works(config, source, tmp_path):
    arguments = "batch", config, "--data", sample("dates-as-columns"), "--by", "District"
    fits = run_json(*arguments, "--cumulative", "--out", tmp_path / "wide")["fits"]
    rates = [fits[unit]["parameters"]["rate"]["estimate"] for unit in ("Ashby", "Brill")]
    assert rates == pytest.approx([17 / 4, 8 / 4], rel=1e-4)
    path = source("year,week,unit,n 2022,52,a,14 2023,1,a,28 2023,1,b,70")
    arguments = (
        "batch",
        config,
        "--data",
        path,
        "--by",
        "unit",
        "--column",
        "n",
        "--out",
        tmp_path / "long",
    )
    advice = re.search(FLAG, run(*arguments, status=2).stderr)[0]
    fits = run_json(*arguments, *advice.split())["fits"]
    rates = [fits[unit]["parameters"]["rate"]["estimate"] for unit in "ab"]
    assert rates == pytest.approx([3, 10], rel=1e-4)


@pytest.mark.parametrize(
    ("header", "flags", "stream", "delay", "generation", "is_seasonal"),
    [
        ("count", "", "cases", 6.0, 5.0, False),
        ("flu_admissions", "", "admissions", 4.0, 3.0, True),
        ("count", "--pathogen COVID-19 --counted deaths", "deaths", 23.3, 5.2, False),
        ("count", "--pathogen rsv --course outbreak", "cases", 7.5, 7.5, False),
        ("count", "--course seasonal --peak-month 7", "cases", 6.0, 5.0, True),
    ],
)
def test_the_starter_suits_the_answers(
    init, tmp_path, header, flags, stream, delay, generation, is_seasonal
):
    result = init(f"date,{header} 2023-01-01,4 2023-01-08,9", flags)
    assert result.exit_code == 0
    assert ("expects each wave to peak" in result.stdout) == is_seasonal
    problem = written(tmp_path)
    assert list(problem.model.streams) == [stream] and problem.params["delay"] == delay
    assert problem.params["latent_period"] + problem.params["infectious_period"] == generation
    assert ("waning" in problem.model.flows) == is_seasonal
    if "--peak-month" in flags:
        assert 170 < problem.params["peak_day"] < 200


def test_init_reads_the_newest_version_and_refuses_unknown_answers(init, tmp_path):
    content = "as_of,date,cases 2023-02-01,2023-01-01,4 2023-02-08,2023-01-01,5"
    assert init(content).exit_code == 0
    assert_reads(written(tmp_path).data, [5])
    assert "influenza" in init(content, "--pathogen influenca").stderr
