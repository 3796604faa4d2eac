from functools import partial

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from helpers import assert_gradient_matches
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from lawpal_jax.numerics import thinning
from lawpal_jax.numerics.densities import log_binomial, log_poisson
from lawpal_jax.numerics.quadrature import beta_nodes, integrate_poisson, normal_nodes
from lawpal_jax.numerics.safe import one_minus_exp, one_minus_exp_over
from lawpal_jax.numerics.special import log_gamma, mills_ratio
from lawpal_jax.numerics.thinning import confined_rule, gaussian_rule
from lawpal_jax.numerics.xla.scan import split_scan

GRID = np.concatenate([[0.0], np.geomspace(1e-14, 1e6, 400)])


def test_elementary_functions_match_scipy():
    close = partial(np.testing.assert_allclose, rtol=1e-12)
    close(one_minus_exp(GRID), -np.expm1(-GRID), rtol=1e-15)
    close(one_minus_exp_over(GRID), special.exprel(-GRID))
    close(mills_ratio(GRID), special.erfcx(GRID / np.sqrt(2)) * np.sqrt(np.pi / 2))
    close(log_gamma(GRID[1:]), special.gammaln(GRID[1:]), atol=1e-14)


def test_the_chance_per_rate_has_the_right_slope_and_curvature():
    hazards = np.array([1e-12, 1e-4, 0.0099, 0.0101, 0.5, 30.0])
    slope = jax.grad(one_minus_exp_over)
    for order, derivative in enumerate((slope, jax.grad(slope)), start=1):
        # It is the mean of exp(-u hazard) over u from 0 to 1.
        exact = (-1) ** order * special.hyp1f1(order + 1, order + 2, -hazards) / (order + 1)
        np.testing.assert_allclose(jax.vmap(derivative)(hazards), exact, rtol=1e-8)
    assert slope(0.0) == -0.5


@pytest.mark.parametrize("count", [0, 1, 2, 17, 10**6, 8 * 10**9])
def test_densities_keep_their_digits_at_large_counts(count):
    with mpmath.workdps(50):
        mean = count * 1.0001 + 0.5
        poisson = count * mpmath.log(mean) - mean - mpmath.loggamma(count + 1)
        binomial = mpmath.log(mpmath.binomial(4 * count, count) * mpmath.mpf(3) ** (3 * count))
        binomial -= 4 * count * mpmath.log(4)
    y, tolerance = jnp.asarray(float(count)), 1e-13 + 1e-15 * count
    assert log_poisson(y, jnp.asarray(mean)) == pytest.approx(float(poisson), abs=tolerance)
    assert log_binomial(y, 4 * y, jnp.asarray(0.25)) == pytest.approx(
        float(binomial), abs=tolerance
    )


def adaptive(count, intensity, log_prior, background=0.0):
    """The log integral and the mean of q, by SciPy."""

    def log_integrand(q):
        return stats.poisson.logpmf(count, q * intensity + background) + log_prior(q)

    grid = special.expit(np.linspace(-14, 14, 20001))
    values = log_integrand(grid)
    live = grid[values > values.max() - 30]
    points = np.quantile(live, [0, 0.25, 0.5, 0.75, 1])
    mass, first = (
        integrate.quad(
            lambda q, k=k: q**k * np.exp(log_integrand(q) - values.max()),
            *(0, 1),
            points=points,
            limit=200,
            epsabs=0,
            epsrel=1e-7,
        )[0]
        for k in (0, 1)
    )
    return np.log(mass) + values.max(), first / mass


def truncated(mean, sd):
    mass = stats.norm.cdf(1, mean, sd) - stats.norm.cdf(0, mean, sd)
    return lambda q: -0.5 * ((q - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi) * mass)


@partial(jax.jit, static_argnums=0)
def by_nodes(place, count, intensity, mean, spread, background=None):
    nodes = place(
        count, intensity, mean, spread, jnp.zeros(()) if background is None else background
    )
    return integrate_poisson(count, intensity, background, nodes)[0]


SETTINGS = [(0, 3, 0.5, 0.1), (0, 900, 0.5, 0.3), (1, 0.2, 0.9, 0.5), (1, 400, 0.07, 0.5)]
SETTINGS += [(100, 80, 0.5, 0.2), (100, 300, 0.3, 0.02), (10_000, 9000, 0.6, 0.2), (7, 50, 0.02, 3)]


@pytest.mark.parametrize("setting", SETTINGS)
def test_reporting_rules_against_adaptive_quadrature(setting):
    count, intensity, mean, sd = arguments = tuple(map(float, setting))
    exact = adaptive(count, intensity, truncated(mean, sd))
    np.testing.assert_allclose(by_nodes(normal_nodes, *arguments)[:2], exact, atol=1e-5)
    closed = jax.jit(confined_rule)(*arguments)
    assert closed.term == pytest.approx(exact[0], abs=1e-7 if count == 0 else 0.15 / count**0.25)
    with_background = adaptive(count, intensity, truncated(mean, sd), 2.5)
    np.testing.assert_allclose(
        by_nodes(normal_nodes, *arguments, 2.5)[:2], with_background, atol=1e-5
    )
    size = 3 / sd
    beta = adaptive(count, intensity, stats.beta(1.2 + mean * size, 1.1 + (1 - mean) * size).logpdf)
    ours = by_nodes(beta_nodes, count, intensity, (1.2 + mean * size) / (2.3 + size), 2.3 + size)
    np.testing.assert_allclose(ours[:2], beta, atol=1e-4)


@pytest.mark.parametrize(
    ("count", "intensity", "background"),
    [(30, 20, 25), (971_000, 524_000, 804_000), (2_239_000, 299_000, 2_231_000), (900, 3000, 1000)],
)
def test_beta_rule_under_a_large_background(count, intensity, background):
    exact = adaptive(count, intensity, stats.beta(2.0, 7.0).logpdf, background)
    ours = by_nodes(beta_nodes, float(count), float(intensity), 2 / 9, 9.0, float(background))
    np.testing.assert_allclose(ours[:2], exact, atol=1e-4)


@pytest.mark.parametrize(("a", "b"), [(0.3, 0.4), (0.5, 8.0), (40.0, 0.6)])
def test_beta_rule_with_singular_endpoints(a, b):
    for count, intensity in [(0.0, 4.0), (3.0, 5.0), (60.0, 50.0)]:
        kummer = special.hyp1f1(a + count, a + b + count, -intensity)
        exact = np.log(kummer) + special.betaln(a + count, b) - special.betaln(a, b)
        exact += count * np.log(intensity) - special.gammaln(count + 1)
        assert by_nodes(beta_nodes, count, intensity, a / (a + b), a + b).term == pytest.approx(
            exact, abs=1e-4
        )


@pytest.mark.parametrize("rule", [confined_rule, gaussian_rule, partial(by_nodes, normal_nodes)])
def test_rule_gradients_at_zero_counts_and_beyond_the_bounds(rule):
    counts, intensities, means, sds = np.array(SETTINGS, float).T

    def summed(inputs):
        result = rule(counts, *inputs)
        return jnp.sum(result.term + 3 * result.mean)

    assert_gradient_matches(summed, (intensities, means, sds), rtol=2e-4, atol=2e-4)


def test_confined_rule_is_smooth_where_the_mode_meets_zero():
    assert_gradient_matches(lambda v: sum(confined_rule(jnp.zeros(()), *v)), (8.0, 0.5, 0.25))


@jax.jit
def confined_with_gradient(count, *inputs):
    slopes = jax.grad(lambda v: sum(confined_rule(count, *v)[:2]))(inputs)
    return confined_rule(count, *inputs), slopes


@given(st.integers(0, 10**6), st.floats(-9, 9), st.floats(0, 1), st.floats(-5, 6))
def test_confined_rule_stays_a_probability(count, log_intensity, mean, log_sd):
    result, slopes = confined_with_gradient(float(count), 10.0**log_intensity, mean, 10.0**log_sd)
    assert np.all(np.isfinite([*result, *slopes]))
    assert -1e-9 <= result.mean <= 1 + 1e-9
    assert result.variance >= 0


def test_split_scan_equals_scan():
    def run(scan, weight):
        def step(carry, row):
            state = {"a": jnp.sin(carry["a"] * jnp.exp(weight) + row**2), "b": carry["a"], "c": 2.0}
            return state, (jnp.log1p(state["a"] ** 2) * weight, carry["b"], row, weight, 1.0)

        last, outputs = scan(step, {"a": 0.3, "b": 0.1, "c": 0.0}, jnp.arange(6.0))
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves((last, outputs))])

    for transform in (lambda f: f, jax.jacrev):
        ours, theirs = (transform(partial(run, scan))(0.7) for scan in (split_scan, jax.lax.scan))
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)


@pytest.mark.parametrize(
    "case",
    [
        (0, 3, 0.2, 0.3),
        (0, 40, 0.2, 0.3),
        (14, 4, 0.8, 0.2),
        (5, 8, 0.7, 0.4),
        (900, 300, 0.5, 0.1),
    ],
    ids=["no count", "below", "above", "inside", "far above"],
)
def test_the_slopes_of_the_confined_rule_are_those_of_its_values(case):
    def results(arguments):
        return jnp.stack(confined_rule(jnp.asarray(float(case[0])), *arguments))

    arguments = np.array(case[1:], float)
    steps, results = 1e-5 * np.diag(arguments), jax.jit(results)
    differences = [
        (results(arguments + step) - results(arguments - step)) / (2 * step.sum()) for step in steps
    ]
    np.testing.assert_allclose(jax.jacrev(results)(arguments).T, differences, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(("is_float64", "intensity", "sd"), [(False, 1e5, 0.1), (True, 1e7, 100.0)])
def test_a_zero_count_keeps_its_slope_under_a_vast_intensity(is_float64, intensity, sd):
    """Its probability then falls as 1 / intensity."""

    def term(log_intensity):
        return confined_rule(jnp.zeros(()), jnp.exp(log_intensity), jnp.asarray(0.5), sd).term

    with jax.enable_x64(is_float64):
        assert jax.grad(term)(np.log(intensity)) == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize("is_float64", [True, False])
def test_the_short_slopes_of_the_bounds_are_those_of_autodiff(is_float64, monkeypatch):
    def slopes():
        def results(logs, count):
            return jnp.stack(confined_rule(count, *jnp.exp(logs)))

        with jax.enable_x64(is_float64):
            return jax.jit(jax.vmap(jax.jacrev(results)))(np.log(cases[:, 1:]), cases[:, 0])

    grid = [0, 1, 30, 4000], [0.5, 4, 50, 3e3, 1e5], [0.05, 0.5, 0.97], [0.02, 0.3, 5, 100]
    cases = np.array(np.meshgrid(*grid)).reshape(4, -1).T
    found = slopes()
    monkeypatch.setattr(thinning, "_moments_within", thinning._moments_within.fun)
    jax.clear_caches()
    expected, eps = slopes(), np.finfo(found.dtype).eps
    # In both, the mean is a difference of numbers as large as the log integrand's slope times sd^2.
    cancelled = (cases[:, :2].sum(1) * cases[:, 3] ** 2)[:, None, None] * np.array([[0], [1], [0]])
    # The Mills ratio is itself a rational approximation, to 2e-13.
    allowed = max(1e3 * eps, 1e-10) * (1 + np.abs(expected)) + max(20 * eps, 1e-12) * cancelled
    assert (np.abs(found - expected) / allowed).max() < 1
