"""The gradient by particles against exact likelihoods, and the search that climbs it."""

import jax
import numpy as np
import pytest
from numpyro.distributions.constraints import positive
from scipy import optimize, stats

import lawpal_jax as lp
from lawpal_jax.data.alignment import align
from lawpal_jax.fitting.optimise.exact import ascent
from lawpal_jax.likelihood.methods import bind
from lawpal_jax.particles import differentiable, gradient
from lawpal_jax.particles.exact import ExactParticles

pytestmark = pytest.mark.slow
SIZES, COUNTS = np.array([12, 20]), np.array([[2, 5], [3, np.nan], [2, 1]])
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(150)


def slopes_in_runs(model, free, data, runs=40, **options):
    """Each parameter's mean slope over the runs, and its standard error."""
    kernel, aligned = ExactParticles(particles=400, **options), align(model, data)

    def run(key):
        found = gradient.exact_gradient(kernel, model, free, {}, aligned, key)
        return jax.tree.map(lambda by_step: by_step.sum(0), found.gradients)

    free = jax.tree.map(jax.numpy.asarray, free)
    slopes = jax.jit(lambda keys: jax.lax.map(run, keys))(jax.random.split(jax.random.key(0), runs))
    return {
        n: (gradients.mean(0), gradients.std(0, ddof=1) / runs**0.5)
        for n, gradients in slopes.items()
    }


def differences(function, values):
    return {
        name: optimize.approx_fprime(
            np.atleast_1d(value), lambda moved, name=name: function(**values | {name: moved}), 1e-6
        )
        for name, value in values.items()
    }


def assert_slopes(found, expected, share):
    for name, (mean, se) in found.items():
        assert np.all(np.abs(mean - expected[name]) < 4 * se + share * np.abs(expected[name]))
        assert np.all(se < 0.1 * np.abs(expected[name]))


def decay(reported, **options):
    return lp.Model(
        ["A"],
        {"A": SIZES},
        {"out": lp.Flow("A", None, "rate")},
        {"y": lp.Incidence("out", reported)},
        strata={"town": ["a", "b"]},
        initial_distribution="exact",
        **options,
    )


def in_decay(rate, reported):
    """Each person is reported in one of the steps, or in none that was counted."""
    total = 0.0
    for size, counts, place_rate in zip(SIZES, COUNTS.T, rate, strict=True):
        probabilities = (reported * -np.diff(np.exp(-place_rate * np.arange(4))))[~np.isnan(counts)]
        seen = counts[~np.isnan(counts)]
        cells = [*seen, size - seen.sum()], size, [*probabilities, 1 - probabilities.sum()]
        total += stats.multinomial.logpmf(*cells)
    return total


@pytest.mark.parametrize(("substeps", "proposal"), [(1, "guided"), (2, "guided"), (2, "bootstrap")])
def test_by_scores_alone_and_with_all_its_memory_the_gradient_is_exact(
    monkeypatch, substeps, proposal
):
    monkeypatch.setattr(gradient, "MEMORY", 1.0)
    monkeypatch.setattr(differentiable, "_EVEN_VARIANCE", 1e9)
    model = decay("reported", substeps=substeps)
    values = {"rate": np.array([0.2, 0.7]), "reported": 0.6}
    found = slopes_in_runs(
        model, values, lp.Counts({"y": COUNTS}), blocks="town", proposal=proposal
    )
    assert_slopes(found, differences(in_decay, values), 0.0)


@pytest.mark.parametrize("rate", [0.7, 4.0, 300.0])
@pytest.mark.exhaustive_after(1)
def test_small_and_large_counts_under_gamma_noise_have_the_negative_binomials_gradient(rate):
    model = lp.Model(
        ["A"],
        {},
        {"in": lp.Inflow("A", lambda x, p, t: p["rate"] * p["xi"])},
        {"y": lp.Incidence("in", lp.PoissonReporting(1.0))},
        noise={"xi": lp.GammaNoise("shape", per="step")},
    )
    data = lp.simulate(model, {"rate": 1.5 * rate, "shape": 1.5}, 0, 40).data
    hidden = np.arange(int(60 * rate))

    def exact(rate, shape):
        prior = stats.nbinom.pmf(hidden, shape, shape / (shape + rate))
        return np.log(stats.poisson.pmf(data["y"][:, None], hidden) @ prior).sum()

    values = {"rate": 1.2 * rate, "shape": 2.0}
    found = slopes_in_runs(model, values, data, proposal="bootstrap")
    # Counts near 3 are only roughly normal. Each tolerance is a share of the slope's sampling sd.
    for name, expected in differences(exact, values).items():
        mean, se = found[name]
        sampling_sd = 40**0.5 / values[name] * (1.0 if name == "rate" else 0.4)
        assert abs(mean - expected[0]) < 4 * se + 0.2 * sampling_sd


@pytest.mark.parametrize("reported", [1.0, 0.9])
def test_a_report_that_nearly_fixes_the_count_has_the_poisson_gradient(reported):
    flows, streams = {"in": lp.Inflow("A", "rate")}, {"y": lp.Incidence("in", reported)}
    model, counts = lp.Model(["A"], {}, flows, streams, substeps=2), np.array([5, 8, 7, 12, 6])
    found = slopes_in_runs(model, {"rate": 10.0}, lp.Counts({"y": counts}))
    assert_slopes(found, {"rate": np.sum(counts / 10 - reported)}, 0.03)


def test_a_few_first_cases_and_a_rate_with_an_infinite_slope_at_zero(monkeypatch):
    """Given I, each count is Poisson, with a mean of rate I^0.9 + 1."""
    monkeypatch.setattr(gradient, "MEMORY", 1.0)
    flows = {"in": lp.Inflow("A", lambda x, p, t: p["rate"] * x["I"] ** 0.9 + 1)}
    streams = {"y": lp.Incidence("in", 0.5)}
    model = lp.Model(
        ["I", "A"], lambda p: {"I": p["seeds"]}, flows, streams, initial_distribution="poisson"
    )
    counts, first = np.array([1, 3]), np.arange(30)

    def exact(rate, seeds):
        given = stats.poisson.pmf(counts[:, None], (rate * first**0.9 + 1) / 2).prod(0)
        return np.log(given @ stats.poisson.pmf(first, seeds))

    values = {"rate": 5.0, "seeds": 0.3}
    found = slopes_in_runs(model, values, lp.Counts({"y": counts}))
    assert_slopes(found, differences(exact, values), 0.05)


def test_a_rate_of_travel_feels_the_counts_where_people_arrive():
    model = lp.Model(
        ["A"],
        {"A": np.array([40, 0])},
        {"travel": lp.Flow("A", "A", "rate", along="road")},
        {"y": lp.Prevalence("A", 0.5)},
        strata={"town": ["a", "b"]},
        couplings={"road": lp.Coupling(np.array([[0.0, 1.0], [0.0, 0.0]]), "town")},
        initial_distribution="exact",
    )
    data = lp.Counts({"y": np.array([[np.nan, 1.0]])})
    found = slopes_in_runs(model, {"rate": 0.01}, data, blocks="town")
    expected = differences(
        lambda rate: stats.binom.logpmf(1, 40, -np.expm1(-rate) / 2).sum(), {"rate": 0.01}
    )
    assert_slopes(found, expected, 0.03)


def arrivals(**options):
    """Each count is Poisson with a log-normal mean, which has a likelihood by quadrature."""
    return lp.Model(
        ["A"],
        {},
        {"in": lp.Inflow("A", lambda x, p, t: p["rate"] * p["xi"])},
        {"y": lp.Incidence("in", **options)},
        strata={"town": range(3)},
        noise={"xi": lp.MeanReverting(0.6, 1e-3, strata="town")},
        parameters={"rate": lp.Parameter(positive, shape="town")},
    )


def in_arrivals(rate, counts):
    masses = stats.poisson.pmf(counts[:, None], rate * np.exp(0.6 * NODES))
    return np.log(masses @ WEIGHTS / WEIGHTS.sum()).sum()


def fit_arrivals(model, **options):
    data = lp.simulate(model, {"rate": np.array([0.8, 8.0, 12.0])}, 0, 120).data
    options = {"method": lp.Method("particle", blocks="town", particles=2000)} | options
    return lp.fit_mle(model, data, {"rate": np.full(3, 5.0)}, progress=False, **options)


@pytest.mark.optimised
def test_ascent_finds_each_towns_exact_maximum_and_resumes(tmp_path, monkeypatch):
    model = arrivals()
    fit = fit_arrivals(model, iterations=30)
    assert (fit.status, fit.settings["algorithm"]) == ("ok", "ascent")

    def log_likelihood_gaps(rates):
        return [
            -optimize.minimize_scalar(lambda r, y=y: -in_arrivals(r, y), bounds=(0.1, 30)).fun
            - in_arrivals(rate, y)
            for rate, y in zip(rates, fit.data["y"].T, strict=True)
        ]

    by_moments = fit_arrivals(model, method=lp.Method("moment", blocks="town"))
    assert (
        max(log_likelihood_gaps(fit.estimate["rate"]))
        < 0.3
        < max(log_likelihood_gaps(by_moments.estimate["rate"]))
    )
    assert np.all((fit.se["rate"] > 0) & (fit.se["rate"] < 0.2 * fit.estimate["rate"]))

    calls, real = [], ascent.gradient_by_step

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 21:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(ascent, "gradient_by_step", interrupted)
    options = {"iterations": 30, "checkpoint": tmp_path / "checkpoint.nc"}
    with pytest.raises(KeyboardInterrupt):
        fit_arrivals(model, **options)
    resumed = fit_arrivals(model, **options)
    np.testing.assert_array_equal(resumed.estimate["rate"], fit.estimate["rate"])
    assert len(calls) <= 62


@pytest.mark.filterwarnings("ignore::lawpal_jax.LawpalWarning")
def test_a_town_whose_particles_all_die_is_named_and_the_others_are_fitted(tmp_path):
    model = decay(0.6, parameters={"rate": lp.Parameter(positive, shape="town")})
    counts, method = COUNTS * [1, 4], lp.Method("particle", blocks="town", particles=200)
    fit = lp.fit_mle(model, counts, {"rate": np.full(2, 0.3)}, method=method, iterations=30)
    assert (fit.status, fit.log_likelihood) == ("not converged", -np.inf)
    assert any("all particles died in town 'b'" in words for words in fit.warnings)
    best = optimize.minimize_scalar(lambda rate: -in_decay([rate, 0.3], 0.6), bounds=(0.05, 3)).x
    assert abs(fit.estimate["rate"][0] - best) < 0.3 * fit.se["rate"][0]
    fit.save(tmp_path / "run")
    assert lp.load_fit(tmp_path / "run").log_likelihood == -np.inf


def test_a_model_without_a_gradient_is_refused():
    with pytest.raises(lp.InputError, match="spurious reports of stream 'y'. Use 'refine'"):
        fit_arrivals(arrivals(spurious=0.1), algorithm="ascent")
    with pytest.raises(lp.InputError, match="guided or the bootstrap proposal"):
        fit_arrivals(
            arrivals(), algorithm="ascent", method=lp.Method("particle", proposal="moment")
        )


def test_the_estimate_comes_from_the_iterations_that_scored_best():
    noise, steps = np.random.default_rng(0).normal(0, 2, (60, 2)), np.arange(60.0)[:, None]
    assert ascent.best_window(noise + steps) == slice(48, 60)
    turned = ascent.best_window(noise - np.abs(steps - 20))
    assert 18 <= (turned.start + turned.stop) / 2 <= 22
    assert ascent.best_window(noise - 30 * (steps > 0)) == slice(0, 1)
    # A count that all the particles miss costs a run 691, and says little about its position.
    missed = noise + steps - 691 * (np.arange(120).reshape(60, 2) % 7 == 0)
    assert ascent.best_window(missed).stop == 60
    assert ascent.best_window(noise - np.inf) == slice(36, 60)


def test_a_fading_gradient_weighs_each_later_count_by_the_memory():
    """Only the first state depends on the size, so count t is weighed by the memory to the t."""
    flows, streams = {"out": lp.Flow("I", None, 0.2)}, {"y": lp.Incidence("out", 0.5)}
    model = lp.Model(["I"], {"I": lambda p: p["size"]}, flows, streams)
    estimator, _, aligned = bind(model, [12, 6, 8, 3, 5], lp.Method("moment"))
    by_count = jax.jacfwd(lambda size: estimator.terms({"size": size}, aligned))(90.0)
    value, slope = jax.value_and_grad(lambda n: estimator.fading_total({"size": n}, aligned, 0.6))(
        90.0
    )
    assert value == pytest.approx(estimator.total({"size": 90.0}, aligned))
    assert slope == pytest.approx(by_count @ 0.6 ** np.arange(1, 6))


def test_a_trace_that_still_rises_has_not_settled():
    noise = np.random.default_rng(0).normal(0, 2, (60, 2))
    assert ascent.Ascent(None, noise).has_converged
    assert not ascent.Ascent(None, noise + np.arange(60)[:, None]).has_converged
    assert not ascent.Ascent(None, noise - np.inf).has_converged
