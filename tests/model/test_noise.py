"""Each kind of noise against its textbook moments, and `moment` against `particle`."""

import numpy as np
import pytest
from helpers import assert_gradient_matches, assert_mean_is, simulate_many
from scipy import stats

import lawpal_jax as lp


def arrivals(noise, reporting=1.0, rate=lambda x, p, t: 200 * p["xi"], **options):
    streams = {"y": lp.Incidence("in", reporting)}
    return lp.Model(
        ["A"], {}, {"in": lp.Inflow("A", rate)}, streams, noise={"xi": noise}, **options
    )


def log_noise(model, steps):
    return np.log(simulate_many(model, {}, 20_000, steps).noise["xi"])


def predicted(model, steps):
    shape = (steps, *model.structure.shape(tuple(model.strata)))
    return lp.filter(model, {}, np.full(shape, np.nan), "moment").predicted


def test_a_mean_reverting_multiplier_is_a_stationary_autoregression():
    model = arrivals(lp.MeanReverting(0.3, 4), step=2)
    logs = log_noise(model, 4)
    assert_mean_is(logs * logs[:, :1], 0.09 * np.exp(-np.arange(4) / 2))
    np.testing.assert_allclose(predicted(model, 4).noise["xi"], np.exp(0.045))


def test_a_damped_trend_adds_up_an_autoregression():
    model = arrivals(lp.DampedTrend(0.02, 5, level_sd=0.01), step=2)
    slopes = 0.02**2 * np.exp(-2 / 5 * np.abs(np.arange(6)[:, None] - np.arange(6)))
    variances = np.array([4 * slopes[:n, :n].sum() + 2 * n * 0.01**2 for n in range(1, 7)])
    assert_mean_is(log_noise(model, 6) ** 2, variances)
    np.testing.assert_allclose(2 * np.log(predicted(model, 6).noise["xi"]), variances)


@pytest.mark.slow
@pytest.mark.parametrize("substeps", [1, 20])
def test_more_substeps_do_not_average_white_noise_away(substeps):
    model = arrivals(lp.WhiteNoise(0.4), step=2, substeps=substeps)
    integral = 2 * np.exp(log_noise(model, 1)[:, 0])
    assert stats.kstest(integral, stats.gamma(2 / 0.16, scale=0.16).cdf).pvalue > 0.001
    variance = predicted(model, 1).flow_variances["in"][0]
    assert variance == pytest.approx(400 + 200**2 * 2 * 0.16)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "variances"),
    [
        (lp.WhiteNoise("strength"), [0.05, 0.145]),
        (lp.GammaNoise(lambda p: p["strength"] ** -2, per="step"), [0.01, 0.04]),
    ],
)
def test_a_noises_parameters_read_covariates(noise, variances):
    strength = lp.Covariate([0.1, 0.3, 0.2, 0.5], every=0.5)
    model = arrivals(noise, covariates={"strength": strength}, substeps=2)
    assert_mean_is((np.exp(log_noise(model, 2)) - 1) ** 2, variances)
    np.testing.assert_allclose(predicted(model, 2).noise_variances["xi"], variances)
    for method in ("particle", "pal-smc"):
        assert np.isfinite(lp.log_likelihood(model, {}, [190, 230], method, key=0, particles=200))


@pytest.mark.slow
@pytest.mark.parametrize(
    "noise",
    [
        lp.WhiteNoise([0.02, 0.04], strata="town", shared=0.6),
        lp.GammaNoise([2500, 625], per="step", strata="town", shared=0.6),
        lp.RandomWalk([0.02, 0.04], strata="town", shared=0.6),
    ],
    ids=lambda noise: type(noise).__name__,
)
def test_strata_share_a_part_of_their_noise(noise):
    flows, streams = (
        {"in": lp.Inflow("A", lambda x, p, t: 1e4 * p["xi"])},
        {"y": lp.Incidence("in", sum_over="town")},
    )
    model = lp.Model(["A"], {}, flows, streams, strata={"town": ["a", "b"]}, noise={"xi": noise})
    shocks = np.exp(log_noise(model, 1)[:, 0]) - 1
    covariance = np.array([[4, 0.6 * 8], [0.6 * 8, 16]]) * 1e-4
    assert_mean_is(shocks[:, :, None] * shocks[:, None], covariance)
    size = 2e4**2 / (1e8 * covariance.sum())
    exact = stats.nbinom.logpmf(20_900, size, size / (size + 2e4))
    assert lp.log_likelihood(model, {}, [20_900], "moment") == pytest.approx(exact, abs=1e-4)
    with pytest.raises(lp.InputError, match="shared part"):
        lp.log_likelihood(model, {}, [20_900], lp.Method("moment", blocks="town", rank="full"))


def outbreak(noise, reporting, in_rate=True, **options):
    def infection(x, p, t):
        return p["beta"] * (p["xi"] if in_rate else 1) * x["I"] / 1e5

    flows = {"infection": lp.Flow("S", "I", infection), "recovery": lp.Flow("I", "R", 0.25)}
    streams = {"cases": lp.Incidence("infection", reporting)}
    initial = {"S": 99_800, "I": 200}
    return lp.Model(["S", "I", "R"], initial, flows, streams, noise={"xi": noise}, **options)


NOISY = lp.NegativeBinomialReporting(0.3, 50)
DRIFTING = lp.NegativeBinomialReporting(lambda p, t: 0.3 * p["xi"], 200)
MODELS = {
    "mean reverting": lambda: outbreak(lp.MeanReverting("sd", 5), NOISY),
    "damped trend": lambda: outbreak(lp.DampedTrend(lambda p: p["sd"] / 10, 5), NOISY),
    "white": lambda: outbreak(lp.WhiteNoise("sd"), NOISY, substeps=3),
    "drifting reports": lambda: outbreak(lp.MeanReverting("sd", 8), DRIFTING, False),
    "white reports": lambda: outbreak(lp.WhiteNoise("sd"), DRIFTING, substeps=2),
    "drifting probability": lambda: outbreak(
        lp.RandomWalk(lambda p: p["sd"] / 3), lambda p, t: p["xi"] / (3 + p["xi"]), False
    ),
    "held reports": lambda: outbreak(
        lp.GammaNoise(lambda p: p["sd"] ** -2),
        lp.PoissonReporting(lambda p, t: 0.3 / (1 + p["load"])),
        held={"load": lambda x, p, t: x["I"] / 1000},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.exhaustive_after(1)
def test_the_moment_filter_is_near_the_particle_filter(name):
    model, params = MODELS[name](), {"beta": 0.4, "sd": 0.1}
    data = lp.simulate(model, params, 1, 25).data
    exact = lp.replicate(model, params, data, key=0, particles=5000)
    value = lp.log_likelihood(model, params, data, "moment")
    # Those data hold a count of 286 between 425 and 477, where two moments are 0.35 out.
    bound = 0.75 if name == "mean reverting" else 0.4
    assert value == pytest.approx(exact.log_likelihood, abs=bound + 4 * exact.se)
    assert_gradient_matches(
        lambda p: lp.log_likelihood(model, p, data, "moment"), params, rtol=1e-4
    )


@pytest.mark.slow
def test_reporting_reads_a_noise():
    """Arrivals are Poisson and so are their thinned reports, given a gamma multiplier."""
    noise, counts = lp.GammaNoise(50.0, per="step"), [55, 71, 48]
    model = arrivals(noise, lambda p, t: 0.3 * p["xi"], 200.0)
    exact = stats.nbinom.logpmf(counts, 50, 50 / 110).sum()
    assert lp.log_likelihood(model, {}, counts, "moment") == pytest.approx(exact, abs=1e-4)
    for method in ("particle", "pal-smc"):
        runs = lp.replicate(model, {}, counts, method, key=0, replicates=30)
        assert_mean_is(np.exp(runs.values - exact), 1)
    assert_mean_is((simulate_many(model, {}, 20_000, 1).data["y"] - 60) ** 2, 60 + 72)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (lambda: lp.MeanReverting(0.1, 0), "timescale of noise 'xi' is not a positive"),
        (lambda: lp.WhiteNoise(-1), "sd of noise 'xi' is negative"),
        (lambda: lp.RandomWalk(0.1, shared=0.5), "no strata to share"),
        (lambda: lp.DampedTrend(lambda p, t: 0.1, 3), "function of .p."),
        (lambda: 0.1, "must be a Noise"),
    ],
)
def test_bad_noise(noise, message):
    with pytest.raises(lp.InputError, match=message):
        lp.simulate(arrivals(noise()), {}, 0, 2)
