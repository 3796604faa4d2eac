"""A fit's joint histories, against enumeration, the smoothers, and their own bookkeeping."""

from collections import Counter
from functools import cache
from itertools import product

import numpy as np
import pytest
import tiny
from helpers import assert_mean_is, fit_at, sir
from scipy import stats

import lawpal_jax as lp

WANING = {"beta": 0.35, "sd": 0.03}


@cache
def waning(substeps=1):
    return lp.Model(
        ["S", "I", "R"],
        {"S": 19_800, "I": 200},
        {
            "infection": lp.Flow("S", "I", lambda x, p, t: p["beta"] * p["walk"] * x["I"] / 2e4),
            "recovery": lp.Flow("I", "R", 0.2),
            "waning": lp.Flow("R", "S", 0.02),
        },
        {"cases": lp.Incidence("infection", lp.NegativeBinomialReporting(0.2, 20.0))},
        noise={"walk": lp.RandomWalk("sd")},
        substeps=substeps,
    )


@cache
def waning_fit(method="moment"):
    counts = lp.simulate(waning(), WANING, 3, 70).data["cases"]
    dates = np.datetime64("2024-03-01") + np.arange(70)
    return fit_at(waning(), WANING, lp.Counts({"cases": counts}, dates), method)


@cache
def waning_paths():
    return waning_fit().paths(1000)


def assert_whole_and_balanced(paths, changes):
    """``changes`` gives each compartment's net gain, from the flows."""
    for name, gain in changes(paths.flows).items():
        steps = np.diff(paths.states[name], axis=1, prepend=paths.initial[name][:, None])
        np.testing.assert_array_equal(steps, gain)
    for array in (*paths.initial.values(), *paths.states.values(), *paths.flows.values()):
        assert np.all((array >= 0) & (array % 1 == 0))


def of_waning(flows):
    infection, recovery, lost = (flows[name] for name in ("infection", "recovery", "waning"))
    return {"S": lost - infection, "I": infection - recovery, "R": recovery - lost}


def enumerated(counts, beta, q):
    """The chance of each history of the five-person SIR, by its first I and each step's flows."""
    lines = {(i,): (stats.binom.pmf(i, 5, 0.3), 5 - i, i) for i in range(6)}
    for count in counts:
        lines = {
            (*line, new, gone): (
                probability
                * stats.binom.pmf(new, s, -np.expm1(-beta * i / 5))
                * stats.binom.pmf(gone, i, -np.expm1(-tiny.RECOVERY))
                * stats.binom.pmf(count, new, q),
                s - new,
                i + new - gone,
            )
            for line, (probability, s, i) in lines.items()
            for new, gone in product(range(count, s + 1), range(i + 1))
        }
    total = sum(probability for probability, _, _ in lines.values())
    return {line: probability / total for line, (probability, _, _) in lines.items()}


@pytest.mark.slow
@pytest.mark.near_extinction
def test_a_tiny_models_paths_match_enumeration():
    model, counts = tiny.model(lp.Incidence("infection", 0.6)), [1, 0, 1]
    paths = fit_at(model, {"beta": 1.2}, counts).paths(4000)
    flows = np.stack([paths.flows["infection"], paths.flows["recovery"]], 2).reshape(4000, -1)
    seen = Counter(map(tuple, np.column_stack([paths.initial["I"], flows]).astype(int).tolist()))
    exact = enumerated(counts, 1.2, 0.6)
    assert all(exact.get(line, 0.0) > 0 for line in seen)
    common = [line for line, probability in exact.items() if probability > 0.002]
    observed, expected = [seen[line] for line in common], [4000 * exact[line] for line in common]
    tables = ([*frequencies, 4000 - sum(frequencies)] for frequencies in (observed, expected))
    assert len(common) > 30 and stats.chisquare(*tables).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.exhaustive
def test_total_infections_are_the_particle_smoothers_at_any_rank():
    exact = waning_fit().paths(400, method=lp.Method("particle", particles=500)).total("infection")
    for paths in (waning_paths(), waning_fit(lp.Method("moment", rank=4)).paths(1000)):
        assert_whole_and_balanced(paths, of_waning)
        assert np.all(sum(paths.states.values()) == 20_000)
        totals = paths.total("infection")
        assert abs(totals.mean() - exact.mean()) < 0.3 * exact.std()
        assert totals.std() == pytest.approx(exact.std(), rel=0.25)


@pytest.mark.slow
def test_paths_have_the_smoothers_means_and_sds():
    fit, paths = waning_fit(), waning_paths()
    belief = lp.smooth(fit.model, WANING, fit.data, "moment").smoothed
    for drawn, means, variances in zip(paths[2:], belief[:3], belief[3:], strict=True):
        for name, values in drawn.items():
            sd = np.sqrt(variances[name])
            assert np.all(np.abs(values.mean(0) - means[name]) < 0.25 * sd + 0.2), name
            np.testing.assert_allclose(values.std(0), sd, rtol=0.15, atol=0.2, err_msg=name)


@pytest.mark.slow
@pytest.mark.newest
def test_a_flow_that_is_reported_in_full_equals_its_counts():
    model, params = sir(1.0, substeps=3), {"beta": 0.5, "gamma": 0.2}
    data = lp.simulate(model, params, 0, 20).data
    paths = lp.sample_paths(model, params, data, "moment", key=0, paths=50)
    assert np.all(paths.flows["infection"] == data["cases"])
    assert np.all(sum(paths.states.values()) == 1000)


@pytest.mark.slow
def test_weekly_counts_are_met_and_nobody_is_left_behind():
    flows = sir().flows | {"import": lp.Introduction("I", 5.0, people=10)}
    model, params = sir(1.0, flows=flows, initial={"S": 1000}), {"beta": 0.5, "gamma": 0.2}
    weeks = lp.Counts({"cases": np.zeros(18)}, 7 * np.arange(1, 19))
    data = lp.simulate(model, params, 0, like=weeks).data
    paths = lp.sample_paths(model, params, data, "moment", key=0, paths=200)
    assert np.all(paths.flows["infection"].reshape(200, 18, 7).sum(2) == data["cases"])
    assert np.all(paths.flows["import"].sum(1) == 10) and not paths.states["I"][:, -1].any()


@pytest.mark.slow
def test_totals_over_a_period_and_intervals_of_any_function():
    paths = waning_paths()
    assert isinstance(paths, lp.Paths) and str(paths.dates[0]).startswith("2024-03-01")
    april = paths.total("infection", "2024-04-01", "2024-04-30")
    np.testing.assert_array_equal(april, paths.flows["infection"][:, 31:61].sum(1))
    np.testing.assert_allclose(paths.attack_rate("infection"), paths.total("infection") / 2e4)
    found = paths.interval(lambda path: path.total("infection", "2024-04-01", "2024-04-30"), 0.5)
    assert found == paths.interval(april, 0.5)
    assert (found.lower, found.upper) == tuple(np.quantile(april, [0.25, 0.75]))
    peak = paths.interval(lambda path: path.dates[path.states["I"].argmax()])
    assert peak.median == paths.dates[int(np.median(paths.states["I"].argmax(1)))]
    both = paths.interval(lambda path: [path.states["I"].max(), path.params["beta"]])
    assert both.mean == pytest.approx([paths.states["I"].max(1).mean(), 0.35])


@pytest.mark.slow
def test_paths_and_intervals_hold_the_uncertainty_in_the_parameters():
    model, fixed = sir(), {"gamma": 0.2, "beta": 0.5}
    fit = lp.fit_mle(
        model, lp.simulate(model, fixed | {"q": 0.4}, 0, 15).data, {"q": 0.5}, fixed=fixed
    )
    paths, found = fit.paths(), fit.interval(lambda p: 2 * p["q"])
    assert found.sd == pytest.approx(2 * fit.se["q"], rel=0.1)
    assert_mean_is(paths.params["q"], found.mean / 2)
    assert np.corrcoef(paths.params["q"], paths.total("infection"))[0, 1] < -0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda paths: paths.total("infection", "2024-01-01"), "2024-01-01 lies outside the data"),
        (lambda paths: paths.total("infection", end="2025-01-01"), "2024-02-29 to 2024-05-09"),
        (lambda paths: paths.total("infection", "2024-04-02", "2024-04-01"), "No step"),
        (lambda paths: paths.total("infection", 3), "must be a date"),
        (lambda paths: paths.total("infections"), "Did you mean 'infection'"),
        (lambda paths: paths.interval(np.ones(3)), "first axis of 1,000 paths"),
        (lambda paths: paths.interval(lambda path: np.nan), "NaN or infinite in 1,000 of 1,000"),
    ],
)
def test_a_faulty_question_is_named(call, message):
    with pytest.raises(lp.InputError, match=message):
        call(waning_paths())


def test_a_period_that_cuts_a_week_is_refused():
    from lawpal_jax.analysis.paths.result import StepTimes

    sundays = np.datetime64("2024-01-07") + 7 * np.arange(8)
    data = lp.Counts({"cases": np.ones(8)}, sundays)
    clock = StepTimes.of(fit_at(sir(0.5, step=7.0, substeps=7), {"beta": 0.5, "gamma": 0.2}, data))
    for start in ("2024-01-29", "2024-02-04"):
        assert list(sundays[clock.period(start, "2024-02-11")].astype(str)) == [
            "2024-02-04",
            "2024-02-11",
        ]
    with pytest.raises(lp.InputError, match="Use 2024-01-29 or 2024-02-04"):
        clock.period("2024-02-01", None)
    with pytest.raises(lp.InputError, match="Use 2024-02-11 or 2024-02-18"):
        clock.period(None, "2024-02-12")


def test_too_many_paths_are_refused_before_any_work():
    model = lp.catalog.ages(1000)
    data = {name: np.ones((150, 1000)) for name in model.streams}
    with pytest.raises(lp.InputError, match="1,000,000 paths would need about"):
        fit_at(model, {"R0": 2.0}, data).paths(10**6)
    with pytest.raises(lp.InputError, match="'moment', or by 'particle'"):
        fit_at(sir(0.5), {"beta": 0.5, "gamma": 0.2}, [1, 2]).paths(method="pal")
