"""On a real GPU, results equal those of the CPU and the reference."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import LARGE_OUTBREAK, REFERENCE, SIR, new_sir, reference_value
from jax.flatten_util import ravel_pytree
from numpyro.distributions.constraints import positive
from numpyro.infer.util import log_density
from scipy import sparse

import lawpal_jax as lp
from lawpal_jax.numerics.xla import programs
from lawpal_jax.numerics.xla.cache.store import Store

pytestmark = [pytest.mark.gpu, pytest.mark.filterwarnings("error:lawpal-jax:RuntimeWarning")]
MODEL, FIXED = lp.catalog.sir(), {"n": 1e6}
ARRIVALS = lp.Model(["A"], {}, {"in": lp.Inflow("A", "rate")}, {"y": lp.Incidence("in", 1.0)})


@pytest.fixture(autouse=True)
def card():
    if jax.default_backend() != "gpu":
        pytest.skip("There is no GPU.")
    return jax.devices()[0]


def on_both(card, function):
    found = []
    for device in (card, jax.devices("cpu")[0]):
        with jax.default_device(device):
            found.append(function())
    return found


def outbreaks(count):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.device_get(
        jax.vmap(lambda key: lp.simulate(MODEL, SIR | FIXED, key, 100).data)(keys)
    )


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda c: f"{c['config']}-{c['method']}")
def test_reference_value(card, case):
    with jax.default_device(card):
        if case["config"] == "sir":
            counts, params = lp.Counts(REFERENCE["counts"][case["counts"]]), FIXED | case["params"]
            value = lp.log_likelihood(
                MODEL, params, counts, case["method"], key=0, particles=case.get("particles")
            )
        else:
            pytest.importorskip("pydantic")
            value = reference_value(case)
    assert value.device == card
    assert value == pytest.approx(case["log_likelihood"], abs=case["tolerance"], rel=0)


def gradients(method):
    """A batch's compiled function, and its parameters, of which the eighth row is faulty."""
    counts = LARGE_OUTBREAK.copy()  # JAX keeps an array in the precision that first read it.

    def value(free):
        return lp.log_likelihood(MODEL, free | FIXED, counts, method)

    scatter = np.random.default_rng(0).normal(0, 0.05, (4, 300))
    rows = {name: SIR[name] * np.exp(offsets) for name, offsets in zip(SIR, scatter, strict=True)}
    rows["beta"][7] = np.nan
    return jax.jit(jax.vmap(jax.value_and_grad(value))), rows


def largest_error(found, expected):
    found, expected = np.delete([found, expected], 7, axis=2)
    return (np.abs(found - expected) / np.abs(expected).mean(1, keepdims=True)).max()


@pytest.mark.parametrize("method", ["lawpal", "moment"])
def test_a_batch_of_gradients_is_one_kernel_and_as_accurate_as_the_cpus(card, method):
    def on_card_and_cpu():
        batch, rows = gradients(method)
        text = batch.lower(rows).compile().as_text()
        assert text.count("gpu.ptx") == 1 and " while(" not in text
        return on_both(card, lambda: np.array(jax.tree.leaves(batch(rows))))

    found, expected = on_card_and_cpu()
    assert found[0, 7] == -np.inf
    assert largest_error(found, expected) < 1e-9
    # In float32 each device rounds in its own way, by up to 4% of a gradient by `moment`.
    with jax.enable_x64(False):
        on_card, on_cpu = on_card_and_cpu()
    assert largest_error(on_card, expected) < max(3 * largest_error(on_cpu, expected), 5e-3)


def test_particle_filters_run_together_without_the_host_and_equal_the_cpus(card):
    def replicates():
        return lp.replicate(MODEL, SIR | FIXED, LARGE_OUTBREAK, key=0, particles=500, replicates=5)

    found, expected = on_both(card, replicates)
    np.testing.assert_allclose(found.values, expected.values, rtol=1e-8)
    one = jax.jit(
        lambda k: lp.log_likelihood(MODEL, SIR | FIXED, LARGE_OUTBREAK, "particle", key=k)
    )
    lines = one.lower(0).compile().as_text().splitlines()
    assert all("known_trip_count" in line for line in lines if " while(" in line)
    assert not any(" conditional(" in line for line in lines)


@pytest.mark.checks_widths
@pytest.mark.filterwarnings("ignore:Of 600 units")
def test_a_batch_goes_to_the_card_and_finds_what_the_cpu_finds(card):
    data = jax.tree.map(np.array, outbreaks(600))
    data["cases"][5, 3] = 5e6
    found = lp.fit_batch(MODEL, data, SIR, fixed=FIXED, progress=False)
    with jax.default_device(jax.devices("cpu")[0]):
        expected = lp.fit_batch(MODEL, data, SIR, fixed=FIXED, progress=False)
    assert (found.settings["device"], expected.settings["device"]) == (card.device_kind, "cpu")
    assert found.status == expected.status
    assert [label for label, status in found.status.items() if status != "ok"] == ["5"]
    for column, rtol in (("estimate", 1e-5), ("se", 1e-3), ("log_likelihood", 1e-10)):
        np.testing.assert_allclose(found.summary()[column], expected.summary()[column], rtol)
    ratios = (batch.fits["9"]["sd_ratio_with_chance"] for batch in (found, expected))
    assert next(ratios) == pytest.approx(next(ratios), rel=1e-3)


@pytest.mark.parametrize("algorithm", ["hmc", "importance", "nuts"])
def test_posteriors_are_the_exact_ones(card, algorithm):
    data, priors = [[10 * n, 5] for n in range(12)], {"rate": dist.Gamma(2.0, 0.5)}
    sizes = {"starts": 2, "warmup": 200, "draws": 1000, "progress": False}
    with jax.default_device(card):
        batch = lp.fit_batch(ARRIVALS, data, priors=priors, algorithm=algorithm, **sizes)
    for counts, fit in zip(data, batch.fits.values(), strict=True):
        row, shape = fit["parameters"]["rate"], 2 + sum(counts)
        assert row["mean"] == pytest.approx(shape / 2.5, abs=4 * np.sqrt(shape / row["ess"]) / 2.5)
        assert row["sd"] == pytest.approx(np.sqrt(shape) / 2.5, rel=0.12)


def test_small_work_stays_on_the_cpu_unless_it_is_sent(card):
    def devices():
        simulated = lp.simulate(ARRIVALS, {"rate": 3.0}, 0, 5).data
        value = lp.log_likelihood(ARRIVALS, {"rate": 3.0}, [3, 4])
        fit = lp.fit_mle(ARRIVALS, [3, 4], {"rate": 1.0}, progress=False)
        batch = lp.fit_batch(ARRIVALS, [[3, 4], [5, 6]], {"rate": 1.0}, progress=False)
        assert fit.estimate["rate"] == pytest.approx(3.5)
        kinds = simulated["y"].device.device_kind, value.device.device_kind
        return {*kinds, fit.settings["device"], batch.settings["device"]}

    assert devices() == {"cpu"}
    with jax.default_device(card):
        assert devices() == {card.device_kind}


def test_observe_says_when_a_small_model_is_traced_for_the_card(card):
    def value(rate):
        return log_density(lambda: lp.observe("y", ARRIVALS, {"rate": rate}, [3, 4]), (), {}, {})[0]

    expected = dist.Poisson(3.0).log_prob(np.array([3, 4])).sum()
    with pytest.warns(lp.LawpalWarning, match=card.device_kind):
        assert jax.jit(value)(3.0) == pytest.approx(expected)
    with jax.default_device(card):
        assert jax.jit(value)(3.0) == pytest.approx(expected)
    assert value(3.0) == pytest.approx(expected)


def test_the_cache_serves_both_devices_and_holds_nothing_else(card, monkeypatch, tmp_path):
    def estimate():
        fit = lp.fit_mle(new_sir(0.5), [3, 4, 2, 6], {"beta": 0.4}, fixed={"gamma": 0.2})
        return fit.estimate["beta"]

    monkeypatch.setattr(programs, "_stores", [Store(tmp_path, 10**8)])
    programs.forget_programs()
    first = on_both(card, estimate)
    programs.forget_programs()
    monkeypatch.setattr(programs.Program, "_compile", None)
    assert on_both(card, estimate) == first
    assert first[0] == pytest.approx(first[1])
    assert all(path.is_file() for path in lp.enable_cache().iterdir())


def ring_of_towns():
    """A model of twelve coupled towns, its parameters and its simulated counts."""
    towns = np.arange(12)
    road = sparse.coo_array((np.ones(12), (towns, np.roll(towns, 1))))

    def infection(x, p, t):
        return p["beta"] * (x["I"] + p["spill"] * (p["road"] @ x["I"])) / 20_000

    model = lp.Model(
        ["S", "I"],
        {"S": 19_970, "I": 30},
        {
            "infection": lp.Flow("S", "I", infection),
            "recovery": lp.Flow("I", None, 0.25),
            "moving": lp.Flow("S", "S", 0.001, along="road"),
        },
        {"cases": lp.Incidence("infection", lp.NegativeBinomialReporting(0.5, size=30))},
        strata={"town": towns},
        couplings={"road": lp.Coupling(road + road.T, "town")},
        parameters={"beta": lp.Parameter(positive, shape="town"), "spill": lp.Parameter(positive)},
    )
    params = {"beta": 0.4 + 0.1 * np.sin(towns), "spill": 0.1}
    return model, params, jax.device_get(lp.simulate(model, params, key=0, steps=30).data)


def assert_gradients_agree(card, model, free, fixed, data, method):
    def value(free):
        return lp.log_likelihood(model, fixed | free, data, method)

    found, expected = on_both(card, lambda: jax.jit(jax.value_and_grad(value))(free))
    assert found[0].device == card
    np.testing.assert_allclose(ravel_pytree(found)[0], ravel_pytree(expected)[0], rtol=1e-7)


def test_the_gradient_by_blocks_equals_the_cpus(card):
    model, params, data = ring_of_towns()
    assert_gradients_agree(card, model, params, {}, data, lp.Method("moment", blocks="town"))


def test_the_gradient_of_a_model_with_ages_equals_the_cpus(card):
    pytest.importorskip("pydantic")
    ages = lp.load_config("ages")
    assert_gradients_agree(card, ages.model, ages.start, ages.fixed, ages.data, "moment")


def test_the_block_particle_filter_draws_the_cpus_particles(card):
    model, params, data = ring_of_towns()
    method = lp.Method("particle", blocks="town", particles=300)
    found, expected = on_both(
        card, lambda: lp.replicate(model, params, data, method, key=0, replicates=3)
    )
    np.testing.assert_allclose(found.values, expected.values, rtol=1e-8)


def test_ascent_by_block_particles_ends_where_the_cpus_does(card):
    model, params, data = ring_of_towns()
    method = lp.Method("particle", blocks="town", particles=200)

    def summary():
        options = {"method": method, "starts": 1, "iterations": 5, "progress": False}
        return lp.fit_mle(model, data, params, **options).summary()

    found, expected = on_both(card, summary)
    assert (abs(found["estimate"] - expected["estimate"]) < expected["se"]).all()
