"""A batch on Dask's workers is the local one."""

import importlib

import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import run_json

import lawpal_jax as lp
from lawpal_jax.fitting.run import planning as devices
from lawpal_jax.fitting.run.executor import Cluster

distributed = pytest.importorskip("distributed")
pytestmark = [pytest.mark.slow, pytest.mark.checks_widths]

MODEL = """
import lawpal_jax as lp
import seasons

def build():
    flows = {"in": lp.Inflow("A", lambda x, p, t: p["rate"] * seasons.factor(t))}
    return lp.Model(["A"], {}, flows, {"y": lp.Incidence("in", 1.0)})
"""
SEASONS = """
import jax.numpy as jnp

LEVELS = jnp.array([0.1, 1 / 3])

def factor(t):
    return LEVELS[t.astype(int) % 2]
"""
CONFIG = """
[model]
file = "model.py"
function = "build"
[data]
file = "counts.csv"
[parameters]
rate = { value = 20.0, support = "positive" }
"""


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 2**32}
    cluster = distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options)
    with cluster, distributed.Client(cluster) as client:
        yield client


def test_a_file_beside_the_model_reaches_the_workers_with_its_digits(client, tmp_path):
    rows = "unit,time,y\na,1,3\na,2,9\nb,1,5\nb,2,20\n"
    files = {"model.py": MODEL, "seasons.py": SEASONS, "c.toml": CONFIG, "counts.csv": rows}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    command = "batch", tmp_path / "c.toml", "--by", "unit", "--out"
    remote = run_json(*command, tmp_path / "a", "--scheduler", client.scheduler.address)
    assert remote == run_json(*command, tmp_path / "b")
    found = remote["fits"]["a"]["parameters"]["rate"]["estimate"]
    assert found == pytest.approx(12 / (0.1 + 1 / 3), rel=1e-5)


def inflow(rate):
    return lp.Model(["A"], {}, {"in": lp.Inflow("A", rate)}, {"y": lp.Incidence("in", 1.0)})


def test_the_plan_is_the_workers_and_changes_no_bit(client, monkeypatch):
    monkeypatch.setattr(devices, "core_count", lambda: 64)
    hardware = Cluster(client, inflow("rate")).hardware()
    assert hardware == (False, 1, 1, min(2**32, devices.memory_limit()), 1, "cpu")
    data, starts = [[3 + n, 5, 4] for n in range(6)], {"rate": np.linspace(0.7, 9.1, 6)}
    model = inflow("rate")
    remote, local = (
        lp.fit_batch(model, data, {"rate": 1.0}, per_unit=starts, client=cluster).fits
        for cluster in (client, None)
    )
    assert remote == local


def test_a_module_that_cannot_be_sent_is_named(client, tmp_path, monkeypatch):
    (tmp_path / "late_import.py").write_text("SCALE = 2.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    model = inflow(lambda x, p, t: p["rate"] * importlib.import_module("late_import").SCALE)
    with pytest.raises(lp.InputError, match="cannot import 'late_import'.*upload_file"):
        lp.fit_batch(model, [[3, 4], [5, 6]], {"rate": 1.0}, client=client)


@pytest.mark.filterwarnings("ignore::lawpal_jax.LawpalWarning")
@pytest.mark.parametrize("is_sampled", [False, True])
@pytest.mark.exhaustive_after(1)
def test_a_panel_on_the_workers_is_the_local_one(client, is_sampled, tmp_path):
    model = inflow(lambda x, p, t: p["rate"] * p["growth"] ** t)
    data, start = [[3 + n, 5, 9] for n in range(3)], {"rate": 1.0, "growth": 1.0}
    priors = dict.fromkeys(start, dist.LogNormal(0.5, 1.0))
    options = {"priors": priors, "starts": 2, "warmup": 100, "draws": 50} if is_sampled else {}
    with distributed.get_task_stream(client) as tasks:
        remote = lp.fit_batch(
            model, data, start, shared="growth", client=client, out=tmp_path, **options
        )
    assert len(tasks.data) > 20
    assert remote.fits == lp.fit_batch(model, data, start, shared="growth", **options).fits
