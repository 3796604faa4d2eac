"""Real amounts, ODEs, noise that reads the state, and interpolated covariates."""

import jax
import numpy as np
import pytest
from helpers import assert_gradient_matches, assert_mean_is, simulate_many, sir
from scipy import integrate, interpolate, stats

import lawpal_jax as lp

PARAMS, COUNTS = {"beta": 0.9, "gamma": 0.3}, np.array([7, 9, 14, 30, 41, 50.0])


@pytest.mark.slow
def test_the_ode_is_scipys():
    model = sir(lp.PoissonReporting(0.5), real=True, integrator="rk4", substeps=8)

    def change(t, x):
        return [-0.9 * x[0] * x[1] / 1000, 0.9 * x[0] * x[1] / 1000 - 0.3 * x[1]]

    exact = integrate.solve_ivp(change, (0, 6), [990, 10], t_eval=np.arange(7), rtol=1e-11).y
    np.testing.assert_allclose(lp.simulate(model, PARAMS, 0, 6).states["I"], exact[1, 1:], 1e-5)
    expected = stats.poisson.logpmf(COUNTS, -0.5 * np.diff(exact[0])).sum()
    for method in ("moment", lp.Method("particle", particles=2)):
        value = lp.log_likelihood(model, PARAMS, COUNTS, method, key=0)
        assert value == pytest.approx(expected, abs=1e-4)
    assert lp.r0(model, PARAMS) == pytest.approx(3)
    with pytest.raises(lp.InputError, match=r"real-valued compartments.*moment, particle"):
        lp.log_likelihood(model, PARAMS, COUNTS, "lawpal")


def test_a_real_reservoir_beside_whole_people():
    flows = {
        "infection": lp.Flow("S", "I", lambda x, p, t: x["W"] / 100),
        "shedding": lp.Inflow("W", lambda x, p, t: 0.3 * x["I"]),
        "decay": lp.Flow("W", None, 0.5),
    }
    model = lp.Model(["S", "I", "W"], {"S": 100, "W": 7.5}, flows, real="W")
    states = simulate_many(model, {}, 4000, 2).states
    np.testing.assert_allclose(states["W"][:, 0], 7.5 * np.exp(-0.5))
    np.testing.assert_allclose(states["W"][:, 1], 7.5 * np.exp(-1) + 0.3 * states["I"][:, 0])
    assert_mean_is(states["I"][:, 0], -100 * np.expm1(-0.075))
    assert not np.any(states["I"] % 1)


def geometric(substeps=50, **options):
    """Brownian motion of the logarithm of X."""
    return lp.Model(
        ["X"],
        {"X": 40},
        {"change": lp.Flow("X", None, lambda x, p, t: p["drift"] + p["shock"])},
        {"y": lp.Prevalence("X", lp.NormalReporting(1.0, cv=0.2), **options)},
        real=True,
        integrator="euler",
        substeps=substeps,
        noise={"shock": lp.GaussianNoise("sd")},
    )


@pytest.mark.parametrize("report", [9.0, 45.0, 130.0])
def test_gaussian_noise_gives_a_log_normal(report):
    truth = stats.lognorm(0.6, scale=40 * np.exp(-0.1 - 0.18))

    def joint(x):
        return truth.pdf(x) * stats.norm.pdf(report, x, 0.2 * x)

    exact = np.log(integrate.quad(joint, 0.1, 2000, points=[report])[0])
    arguments = GEOMETRIC, {"drift": 0.1, "sd": 0.6}, [report]
    assert lp.log_likelihood(*arguments, "moment") == pytest.approx(exact, abs=0.02)
    found = lp.replicate(*arguments, key=0, particles=4000)
    assert found.log_likelihood == pytest.approx(exact, abs=0.05 + 4 * found.se)


GEOMETRIC = geometric()


@pytest.mark.slow
def test_the_log_scale_update_has_its_gradient_and_takes_gaps_and_outliers():
    model, data = geometric(4, outliers=0.01), [30.0, np.nan, 5000.0, 20.0]
    assert_gradient_matches(
        lambda p: lp.log_likelihood(model, p, data, "moment"), {"drift": 0.1, "sd": 0.3}, rtol=1e-4
    )
    states = lp.filter(model, {"drift": 0.1, "sd": 0.3}, data, "moment").filtered.states["X"]
    assert states[2] == pytest.approx(float(states[0]) * 0.975**8, rel=0.02)


@pytest.mark.slow
def test_a_negative_amount_ends_its_particle_alone():
    model, params = geometric(1), {"drift": 0.0, "sd": 1.0}

    def joint(x):
        return stats.norm.pdf(x, 40, 40) * stats.norm.pdf(30, x, 0.2 * x)

    found = lp.replicate(model, params, [30.0], key=0, particles=5000)
    assert abs(found.log_likelihood - np.log(integrate.quad(joint, 1, 300)[0])) < 4 * found.se
    doomed = {"drift": 3.0, "sd": 0.01}
    for method in ("particle", "moment"):
        with pytest.raises(lp.InputError, match="went negative: 'X'"):
            lp.log_likelihood(model, doomed, [30.0], method, key=0)
    with pytest.raises(lp.InputError, match="went negative: 'X'"):
        lp.simulate(model, doomed, 0, 3)


def test_noise_whose_strength_depends_on_the_state():
    flows = {"in": lp.Inflow("A", lambda x, p, t: 50 * p["xi"])}
    noise = {"xi": lp.GammaNoise(lambda x, p, t: x["A"] / 5, per="step")}
    streams = {"y": lp.Incidence("in")}
    model = lp.Model(["A"], {"A": 20}, flows, streams, noise=noise, initial_distribution="exact")
    drawn = simulate_many(model, {}, 20_000, 2)
    shapes = np.column_stack([np.full(20_000, 4), drawn.states["A"][:, 0] / 5])
    assert_mean_is((drawn.noise["xi"] - 1) ** 2 * shapes, 1)
    exact = stats.nbinom.logpmf([80, 30], [4, 20], [4 / 54, 20 / 70]).sum()
    assert lp.log_likelihood(model, {}, [80, 30], "moment") == pytest.approx(exact, abs=1e-3)
    with pytest.raises(lp.InputError, match="noise that depends on the state"):
        lp.log_likelihood(model, {}, [80, 30], "pal-smc", key=0)


def driven(covariate):
    streams = {"y": lp.Incidence("in", lp.PoissonReporting())}
    flows, covariates = {"in": lp.Inflow("A", "c")}, {"c": covariate}
    return lp.Model(["A"], {}, flows, streams, covariates=covariates, substeps=4, real=True)


@pytest.mark.parametrize("kind", ["linear", "cubic"])
def test_an_interpolated_covariate(kind):
    times, values = np.array([0, 0.7, 1.5, 2.1, 2.75]), np.array([3, 5, 4, 6, 9.0])
    curve = interpolate.make_interp_spline(times, values, k=1 if kind == "linear" else 3)
    means = curve(np.arange(12) / 4).reshape(3, 4).mean(1)
    model = driven(lp.Covariate(values, times=times, interpolate=kind))
    np.testing.assert_allclose(lp.simulate(model, {}, 0, 3).flows["in"], means)
    with_covariate = lp.Counts({"y": [5, 9, 12]}, covariates={"c": 2 * values})
    value = jax.jit(lambda data: lp.log_likelihood(model, {}, data, "moment"))(with_covariate)
    assert value == pytest.approx(stats.poisson.logpmf([5, 9, 12], 2 * means).sum())
    with pytest.raises(
        lp.InputError, match=r"covers times 0 to 2\.75, but it is needed from 0 to 4"
    ):
        lp.simulate(model, {}, 0, 4)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: driven(lp.Covariate([1], interpolate="linear")), "linear interpolation needs 2"),
        (lambda: driven(lp.Covariate([1, 2], times=[0, 1])), "times with interpolate"),
        (lambda: driven(lp.Covariate([1, 2], times=[1, 0], interpolate="linear")), "increasing"),
        (lambda: sir(real=True), "lp.PoissonReporting"),
        (lambda: sir(real="I"), "leads from real 'I' to 'R'"),
        (lambda: sir(real="X"), "unknown compartment"),
        (lambda: sir(integrator="euler"), "Give real"),
        (lambda: sir(real="R", integrator="rk4"), "needs real=True"),
    ],
)
def test_mistakes_are_named(declare, message):
    with pytest.raises(lp.InputError, match=message):
        declare()
