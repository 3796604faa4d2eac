"""Arguments of noises and laws that an empty compartment takes to the edge of their support."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import lawpal_jax as lp
from lawpal_jax.model.noise.draws import noise_moments
from lawpal_jax.model.scope import Scope
from lawpal_jax.model.streams import reporting_at
from lawpal_jax.model.timeline import Timeline

PARAMS, COUNTS = {"beta": 1.5, "k": 0.5, "cases": 4.0}, np.array([[0, 7]])


def two_towns(noise=None, reporting=1.0, imports=0.0):
    """The first town has no cases. Each case in the second causes beta more, on average."""

    def new(x, p, t):
        return (p["beta"] * x["I"] + imports) * p.get("xi", 1.0)

    return lp.Model(
        ["I"],
        lambda p: {"I": p["cases"] * np.array([0, 1])},
        {"new": lp.Inflow("I", new)},
        {"y": lp.Incidence("new", reporting)},
        strata={"town": ["a", "b"]},
        initial_distribution="exact",
        noise={"xi": noise} if noise else {},
        held={} if noise else {"I": lambda x, p, t: x["I"]},
    )


def per_case(**options):
    return two_towns(lp.GammaNoise(lambda x, p, t: p["k"] * x["I"], strata="town"), **options)


def exact(params):
    """Gamma noise of shape k I makes the offspring negative binomial."""
    size, mean = params["k"] * params["cases"], params["beta"] * params["cases"]
    return stats.nbinom.logpmf(7, size, size / (size + mean))


def assert_moment_is_exact(model):
    value, slopes = jax.value_and_grad(lambda p: lp.log_likelihood(model, p, COUNTS, "moment"))(
        PARAMS
    )
    assert value == pytest.approx(exact(PARAMS), abs=1e-4)
    for name, at in PARAMS.items():
        rise = exact(PARAMS | {name: at + 1e-6}) - exact(PARAMS | {name: at - 1e-6})
        assert slopes[name] == pytest.approx(rise / 2e-6, abs=1e-4)


@pytest.mark.slow
def test_moment_and_its_gradient_with_superspreading_and_an_empty_town():
    assert_moment_is_exact(per_case())


@pytest.mark.slow
@pytest.mark.parametrize("proposal", ["guided", "moment"])
def test_particles_with_superspreading_and_an_empty_town(proposal):
    method = lp.Method("particle", particles=4000, proposal=proposal)
    found = lp.log_likelihood(per_case(), PARAMS, COUNTS, method, key=0)
    assert found == pytest.approx(exact(PARAMS), abs=0.06)


@pytest.mark.slow
def test_a_simulation_with_an_empty_town():
    simulated = lp.simulate(per_case(), PARAMS, 0, 3)
    assert simulated.ok and not np.any(simulated.states["I"][:, 0])
    np.testing.assert_array_equal(simulated.noise["xi"][:, 0], 1)


def sds_and_faults(model, params=PARAMS):
    def sds(params):
        scope = Scope(params)
        carried = dict.fromkeys(model.noise["xi"].carries, jnp.ones(2))
        found = next(iter(noise_moments(model, "xi", carried, scope).sds.values()))
        return (found**2).sum(), (found, scope.faults)

    slopes, (found, faults) = jax.jit(jax.grad(sds, has_aux=True))(params)
    assert all(np.isfinite(slope) for slope in slopes.values()) or any(faults.values())
    return found, " ".join(complaint for complaint, holds in faults.items() if holds)


@pytest.mark.parametrize(
    ("kind", "argument", "sd"),
    [
        (lp.GammaNoise, lambda i: 0.5 * i, 2**-0.5),
        (lp.GammaNoise, lambda i: 16 / i, 0.5),
        (lp.WhiteNoise, lambda i: i**-0.5, 0.5),
        (lp.WhiteNoise, lambda i: jnp.sqrt(i), 2),
        (lp.RandomWalk, lambda i: jnp.sqrt(i) / i, 0.5),
        (
            lambda timescale, **rest: lp.MeanReverting(1.0, timescale, **rest),
            lambda i: i / 2,
            0.79506,
        ),
    ],
)
def test_noise_rests_where_it_multiplies_nothing(kind, argument, sd):
    found, faults = sds_and_faults(two_towns(kind(lambda x, p, t: argument(x["I"]), strata="town")))
    np.testing.assert_allclose(found, [0, sd], rtol=1e-5)
    assert not faults


def test_real_faults_in_a_noise_are_still_reported():
    assert "not a positive" in sds_and_faults(per_case(), PARAMS | {"k": 0.0})[1]
    below = lp.GammaNoise(lambda x, p, t: x["I"] - 0.5, strata="town")
    assert "not a positive" in sds_and_faults(two_towns(below))[1]
    assert "still changes a flow" in sds_and_faults(per_case(imports=0.1))[1]


def faults_of_law(law, true, k=0.5):
    @jax.jit
    def faults(held):
        scope, now = Scope({"k": jnp.asarray(k)}), Timeline(0.0, {}, {}, 0.0, {})
        reporting = reporting_at(two_towns(reporting=law), "y", scope, now, {"I": held})
        reporting.require_defined(jnp.array(true), scope)
        return scope.faults

    return " ".join(text for text, holds in faults(np.array([0.0, 4.0])).items() if holds)


def by_cases(p, t):
    return p["k"] * p["I"] / 4


@pytest.mark.parametrize(
    "law",
    [
        lp.NegativeBinomialReporting(0.5, by_cases),
        lp.BetaReporting(0.5, by_cases),
        lp.BetaReporting(by_cases, 10),
        lp.RandomReporting(0.5, by_cases),
        lp.NormalReporting(1, by_cases),
        lp.PositivesReporting(10, by_cases),
        lambda p, t: p["I"] / (p["I"] / p["k"]) / (2 * p["k"]),
    ],
    ids=lambda law: type(law).__name__,
)
def test_a_law_need_be_defined_only_where_there_is_something_to_report(law):
    assert not faults_of_law(law, [0, 5])
    assert "something to report" in faults_of_law(law, [1, 5])
    assert faults_of_law(law, [0, 5], k=0.0)


@pytest.mark.slow
def test_a_size_that_follows_the_cases():
    model = two_towns(reporting=lp.NegativeBinomialReporting(1.0, lambda p, t: p["k"] * p["I"]))
    assert lp.simulate(model, PARAMS, 0, 2).ok
    value, slopes = jax.value_and_grad(lambda p: lp.log_likelihood(model, p, COUNTS, "moment"))(
        PARAMS
    )
    true = np.arange(1, 60)
    summed = stats.poisson.pmf(true, 6) @ stats.nbinom.pmf(7, 2, 2 / (2 + true))
    assert value == pytest.approx(np.log(summed), abs=0.1)
    assert np.all(np.isfinite(list(slopes.values())))
