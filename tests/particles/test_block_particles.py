"""The block particle filter on the exact model, and what is built on it."""

import json
from functools import cache

import jax
import numpy as np
import pytest
from scipy import stats

import lawpal_jax as lp
from lawpal_jax.particles import all_cores, driver

TOWNS = ["a", "b", "c"]
SIZES, PROBABILITY, REPORTED = np.array([12, 20, 7]), 0.3, 0.6
COUNTS = np.array([[2, 5, 1], [1, np.nan, 0], [2, 1, 1]])


def by_blocks(particles=400, **options):
    return lp.Method("particle", blocks="town", particles=particles, **options)


@cache
def decay(substeps=1):
    """With one sub-step the counted flow is drawn given its count, and otherwise it is tilted."""
    flows = {"out": lp.Flow("A", None, lambda x, p, t: -np.log(1 - PROBABILITY) * p["speed"])}
    return lp.Model(
        ["A"],
        {"A": SIZES},
        flows,
        {"y": lp.Incidence("out", REPORTED)},
        strata={"town": TOWNS},
        initial_distribution="exact",
        substeps=substeps,
    )


def exact_by_town():
    """Each person is reported in one of the steps, or in none that was counted."""
    found, probabilities = [], REPORTED * PROBABILITY * (1 - PROBABILITY) ** np.arange(len(COUNTS))
    for size, counts in zip(SIZES, COUNTS.T, strict=True):
        seen, seen_probabilities = counts[~np.isnan(counts)], probabilities[~np.isnan(counts)]
        found.append(
            stats.multinomial.logpmf(
                [*seen, size - seen.sum()],
                size,
                [*seen_probabilities, 1 - seen_probabilities.sum()],
            )
        )
    return np.array(found)


@pytest.mark.parametrize(("substeps", "proposal"), [(1, "guided"), (2, "guided"), (2, "bootstrap")])
def test_each_uncoupled_town_has_its_exact_likelihood(substeps, proposal):
    method = by_blocks(proposal=proposal)
    runs = lp.replicate(decay(substeps), {"speed": 1.0}, COUNTS, method, key=0, replicates=20)
    table = runs.by_block
    assert list(table.index) == TOWNS and (table["se"] < 0.04).all()
    assert (np.abs(table["log_likelihood"] - exact_by_town()) < 4 * table["se"]).all()
    assert runs.log_likelihood == pytest.approx(exact_by_town().sum(), abs=4 * runs.se)


@pytest.mark.slow
@pytest.mark.newest
def test_cores_groups_and_a_callers_jit_change_no_draw(monkeypatch):
    def run(key):
        return lp.filter(decay(2), {"speed": 1.0}, COUNTS, by_blocks(301), key=key)

    whole = jax.jit(run)(3)
    monkeypatch.setattr(all_cores, "core_count", lambda: 3)
    monkeypatch.setattr(driver, "_MAX_ENTRIES_IN_CACHE", 1)
    jax.tree.map(np.testing.assert_allclose, run(3), whole)
    in_groups = jax.jit(lp.log_likelihood, static_argnums=(0, 3))
    found = in_groups(decay(2), {"speed": 1.0}, COUNTS, by_blocks(301), key=3)
    assert found == pytest.approx(whole.log_likelihood, rel=1e-12)


def test_a_town_whose_particles_all_die_is_named_and_the_others_go_on():
    counts = COUNTS.copy()
    counts[:2, 2] = 6
    with pytest.warns(
        lp.LawpalWarning, match="counts of town 'c' at step 2, time 2. The filter went on"
    ):
        found = lp.filter(decay(), {"speed": 1.0}, counts, by_blocks(), key=0)
    usual = lp.filter(decay(), {"speed": 1.0}, COUNTS, by_blocks(), key=0)
    assert found.log_likelihood == -np.inf and found.ess_by_block[1, 2] == 0
    np.testing.assert_array_equal(found.terms_by_block[:, :2], usual.terms_by_block[:, :2])
    assert np.isfinite(found.filtered.states["A"]).all()


def test_a_town_with_no_counts_is_named_and_adds_nothing():
    counts = np.where([True, False, True], COUNTS, np.nan)
    with pytest.warns(lp.LawpalWarning, match="no counts for town 'b'"):
        found = lp.filter(decay(), {"speed": 1.0}, counts, by_blocks(), key=0)
    np.testing.assert_allclose(found.terms_by_block[:, 1], 0, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "params", "words"),
    [
        ({"blocks": "city"}, {}, "stratum 'city'"),
        ({"blocks": ["town", "age"]}, {}, "one stratum"),
        ({"blocks": "town", "proposal": "moment"}, {}, "'guided' or 'bootstrap'"),
        ({"blocks": "town"}, {"sped": 1.0}, "never reads"),
        ({"blocks": "town", "particles": 400}, {"speed": -1.0}, "rate of flow 'out' is negative"),
    ],
)
def test_refusals(options, params, words):
    with pytest.raises(lp.InputError, match=words):
        lp.log_likelihood(
            decay(), {"speed": 1.0} | params, COUNTS, lp.Method("particle", **options), key=0
        )


@cache
def fitted():
    method = lp.Method("moment", blocks="town")
    return lp.fit_mle(decay(), COUNTS, {"speed": 1.0}, method=method, starts=1, progress=False)


@pytest.mark.slow
def test_check_gives_the_gap_town_by_town():
    check = fitted().check(particles=400, draws=50, progress=False)
    table = check.by_block
    assert list(table["counts"]) == [3, 2, 3] and "largest gaps by town" in check.message
    assert table["approximate"].sum() == pytest.approx(fitted().log_likelihood)
    assert (np.abs(table["gap"]) < 0.05 + 4 * table["gap_se"]).all()
    assert json.loads(json.dumps(check.to_dict()))["by_block"]["b"]["counts"] == 2
    assert len(check.plot()) == 3


@pytest.mark.slow
def test_residuals_lie_within_the_exact_predictions():
    ranks = fitted().residuals(method=by_blocks(4000))["y"].values
    probability = REPORTED * (1 - (1 - PROBABILITY) ** fitted().estimate["speed"])
    low, high = (stats.binom.cdf(COUNTS[0] - less, SIZES, probability) for less in (1, 0))
    assert np.all((ranks[0] > low - 0.03) & (ranks[0] < high + 0.03))
    np.testing.assert_array_equal(np.isnan(ranks), np.isnan(COUNTS))
    assert len(lp.plots.places(fitted())) == 6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*draws are invalid")
def test_a_forecast_from_particles_agrees_with_the_moment_filters():
    ours, theirs = (
        fitted().forecast(1, draws=2000, method=method).counts["y"][:, 0].values
        for method in (by_blocks(), None)
    )
    assert ours.shape == (2000, len(TOWNS))
    # The ten draws of the parameters add about a tenth of the counts' own sd.
    assert np.all(np.abs(ours.mean(0) - theirs.mean(0)) < 0.3 * theirs.std(0))


def test_a_block_is_infected_by_what_its_neighbours_counts_have_shown():
    """Town a's first count tells of its size, which drives town b's second count.

    The first count is weak, so it leaves the ESS high, and only resampling passes it on.
    """

    def arrivals(x, p, t):
        return np.array([0.0, 1.0]) * x["A"][0] * (t >= 1)

    model = lp.Model(
        ["A"],
        {"A": np.array([3.0, 0.0])},
        {"in": lp.Inflow("A", arrivals)},
        {"y": lp.Prevalence("A", lp.PoissonReporting(0.5))},
        strata={"town": ["a", "b"]},
        initial_distribution="poisson",
    )
    sizes = np.arange(60)
    first = stats.poisson.pmf(sizes, 3) * stats.poisson.pmf(3, sizes / 2)
    arrived = stats.poisson.pmf(sizes, sizes[:, None])
    exact = np.log(first @ arrived @ stats.poisson.pmf(4, sizes / 2))
    method = lp.Method("particle", blocks="town", particles=4000, proposal="bootstrap")
    runs = lp.replicate(model, {}, np.array([[3, np.nan], [np.nan, 4]]), method, key=0)
    assert abs(runs.log_likelihood - exact) < 4 * runs.se < 0.1
