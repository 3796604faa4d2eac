import json
import os
import subprocess
import sys
import threading
import time
from functools import cache

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import ROOT, SIR, SMALL_OUTBREAK, counting_compilations, run, run_json
from numpyro.infer import MCMC, NUTS
from scipy import stats

import lawpal_jax as lp
from lawpal_jax.likelihood.methods import TABLE
from lawpal_jax.workflow import batch as fitting


def arrivals():
    flows = {"in": lp.Inflow("A", lambda x, p, t: p["rate"] * p["n"] * p["effort"])}
    return lp.Model(
        ["A"],
        {},
        flows,
        {"cases": lp.Incidence("in")},
        covariates={"effort": lp.Covariate(np.ones(30))},
        parameters={"rate": lp.Parameter(dist.constraints.positive)},
    )


MODEL = arrivals()
UNITS = {
    "01": lp.Counts([3, 5, 4]),
    "06": lp.Counts([30, None, 41, 35, 28], np.datetime64("2020-01-01") + np.arange(5)),
    "NA": lp.Counts([70, 84], [7, 14]),
    "own effort": lp.Counts([9, 12], covariates={"effort": np.full(30, 3.0)}),
    "late": lp.Counts([6, 2]).incomplete([0.5]),
    "impossible": lp.Counts([1, 2]),
    "empty": lp.Counts([None, None]),
    "=1+1": lp.Counts([8]),
}
SIZES = dict(zip(UNITS, [1, 10, 2, 1, 1, 0, 1, 4], strict=True))
EXACT = {"01": 4, "06": 3.35, "NA": 5.5, "own effort": 3.5, "late": 16 / 3, "=1+1": 2}
MANY = [lp.Counts(row) for row in stats.poisson(9).rvs((300, 6), random_state=0)]


def fit_units(**options):
    with pytest.warns(lp.LawpalWarning, match="2 failed"):
        return lp.fit_batch(
            MODEL, UNITS, {"rate": 1.0}, per_unit={"n": SIZES}, progress=False, **options
        )


def fit_many(**options):
    return lp.fit_batch(MODEL, MANY, {"rate": 1.0}, fixed={"n": 1}, progress=False, **options)


@cache
def many():
    return fit_many()


@pytest.mark.slow
def test_units_equal_their_solo_fits_and_fail_alone(tmp_path):
    batch = fit_units(out=tmp_path)
    assert list(batch.fits) == list(UNITS)
    for label, rate in EXACT.items():
        assert batch.fits[label]["parameters"]["rate"]["estimate"] == pytest.approx(rate, rel=1e-5)
    solo = lp.fit_mle(MODEL, UNITS["01"], {"rate": 1.0}, fixed={"n": 1}).to_dict()
    assert batch.fits["01"]["parameters"]["rate"] == pytest.approx(
        solo["parameters"]["rate"], rel=1e-6
    )
    assert batch.fits["01"]["log_likelihood"] == pytest.approx(solo["log_likelihood"])
    assert "step 1" in batch.fits["impossible"]["reason"]
    assert "missing" in batch.fits["empty"]["reason"]
    assert lp.load_batch(tmp_path).summary().equals(batch.summary())
    assert "\n'=1+1,rate," in (tmp_path / "summary.csv").read_text()


@pytest.mark.slow
def test_sir_units_of_unequal_length_equal_their_solo_fits():
    model, fixed = lp.catalog.sir(), {"mu_q": 0.5, "sigma_q": 0.1}
    whole, start = lp.simulate(model, SIR | {"n": 1e5}, 0, 60).data, {"beta": 0.25, "gamma": 0.15}
    batch = lp.fit_batch(
        model, [whole.until(35), whole], start, fixed=fixed | {"n": 1e5}, progress=False
    )
    solo = lp.fit_mle(model, whole.until(35), start, fixed=fixed | {"n": 1e5}).summary()
    np.testing.assert_allclose(batch.summary()[["estimate", "se"]][:2], solo, rtol=1e-4)


@pytest.mark.slow
def test_one_compilation_whatever_the_data_and_the_same_result_whatever_the_chunks():
    many()
    with counting_compilations() as compiled:
        lp.fit_batch(MODEL, MANY[::-1][:250], {"rate": 2.0}, fixed={"n": 3}, progress=False)
    assert not compiled
    assert fit_many(memory=20_000).fits == many().fits
    with pytest.raises(lp.InputError, match="memory budget"):
        fit_many(memory=10)


def test_a_batch_over_starts_and_parameter_sets():
    per_unit = {"rate": [0.1, 50, -1], "n": [1, 2, 1]}
    with pytest.warns(lp.LawpalWarning, match="1 failed"):
        table = lp.fit_batch(
            MODEL, UNITS["01"], {"rate": 1.0}, per_unit=per_unit, progress=False
        ).summary()
    np.testing.assert_allclose(table["estimate"], [4, 2, np.nan], rtol=1e-5)


@pytest.mark.slow
def test_nuts_draws_depend_on_the_unit_alone():
    options = {"priors": {"rate": dist.Gamma(2, 1)}, "starts": 2, "warmup": 200, "draws": 1500}
    batch, single = fit_units(**options), {"01": UNITS["01"]}
    row = batch.fits["01"]["parameters"]["rate"]
    assert row["mean"] == pytest.approx(14 / 4, abs=4.5 * row["sd"] / row["ess"] ** 0.5)
    solo = lp.fit_bayes(
        MODEL,
        UNITS["01"],
        fixed={"n": 1},
        start={"rate": 1.0},
        seed=batch.fits["01"]["seed"],
        progress=False,
        **options,
    )
    alone = lp.fit_batch(MODEL, single, {"rate": 1.0}, fixed={"n": 1}, progress=False, **options)
    np.testing.assert_array_equal(alone.draws["01"]["rate"], solo.draws["rate"])
    assert alone.fits["01"]["seed"] == batch.fits["01"]["seed"] != batch.fits["06"]["seed"]


def test_a_rerun_does_only_the_rest_and_another_batch_is_refused(tmp_path, monkeypatch):
    save, saved = fitting.save_chunk, []

    def save_two(folder, outcomes):
        if len(saved) == 2:
            raise KeyboardInterrupt
        saved.append(save(folder, outcomes))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(fitting, "save_chunk", save_two)
        fit_many(out=tmp_path, memory=20_000)  # Even one core then has several chunks.
    left = [
        label for label, status in lp.load_batch(tmp_path).status.items() if status == "unfinished"
    ]
    monkeypatch.setattr(fitting, "save_chunk", lambda _, outcomes: saved.extend(outcomes))
    assert fit_many(out=tmp_path).fits == many().fits
    assert sorted(saved[2:]) == sorted(left) != sorted(many().fits)
    for other in ({"seed": 1}, {"method": "pal"}, {"starts": 2}):
        with pytest.raises(lp.InputError, match="another model, data or settings"):
            fit_many(out=tmp_path, **other)
    with pytest.raises(lp.InputError, match="another model, data or settings"):
        lp.fit_batch(MODEL, [MANY[1], *MANY[1:]], {"rate": 1.0}, fixed={"n": 1}, out=tmp_path)


@pytest.mark.slow
@pytest.mark.checks_widths
@pytest.mark.exhaustive
def test_dask_gives_the_same_fits_with_a_worker_killed_midway(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with local as cluster, distributed.Client(cluster) as client:
        victim, killed = next(iter(client.run(os.getpid).values())), []

        def kill_once_work_is_saved():
            for _ in range(20_000):
                if any(tmp_path.glob("a/chunks/chunk-*")):
                    os.kill(victim, 9)
                    return killed.append(len(list(tmp_path.glob("a/chunks/chunk-*"))))
                time.sleep(0.005)

        threading.Thread(target=kill_once_work_is_saved, daemon=True).start()
        # Workers check the intervals' widths, which the shared many() is spared.
        assert fit_many(client=client, out=tmp_path / "a", memory=20_000).fits == fit_many().fits
        assert killed[0] < len(list(tmp_path.glob("a/chunks/chunk-*")))
        remote = run_json(
            "batch",
            write_config(tmp_path),
            "--by",
            "unit",
            "--out",
            tmp_path / "b",
            "--scheduler",
            cluster.scheduler_address,
        )
    assert remote["fits"]["01"]["parameters"]["rate"]["estimate"] == pytest.approx(2, rel=1e-5)


@pytest.mark.slow
def test_spread_over_four_host_devices():
    script = """
import json, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
import lawpal_jax as lp, test_batch as t
from lawpal_jax.fitting.run import executor
placed, choose = set(), jax.default_device
executor.working_on = lambda device: placed.add(device) or choose(device)
values = lp.batch_log_likelihood(t.MODEL, {"rate": np.arange(1.0, 201)}, [3], fixed={"n": 1})
print(json.dumps([len(placed), values.tolist(), t.fit_many().summary()["estimate"].tolist()]))
"""
    result = subprocess.run(
        [sys.executable, "-c", script],
        capture_output=True,
        text=True,
        cwd=os.path.dirname(__file__),
        env=os.environ | {"PYTHONPATH": str(ROOT / "tests")},
    )
    assert result.returncode == 0, result.stderr
    devices, values, estimates = json.loads(result.stdout)
    assert devices == 4
    np.testing.assert_allclose(values, stats.poisson.logpmf(3, np.arange(1, 201)))
    np.testing.assert_allclose(estimates, many().summary()["estimate"], rtol=1e-9)


@pytest.mark.slow
def test_batch_log_likelihood_equals_single_calls():
    betas, fixed = (
        np.linspace(0.2, 0.4, 150),
        {"gamma": 0.2, "mu_q": 0.5, "sigma_q": 0.1, "n": 1000},
    )
    values, slopes = lp.batch_log_likelihood(
        lp.catalog.sir(), {"beta": betas}, SMALL_OUTBREAK, fixed=fixed, gradient=True
    )
    single = jax.jit(
        jax.value_and_grad(
            lambda b: lp.log_likelihood(lp.catalog.sir(), fixed | {"beta": b}, SMALL_OUTBREAK)
        )
    )
    np.testing.assert_allclose(
        np.column_stack([values, slopes["beta"]]), [single(b) for b in betas], rtol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [*TABLE, "simulate"])
def test_every_kernel_lowers_for_cuda(method):
    from test_individuals import DATA, PARAMS
    from test_individuals import MODEL as TRIO

    model, params, data = lp.catalog.sir(), SIR | {"n": 1e3}, SMALL_OUTBREAK
    if method in ("pal", "multinomial"):
        model, params, data = (
            lp.catalog.boarding_school(),
            {"beta": 2.0, "gamma": 0.5, "q": 0.8},
            [3, 8],
        )
    if method in ("categorical", "lookahead"):
        model, params, data = TRIO, PARAMS, DATA

    def value(params):
        if method == "simulate":
            return lp.simulate(model, params, 0, 5).data["cases"]
        return lp.log_likelihood(model, params, data, method, key=0)

    function = value if method == "simulate" or lp.Method(method).is_random else jax.grad(value)
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(params).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "xla_cpu" not in text


@pytest.mark.slow
def test_partial_pooling_through_the_factor():
    counts = stats.poisson(np.array([[4], [9], [15]])).rvs((3, 5), random_state=0)

    def pooled(data):
        with numpyro.plate("region", 3):
            rate = numpyro.sample("rate", dist.Gamma(4, 0.5))
            lp.observe("cases", MODEL, {"rate": rate, "n": 1}, data)

    mcmc = MCMC(NUTS(pooled), num_warmup=200, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0), lp.Counts.stack([lp.Counts(row) for row in counts]))
    exact = stats.gamma(4 + counts.sum(1), scale=1 / 5.5)
    assert np.all(np.abs(mcmc.get_samples()["rate"].mean(0) - exact.mean()) < 0.15 * exact.std())


def write_config(folder):
    (folder / "model.py").write_text(
        "import lawpal_jax as lp\n"
        'flows = {"in": lp.Inflow("A", lambda x, p, t: p["rate"] * p["n"])}\n'
        'model = lp.Model(["A"], {}, flows, {"cases": lp.Incidence("in")})\n'
    )
    rows = [
        "01,01/02/2020,3,2",
        "01,03/02/2020,5,2",
        "NA,12/02/2020,7,1",
        "NA,13/02/2020,9,1",
        "06,01/02/2020,-1,1",
    ]
    (folder / "counts.csv").write_text("\n".join(["unit,date,cases,people", *rows]))
    (folder / "config.toml").write_text(
        'model = { file = "model.py" }\ndata = { file = "counts.csv" }\n[parameters]\n'
        'rate = { value = 1, support = "positive" }\nn = { value = 1, column = "people" }\n'
    )
    return folder / "config.toml"


def test_a_units_value_follows_its_tables_mark_for_thousands(tmp_path):
    config = write_config(tmp_path)
    (tmp_path / "counts.csv").write_text("unit,time,cases,people\na,1,4,2.125\na,2,13,2.125\n")
    fits = run_json("batch", config, "--by", "unit", "--out", tmp_path / "out", "--thousands", ",")
    assert fits["fits"]["a"]["parameters"]["rate"]["estimate"] == pytest.approx(4, rel=1e-5)


@pytest.mark.slow
def test_the_batch_command(tmp_path):
    arguments = "batch", write_config(tmp_path), "--by", "unit", "--out", tmp_path / "out"
    fits = run_json(*arguments)["fits"]
    assert [fits[unit]["parameters"]["rate"]["estimate"] for unit in ("01", "NA")] == pytest.approx(
        [2, 8], rel=1e-5
    )
    assert "row 6" in fits["06"]["reason"]
    assert "06: " in run(*arguments).stdout
    assert "another model" in run(*arguments, "--set", "n=5", status=2).stderr
    assert "Did you mean 'unit'" in run(*arguments, "--by", "unti", status=2).stderr
