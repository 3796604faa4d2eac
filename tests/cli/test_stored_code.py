"""The commands say when they execute a run's code, and can be told not to."""

import pytest
from helpers import run

import lawpal_jax as lp

MODEL = """
from pathlib import Path
import lawpal_jax as lp
from scale import SCALE

Path(__file__).with_name("executed").touch()

def build():
    flows = {"in": lp.Inflow("A", lambda x, p, t: SCALE * p["rate"])}
    return lp.Model(["A"], {}, flows, {"y": lp.Incidence("in", 1.0)})
"""
CONFIG = """
[model]
file = "model.py"
function = "build"
[data]
file = "counts.csv"
[parameters]
rate = { value = 2.0, support = "positive" }
"""
COMMANDS = ["forecast", "report", "check", "compare"]


def write_project(folder, scale):
    folder.mkdir(exist_ok=True)
    files = {"model.py": MODEL, "scale.py": f"SCALE = {scale}", "c.toml": CONFIG}
    for name, text in (files | {"counts.csv": "time,y\n1,3\n2,5\n3,4\n"}).items():
        (folder / name).write_text(text)
    return folder / "c.toml"


@pytest.mark.slow
def test_a_notice_names_the_file_and_a_flag_or_a_variable_forbids_it(tmp_path, monkeypatch):
    run("fit", write_project(tmp_path, 1), "--mle", "--out", tmp_path / "run")
    (mark := tmp_path / "executed").unlink()
    for command in COMMANDS:
        assert "model.py" in run(command, tmp_path / "run", "--no-run-code", status=2).stderr
        with monkeypatch.context() as patch:
            patch.setenv("LAWPAL_RUN_CODE", "0")
            assert "forbids" in run(command, tmp_path / "run", status=2).stderr
    assert not mark.exists()
    notice = run("forecast", tmp_path / "run", "--draws", 10).stderr
    assert f"Executing the copy of {str(tmp_path / 'model.py')!r}" in notice
    assert mark.exists()


@pytest.mark.parametrize("command", COMMANDS)
def test_the_help_says_so(command):
    assert "Execute" in run(command, "--help").stdout


def test_each_model_imports_the_file_beside_itself(tmp_path):
    problems = [lp.load_config(write_project(tmp_path / str(n), n)) for n in (1, 3)]
    found = [problem.model.flows["in"].rate(None, {"rate": 1.0}, 0.0) for problem in problems]
    assert found == [1, 3]
