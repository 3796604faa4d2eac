"""What is planned for a GPU. The backend is mocked, so the same code runs on the CPU."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import counting_compilations, in_new_process, sir
from numpyro.infer.util import log_density

import lawpal_jax as lp
from lawpal_jax.fitting.run import planning as devices
from lawpal_jax.fitting.sample import nuts
from lawpal_jax.fitting.target.stack import Stack
from lawpal_jax.likelihood import replicates
from lawpal_jax.likelihood.methods import bind
from lawpal_jax.numerics import memory, placement
from lawpal_jax.numerics.xla.cuda import launch

COUNTS, START = [3, 4, 2, 6, 5], {"beta": 0.4}


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(launch, "_can_launch", lambda: False)


def plan(units, **machine):
    estimator, _, aligned = bind(sir(0.5), np.ones(100), "lawpal")
    hardware = devices.Hardware.here()._replace(**machine)
    return devices.plan_for(estimator, aligned, units, None, devices.Plan(1, 64), hardware)


def test_a_batch_is_as_wide_as_the_device_allows_whatever_the_cores(gpu):
    assert plan(1000, cores=64, memory=2**34) == plan(1000, cores=1, memory=2**34) == (1000, 1000)
    assert plan(1000, cores=64, memory=2**34, devices=4) == (250, 250)
    narrow, wide = (plan(10**6, memory=size).lanes for size in (2**28, 2**32))
    assert wide == pytest.approx(16 * narrow, rel=0.01)


def test_a_device_may_have_more_memory_than_its_host(monkeypatch):
    card = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 2**50})
    monkeypatch.setattr(jax, "local_devices", lambda: [card])
    assert memory.memory_limit() == 2**50


@pytest.mark.parametrize(("limit", "rounds"), [(2**30, 1), (4 * 8000 * 5, 3), (1, 12)])
def test_draws_are_vectorised_as_far_as_they_fit(gpu, monkeypatch, limit, rounds):
    monkeypatch.setattr(placement, "memory_limit", lambda: limit)
    rows = jnp.arange(12_000.0).reshape(12, 1000)
    mapped = jax.jit(lambda rows: placement.map_rows(jnp.sin, rows))
    assert re.findall(r"length=(\d+)", str(jax.make_jaxpr(mapped)(rows))) == [str(rounds)]
    np.testing.assert_allclose(mapped(rows), np.sin(rows), atol=1e-12)


def test_a_small_fit_stays_on_the_cpu_unless_asked(gpu):
    def stack(regions):
        model = sir(0.5, strata={"region": range(regions)})
        density = lp.log_density(model, np.ones((5, regions)), start=START, fixed={"gamma": 0.2})
        return Stack.of([density])

    small, large = stack(2), stack(5000)
    assert small.preferred_device().platform == "cpu"
    assert not small.is_accelerated()
    assert large.is_accelerated()
    with jax.default_device("gpu"):
        assert small.is_accelerated()


@pytest.mark.parametrize("method", ["lawpal", "moment"])
def test_float32_products_keep_their_digits(gpu, method):
    def rate(x, p, t):
        return p["contact"] @ x["I"] / 1000

    flows = {"infection": lp.Flow("S", "I", rate)}
    model = sir(0.5, strata={"age": ["young", "old"]}, flows=flows)
    with jax.enable_x64(False):
        slope = jax.grad(
            lambda c: lp.log_likelihood(model, {"contact": c}, np.ones((3, 2)), method)
        )
        lowered = jax.jit(slope).trace(np.eye(2)).lower(lowering_platforms=("cuda",))
    products = re.findall(r"dot_general .*", lowered.as_text())
    assert products
    assert all("HIGHEST" in product for product in products)


@pytest.mark.slow
@pytest.mark.parametrize("least", [0, 20_000], ids=["vectorised", "on the host"])
def test_fits_and_their_draws_equal_the_cpus(monkeypatch, least):
    def results():
        model, fixed = sir(0.5), {"gamma": 0.2}
        fit = lp.fit_mle(model, COUNTS, START, fixed=fixed, starts=2)
        priors = {"beta": dist.LogNormal(-1, 0.5)}
        bayes = lp.fit_bayes(model, COUNTS, priors, fixed=fixed, starts=2, warmup=200, draws=1500)
        return fit.estimate["beta"], fit.predictive(7)["cases"], bayes.statistics["beta"]

    estimate, simulated, row = results()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(placement, "_MIN_VALUES_FOR_ACCELERATOR", least)
    found = results()
    assert found[0] == pytest.approx(estimate, rel=1e-6)
    np.testing.assert_array_equal(found[1], simulated)
    assert abs(found[2]["mean"] - row["mean"]) < 4 * row["sd"] * np.sqrt(2 / row["ess"])


@pytest.mark.slow
def test_a_batchs_chains_run_in_lockstep_and_find_the_exact_posteriors(gpu, monkeypatch):
    monkeypatch.setattr(placement, "_MIN_VALUES_FOR_ACCELERATOR", 4)
    run, gathered = nuts._advance_lanes, []
    monkeypatch.setattr(
        nuts, "_advance_lanes", lambda *args: gathered.append(len(args[-1].unit)) or run(*args)
    )
    model = lp.Model(["A"], {}, {"in": lp.Inflow("A", "rate")}, {"y": lp.Incidence("in", 1.0)})
    data, priors = [[10 * n, 5] for n in range(4)], {"rate": dist.Gamma(2.0, 0.5)}
    batch = lp.fit_batch(model, data, priors=priors, starts=2, warmup=200, draws=1500)
    assert max(gathered) == 16
    for counts, fit in zip(data, batch.fits.values(), strict=True):
        row, shape = fit["parameters"]["rate"], 2 + sum(counts)
        assert row["mean"] == pytest.approx(shape / 2.5, abs=4 * np.sqrt(shape / row["ess"]) / 2.5)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["hmc", "importance"])
def test_a_batchs_posteriors_are_those_of_its_units_alone(gpu, monkeypatch, algorithm):
    model = lp.Model(["A"], {}, {"in": lp.Inflow("A", "rate")}, {"y": lp.Incidence("in", 1.0)})
    data, priors = [[10 * n, 5] for n in range(3)], {"rate": dist.Gamma(2.0, 0.5)}
    options = {"algorithm": algorithm, "starts": 2, "warmup": 200, "draws": 1000}
    with monkeypatch.context() as patch:
        patch.setattr(placement, "_MIN_VALUES_FOR_ACCELERATOR", 4)
        batch = lp.fit_batch(model, data, priors=priors, **options)
    for counts, fit in zip(data, batch.fits.values(), strict=True):
        row, shape = fit["parameters"]["rate"], 2 + sum(counts)
        assert row["mean"] == pytest.approx(shape / 2.5, abs=4 * np.sqrt(shape / row["ess"]) / 2.5)
        alone = lp.fit_bayes(model, counts, priors, seed=fit["seed"], **options)
        assert alone.settings["algorithm"] == algorithm
        assert alone.estimate["rate"] == pytest.approx(
            row["mean"], abs=4 * row["sd"] * np.sqrt(2 / row["ess"])
        )


@pytest.mark.slow
@pytest.mark.parametrize("limit", [2**30, 4 * 48 * 800 * 2], ids=["together", "in rounds"])
def test_particle_filters_run_in_lanes_as_they_do_in_turn(monkeypatch, limit):
    def values():
        params = {"beta": 0.4, "gamma": 0.2}
        return lp.replicate(sir(0.5), params, COUNTS, key=3, particles=100, replicates=5).values

    expected = values()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(placement, "_MIN_VALUES_FOR_ACCELERATOR", 1000)
    monkeypatch.setattr(replicates, "memory_limit", lambda: limit)
    monkeypatch.setattr(replicates, "in_parallel", None)
    np.testing.assert_allclose(values(), expected, rtol=1e-10)


def test_a_small_call_goes_to_the_cpu_unless_it_is_part_of_a_program(gpu):
    def stays(*arguments, numbers=10):
        with placement.on_host_if_small(numbers, arguments):
            return placement.on_accelerator()

    assert not stays(np.ones(2))
    assert stays(np.ones(2), numbers=10**6)
    assert stays(jax.device_put(1.0, jax.devices()[0]))
    assert jax.jit(lambda: stays(np.ones(2)))()
    with jax.default_device("gpu"):
        assert stays(np.ones(2))


def test_observe_says_where_a_small_model_runs_if_it_cannot_choose(gpu):
    def value(beta):
        def model():
            lp.observe("cases", sir(0.5), {"beta": beta, "gamma": 0.2}, COUNTS)

        return log_density(model, (), {}, {})[0]

    expected = value(0.4)
    with pytest.warns(lp.LawpalWarning, match="observe runs with the rest of your program"):
        assert jax.jit(value)(0.4) == pytest.approx(expected)


def test_a_batch_says_where_it_ran_and_is_refused_if_no_unit_fits(gpu, monkeypatch):
    options = {"fixed": {"gamma": 0.2}, "progress": False}
    assert lp.fit_batch(sir(0.5), [COUNTS] * 2, START, **options).settings["device"] == "cpu"
    with counting_compilations() as compiled, pytest.raises(lp.InputError, match="memory budget"):
        lp.fit_batch(sir(0.5), [COUNTS] * 2, START, memory=100, **options)
    assert not compiled


@pytest.mark.slow
def test_a_small_calls_results_are_all_on_the_cpu():
    """Of two CPU devices the first, which is the default, stands for a card."""
    script = """
jax.config.update("jax_num_cpu_devices", 2)
import lawpal_jax as lp
from lawpal_jax.numerics import placement
card, cpu = jax.devices()
placement.host = lambda: cpu
model = lp.Model(["A"], {}, {"in": lp.Inflow("A", "rate")}, {"y": lp.Incidence("in", 1.0)})
given = model, {"rate": 3.0}, [3, 4]
results = {
    "simulate": lp.simulate(model, {"rate": 3.0}, 0, 5),
    "log_likelihood": lp.log_likelihood(*given),
    "filter": lp.filter(*given),
    "smooth": lp.smooth(*given),
    "sample_paths": lp.sample_paths(*given, key=0),
}
for name, result in results.items():
    arrays = [leaf for leaf in jax.tree.leaves(result) if isinstance(leaf, jax.Array)]
    assert {array.device for array in arrays} == {cpu}, name
"""
    in_new_process(script)
