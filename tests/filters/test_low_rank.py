"""The low-rank moment filter, held against the full one and against exact values."""

from functools import cache
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import assert_gradient_matches, assert_mean_is, estimates, rotavirus_simulations, sir

import lawpal_jax as lp
from lawpal_jax.filters.low_rank.form import CovarianceForm
from lawpal_jax.likelihood.methods import bind
from lawpal_jax.likelihood.moment_estimators import MomentOptions, moment_estimator
from lawpal_jax.numerics.xla.jaxprs import walk_equations
from lawpal_jax.numerics.xla.switch import forced
from lawpal_jax.particles import twisted

FULL, SIZES = lp.Method("moment", rank="full"), np.array([6000.0, 9000.0, 4000.0])
CONTACTS = np.array([[0.6, 0.3, 0.1], [0.2, 0.7, 0.1], [0.2, 0.3, 0.5]])
PARAMS, STEPS = {"beta": 0.6}, 14
SIZE_20 = lp.NegativeBinomialReporting(0.3, 20.0)


def three_ages(streams=None, flows=None, force=lambda p: 1.0, **options):
    def infection(x, p, t):
        return p["beta"] * force(p) * (CONTACTS @ (x["I"] / SIZES))

    usual = {"infection": lp.Flow("S", "I", infection), "recovery": lp.Flow("I", "R", 0.25)}
    return lp.Model(
        options.pop("compartments", ["S", "I", "R"]),
        {"S": SIZES - 150, "I": 150},
        usual | (flows or {}),
        streams or {"cases": lp.Incidence("infection", SIZE_20)},
        strata={"age": ["young", "adult", "old"]},
        **options,
    )


def with_noise(noise, **options):
    return three_ages(force=lambda p: p["xi"], noise={"xi": noise}, **options)


def reported(law, of="infection", **options):
    return three_ages({"cases": lp.Incidence(of, law, **options)})


MIXING = [[0.8, 0.2, 0.0], [0.1, 0.8, 0.1], [0.0, 0.1, 0.9]]
BOTH = {"new": "infection", "over": "recovery"}
# Each builds a model. The number is the gap to the full filter that is allowed at full rank, where
# the docs say that the two differ. Elsewhere they agree to rounding and the order of the bends.
MODELS = {
    "most events reported": (lambda: reported(0.9), 1e-4),
    "own walks with a shared part": (
        lambda: with_noise(lp.RandomWalk(0.05, initial_sd=0.1, strata="age", shared=0.3)),
        0.01,
    ),
    "sub-steps, stages, ageing and a held force": (
        lambda: three_ages(
            flows={"ageing": lp.Flow("S", "S", 0.02, shift="age")},
            force=lambda p: p["xi"] * p["care"],
            noise={"xi": lp.GammaNoise(30.0, strata="age")},
            held={"care": lambda x, p, t: 1 / (1 + x["I"] / SIZES)},
            stages={"I": 2},
            substeps=2,
        ),
        1e-4,
    ),
    "prevalence, a total and a delay": (
        lambda: three_ages(
            {
                "ill": lp.Prevalence("I", lp.RandomReporting(0.4, 0.05)),
                "all": lp.Incidence("recovery", 0.5, sum_over="age", delay=[0.5, 0.3, 0.2]),
            },
            initial_distribution="exact",
        ),
        1e-4,
    ),
    "reporting that reads a walk": (
        lambda: three_ages(
            {"cases": lp.Incidence("infection", lp.PoissonReporting(lambda p, t: 0.3 * p["xi"]))},
            noise={"xi": lp.RandomWalk(0.03, strata="age")},
        ),
        0.01,
    ),
    "a custom law with outliers": (
        lambda: reported(
            lp.CustomReporting(lambda true, p, t: dist.Poisson(np.array([0.2, 0.3, 0.4]) * true)),
            outliers=0.02,
        ),
        1e-4,
    ),
    "spurious reports": (lambda: reported(0.5, spurious=4.0), 1e-4),
    "wrong categories": (lambda: reported(0.5, BOTH, misreporting=[[0.9, 0.1], [0.2, 0.8]]), 1e-4),
    "wrong ages with a random chance": (
        lambda: reported(lp.RandomReporting(0.5, 0.05), misreporting=MIXING),
        1.0,
    ),
    "shares": (lambda: reported(lp.ShareReporting(200, others=100.0), BOTH), 1e-4),
    "doses": (lambda: three_ages(flows={"doses": lp.Flow("S", "R", number=[0, 50, 500])}), 0.01),
    "a real reservoir": (
        lambda: three_ages(
            {"water": lp.Prevalence("W", lp.NormalReporting(1.0, cv=0.2))},
            {"shedding": lp.Inflow("W", lambda x, p, t: x["I"]), "decay": lp.Flow("W", None, 0.5)},
            compartments=["S", "I", "R", "W"],
            real="W",
        ),
        0.1,
    ),
}
QUICK = "most events reported"


@cache
def simulated(name):
    model = MODELS[name][0]()
    return model, lp.simulate(model, PARAMS, 3, STEPS).data


def each_model():
    return [n if n == QUICK else pytest.param(n, marks=pytest.mark.slow) for n in MODELS]


@pytest.mark.parametrize("name", each_model())
@pytest.mark.exhaustive_after(3)
def test_with_every_direction_it_is_the_full_filter(name):
    model, data = simulated(name)
    found, full = (
        lp.log_likelihood(model, PARAMS, data, lp.Method("moment", rank=rank, strong_noise=False))
        for rank in (60, "full")
    )
    assert found == pytest.approx(full, abs=MODELS[name][1])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["most events reported", "own walks with a shared part"])
def test_a_low_rank_is_near_the_full_filter_and_has_its_own_gradient(name):
    (model, data), method = simulated(name), lp.Method("moment", rank=2)
    found = lp.log_likelihood(model, PARAMS, data, method)
    assert found == pytest.approx(lp.log_likelihood(model, PARAMS, data, FULL), abs=0.3)
    if name == QUICK:
        assert_gradient_matches(lambda p: lp.log_likelihood(model, p, data, method), PARAMS)


@cache
def delayed():
    """Its form has no blocks."""
    streams = {"cases": lp.Incidence("infection", SIZE_20, delay=[0.1, 0.2, 0.3, 0.2, 0.2])}
    model = with_noise(lp.RandomWalk(0.05), streams=streams)
    counts = np.array(lp.simulate(model, PARAMS, 1, 2 * STEPS).data["cases"])
    return model, lp.Counts({"cases": counts[::2] + counts[1::2]}, 2 * np.arange(1, STEPS + 1))


LOW = lp.Method("moment", rank=4)


@pytest.mark.slow
@pytest.mark.newest
def test_without_blocks_the_gradient_is_right_and_the_fast_path_changes_nothing():
    model, data = delayed()
    assert_gradient_matches(lambda p: lp.log_likelihood(model, p, data, LOW), PARAMS)
    found = lp.log_likelihood(model, PARAMS, data, LOW)
    assert found == pytest.approx(lp.log_likelihood(model, PARAMS, data, FULL), abs=0.3)
    with forced(False):
        plain = lp.log_likelihood(delayed.__wrapped__()[0], PARAMS, data, LOW)
    assert found == pytest.approx(plain, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("blocks", [None, "age"])
def test_float32_is_near_float64(blocks):
    problem, method = lp.load_config("ages"), lp.Method("moment", blocks=blocks)
    with jax.enable_x64(False):
        found = lp.log_likelihood(
            lp.catalog.ages.__wrapped__(), problem.params, problem.data, method
        )
    assert found == pytest.approx(-6016.62, abs=0.5)


def assert_beliefs_agree(found, expected, means, sds):
    """Means in the expected sds, and sds as a log ratio, each as a root mean square."""
    for kind, spread in zip(found._fields[:3], found._fields[3:], strict=True):
        for name, mean in getattr(expected, kind).items():
            sd, found_sd = (np.sqrt(getattr(belief, spread)[name]) for belief in (expected, found))
            assert np.mean(((getattr(found, kind)[name] - mean) / sd) ** 2) < means**2, name
            assert np.mean(np.log(found_sd / sd) ** 2) < sds**2, name


@pytest.mark.slow
@pytest.mark.parametrize("has_blocks", [True, False])
@pytest.mark.exhaustive_after(1)
def test_filtered_and_smoothed_beliefs_are_the_full_filters(has_blocks):
    """128 simulated errors give an sd to 0.0625 on the log scale."""
    model, data = simulated("own walks with a shared part") if has_blocks else delayed()
    found, expected = (lp.filter(model, PARAMS, data, method) for method in (LOW, FULL))
    assert_beliefs_agree(found.predicted, expected.predicted, 0.25, 0.125)
    assert_beliefs_agree(found.filtered, expected.filtered, 0.25, 0.125)
    np.testing.assert_allclose(
        *(result.expected_counts["cases"] for result in (found, expected)), 0.03
    )
    found, expected = (lp.smooth(model, PARAMS, data, method) for method in (LOW, FULL))
    assert_beliefs_agree(found.smoothed, expected.smoothed, 0.25, 0.125)
    np.testing.assert_allclose(found.initial["I"], expected.initial["I"], atol=0.25 * 150**0.5)


@pytest.mark.slow
def test_a_forecast_starts_from_the_last_belief():
    model, data = delayed()
    estimator, _, aligned = bind(model, data, LOW)
    last, draws = lp.filter(model, PARAMS, data, FULL).filtered, 400

    def draw(key):
        return estimator.last_population(PARAMS, estimator.pad_data(aligned), key)[0]

    drawn = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), draws))
    people, sd = np.asarray(drawn.state["I"]), np.sqrt(last.state_variances["I"][-1])
    assert (people >= 0).all() and (people % 1 == 0).all()
    np.testing.assert_allclose((people.mean(0) - last.states["I"][-1]) / sd, 0, atol=0.25 + 4 / 20)
    np.testing.assert_allclose(people.std(0), sd, rtol=4 / np.sqrt(2 * draws))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_low_rank_guide_steers_without_bias(monkeypatch):
    monkeypatch.setattr(twisted, "MAX_VARIABLES_FOR_FULL_COVARIANCE", 0)
    noise = {"xi": lp.RandomWalk(0.15), "day": lp.GammaNoise(20.0)}
    law = lp.NegativeBinomialReporting(0.3, 500.0)
    streams = {"cases": lp.Incidence("infection", law, delay=[0.2, 0.3, 0.5])}
    model = three_ages(streams, force=lambda p: p["xi"] * p["day"], noise=noise)
    data = lp.simulate(model, PARAMS, 2, STEPS).data
    steered, blind = (
        estimates(model, PARAMS, data, lp.Method("particle", particles=100, proposal=proposal), 60)
        for proposal in ("moment", "bootstrap")
    )
    exact = lp.log_likelihood(
        model, PARAMS, data, lp.Method("particle", particles=40_000, proposal="bootstrap"), key=0
    )
    assert_mean_is(steered / np.exp(exact), 1.0)
    assert np.log(steered).std() < np.log(blind).std() / 2


@pytest.mark.slow
@pytest.mark.parametrize("delay", [None, [0.5, 0.5]])
def test_a_stratum_that_nothing_reaches_stays_empty(delay):
    flows = {"infection": lp.Inflow("I", lambda x, p, t: 1.5 * x["I"])}
    streams = {"cases": lp.Incidence("infection", SIZE_20, delay=delay)}
    model = lp.Model(["I"], {"I": [9, 0]}, flows, streams, strata={"town": ["a", "b"]})
    counts = np.array([[9, 0], [5, 0], [40, 0], [50, 1]])
    estimator, _, aligned = bind(model, counts, LOW)
    terms = estimator.terms({}, aligned)
    assert np.isfinite(terms[:3]).all() and terms[3] == -np.inf


def ages_counts(name):
    if name == "country":
        return lp.load_config("ages").data
    return lp.read_counts(Path(__file__).parent / "ages" / f"{name}.csv", strata="age")


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize(
    ("name", "changes", "exact", "tolerance"),
    [
        ("country", {}, -6016.7, 1.5),
        ("country", {"R0": 1.7, "i0": 6e-5, "sd": 0.04}, -6027.7, 3),
        ("country", {"ve": 0.5, "h": 1.2, "k": 10}, -6135.6, 3),
        ("no_noise", {"sd": 0}, -5217.9, 3),
        ("town", {"i0": 3e-4}, -989.15, 3),
    ],
)
def test_nine_ages_against_a_bootstrap_filter_in_numpy(name, changes, exact, tolerance):
    model = lp.catalog.ages(population=100_000) if name == "town" else lp.catalog.ages()
    params = lp.load_config("ages").params | changes
    found = lp.log_likelihood(model, params, ages_counts(name), "moment")
    assert found == pytest.approx(exact, abs=tolerance)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_rotavirus_at_a_low_rank_is_near_pomp():
    (data, exact), problem = rotavirus_simulations(), lp.load_config("rotavirus")
    found = [lp.log_likelihood(problem.model, problem.params, counts, LOW) for counts in data]
    assert np.abs(np.array(found) - exact).mean() < 2


def form_of(model, **options):
    kernel = moment_estimator(model, MomentOptions(**options)).kernel
    return getattr(kernel, "form", "full")


def test_the_model_decides_the_form_and_a_rank_overrules_it():
    nine, walks_by_age = lp.catalog.ages(), lp.catalog.ages(16, walk_by_age=True)
    assert form_of(sir()) == form_of(three_ages()) == form_of(nine, rank="full") == "full"
    assert form_of(three_ages(), blocks="age") == "full"
    assert form_of(nine) == CovarianceForm(4) and form_of(nine, rank=7) == CovarianceForm(7)
    assert form_of(walks_by_age) == form_of(nine, blocks="age") == CovarianceForm(4, ("age",))
    assert form_of(with_noise(lp.RandomWalk(0.1)), blocks="age") == CovarianceForm(4, ("age",))
    assert form_of(sir(), rank=2) == CovarianceForm(2, ())


@pytest.mark.parametrize("rank", [0, -1, 2.5, True, "half", 10_000, np.nan])
def test_a_rank_must_be_a_positive_whole_number(rank):
    with pytest.raises(lp.InputError, match="rank of method 'moment' must be a whole number"):
        lp.log_likelihood(sir(), {}, [1, 2], lp.Method("moment", rank=rank))


def test_blocks_are_strata():
    assert form_of(three_ages(), blocks=["age", "age"]) == "full"
    with pytest.raises(lp.InputError, match="blocks must be a stratum's name"):
        form_of(three_ages(), blocks=False)


@pytest.mark.slow
@pytest.mark.parametrize("has_blocks", [True, False])
@pytest.mark.exhaustive_after(1)
def test_the_likelihood_is_smooth_with_directions_to_spare(has_blocks):
    """Directions of like weight must not trade places chaotically from step to step."""
    streams = {"late": lp.Incidence("recovery", SIZE_20, delay=lp.Delay(dist.Gamma(4.0, 1.0), 22))}
    share = lp.Incidence("recovery", lp.ShareReporting(300, others=4000.0), sum_over="age")
    streams |= {"visits": share} if has_blocks else {}
    model = with_noise(lp.MeanReverting(0.1, 10.0), streams=streams, substeps=2)
    data, method = lp.simulate(model, PARAMS, 1, 40).data, lp.Method("moment", rank=8)
    values = [lp.log_likelihood(model, {"beta": 0.6 + 1e-6 * i}, data, method) for i in range(9)]
    assert np.ptp(np.diff(values) / 1e-6) < 0.1


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("has_blocks", "ripple"), [(False, 0.1), (True, 1.0)])
def test_the_likelihood_is_smooth_as_the_leading_directions_turn(has_blocks, ripple):
    """Over a whole epidemic, some direction turns at right angles to any fixed start.

    With blocks it is then faded out, which leaves a ripple. The slope itself runs from 21 to -29.
    """
    sizes = np.linspace(1e5, 3e5, 4)
    contacts = np.exp(-np.abs(np.arange(4)[:, None] - np.arange(4)))
    contacts /= contacts.sum(1, keepdims=True)

    def infection(x, p, t):
        return p["beta"] * p["walk"] * (contacts @ (x["I"] / sizes))

    flows = {
        "infection": lp.Flow("S", "E", infection),
        "onset": lp.Flow("E", "I", 1 / 3),
        "recovery": lp.Flow("I", "R", 0.2),
        "waning": lp.Flow("R", "S", 0.01),
    }
    law, delay = lp.NegativeBinomialReporting(0.05, 30.0), lp.Delay(dist.Gamma(4.0, 1.0), 12)
    walk = {"strata": "age", "shared": 0.3} if has_blocks else {"initial_sd": 0.1}
    model = lp.Model(
        ["S", "E", "I", "R"],
        {"S": sizes - 200, "E": 100, "I": 100},
        flows,
        {"cases": lp.Incidence("onset", law, delay=None if has_blocks else delay)},
        strata={"age": list("abcd")},
        noise={"walk": lp.RandomWalk("sd", **walk)},
    )
    data = lp.simulate(model, {"beta": 0.32, "sd": 0.04}, 1, 120).data

    def value(sd):
        return lp.log_likelihood(model, {"beta": 0.32, "sd": sd}, data, LOW)

    for sd in np.geomspace(0.02, 0.1, 30):
        near, far = ((value(sd * (1 + h)) - value(sd * (1 - h))) / (2 * h) for h in (1e-5, 1e-3))
        assert near == pytest.approx(far, abs=ripple), sd


def test_the_full_covariance_has_a_limit():
    model = lp.catalog.ages(16)
    data = {name: np.zeros((3, 16)) for name in model.streams}
    with pytest.raises(lp.InputError, match="limit is 1,000"):
        lp.log_likelihood(model, lp.load_config("ages").params, data, FULL)


def test_the_work_of_a_step_is_linear_in_the_ages_and_its_code_does_not_grow():
    def size(groups):
        model = lp.catalog.ages(groups)
        data = {name: np.zeros((3, groups)) for name in model.streams}
        traced = jax.make_jaxpr(lambda p: lp.log_likelihood(model, p, data, "moment"))
        equations = list(walk_equations(traced(lp.load_config("ages").params).eqns))
        return len(equations), sum(
            var.aval.size for equation in equations for var in equation.outvars
        )

    (few, small), (many, large) = size(10), size(100)
    assert many == few and large < 10.5 * small


@cache
def separate_villages():
    """Chance differs in each, and the reports are precise, so shared directions are too few."""
    law = lp.NegativeBinomialReporting(0.9, 1000.0)
    model = lp.Model(
        ["I"],
        {"I": 20},
        {
            "infection": lp.Inflow("I", lambda x, p, t: p["beta"] * x["I"]),
            "recovery": lp.Flow("I", None, 0.5),
        },
        {"cases": lp.Incidence("infection", law, delay=[0.5, 0.5])},
        strata={"village": range(20)},
    )
    return model, lp.simulate(model, {"beta": 0.45}, 0, 15).data


@pytest.mark.slow
@pytest.mark.optimised
def test_a_fit_raises_a_form_that_loses_too_much_or_says_so():
    model, data = separate_villages()
    options = {"starts": 1, "progress": False}
    with pytest.warns(lp.LawpalWarning, match="rank of 4, .*blocks=\\('village',\\)"):
        given = lp.fit_mle(model, data, {"beta": 0.45}, method=LOW, **options)
    assert given.info["truncation"]["loss"] > 1
    fit = lp.fit_mle(model, data, {"beta": 0.45}, method="moment", **options)
    assert fit.method == lp.Method("moment", rank=4, blocks=["village"])
    assert fit.status == "ok" and fit.info["truncation"]["loss"] < 0.1
    exact = lp.log_likelihood(model, fit.params, data, FULL)
    assert fit.log_likelihood == pytest.approx(exact, abs=0.5)
