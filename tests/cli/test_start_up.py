"""What needs no JAX answers without it, and a long wait says what it is for."""

import subprocess
import sys
import threading

import pytest

from lawpal_jax import progress
from lawpal_jax.config.locating import METHODS
from lawpal_jax.likelihood.methods import TABLE

WITHOUT_JAX = "import sys; sys.modules['jax'] = None; from lawpal_jax.__main__ import main; main()"
CONFIG = '[model]\ncatalog = "sir"\n[parameters]\nq = { value = 0.5, prior = "Beta(1, 2)" }\n'


def without_jax(folder, *arguments):
    command = [sys.executable, "-c", WITHOUT_JAX, *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


@pytest.mark.slow
def test_help_and_init(tmp_path):
    (tmp_path / "a.csv").write_text("date,cases\n2024-01-01,3\n2024-01-02,5\n")
    assert "--map" in without_jax(tmp_path, "fit", "--help").stdout
    assert "baltimore" in without_jax(tmp_path, "examples").stdout
    assert "Read 2 counts" in without_jax(tmp_path, "init", "a.csv", "--population", "900").stdout


@pytest.mark.parametrize(
    ("old", "new", "advice"),
    [
        ("[model]", "[modle]", "Did you mean 'model'"),
        ("[model]", 'method = "momnet"\n[model]', "Did you mean 'moment'"),
        ('"sir"', '"sirr"', "Did you mean 'sir'"),
        ('catalog = "sir"', 'file = "absent.py"', "absent.py"),
        ("Beta(", "Betta(", "Did you mean 'Beta'"),
        ("1, 2)", "1, 2", "cannot read the prior"),
    ],
)
def test_a_mistake_in_a_config(tmp_path, old, new, advice):
    (tmp_path / "c.toml").write_text(CONFIG.replace(old, new))
    result = without_jax(tmp_path, "fit", "c.toml")
    assert result.returncode == 2
    assert advice in result.stderr


def test_the_early_list_of_methods_is_the_table():
    assert list(TABLE) == METHODS


def test_a_wait_is_named_only_if_it_is_long_and_wanted(monkeypatch):
    said, has_spoken = [], threading.Event()
    monkeypatch.setattr(sys.stderr, "write", lambda text: (said.append(text), has_spoken.set()))
    with progress.showing_progress(), progress.waiting("Short"):
        pass
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    with progress.waiting("Unwanted"), progress.showing_progress(), progress.waiting("Long"):
        assert has_spoken.wait(60)
    assert said == ["Long...\n"]
