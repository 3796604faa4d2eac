"""Posteriors with two modes of unequal mass, against quadrature."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import lawpal_jax as lp
from lawpal_jax.fitting.pipeline import posteriors as sampling

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::lawpal_jax.LawpalWarning")]
COUNTS, GRID = np.array([300, 500, 400, 700, 200]), np.linspace(-25, 70, 80_000)
PRIORS = {"root": dist.Normal(5, 8)}


def arrivals(rate):
    flows = {"in": lp.Inflow("A", lambda x, p, t: rate(p))}
    return lp.Model(["A"], {}, flows, {"cases": lp.Incidence("in", 1.0)})


def squared(p):
    return p["root"] ** 2


def share_below_zero(rate):
    logs = stats.poisson.logpmf(COUNTS[:, None], rate({"root": GRID})).sum(0)
    logs += stats.norm.logpdf(GRID, 5, 8)
    return np.average(GRID < 0, weights=np.exp(logs - logs.max()))


@pytest.mark.parametrize("algorithm", ["pmmh", "delayed-acceptance"])
@pytest.mark.exhaustive_after(1)
def test_particle_chains_cross_between_modes_of_unlike_width(algorithm):
    def rate(p):
        return jnp.where(p["root"] < 0, 4.0, 1.0) * p["root"] ** 2

    method = lp.Method("particle", particles=2)
    options = {"method": method, "algorithm": algorithm, "warmup": 300, "progress": False}
    fit = lp.fit_bayes(arrivals(rate), COUNTS, PRIORS, **options)
    exact, found = share_below_zero(rate), np.mean(fit.draws["root"] < 0)
    error = (exact * (1 - exact) / fit.summary()["ess"]["root"]) ** 0.5
    assert fit.status == "ok" and error < 0.02
    assert found == pytest.approx(exact, abs=4 * error)
    assert sorted(mode["share"] for mode in fit.modes) == pytest.approx(sorted([found, 1 - found]))


def test_a_mode_that_every_chain_has_left_changes_the_status(monkeypatch):
    scatter = sampling.chain_starts
    monkeypatch.setattr(
        sampling,
        "chain_starts",
        lambda density, modes, *rest: scatter(density, [modes[0][:1]], *rest),
    )
    fit = lp.fit_bayes(arrivals(squared), COUNTS, PRIORS, draws=500, progress=False)
    assert fit.status == "mode missed" and "about 4% of the mass" in " ".join(fit.warnings)
    assert fit.modes[1]["share"] == pytest.approx(share_below_zero(squared), rel=0.03)


@pytest.mark.parametrize("shared", ["root", "scale"])
def test_a_panel_tells_of_a_mode_that_its_chains_never_see(shared):
    model = arrivals(lambda p: p["scale"] * squared(p))
    options = {"shared": shared, "draws": 1000, "progress": False}

    def statuses(root):
        priors = {"root": root, "scale": dist.LogNormal(0, 0.01)}
        return set(lp.fit_batch(model, [COUNTS] * 2, priors=priors, **options).status.values())

    assert statuses(dist.Normal(5, 8)) == {"mode missed"}
    assert statuses(dist.Normal(20, 8)) == {"ok"}


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["nuts", "hmc", "importance"])
def test_a_batchs_unit_with_two_modes_is_as_it_is_alone(algorithm):
    model, options = arrivals(squared), {"algorithm": algorithm, "draws": 500, "progress": False}
    priors = {"root": dist.Normal(1, 20)}
    within = lp.fit_batch(model, [COUNTS], priors=priors, **options).unit(0)
    alone = lp.fit_bayes(model, COUNTS, priors, seed=within.settings["seed"], **options)
    assert len(within.modes) == 2 and "set_by_prior" not in within.info
    assert (within.status, within.warnings) == (alone.status, alone.warnings)
    assert within.settings["algorithm"] == alone.settings["algorithm"]
    np.testing.assert_allclose(within.draws["root"], alone.draws["root"])
