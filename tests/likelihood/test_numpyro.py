import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import SIR, SMALL_OUTBREAK, assert_mean_is, simulate_many, sir
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, log_likelihood
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import initialize_model, log_density
from scipy import stats

import lawpal_jax as lp
from lawpal_jax.fitting.results.inference_data import import_arviz

ARRIVALS = lp.Model(
    ["A"], {}, {"arrival": lp.Inflow("A", "rate")}, {"cases": lp.Incidence("arrival")}
)
COUNTS = np.array([3, 5, np.nan, 4, 7, 2])
EXACT = stats.gamma(2 + 21, scale=1 / (1 + 5))


def conjugate(data):
    rate = numpyro.sample("rate", dist.Gamma(2, 1))
    lp.observe("cases", ARRIVALS, {"rate": rate}, data)


@pytest.mark.slow
def test_nuts_finds_the_exact_posterior_and_arviz_gets_pointwise_terms():
    mcmc = MCMC(NUTS(conjugate), num_warmup=300, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.key(0), lp.Counts(COUNTS))
    rates = np.asarray(mcmc.get_samples()["rate"])
    assert_mean_is(rates.reshape(30, -1).mean(1), EXACT.mean())
    terms = import_arviz().from_numpyro(mcmc, log_likelihood=True).log_likelihood["cases"]
    np.testing.assert_allclose(
        terms[0], np.nan_to_num(stats.poisson.logpmf(COUNTS, rates[:, None]))
    )


def test_svi():
    guide = AutoNormal(conjugate)
    svi = SVI(conjugate, guide, numpyro.optim.Adam(0.01), Trace_ELBO(8))
    result = svi.run(jax.random.key(0), 1500, lp.Counts(COUNTS), progress_bar=False)
    assert guide.median(result.params)["rate"] == pytest.approx(
        EXACT.median(), abs=0.25 * EXACT.std()
    )


def test_predictive_simulates_blank_data_on_its_own_schedule():
    weekly = lp.Counts([0, 0, 0], [7, 14, 28])
    drawn = Predictive(conjugate, {"rate": np.full(2000, 3.0)})(jax.random.key(0), weekly.blank())
    assert drawn["cases"].shape == (2000, 3)
    assert_mean_is(drawn["cases"], 21)


@pytest.mark.slow
def test_several_streams_share_a_site():
    streams = {"cases": lp.Incidence("infection", 0.5), "ill": lp.Prevalence("I", 0.3)}
    model, params = sir(streams=streams), {"beta": 0.3, "gamma": 0.2}
    data = lp.Counts({"cases": [1, 2, 0], "ill": [4, 3]}, {"cases": [1, 2, 3], "ill": [2, 5]})

    def posterior(data):
        lp.observe("reports", model, params, data)

    assert log_density(posterior, (data,), {}, {})[0] == pytest.approx(
        lp.log_likelihood(model, params, data)
    )
    drawn = Predictive(posterior, num_samples=2000)(jax.random.key(0), data.blank())
    assert_mean_is(
        drawn["reports_ill"] - simulate_many(model, params, 2000, like=data).data["ill"], 0
    )


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "shape"), [(-1, (3,)), (-2, (3, 20))])
def test_plates(dim, shape):
    model, betas = lp.catalog.sir(), np.array([0.25, 0.3, 0.35])
    regions = [lp.Counts(SMALL_OUTBREAK[offset : offset + 20]) for offset in (0, 5, 10)]

    def posterior(data, subsample=None):
        with numpyro.plate("region", 3, dim=dim, subsample_size=subsample) as chosen:
            beta = numpyro.sample("beta", dist.Uniform(0, 1))
            lp.observe("cases", model, SIR | {"beta": beta, "n": 1000}, data.take(chosen))

    samples = {"beta": betas.reshape(1, 3, *[1] * (-dim - 1))}
    stacked = lp.Counts.stack(regions)
    terms = log_likelihood(posterior, samples, stacked)["cases"][0]
    solo = [
        lp.log_likelihood(model, SIR | {"beta": b, "n": 1000}, d)
        for b, d in zip(betas, regions, strict=True)
    ]
    assert terms.shape == shape
    np.testing.assert_allclose(terms.reshape(3, -1).sum(1), solo)
    assert Predictive(posterior, samples)(jax.random.key(0), stacked.blank())["cases"].shape == (
        1,
        3,
        20,
    )
    site = numpyro.handlers.trace(numpyro.handlers.seed(posterior, 0)).get_trace(stacked, 2)[
        "cases"
    ]
    assert (site["scale"], site["value"].shape) == (1.5, (2, 20))


def test_a_fault_between_reports_is_not_lost():
    flows = {"arrival": lp.Inflow("A", lambda x, p, t: p["rate"] + t)}
    model = lp.Model(["A"], {}, flows, ARRIVALS.streams)
    data = lp.Counts([3], [5], start=0)
    assert (
        log_density(lambda: lp.observe("y", model, {"rate": -1.0}, data), (), {}, {})[0] == -np.inf
    )


AGES = {"age": ["young", "middle", "old"]}
RATES, SHARES = np.array([4.0, 9.0, 20.0]), np.array([0.2, 0.5, 0.8])
BY_REGION_AND_AGE = np.array([[[1, 4, 15]], [[0, 6, 19]], [[2, 3, 12]]])
REGIONS = lp.Counts.stack([lp.Counts(counts) for counts in BY_REGION_AND_AGE])


def by_age(**options):
    flows, streams = {"in": lp.Inflow("A", RATES)}, {"cases": lp.Incidence("in", "q")}
    return lp.Model(["A"], {}, flows, streams, strata=AGES, **options)


UNDECLARED = by_age()


def regional(model, outside=None, inside=None):
    """The log-likelihood in a plate of three regions, where each draw gives ``SHARES``."""

    def posterior():
        shared = outside and outside()
        with numpyro.plate("region", 3):
            by_region = inside and inside()
            lp.observe("cases", model, {"q": shared if outside else by_region}, REGIONS, "pal")

    site = log_density(posterior, (), {}, dict.fromkeys("qz", jnp.array(SHARES)))[1]["cases"]
    return site["fn"].log_prob(site["value"]).sum()


def draw(name="q", shape=()):
    return numpyro.sample(name, dist.Uniform().expand(shape).to_event(len(shape)))


@pytest.mark.parametrize(
    "shared", [lambda: draw(shape=(3,)), lambda: 1.0 * draw(shape=(3,)), lambda: SHARES]
)
def test_a_plate_never_takes_a_shared_array_apart(shared):
    with pytest.raises(lp.InputError, match=r"'q' .* fits both .* Parameter\(shape=\.\.\.\)"):
        regional(UNDECLARED, shared)


def test_a_declared_array_is_shared_by_a_plate_of_its_size():
    found = regional(by_age(parameters={"q": lp.Parameter(shape="age")}), lambda: draw(shape=(3,)))
    assert found == pytest.approx(stats.poisson.logpmf(BY_REGION_AND_AGE, RATES * SHARES).sum())


def test_draws_inside_a_plate_are_the_members_own():
    exact = stats.poisson.logpmf(BY_REGION_AND_AGE, RATES * SHARES[:, None, None]).sum()
    assert regional(UNDECLARED, inside=draw) == pytest.approx(exact)
    with pytest.warns(lp.LawpalWarning, match="latter is assumed"):
        assert regional(UNDECLARED, inside=lambda: 1.0 * draw("z")) == pytest.approx(exact)


def test_an_array_that_the_model_cannot_take_whole_is_for_the_members():
    def posterior():
        with numpyro.plate("region", 2):
            data = lp.Counts.stack([lp.Counts(COUNTS)] * 2)
            lp.observe("cases", ARRIVALS, {"rate": np.array([3.0, 5.0])}, data, "pal")

    exact = np.nansum(stats.poisson.logpmf(COUNTS, [[3], [5]]))
    assert log_density(posterior, (), {}, {})[0] == pytest.approx(exact)


def beside_a_coin(dim=None, rate=lambda coin: 4.0):
    def posterior():
        coin = numpyro.sample("coin", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
        numpyro.sample("reading", dist.Normal(coin, 1), obs=0.8)
        if dim is None:
            return lp.observe("cases", ARRIVALS, {"rate": rate(coin)}, COUNTS)
        with numpyro.plate("region", 3, dim=dim):
            data = lp.Counts.stack([lp.Counts(COUNTS)] * 3)
            return lp.observe("cases", ARRIVALS, {"rate": rate(coin)}, data)

    return posterior


def marginal_of_coin(regions):
    reading = np.log(stats.norm.pdf(0.8, [0, 1]) @ [0.7, 0.3])
    return reading + regions * np.nansum(stats.poisson.logpmf(COUNTS, 4))


def enumerated(posterior, first_axis):
    from numpyro.contrib import funsor

    return funsor.log_density(funsor.enum(posterior, first_axis), (), {}, {})[0]


@pytest.mark.parametrize(("dim", "first_axis"), [(None, -1), (None, -2), (-1, -2), (-2, -3)])
def test_it_works_beside_an_enumerated_site(dim, first_axis):
    found = enumerated(beside_a_coin(dim), first_axis)
    assert found == pytest.approx(marginal_of_coin(1 if dim is None else 3))


@pytest.mark.slow
@pytest.mark.parametrize("dim", [None, -2])
def test_nuts_can_start_beside_an_enumerated_site(dim):
    def posterior():
        numpyro.sample("other", dist.Normal())
        beside_a_coin(dim)()

    potential = initialize_model(jax.random.key(0), posterior).potential_fn({"other": 0.0})
    assert -potential == pytest.approx(marginal_of_coin(3 if dim else 1) + stats.norm.logpdf(0))


@pytest.mark.parametrize(("dim", "first_axis"), [(None, -1), (None, -2), (-1, -2), (-2, -3)])
@pytest.mark.parametrize("rate", [lambda coin: coin, lambda coin: jnp.ones((2, 3))[coin]])
def test_an_enumerated_parameter_is_refused(dim, first_axis, rate):
    with pytest.raises(lp.InputError, match="'rate' .* enumerates the discrete site 'coin'"):
        enumerated(beside_a_coin(dim, rate), first_axis)
