"""A place that cannot be written is refused at the start, and a failed write loses no work."""

import errno
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from helpers import ROOT, run
from typer.testing import CliRunner

import lawpal_jax as lp
from lawpal_jax.cli import fitting, starting
from lawpal_jax.cli.main import app
from lawpal_jax.storage.atomic import require_writable, write_files

STORED = ROOT / "tests" / "stored" / "format-1-mle"
COUNTS = "date,Łódź\n2024-01-01,3\n2024-01-02,5\n"
posix_only = pytest.mark.skipif(os.name != "posix", reason="It needs limits, links or named pipes.")


def files_in(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*"))


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("counts.csv").write_text(COUNTS, encoding="utf-8")
    return tmp_path


@pytest.mark.parametrize("out", ["counts.csv/out", f"new/{'long' * 100}/out"], ids=["file", "long"])
@pytest.mark.parametrize(
    "command",
    [
        "fit sir --out",
        "batch sir --by unit --out",
        "backtest sir --out",
        "simulate sir --out",
        "check . --out",
        "forecast . --out",
        "report . --out",
        "init absent.csv --population 100 --out",
        "examples",
    ],
)
def test_a_command_refuses_its_output_before_it_reads_anything(command, out, here, monkeypatch):
    monkeypatch.setattr("lawpal_jax.config.problem.load_config_without_data", None)
    result = run(*command.split(), out, status=2)
    assert f"Cannot write {Path(out)}" in result.stderr
    assert files_in(here) == ["counts.csv"]


def test_a_folder_is_not_overwritten_by_a_file(here):
    for command in ("simulate sir", "backtest sir", "forecast .", "report ."):
        result = run(*command.split(), "--out", ".", "--overwrite", status=2)
        assert "it is a folder" in result.stderr
    assert "not a run's folder" in run("forecast", "counts.csv", status=2).stderr


@posix_only
def test_a_pipe_and_a_broken_link_are_refused(here):
    os.mkfifo("pipe")
    Path("link").symlink_to("absent")
    with pytest.raises(lp.InputError, match="a device or a pipe"):
        require_writable(Path("pipe"))
    with pytest.raises(lp.InputError, match="link is missing"):
        require_writable(Path("link/out.csv"))


def test_the_trial_leaves_nothing(here):
    for name in ("counts.csv", "a/b/c.csv", "a/../../c.csv"):
        require_writable(Path(name))
    assert files_in(here) == ["counts.csv"]
    assert Path("counts.csv").read_text(encoding="utf-8") == COUNTS


def test_files_that_belong_together_are_written_together(here):
    with pytest.raises(lp.InputError, match="Cannot write counts.csv.b"):
        write_files({Path("a"): "first", Path("counts.csv/b"): b"second"})
    assert files_in(here) == ["counts.csv"]


UNDER_A_LIMIT = """
import resource, sys
from pathlib import Path
import numpy as np
from lawpal_jax.errors import InputError
from lawpal_jax.storage.archive import read_archive, write_archive
from lawpal_jax.storage.atomic import require_writable

path, contents = Path(sys.argv[1]), {"values": np.arange(50_000.0)}
usual = resource.getrlimit(resource.RLIMIT_FSIZE)
write_archive(path, "trial", {"values": 1})
for limit in (0, 3000, 20_000, 300_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, usual[1]))
    for write in (lambda: write_archive(path, "trial", contents), lambda: require_writable(path)):
        try:
            write()
        except InputError as error:
            print(error)
resource.setrlimit(resource.RLIMIT_FSIZE, usual)
assert read_archive(path, "trial") == {"values": 1}
write_archive(path, "trial", contents)
assert (read_archive(path, "trial")["values"] == contents["values"]).all()
"""


@pytest.mark.slow
@posix_only
@pytest.mark.newest
def test_an_archive_that_does_not_fit_is_an_error_and_not_a_crash(tmp_path):
    path = tmp_path / "a.nc"
    result = subprocess.run(
        [sys.executable, "-c", UNDER_A_LIMIT, path], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    # The archive fails under all four limits, and the trial under the first two.
    assert result.stdout.splitlines() == [f"Cannot write {path}: {os.strerror(errno.EFBIG)}."] * 6
    assert files_in(tmp_path) == ["a.nc"]


@pytest.mark.slow
@pytest.mark.parametrize("has_room_elsewhere", [True, False])
def test_a_finished_fit_outlives_a_full_disk(has_room_elsewhere, here, monkeypatch):
    fit, write = lp.load_fit(STORED), Path.write_bytes

    def write_if_there_is_room(path, contents):
        if "run" in path.parts and not (has_room_elsewhere and "spare" in path.parts):
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, contents)

    def fill_the_disk(data):
        monkeypatch.setattr(Path, "write_bytes", write_if_there_is_room)
        return fit

    Path("spare").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(here / "spare"))
    monkeypatch.setattr(fitting, "fitter_for", lambda *_: fill_the_disk)
    result = run("fit", "boarding_school", "--mle", "--out", "run", "--json", status=2)
    assert json.loads(result.stdout)["parameters"] == fit.to_dict()["parameters"]
    assert "No space left on device" in result.stderr
    if has_room_elsewhere:
        (rescued,) = here.glob("spare/*/run")
        assert str(rescued) in result.stderr
        assert lp.load_fit(rescued).to_dict() == fit.to_dict()
    else:
        assert files_in(here) == ["counts.csv", "spare"]


def test_init_names_data_on_another_drive_and_prints_to_a_narrow_pipe(here, monkeypatch):
    relative = os.path.relpath

    def as_on_windows(path, start=None):
        if start == Path("out"):
            raise ValueError("path is on mount 'D:', start on mount 'C:'")
        return relative(path, start)

    monkeypatch.setattr(os.path, "relpath", as_on_windows)
    arguments = "init counts.csv --population 900 --out out".split()
    result = CliRunner(charset="cp1252").invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    assert r"\u0141ód\u017a" in result.stdout
    config = Path("out/config.toml").read_text(encoding="utf-8")
    assert f'file = "{(here / "counts.csv").as_posix()}"' in config and "Łódź" in config


@posix_only
def test_init_names_data_from_behind_a_link(here):
    Path("far/away").mkdir(parents=True)
    Path("link").symlink_to("far/away")
    assert starting._path_from(Path("out"), Path("counts.csv")) == "../counts.csv"
    assert Path("link", starting._path_from(Path("link"), Path("counts.csv"))).is_file()


@pytest.mark.slow
def test_simulated_counts_are_in_utf8_whatever_the_pipe(here):
    Path("model.py").write_text(
        "import lawpal_jax as lp\ndef model():\n"
        "    return lp.Model(['A'], {}, {'in': lp.Inflow('A', 'a')}, {'Łódź': lp.Incidence('in')})",
        encoding="utf-8",
    )
    Path("config.toml").write_text('[model]\nfile = "model.py"\n[parameters]\na = 3')
    result = CliRunner(charset="cp1252").invoke(app, "simulate config.toml --steps 2".split())
    assert result.stdout_bytes.startswith("time,Łódź\n".encode()), result.stderr
