"""A delay that is given as a distribution."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import assert_gradient_matches
from scipy import integrate, stats

import lawpal_jax as lp
from lawpal_jax.model.delays import discretised
from lawpal_jax.model.identity.declared import Declared

WAITS = {
    "gamma": (lambda: dist.Gamma(4.0, 4 / 7), stats.gamma(4, scale=7 / 4)),
    "infinite at 0": (lambda: dist.Gamma(0.5, 0.25), stats.gamma(0.5, scale=4)),
    "log-normal": (lambda: dist.LogNormal(1.5, 0.5), stats.lognorm(0.5, scale=np.exp(1.5))),
    "narrow": (lambda: dist.LogNormal(1.2, 0.03), stats.lognorm(0.03, scale=np.exp(1.2))),
    "bounded": (lambda: dist.Uniform(1.3, 4.6), stats.uniform(1.3, 3.3)),
}


@pytest.mark.parametrize("name", WAITS)
@pytest.mark.parametrize("dt", [1.0, 0.5])
def test_an_event_lies_anywhere_in_its_sub_step(name, dt):
    ours, theirs = WAITS[name]
    by = [integrate.quad(theirs.cdf, k * dt, (k + 1) * dt, epsabs=1e-10)[0] / dt for k in range(12)]
    found = jax.jit(lambda: discretised(ours(), 12, dt))()
    np.testing.assert_allclose(found, np.diff(by, prepend=0), atol=2e-6)


def test_a_distribution_of_whole_days_is_kept():
    found = jax.jit(lambda: discretised(dist.Poisson(2.0), 6, 0.5))()
    np.testing.assert_allclose(found[::2], stats.poisson(2).pmf(range(3)))
    assert not found[1::2].any()


def delayed(delay):
    stream = lp.Incidence("birth", 0.5, delay=delay)
    return lp.Model(["A"], {}, {"birth": lp.Inflow("A", 40.0)}, {"cases": stream})


def test_its_parameters_can_be_fitted():
    model = delayed(lp.Delay(lambda p, t: dist.Gamma(p["shape"], p["shape"] / p["mean"]), 12))
    counts, params = [1, 2, 9, 12, 18, 22], {"shape": 3.0, "mean": 3.0}
    by = [integrate.quad(stats.gamma(3).cdf, k, k + 1)[0] for k in range(13)]
    exact = stats.poisson(20 * np.array(by[:6]) / by[-1]).logpmf(counts).sum()
    assert lp.log_likelihood(model, params, counts, "pal") == pytest.approx(exact, abs=1e-6)
    assert_gradient_matches(lambda p: lp.log_likelihood(model, p, counts, "pal"), params)


def test_another_distribution_is_another_model():
    def identity(mean):
        return Declared.of(delayed(lp.Delay(dist.Exponential(1 / mean), 30)), {}).identity()

    assert identity(2.0).is_certain and identity(2.0) == identity(2.0) != identity(3.0)


@pytest.mark.parametrize(
    ("wait", "words"),
    [
        (lambda p, t: dist.Gamma(4.0, 0.5), "'cases' has over 5% of its mass past the longest"),
        (lambda p, t: dist.Normal(0.5, 1.0), "or below 0"),
        (lambda p, t: dist.Gamma(-1.0 - t, 1.0), "'cases' has invalid arguments"),
        (lambda p, t: dist.Gamma(np.ones(2), 1.0), "must be one distribution"),
    ],
)
def test_a_bad_distribution_is_named(wait, words):
    with pytest.raises(lp.InputError, match=words):
        lp.log_likelihood(delayed(lp.Delay(wait, 6)), {}, [1, 2], "pal")


def test_a_distribution_is_numpyros_and_needs_a_longest_wait():
    with pytest.raises(lp.InputError, match="one of NumPyro's distributions"):
        delayed(lp.Delay(stats.gamma(2), 10))
    with pytest.raises(lp.InputError, match=r"needs Delay\(\.\.\., longest"):
        delayed(dist.Exponential(1.0))
