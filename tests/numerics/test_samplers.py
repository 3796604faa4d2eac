import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_mean_is, in_new_process
from jax.extend.random import threefry_2x32
from scipy import stats

from lawpal_jax.numerics.random.bits import Words, threefry, words_from_key
from lawpal_jax.numerics.random.samplers import Sampler

DRAWS = 200_000


def sampler():
    return Sampler(words_from_key(jax.random.key(3)))


def assert_follows(counts, distribution):
    """Kolmogorov-Smirnov on the randomised probability transform."""
    counts = np.asarray(counts, dtype=float)
    jitter = np.random.default_rng(0).random(len(counts))
    levels = distribution.cdf(counts - 1) + jitter * distribution.pmf(counts)
    assert stats.kstest(levels, "uniform").pvalue > 1e-3
    assert_mean_is((counts - distribution.mean()) ** 2, distribution.var())


def test_bits_are_threefry():
    key, counters = np.array([12345, 987654321], np.uint32), np.array([7, 2**31 + 5], np.uint32)
    np.testing.assert_array_equal(threefry(Words(*key), *counters), threefry_2x32(key, counters))


@pytest.mark.parametrize(
    ("trials", "probability"),
    [(1, 0.3), (19, 0.5), (20, 0.5), (30, 0.9), (1000, 0.011), (8e9, 0.7), (1e9, 2e-9)],
)
def test_binomial(trials, probability):
    assert_follows(
        sampler().binomial(jnp.full(DRAWS, float(trials)), probability),
        stats.binom(int(trials), probability),
    )


@pytest.mark.parametrize("mean", [0.01, 9.99, 10.0, 4102.8, 1e9])
def test_poisson(mean):
    assert_follows(sampler().poisson(jnp.full(DRAWS, mean)), stats.poisson(mean))


def test_binomial_in_float32():
    with jax.enable_x64(False):
        assert_follows(sampler().binomial(jnp.full(DRAWS, 1e7), 0.25), stats.binom(10**7, 0.25))
        assert_follows(sampler().binomial(jnp.full(DRAWS, 1e7), 1e-9), stats.binom(10**7, 1e-9))


@pytest.mark.parametrize("shape", [0.05, 1.0, 66.89])
def test_gamma(shape):
    logs = sampler().log_gamma(jnp.full(DRAWS, shape))
    assert stats.kstest(logs, stats.loggamma(shape).cdf).pvalue > 1e-3


def test_truncated_normal_and_beta():
    draws = sampler().unit_normal(jnp.full(DRAWS, 0.2), jnp.asarray(0.5))
    assert stats.kstest(draws, stats.truncnorm(-0.4, 1.6, 0.2, 0.5).cdf).pvalue > 1e-3
    draws = sampler().beta(jnp.full(DRAWS, 0.7), jnp.asarray(3.0))
    assert stats.kstest(draws, stats.beta(0.7, 3).cdf).pvalue > 1e-3


def test_invalid_arguments_never_become_counts():
    trials, probabilities = [5, 5, 5, -1, np.nan, 1e300], [np.nan, -0.1, 1.1, 0.5, 0.5, 0.5]
    assert np.isnan(sampler().binomial(np.array(trials), np.array(probabilities))).all()
    assert np.isnan(sampler().poisson(np.array([np.nan, -1, np.inf, 1e300]))).all()
    np.testing.assert_array_equal(
        sampler().binomial(np.array([7, 7, 0]), np.array([0, 1, 0.5])), [0, 7, 0]
    )


def test_vmap_gives_the_same_draws_as_a_loop():
    def draw(key):
        return Sampler(words_from_key(key)).binomial(jnp.array([5.0, 500.0]), 0.3)

    keys = jax.random.split(jax.random.key(0), 4)
    np.testing.assert_array_equal(jax.vmap(draw)(keys), [draw(key) for key in keys])


@pytest.mark.slow
def test_hypergeometric_draws_have_the_exact_distribution():
    cases = np.array(
        [[2, 1, 1], [9, 7, 4], [50, 3, 45], [400, 150, 220], [1e9, 3e8, 1e7], [1e9, 4, 5e8]]
    )
    cases = np.vstack([cases, [[5, 0, 3], [5, 5, 3], [5, 2, 5], [0, 0, 0]]])
    sampler = Sampler(words_from_key(jax.random.key(0)))
    drawn = np.asarray(sampler.hypergeometric(*np.repeat(cases.T[..., None], 20_000, 2)))
    assert np.all(drawn[6:].T == [0, 3, 2, 0])
    for draws, (total, marked, picked) in zip(drawn[:6], cases.astype(int), strict=False):
        law = stats.hypergeom(total, marked, picked)
        counts = np.arange(draws.min(), draws.max() + 1)
        levels = np.abs(
            np.cumsum(law.pmf(counts)) - np.searchsorted(np.sort(draws), counts, "right") / 20_000
        )
        assert levels.max() < 1.95 / np.sqrt(20_000)  # Kolmogorov's bound, at a level of 0.001.
    assert np.isnan(sampler.hypergeometric(5.0, 6.0, 1.0))


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.newest
def test_draws_that_need_padding_compile_though_the_cipher_gives_their_seed_or_parameters():
    script = """
import signal; signal.alarm(300)  # The fault is a compilation that never ends.
import jax, jax.numpy as jnp
from lawpal_jax.numerics.random.bits import Words
from lawpal_jax.numerics.random.samplers import Sampler
draw = jax.jit(lambda words, step: Sampler(Words(*words)).fork(step).poisson(jnp.full(1000, 3.0)))
assert 2.7 < draw(jnp.ones(2, jnp.uint32), 1).mean() < 3.3

# Each count is a binomial draw whose probability is itself drawn. JAX 0.11.2 is prone to the fault.
import lawpal_jax as lp
jax.config.update("jax_enable_x64", True)
params = {"beta": 0.3, "gamma": 0.2, "mu_q": 0.5, "sigma_q": 0.1, "n": 1e6}
simulate = jax.jit(jax.vmap(lambda key: lp.simulate(lp.catalog.sir(), params, key, 100).data))
assert simulate(jax.random.split(jax.random.key(0), 1000))["cases"].min() >= 0
"""
    in_new_process(script)
