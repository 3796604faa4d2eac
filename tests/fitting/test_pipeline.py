"""A unit's result does not depend on its company, or on interruptions."""

import shutil

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from helpers import ROOT, run, run_json
from hypothesis import example, given, settings
from hypothesis import strategies as st

import lawpal_jax as lp
from lawpal_jax.fitting.diagnose.widths import sd_ratios
from lawpal_jax.fitting.optimise import panel
from lawpal_jax.fitting.results.inference_data import import_arviz
from lawpal_jax.fitting.sample import nuts
from lawpal_jax.fitting.target.evaluation import Point

pytestmark = pytest.mark.filterwarnings("ignore::lawpal_jax.LawpalWarning")


def growing(rate=lambda x, p, t: p["rate"] * jnp.exp(p["growth"] * t)):
    parameters = {"rate": lp.Parameter(dist.constraints.positive)}
    flows, reports = {"in": lp.Inflow("A", rate)}, {"cases": lp.Incidence("in")}
    return lp.Model(["A"], {}, flows, reports, parameters=parameters)


MODEL, START = growing(), {"rate": 3.0, "growth": 0.1}
PRIORS = {"rate": dist.LogNormal(1.0, 1.0), "growth": dist.Normal(0.0, 0.3)}
OPTIONS = {"method": "pal", "progress": False}
COUNTS = lp.Counts({"cases": [3, 5, None, 9, 8, 14, 13, 20]})
SERIES = st.lists(st.none() | st.integers(0, 60), min_size=1, max_size=12).filter(
    lambda series: any(count is not None for count in series)
)


def assert_alike(found, alone):
    assert (found["status"], found["warnings"]) == (alone["status"], alone["warnings"])
    assert found["log_likelihood"] == pytest.approx(alone["log_likelihood"], abs=1e-6)
    if alone["status"] == "ok" and not alone["warnings"]:
        for name, row in alone["parameters"].items():
            assert found["parameters"][name] == pytest.approx(row, rel=1e-4, abs=1e-5 * row["se"])


@pytest.mark.slow
@pytest.mark.checks_widths
@settings(max_examples=40)
@given(
    st.lists(SERIES, min_size=3, max_size=3),
    st.sampled_from([0.1, -2.0, 2.0, 900.0]),
    st.booleans(),
)
@example([[0, 0, 0], [7], [1, 0, 0, 0]], 0.1, False)
def test_a_unit_is_the_same_alone_in_a_batch_and_in_a_panel_that_shares_nothing(
    series, growth, has_priors
):
    """From a growth of 900 the rate overflows, so most units fail.

    The last unit is the longest, so that every batch has the same shape.
    """
    units, start = (
        [lp.Counts({"cases": counts}) for counts in [*series, [5] * 12]],
        START | {"growth": growth},
    )
    options = OPTIONS | ({"priors": PRIORS, "algorithm": "map"} if has_priors else {})
    together = [
        lp.fit_batch(MODEL, units, start, **more, **options) for more in ({}, {"shared": []})
    ]
    for label, counts in zip(together[0].fits, units, strict=True):
        seed = together[0].fits[label].get("seed", 0)
        try:
            if has_priors:
                alone = lp.fit_map(MODEL, counts, PRIORS, start=start, seed=seed, **OPTIONS)
            else:
                alone = lp.fit_mle(MODEL, counts, start, **OPTIONS)
        except lp.InputError as error:
            assert [batch.fits[label]["reason"] for batch in together] == [str(error)] * 2
            continue
        for batch in together:
            assert_alike(batch.fits[label], alone.to_dict())


@pytest.mark.checks_widths
@pytest.mark.parametrize("shared", ["rate", "growth", ["rate", "growth"]])
def test_a_panel_of_one_unit_is_its_lone_fit(shared):
    alone = lp.fit_mle(MODEL, COUNTS, START, **OPTIONS)
    unit = lp.fit_batch(MODEL, [COUNTS], START, shared=shared, **OPTIONS).unit(0)
    assert (unit.status, unit.warnings) == (alone.status, alone.warnings)
    assert np.all(0.005 * alone.summary()["se"] > np.abs(unit.summary() - alone.summary()).T)
    assert unit.info["sd_ratio_with_chance"] == pytest.approx(
        alone.info["sd_ratio_with_chance"], rel=0.03
    )


def test_a_units_draws_are_its_lone_fits():
    alone, unit = (
        lp.fit_mle(MODEL, COUNTS, START, **OPTIONS),
        lp.fit_batch(MODEL, [COUNTS], START, **OPTIONS).unit(0),
    )
    np.testing.assert_allclose(unit.covariance, alone.covariance, rtol=1e-5)
    np.testing.assert_allclose(unit.draws["rate"], alone.draws["rate"], rtol=1e-5)


def interrupt(monkeypatch, owner, name, calls):
    """Returns the arguments of each call. Ctrl-C comes once, after so many of them."""
    function, seen = getattr(owner, name), []

    def counted(*args):
        seen.append(args)
        if len(seen) == calls + 1:
            raise KeyboardInterrupt
        return function(*args)

    monkeypatch.setattr(owner, name, counted)
    return seen


def sample(model=MODEL, counts=COUNTS, **options):
    sizes = {"starts": 2, "chains": 1, "warmup": 100, "draws": 60}
    return lp.fit_bayes(model, counts, PRIORS, **(OPTIONS | sizes | options))


@pytest.mark.parametrize("rounds", [9, 33], ids=["in the warm-up", "after it"])
def test_nuts_resumes_with_the_same_draws(rounds, tmp_path, monkeypatch):
    whole, path = sample(), tmp_path / "nuts.nc"
    monkeypatch.setattr(nuts, "SECONDS_IN_A_ROUND", 0.0)
    calls = interrupt(monkeypatch, nuts, "_advance_lanes", rounds)
    with pytest.raises(KeyboardInterrupt):
        sample(checkpoint=path)
    for other in ({"seed": 1}, {"draws": 70}, {"counts": COUNTS.until(6)}):
        with pytest.raises(lp.InputError, match="another model, data or settings"):
            sample(checkpoint=path, **other)
    resumed = sample(checkpoint=path)
    assert calls[rounds + 1][2] == calls[rounds][2] > 0
    assert resumed.to_dict() == whole.to_dict()
    np.testing.assert_array_equal(resumed.pointwise, whole.pointwise)


@pytest.mark.slow
def test_nuts_resumes_under_another_release_only_with_its_own_numbers(tmp_path, monkeypatch):
    whole = sample(checkpoint=tmp_path / "nuts.nc")
    monkeypatch.setattr("lawpal_jax.storage.fingerprints.release", lambda: "later")
    with pytest.warns(lp.LawpalWarning, match="another release"):
        assert sample(checkpoint=tmp_path / "nuts.nc").to_dict() == whole.to_dict()
    with pytest.raises(lp.InputError, match="another model, data or settings"):
        sample(counts=COUNTS.until(6), checkpoint=tmp_path / "nuts.nc")


@pytest.mark.slow
@pytest.mark.parametrize("is_sampled", [False, True])
def test_a_panel_resumes(is_sampled, tmp_path, monkeypatch):
    def fit(**more):
        sampler = {"priors": PRIORS, "starts": 2, "chains": 1, "warmup": 100, "draws": 60}
        units, start = [COUNTS, COUNTS.until(5)], START | {"rate": 0.1}
        return lp.fit_batch(
            MODEL, units, start, shared="rate", **OPTIONS, **(sampler if is_sampled else {}), **more
        )

    monkeypatch.setattr(panel, "_ITERATIONS_PER_STEP", 1)
    whole, stage = (
        fit(),
        (nuts, "_advance_lanes") if is_sampled else (panel._Profile, "step_shared_entries"),
    )
    calls = interrupt(monkeypatch, *stage, 3)
    with pytest.raises(KeyboardInterrupt):
        fit(out=tmp_path)
    assert set(lp.load_batch(tmp_path).status.values()) == {"unfinished"}
    assert fit(out=tmp_path).fits == whole.fits
    progress = [
        arguments[2] if is_sampled else arguments[0].current.value[0] for arguments in calls
    ]
    assert progress[4] == progress[3] > progress[0]
    assert not list(tmp_path.glob("checkpoint*"))


@pytest.mark.slow
def test_a_backtest_resumes_and_knows_another_fitter(tmp_path):
    seen = []

    def fitter(counts):
        seen.append(int(np.sum(~np.isnan(counts["cases"]))))
        if len(seen) == 4:
            raise KeyboardInterrupt
        return lp.fit_mle(MODEL, counts, START, **OPTIONS)

    def backtest(fitter, **options):
        return lp.backtest(fitter, COUNTS, [4, 5, 6, 7], 2, draws=50, **options)

    with pytest.raises(KeyboardInterrupt):
        backtest(fitter, checkpoint=tmp_path / "scores.nc")
    resumed = backtest(fitter, checkpoint=tmp_path / "scores.nc")
    assert seen == [3, 4, 5, 6, 3, 6]
    pd.testing.assert_frame_equal(resumed, backtest(fitter))
    with pytest.raises(lp.InputError, match="another model, data or settings"):
        backtest(
            lambda counts: lp.fit_map(MODEL, counts, PRIORS, **OPTIONS),
            checkpoint=tmp_path / "scores.nc",
        )


@pytest.mark.slow
def test_the_command_resumes_nuts_and_sets_another_runs_aside(tmp_path, monkeypatch):
    def command(folder, *flags):
        return "fit", "boarding_school", "--out", tmp_path / folder, *flags

    whole = run_json(*command("a"))
    for folder in "bc":
        with monkeypatch.context() as patch:
            interrupt(patch, nuts, "_advance_lanes", 12)
            run(*command(folder), status=130)
    calls = interrupt(monkeypatch, nuts, "_advance_lanes", 10**6)
    assert run_json(*command("b")) == whole and calls[0][3] > 0
    assert not list(tmp_path.glob("[ab]/checkpoint*"))
    assert "starts again" in run(*command("c", "--seed", 1)).stderr
    assert len(list(tmp_path.glob("c/checkpoint-*"))) == 1


@pytest.mark.slow
def test_a_saved_posterior_has_each_term_once_and_gives_them_all_back(tmp_path):
    # The first count does not depend on the growth, and the third is missing.
    model = growing(lambda x, p, t: jnp.where(t < 1, 3.0, p["rate"] * jnp.exp(p["growth"] * t)))
    fit = sample(model, lp.Counts({"cases": [3, 5, None, *[9, 8, 14] * 6]}), draws=4000)
    loaded = lp.load_fit(fit.save(tmp_path), model)
    np.testing.assert_array_equal(loaded.pointwise, fit.pointwise)
    shown = import_arviz().from_netcdf(tmp_path / "draws.nc")["log_likelihood"]["cases"]
    np.testing.assert_array_equal(shown, fit.to_arviz()["log_likelihood"]["cases"])
    assert (tmp_path / "draws.nc").stat().st_size < 1.4 * fit.pointwise.nbytes


def test_another_algorithms_checkpoint_is_refused(tmp_path):
    path = shutil.copy(ROOT / "tests/stored/format-1-checkpoints/pmmh.nc", tmp_path)
    with pytest.raises(lp.InputError, match="another model, data or settings"):
        sample(checkpoint=path, progress=None)


def test_the_check_of_widths_settles_though_the_fit_left_a_direction_out():
    def surface(positions):
        surface.rounds += 1
        return Point(positions, -((positions @ [[1, 0], [0.5, 1], [0, 0]]) ** 2).sum(-1) / 8, None)

    surface.rounds, surface.take = 0, lambda _: surface
    factor = np.array([[[1, 0, -0.5], [0, 0, 1], [0, 0, 0.0]]])
    ratios = sd_ratios(surface, np.zeros((1, 3)), factor, np.zeros(3, bool))
    np.testing.assert_allclose(ratios, [[2, 2, 1]])
    assert surface.rounds == 1


def test_a_poor_shared_start_drops_no_unit():
    options = OPTIONS | {"shared": list(START), "constraints": {"rate": dist.constraints.real}}
    poor, good = (
        lp.fit_batch(MODEL, [COUNTS.until(2), COUNTS], START | {"rate": rate}, **options)
        for rate in (0.0, 3.0)
    )
    assert set(poor.status.values()) == {"ok"}
    np.testing.assert_allclose(poor.summary()["estimate"], good.summary()["estimate"], rtol=1e-3)
    with pytest.warns(lp.LawpalWarning, match="one unit's counts alone"):
        good.unit(0).profile("rate")


def test_a_unit_that_stops_at_a_wall_does_not_hold_up_the_panel():
    options = OPTIONS | {"shared": "growth", "constraints": {"rate": dist.constraints.real}}
    found = lp.fit_batch(MODEL, [COUNTS, lp.Counts({"cases": [0] * 8})], START, **options).fits["0"]
    alone = lp.fit_mle(MODEL, COUNTS, START, **OPTIONS)
    assert found["status"] == "ok"
    assert found["parameters"]["growth"]["estimate"] == pytest.approx(
        alone.estimate["growth"], rel=1e-3
    )
