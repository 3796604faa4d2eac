import json

import jax
import numpy as np
import pytest
import xarray as xr
from helpers import REFERENCE, ROOT, run, run_json

import lawpal_jax as lp
from lawpal_jax.fitting.results.inference_data import import_arviz
from lawpal_jax.numerics.xla.tested import user_code_is_tested

MODEL = """
import lawpal_jax as lp
print("noise on standard output")

def model():
    flows = {"in": lp.Inflow("A", lambda x, p, t: p["rate"] * p["scale"])}
    return lp.Model(["A"], {}, flows, {"cases": lp.Incidence("in")}, strata={"unit": ["01", "NA"]})
"""
CONFIG = """
method = "pal"
[model]
file = "model.py"
[data]
file = "counts.csv"
[parameters]
rate = { value = [4, 4], prior = "Gamma(2, 1/2)" }
scale = 1
[fit]
warmup = 200
draws = 300
starts = 2
"""


@pytest.fixture
def config(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "counts.csv").write_text(
        "date,cases[NA],cases[01]\n2020-03-01,9,3\n2020-03-02,11,\n"
    )
    (tmp_path / "config.toml").write_text(CONFIG)
    return tmp_path / "config.toml"


def test_loglik_with_other_data_and_values(tmp_path):
    rows = [f"{t},{'' if y is None else y}" for t, y in enumerate(REFERENCE["counts"]["sir_3"], 1)]
    (tmp_path / "a.csv").write_text("\n".join(["time,cases", *rows]))
    arguments = "loglik", ROOT / "configs/sir.toml", "--data", tmp_path / "a.csv", "--set", "n=1000"
    assert run_json(*arguments)["log_likelihood"] == pytest.approx(-118.147236, abs=1e-5)
    impossible = run_json(*arguments, "--set", "beta=0")
    assert impossible["log_likelihood"] is None
    assert "step 1" in impossible["reason"]


def test_a_fit_prints_and_writes_and_loads_whole(config, tmp_path):
    out = tmp_path / "run"
    summary = run_json("fit", config, "--out", out, "--seed", 5)
    assert summary == json.loads((out / "summary.json").read_text())
    assert summary["status"] == "ok"
    assert summary["parameters"]["rate"]["mean"] == pytest.approx([5 / 1.5, 22 / 2.5], abs=0.3)
    assert {"mean", "sd", "ess", "r_hat"} <= set(summary["parameters"]["rate"])
    assert sorted(path.name for path in out.iterdir()) == ["draws.nc", "fit.png", "summary.json"]
    with xr.open_dataset(out / "draws.nc") as root:
        assert (root.attrs["format_version"], root.attrs["seed"], root.attrs["config"]) == (
            2,
            5,
            CONFIG,
        )
        assert "jax" in json.loads(root.attrs["versions"])
    assert import_arviz().from_netcdf(out / "draws.nc").posterior["rate"].shape == (4, 300, 2)
    assert lp.load_fit(out).model is None
    loaded = lp.load_fit(out, run_code=True)
    assert loaded.to_dict() | {"format_version": 1} == summary
    assert list(loaded.to_arviz().observed_data["unit"].values) == ["01", "NA"]
    assert loaded.data.to_frame().equals(lp.load_config(config).data.to_frame())


def test_an_earlier_run_is_kept_and_an_interruption_leaves_no_trace(config, tmp_path, monkeypatch):
    out = tmp_path / "run"
    assert "rate[1]" in run("fit", config, "--mle", "--out", out).stdout
    before = {path: path.read_bytes() for path in out.iterdir()}
    assert "earlier run" in run("fit", config, "--mle", "--out", out, status=2).stderr

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("matplotlib.figure.Figure.savefig", interrupt)
        run("fit", config, "--mle", "--out", out, "--overwrite", status=130)
    assert {path: path.read_bytes() for path in out.iterdir()} == before
    summary = run_json("fit", config, "--mle", "--out", out, "--overwrite", "--set", "scale=2")
    assert summary["parameters"]["rate"]["estimate"] == pytest.approx([1.5, 5], rel=1e-4)
    assert summary["log_likelihood"] == pytest.approx(lp.load_fit(out).log_likelihood)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("config.toml", "warmup", "warmpu", "key fit: Unknown key 'warmpu'. Did you mean 'warmup'"),
        ("config.toml", "draws = 300", 'draws = "many"', "key fit.draws"),
        ("config.toml", "Gamma", "Gama", "parameters.rate"),
        ("config.toml", "Gamma(2, 1/2)", "Gamma(-2, 1)", "parameters.rate"),
        ("config.toml", "Gamma(2, 1/2)", "print(1)", "parameters.rate"),
        ("config.toml", "scale = 1", "scael = 1", "'scael'"),
        ("config.toml", "[fit]", "[fit", "not valid TOML"),
        ("config.toml", "counts.csv", "absent.csv", "absent.csv"),
        ("config.toml", '"pal"', '"multinomial"', "open population"),
        ("counts.csv", "11", "-11", "counts.csv, row 3"),
        ("model.py", 'p["scale"]', "undefined", "model.py, line 6: NameError"),
        ("model.py", "def model():", "def model(:", "model.py, line 5"),
    ],
)
def test_bad_input_exits_with_status_2(config, file, old, new, message):
    path = config.with_name(file)
    path.write_text(path.read_text().replace(old, new))
    result = run("loglik", config, "--json", status=2)
    assert message in result.stderr
    assert not result.stdout


@pytest.mark.parametrize(
    ("flag", "message"),
    [("bta=1", "Did you mean 'beta'"), ("beta", "NAME=VALUE"), ("beta=1,2", "takes 1 values")],
)
def test_bad_assignments(flag, message):
    assert message in run("loglik", "sir", "--set", flag, status=2).stderr


@pytest.mark.slow
def test_simulated_files_read_back(config, tmp_path):
    out = tmp_path / "simulated.csv"
    run("simulate", config, "--out", out, "--seed", 3)
    assert out.read_text() == run("simulate", config, "--seed", 3).stdout
    assert run_json("simulate", config, "--seed", 3)["date"] == ["2020-03-01", "2020-03-02"]
    assert np.isfinite(run_json("loglik", config, "--data", out)["log_likelihood"])
    run("simulate", config, "--out", out, status=2)
    run("simulate", "swiss", "--steps", 5, "--out", out, "--overwrite")
    assert np.isfinite(run_json("loglik", "swiss", "--data", out)["log_likelihood"])


def test_examples_are_copied_once(tmp_path):
    assert "baltimore" in run("examples", tmp_path).stdout
    assert run_json("loglik", tmp_path / "sir.toml") == run_json("loglik", "sir")
    run("examples", tmp_path, status=2)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda p: p.stem)
def test_every_config_has_a_finite_likelihood_and_gets_the_fast_path(path):
    problem = lp.load_config(path)
    particles = 20 if problem.method.is_random else None

    def log_likelihood(params):
        return lp.log_likelihood(
            problem.model, params, problem.data, problem.method, key=0, particles=particles
        )

    assert np.isfinite(log_likelihood(problem.params))
    assert user_code_is_tested(jax.make_jaxpr(log_likelihood)(problem.params).eqns)
