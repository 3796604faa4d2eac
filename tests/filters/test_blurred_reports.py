"""Wrong and spurious records at large counts. Arrivals are Poisson, so a grid over q is exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_mean_is, estimates
from scipy import special, stats

import lawpal_jax as lp

LAWS = {
    "fixed": (0.6, None),
    "beta": (lp.BetaReporting(0.8, 6.0), stats.beta(4.8, 1.2)),
    "normal": (lp.RandomReporting(0.3, 0.2), stats.truncnorm(-1.5, 3.5, 0.3, 0.2)),
}
LEAKY = np.array([[0.9, 0.1], [0.05, 0.95]])


def arrivals(law, **options):
    stream = lp.Incidence("in", LAWS[law][0], spurious="false", **options)
    flows = {"in": lp.Inflow("A", "rate")}
    return lp.Model(["A"], {"A": 0}, flows, {"y": stream}, strata={"kind": ["a", "b"]})


SPURIOUS = {law: arrivals(law) for law in LAWS}
MISREPORTED = {law: arrivals(law, misreporting="confusion") for law in LAWS}


def on_grid(law, params, counts):
    """Each time's log probability."""
    q, log_mass, edges = np.array([0.6]), np.zeros(1), np.linspace(0, 1, 401)
    if prior := LAWS[law][1]:
        q, log_mass = (edges[1:] + edges[:-1]) / 2, np.log(np.diff(prior.cdf(edges)))
    first, second = params["rate"][:, None] * params.get("confusion", np.eye(2))
    means = first * q[:, None, None] + second * q[:, None] + params["false"]
    y = np.asarray(counts)[:, None, None]
    joint = np.nansum(y * np.log(means) - means - special.gammaln(y + 1), -1)
    return special.logsumexp(joint + log_mass[:, None] + log_mass, (1, 2))


def simulated(model, params, steps):
    counts = np.array(lp.simulate(model, params, 1, steps=steps).data["y"])
    counts[1, 0] = counts[2, 1] = np.nan
    return counts


@pytest.mark.parametrize(
    ("method", "law", "is_misreported"),
    [
        ("particle", "fixed", False),
        ("particle", "beta", False),
        ("particle", "normal", True),
        ("pal-smc", "normal", True),
    ],
)
@pytest.mark.slow
@pytest.mark.exhaustive_after(1)
def test_particles_are_precise_where_false_reports_outnumber_the_true(method, law, is_misreported):
    model = (MISREPORTED if is_misreported else SPURIOUS)[law]
    params = {"rate": np.array([3000.0, 2000.0]), "false": 4000.0}
    params |= {"confusion": LEAKY} if is_misreported else {}
    counts = simulated(model, params, 5)
    value, error, _ = lp.replicate(model, params, counts, method, key=0, replicates=20)
    assert error < 0.05
    assert value == pytest.approx(on_grid(law, params, counts).sum(), abs=4 * error)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["particle", "pal-smc"])
@pytest.mark.exhaustive_after(1)
def test_a_guided_probability_is_unbiased_through_gaps(method):
    params = {"rate": np.array([4.0, 3.0]), "false": 0.3, "confusion": np.array([[0.6, 0.4]] * 2)}
    counts = np.array([[np.nan, 4.0], [2.0, 1.0]])
    found = estimates(MISREPORTED["beta"], params, counts, lp.Method(method, particles=8))
    assert_mean_is(found, np.exp(on_grid("beta", params, counts).sum()))


@pytest.mark.parametrize("law", ["beta", "normal"])
@pytest.mark.slow
@pytest.mark.exhaustive_after(1)
def test_misreporting_keeps_the_shape_of_a_random_probability(law):
    def gaps(confusion, rate):
        params = {"rate": np.array(rate), "false": 0.5, "confusion": confusion}
        counts = simulated(MISREPORTED[law], params, 20)
        terms = lp.filter(MISREPORTED[law], params, counts, "moment").terms
        return terms - on_grid(law, params, counts)

    assert np.abs(gaps(np.eye(2), [300.0, 200.0])).max() < 0.01
    # Two moments of q miss by about 1 at each time.
    assert np.abs(gaps(LEAKY, [3000.0, 2000.0])).mean() < 0.08
    assert np.abs(gaps(LEAKY, [3.0, 2.0])).mean() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("law", ["beta", "normal"])
@pytest.mark.exhaustive_after(1)
def test_misreported_counts_have_the_right_slopes_at_the_edges(law):
    @jax.jit
    @jax.value_and_grad
    def both(log_scale, rate, confusion, counts):
        params = {"rate": rate * jnp.exp(log_scale), "false": 0.0, "confusion": confusion}
        return lp.log_likelihood(MISREPORTED[law], params, lp.Counts({"y": counts}), "moment")

    rates = [[50.0, 0.0], [1e-3, 1e-3], [1e6, 20.0], [400.0, 900.0]]
    for confusion in (LEAKY, LEAKY[::-1], np.full((2, 2), 0.5)):
        for rate in np.array(rates):
            counts = np.array([[0.0, 0.0], [3.0, 1.0], np.floor(0.5 * rate @ confusion)])
            # A long step, since a count of 0 for a million leaves few digits of the variance.
            (value, slope), (above, _), (below, _) = (
                both(x, rate, confusion, counts) for x in (0.0, 0.01, -0.01)
            )
            assert -np.inf < value < 0
            assert float(slope) == pytest.approx(float(above - below) / 0.02, rel=1e-2, abs=1e-3)
