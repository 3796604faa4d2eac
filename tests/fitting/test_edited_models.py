"""Stored work is never taken for that of another model. tests/random_edits.py has more cases."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import lawpal_jax as lp
from lawpal_jax.fitting.results.netcdf import write_fit
from lawpal_jax.storage.archive import read_archive, write_archive

PRIORS = {"rate": dist.Uniform(0.0, 100.0)}
COMMON = {"priors": PRIORS, "method": "pal", "progress": False, "starts": 1}
REFUSAL = "another model, data or settings"
COVERAGE = {"coverage": {"a": 0.0, "b": 0.5, "c": 0.8}}


def arrivals(rate, law=1.0):
    return lp.Model(["A"], {}, {"in": lp.Inflow("A", rate)}, {"cases": lp.Incidence("in", law)})


def vaccinated(efficacy):
    return arrivals(lambda x, p, t: p["rate"] * (1 - efficacy * p["coverage"]))


def through_a_callback(efficacy):
    """No identity can be certain of this model."""

    def rate(x, p, t):
        like = jax.ShapeDtypeStruct((), t.dtype)
        found = jax.pure_callback(lambda t: np.full_like(t, efficacy), like, t)
        return p["rate"] * (1 - found * p["coverage"])

    return arrivals(rate)


def batch(model, out, **options):
    data = lp.Counts([12, 9, 11])
    options = COMMON | {"algorithm": "map", "per_unit": COVERAGE, "out": out} | options
    return lp.fit_batch(model, data, **options)


def as_if_from_another_release(path, kind):
    write_archive(path, kind, read_archive(path, kind) | {"identity": "0", "release": "earlier"})


@pytest.mark.parametrize(
    "build", [vaccinated, pytest.param(through_a_callback, marks=pytest.mark.slow)]
)
def test_a_batch_notices_an_edit_that_its_first_unit_does_not_show(build, tmp_path):
    whole = batch(build(0.6), tmp_path)
    with pytest.raises(lp.InputError, match=REFUSAL):
        batch(build(0.62), tmp_path)
    with pytest.warns(lp.LawpalWarning, match="Is it the model that was fitted"):
        lp.load_batch(tmp_path, build(0.62))
    assert (
        batch(build(0.6), tmp_path).fits == lp.load_batch(tmp_path, build(0.6)).fits == whole.fits
    )


@pytest.mark.parametrize("shared", [(), pytest.param("rate", marks=pytest.mark.slow)])
def test_a_batch_of_another_release_is_checked_unit_by_unit(shared, tmp_path):
    options = {"shared": shared}
    if shared:
        options["priors"] = PRIORS | {"extra": dist.Normal(1.0, 0.1)}

    def build(efficacy):
        return arrivals(
            lambda x, p, t: p["rate"] * p.get("extra", 1.0) * (1 - efficacy * p["coverage"])
        )

    whole = batch(build(0.6), tmp_path, **options)
    as_if_from_another_release(tmp_path / "batch.nc", "lawpal-jax batch")
    with pytest.raises(lp.InputError, match=REFUSAL):
        batch(build(0.62), tmp_path, **options)
    with pytest.warns(lp.LawpalWarning, match="another release"):
        assert batch(build(0.6), tmp_path, **options).fits == whole.fits


@pytest.mark.newest
def test_a_doubled_table_halves_the_estimate():
    table = np.ones((12, 12))

    def build(table):
        return arrivals(lambda x, p, t: p["rate"] * jnp.asarray(table)[t.astype(int)].mean())

    def estimate(model):
        return float(lp.fit_map(model, [12, 12], **COMMON).estimate["rate"])

    assert estimate(model := build(table)) == pytest.approx(12, rel=1e-5)
    assert estimate(build(2 * table)) == pytest.approx(6, rel=1e-5)
    table *= 2
    assert estimate(model) == pytest.approx(6, rel=1e-5)


def test_a_fit_notices_arrays_and_covariates_that_were_changed_in_place():
    probability, season = np.array(0.5), np.ones(3)
    model = lp.Model(
        ["A"],
        {},
        {"in": lp.Inflow("A", lambda x, p, t: p["rate"] * p["season"])},
        {"cases": lp.Incidence("in", probability)},
        covariates={"season": lp.Covariate(season)},
    )
    for array, factor, expected in [(season, 1, 24), (season, 2, 12), (probability, 0.5, 24)]:
        array *= factor
        fit = lp.fit_map(model, [12, 12], **COMMON)
        assert fit.estimate["rate"] == pytest.approx(expected, rel=1e-5)


def test_a_fit_keeps_the_identity_that_its_model_had_then(tmp_path):
    scale = [1.0]
    model = arrivals(lambda x, p, t: p["rate"] * scale[0])
    fit = lp.fit_map(model, [12, 12], **COMMON)
    scale[0] = 1.01
    write_fit(fit, tmp_path / "draws.nc", None)
    with pytest.warns(lp.LawpalWarning, match="Is it the model that was fitted"):
        lp.load_fit(tmp_path, model)


def test_a_helper_beside_the_model_file_is_read_again(tmp_path):
    (tmp_path / "model.py").write_text(
        "import lawpal_jax as lp\nfrom beside import RATE\n"
        "model = lp.Model(['A'], {}, {'in': lp.Inflow('A', RATE)}, {'y': lp.Incidence('in', 'q')})"
    )
    (tmp_path / "y.csv").write_text("time,y\n1,3\n2,5\n")
    (tmp_path / "c.toml").write_text(
        "[model]\nfile='model.py'\nfunction='model'\n[data]\nfile='y.csv'\n[parameters]\nq={value=0.5}"
    )
    for rate in (4, 5):
        (tmp_path / "beside.py").write_text(f"RATE = {rate}")
        assert lp.load_config(tmp_path / "c.toml").model.flows["in"].rate == rate


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["pmmh", "importance", "if2"])
def test_a_checkpoint_refuses_an_edit_that_its_first_step_does_not_show(algorithm, tmp_path):
    def run(ceiling):
        model = arrivals(lambda x, p, t: jnp.minimum(p["rate"], ceiling), 0.5)
        options = {"method": lp.Method("pal-smc", particles=20), "surrogate": "pal", "starts": 1}
        options |= {"algorithm": algorithm, "checkpoint": tmp_path / "run.nc", "progress": False}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lp.LawpalWarning)  # The runs are far too short.
            if algorithm == "if2":
                return lp.fit_mle(model, [6, 6], {"rate": 12.0}, iterations=2, **options)
            priors = {"rate": dist.Uniform(5.0, 20.0)}
            return lp.fit_bayes(model, [6, 6], priors, chains=1, warmup=8, draws=8, **options)

    run(1000.0)
    with pytest.raises(lp.InputError, match=REFUSAL):
        run(2000.0)
