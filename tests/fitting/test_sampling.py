"""The sampler, importance sampling, the mode and the search, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import assert_mean_is, counting_compilations, run_json
from scipy import integrate, optimize, stats

import lawpal_jax as lp
from lawpal_jax.data.padding import padded_length
from lawpal_jax.fitting.optimise.search import search
from lawpal_jax.fitting.sample import importance as adaptive
from lawpal_jax.fitting.sample import nuts
from lawpal_jax.fitting.sample.preconditioner import Preconditioner
from lawpal_jax.fitting.sample.transition import transition
from lawpal_jax.fitting.target.evaluation import Point

COUNTS = np.array([3, 0, 7, 2, 4, 1.0])
PRIORS = {"rate": dist.Gamma(2.0, 0.5)}
EXACT = stats.gamma(2 + COUNTS.sum(), scale=1 / (0.5 + len(COUNTS)))


def arrivals(rate):
    return lp.Model(["A"], {}, {"in": lp.Inflow("A", rate)}, {"cases": lp.Incidence("in")})


MODEL = arrivals("rate")


def fit(model=MODEL, counts=COUNTS, priors=PRIORS, **options):
    return lp.fit_bayes(model, counts, priors, method="pal", progress=False, **options)


@pytest.mark.parametrize("step_size", [0.15, 0.9])
def test_a_transition_leaves_its_target_unchanged(step_size):
    """Exact draws from a curved target are still exact after one move, whatever the step."""

    def log_density(z):
        return -(z[0] ** 2) / 2 - (z[1] - z[0] ** 2 / 2) ** 2 / (2 * 0.6**2)

    def target(z):
        value, gradient = jax.value_and_grad(log_density)(z)
        return jnp.hstack([z, gradient, value])

    def move(z, index):
        return transition(target, target(z), 2, step_size, jnp.array([1, 2], "uint32"), index, 6)

    count = 100_000
    first, second = np.random.default_rng(0).standard_normal((2, count))
    before = np.column_stack([first, first**2 / 2 + 0.6 * second])
    found = jax.lax.map(lambda arguments: move(*arguments), (before, np.arange(count)))
    x, y = np.asarray(found.state[:, :2]).T
    residual = (y - x**2 / 2) / 0.6
    moments = np.column_stack([x, x**2, x**4, residual, residual**2, residual * x**2])
    assert_mean_is(moments, [0, 1, 3, 0, 1, 0])
    assert np.mean(x != first) > 0.5
    assert found.n_steps.max() <= 63


@pytest.mark.parametrize("algorithm", ["nuts", "importance"])
def test_the_posterior_is_the_conjugate_one(algorithm):
    found = fit(algorithm=algorithm)
    row, draws = found.summary().loc["rate"], found.draws["rate"]
    assert (found.status, found.settings["algorithm"]) == ("ok", algorithm)
    assert abs(row["mean"] - EXACT.mean()) < 4 * EXACT.std() / np.sqrt(row["ess"])
    assert row["sd"] == pytest.approx(EXACT.std(), rel=0.06)
    np.testing.assert_allclose(found.pointwise, stats.poisson.logpmf(COUNTS, draws[..., None]))
    on_log_scale = stats.gamma.logpdf(draws, 2, scale=2) + np.log(draws)
    np.testing.assert_allclose(found.sample_stats["lp"], found.pointwise.sum(-1) + on_log_scale)


def test_nuts_outside_a_kernel(monkeypatch):
    """Large models, and rates that sort, run this way."""
    monkeypatch.setenv("LAWPAL_FUSE", "0")
    row = fit(arrivals("rate"), warmup=200, draws=2000).summary().loc["rate"]
    assert abs(row["mean"] - EXACT.mean()) < 4 * EXACT.std() / np.sqrt(row["ess"])


@pytest.mark.filterwarnings("ignore:The .*(ESS|CHAINS)")
def test_draws_do_not_depend_on_how_long_a_round_is(monkeypatch):
    usual = fit(warmup=100, draws=200).draws["rate"]
    monkeypatch.setattr(nuts, "SECONDS_IN_A_ROUND", 0.0)
    np.testing.assert_array_equal(fit(warmup=100, draws=200).draws["rate"], usual)


@pytest.mark.filterwarnings("ignore:The search found 2 modes")
def test_importance_sampling_weighs_modes_by_their_mass():
    counts, prior = np.array([300, 500, 400, 700, 200.0]), stats.norm(5, 8)
    grid = np.linspace(-25, 25, 200_001)
    log_mass = counts.sum() * np.log(grid**2 + 1e-300) - 5 * grid**2 + prior.logpdf(grid)
    mass = np.exp(log_mass - log_mass.max())
    exact = integrate.trapezoid(mass * (grid < 0)) / integrate.trapezoid(mass)
    model = arrivals(lambda x, p, t: p["root"] ** 2)
    found = fit(model, counts, {"root": dist.Normal(5, 8)}, algorithm="importance")
    assert found.settings["algorithm"] == "importance"
    assert np.mean(found.draws["root"] < 0) == pytest.approx(exact, abs=0.012)


def test_poor_weights_fall_back_on_nuts(monkeypatch):
    monkeypatch.setattr(adaptive, "MIN_ESS_OF_WEIGHTS", 10**6)
    found = fit(algorithm="importance", draws=2000)
    assert (found.settings["algorithm"], found.status, found.divergences) == ("nuts", "ok", 0)
    assert found.info["importance_rejected"]["importance_ess"] > 1000


def test_the_mode_is_on_the_parameters_own_scale(tmp_path):
    found = lp.fit_map(MODEL, COUNTS, PRIORS, method="pal")
    mode = (1 + COUNTS.sum()) / (0.5 + len(COUNTS))
    assert found.estimate["rate"] == pytest.approx(mode)
    assert found.se["rate"] == pytest.approx(mode / np.sqrt(1 + COUNTS.sum()), rel=1e-4)
    assert found.log_likelihood == pytest.approx(stats.poisson.logpmf(COUNTS, mode).sum())
    prior = stats.gamma.logpdf(mode, 2, scale=2)
    assert found.info["log_posterior"] == pytest.approx(found.log_likelihood + prior)
    assert lp.load_fit(found.save(tmp_path)).to_dict() == found.to_dict()
    with pytest.raises(lp.InputError, match="has no gradient"):
        lp.fit_map(MODEL, COUNTS, PRIORS, method="particle")


@pytest.mark.parametrize(("algorithm", "column"), [("map", "estimate"), ("importance", "mean")])
def test_batches_take_both(algorithm, column, tmp_path):
    units = {"a": lp.Counts(COUNTS), "b": lp.Counts([30, 41])}
    options = {"priors": PRIORS, "method": "pal", "algorithm": algorithm, "out": tmp_path}
    batch, extra = lp.fit_batch(MODEL, units, **options), 1 + (algorithm != "map")
    expected = [(extra + 17) / 6.5, (extra + 71) / 2.5]
    np.testing.assert_allclose(batch.summary()[column], expected, rtol=0.02)
    assert lp.fit_batch(MODEL, units, **options).fits == batch.fits
    with pytest.raises(lp.InputError, match="needs priors"):
        lp.fit_batch(MODEL, units, {"rate": 1.0}, algorithm=algorithm)


@pytest.mark.slow
def test_the_command_takes_both(tmp_path):
    mode = run_json("fit", "boarding_school", "--map", "--out", tmp_path / "a")
    drawn = run_json("fit", "boarding_school", "--algorithm", "importance", "--out", tmp_path / "b")
    assert mode["status"] == drawn["status"] == "ok"
    assert drawn["k_hat"] < 0.7
    for name, row in drawn["parameters"].items():
        assert abs(mode["parameters"][name]["estimate"] - row["mean"]) < 0.5 * row["sd"]


def test_more_rows_and_other_priors_compile_nothing():
    with counting_compilations() as compiled:
        model = arrivals("rate")
        fit(model).forecast(3)
        assert compiled
        compiled.clear()
        longer = fit(model, np.append(COUNTS, [5, 6]), {"rate": dist.Gamma(3.0, 1.0)})
        ahead = longer.forecast(9)
    assert not compiled
    assert longer.pointwise.shape[-1] == 8
    assert ahead.counts["cases"].shape == (1000, 9)


def test_padding_wastes_little():
    lengths = np.arange(1, 5000)
    room = np.array([padded_length(int(length)) for length in lengths])
    assert np.all((lengths <= room) & (room <= np.maximum(lengths + 31, lengths * 1.125)))


def test_searches_cross_a_curved_valley_and_keep_clear_of_walls():
    def density(positions, units=None):
        values = -np.apply_along_axis(optimize.rosen, -1, positions)
        gradients = -np.apply_along_axis(optimize.rosen_der, -1, positions)
        is_inside = positions[..., 0] < 1.2
        return Point(
            positions, np.where(is_inside, values, -np.inf), gradients * is_inside[..., None]
        )

    starts = np.random.default_rng(0).uniform(-2, 1, (3, 4, 3))
    np.testing.assert_allclose(search(density, density(starts)).ends.position, 1, atol=1e-4)
    starts[..., 0] = 1.0
    held = search(density, density(starts), is_free=np.array([False, True, True])).best.position
    np.testing.assert_allclose(held, 1, atol=1e-4)
    assert (held[:, 0] == 1).all()


def test_the_preconditioners_gradient_is_that_of_its_density():
    shape = Preconditioner(
        np.array([1.0, -2]), np.array([0.5, 2]), np.array([0.3, -1]), np.array([[1, 0], [0.6, 0.8]])
    )

    def pulled_back(coordinates):
        position, slopes = shape.position(coordinates)
        return jnp.sin(position).sum() + jnp.log(slopes).sum()

    position, _ = shape.position(coordinates := np.array([0.7, -1.3]))
    found = shape.to_coordinates(
        coordinates, Point(position, np.sin(position).sum(), np.cos(position))
    )
    value, gradient = jax.value_and_grad(pulled_back)(coordinates)
    np.testing.assert_allclose([found.value, *found.gradient], [value, *gradient])


def test_hmc_finds_the_exact_posterior():
    found = fit(algorithm="hmc", draws=2000)
    row, errors = found.summary().loc["rate"], 4 / np.sqrt(found.summary()["ess_tail"]["rate"])
    assert (found.settings["algorithm"], found.status) == ("hmc", "ok")
    assert abs(row["mean"] - EXACT.mean()) < 4 * EXACT.std() / np.sqrt(row["ess"])
    assert EXACT.cdf([row["q05"], row["q95"]]) == pytest.approx([0.05, 0.95], abs=0.22 * errors)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data do not identify")
def test_hmc_gives_way_to_nuts_on_a_ridge_that_its_short_paths_cannot_follow():
    model = arrivals(lambda x, p, t: p["a"] + p["b"])
    priors = dict.fromkeys("ab", dist.Gamma(4.0, 0.01))
    found = fit(model, np.full(30, 800.0), priors, algorithm="hmc", target_accept=0.99)
    assert found.info["hmc_rejected"] != "ok"
    assert found.settings["algorithm"] == "nuts"
    # Their shares of the total are Beta(4, 4).
    error = 800 / 6 / np.sqrt(found.summary()["ess"]["a"])
    assert found.estimate["a"] == pytest.approx(400, abs=4 * error)
