"""The smoother after a sharp change that the counts show late."""

import numpy as np
import pytest
from scipy import optimize, stats

import lawpal_jax as lp
from lawpal_jax.filters.smoothing import iterated

PEOPLE = 1e12
WAITS = np.array([0.01, 0.01, 0.03, 0.05, 0.1, 0.2, 0.25, 0.2, 0.1, 0.05])


def outbreak(cases, waits=WAITS, size=100, **options):
    """A case infects for four days on average, from the day after its own infection."""

    def infection(x, p, t):
        change = p["walk"] if options else 1 - 0.7 * (t >= 20)
        return 2 * change / 4 * x["I"] / PEOPLE

    flows = {"new": lp.Flow("S", "I", infection), "end": lp.Flow("I", None, probability=0.25)}
    stream = lp.Incidence("new", lp.NegativeBinomialReporting(0.5, size), delay=waits)
    return lp.Model(["S", "I"], {"S": PEOPLE, "I": cases}, flows, {"cases": stream}, **options)


def most_likely_walk(counts, cases):
    """The posterior mode of log R_t without demographic chance, and its sds, in NumPy."""

    def residuals(log_r):
        infectious = cases * np.cumprod(np.append(1, 0.75 + np.exp(log_r[:-1]) / 4))
        means = 0.5 * np.convolve(np.exp(log_r) / 4 * infectious, WAITS)[: len(counts)]
        falls = stats.nbinom.logpmf(counts, 100, 100 / (100 + np.array([counts, means])))
        deviances = np.sign(counts - means) * np.sqrt(2 * np.abs(falls[0] - falls[1]))
        first = (log_r[0] - np.log(2)) / np.hypot(0.2, 0.12)
        return np.hstack([deviances, first, np.diff(log_r) / 0.12])

    found = optimize.least_squares(residuals, np.zeros(len(counts)), diff_step=1e-4)
    return found.x, np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))


def r_t_twice(first, states, flows, noise):
    """By the walk, and by the flows."""
    before = np.concatenate([np.asarray(first["I"])[..., None], states["I"][..., :-1]], -1)
    return np.array([2 * noise["walk"], 4 * flows["new"] / before])


@pytest.mark.parametrize(
    ("method", "most_sds"),
    [
        ("moment", 0.5),
        # Errors that follow their means make each update nonlinear, at the cost that the docs give.
        pytest.param(
            lp.Method("moment", rank=4, relative_errors=True), 1.2, marks=pytest.mark.slow
        ),
    ],
)
def test_the_walk_and_the_flows_agree_with_the_exact_mode(method, most_sds):
    data = lp.simulate(outbreak(10_000), {}, 1, 40).data
    mode, sd = most_likely_walk(np.asarray(data["cases"]), 10_000)
    model = outbreak(10_000, noise={"walk": lp.RandomWalk(0.12, initial_sd=0.2)})
    _, first, belief = lp.smooth(model, {}, data, method)
    assert np.abs((np.log(r_t_twice(first, *belief[:3])) - mode) / sd).max() < most_sds
    found = np.sqrt(belief.noise_variances["walk"]) / belief.noise["walk"]
    np.testing.assert_allclose(found[3:], sd[3:], rtol=0.35)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.exhaustive
def test_it_agrees_with_the_particle_smoother():
    waits = np.array([0.05, 0.1, 0.2, 0.3, 0.25, 0.1])
    data = lp.simulate(outbreak(30, waits, 20), {}, 1, 34).data
    model = outbreak(30, waits, 20, noise={"walk": lp.RandomWalk(0.15, initial_sd=0.2)})
    method = lp.Method("particle", particles=50_000, proposal="bootstrap")
    runs = [lp.sample_paths(model, {}, data, method, key=key, paths=500) for key in range(4)]
    exact = np.concatenate([r_t_twice(*run[1:]) for run in runs], 1)
    _, first, belief = lp.smooth(model, {}, data, "moment")
    assert np.abs((r_t_twice(first, *belief[:3]) - exact.mean(1)) / exact.std(1)).max() < 0.5
    assert exact[0].mean(0)[[14, 27]] == pytest.approx([2, 0.6], rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("rank", ["full", 6])
def test_jumps_change_nothing_where_the_model_is_linear(monkeypatch, rank):
    """Small changes in large counts are linear, so any path serves to linearise along."""
    flows = {"in": lp.Inflow("A", lambda x, p, t: 1e6 * p["a"] * p["b"])}
    noise = {"a": lp.GammaNoise(1e6, per="step"), "b": lp.DampedTrend(0.001, 5.0)}
    streams = {"y": lp.Incidence("in", lp.PoissonReporting(1.0), delay=[0.5, 0.5])}
    counts, found = 1e6 + np.array([-5e5, 1000, 4000, 9000, 8000, 12_000, 9000]), []
    monkeypatch.setattr(iterated, "_FIRST_TOLERANCE", 0.0)
    for runs in (1, 4):
        monkeypatch.setattr(iterated, "MAX_RUNS", runs)
        model = lp.Model(["A"], {}, flows, streams, noise=noise)
        found.append(lp.smooth(model, {}, counts, lp.Method("moment", rank=rank)).smoothed)
    plain, steered = found
    for name in noise:
        sds = np.sqrt(plain.noise_variances[name]) + 1e-12
        assert np.max(np.abs(plain.noise[name] - 1) / sds) > 0.5
        assert 0 < np.max(np.abs(steered.noise[name] - plain.noise[name]) / sds) < 0.05
