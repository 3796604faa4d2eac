"""A particle estimate whose standard error cannot be trusted says so."""

import json

import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import run
from scipy import stats

import lawpal_jax as lp
from lawpal_jax.likelihood.replicates import combine_runs, spread_notes

# The counts of a Poisson inflow under gamma noise are independent negative binomials.
MODEL = lp.Model(
    ["A"],
    {},
    {"in": lp.Inflow("A", lambda x, p, t: p["rate"] * p["xi"])},
    {"y": lp.Incidence("in", 0.5)},
    noise={"xi": lp.GammaNoise(4.0)},
)
LAW = stats.nbinom(4, 4 / 104)
COUNTS = LAW.rvs(200, random_state=0)
EXACT = LAW.logpmf(COUNTS).sum()
FEW = lp.Method("particle", particles=10)


@pytest.mark.slow
def test_too_few_particles_draw_a_warning_and_enough_do_not():
    with pytest.warns(lp.LawpalWarning, match="runs differ widely"):
        few = lp.replicate(MODEL, {"rate": 200}, COUNTS, FEW, key=0)
    assert few.log_likelihood < EXACT - 3 * few.se
    enough = lp.replicate(MODEL, {"rate": 200}, COUNTS, key=0)
    assert enough.log_likelihood == pytest.approx(EXACT, abs=4 * enough.se)


@pytest.mark.parametrize(
    ("values", "notes"), [([-1, -2, -np.inf], 0), ([-1, -np.inf], 0), ([-1, -20, -np.inf], 1)]
)
def test_dead_runs_neither_make_nor_hide_a_spread(values, notes):
    assert len(spread_notes(combine_runs(np.array(values, float)))) == notes


@pytest.mark.slow
def test_the_command_warns():
    flags = "--method", "particle", "--particles", 10, "--replicates", 10, "--set", "beta=0.8"
    result = run("loglik", "boarding_school", *flags, "--json")
    assert "runs differ widely" in result.stderr
    assert json.loads(result.stdout)["se"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["if2", "refine"])
def test_a_fit_keeps_the_warning(algorithm):
    options = {"constraints": {"rate": dist.constraints.positive}, "progress": False}
    with pytest.warns(lp.LawpalWarning):
        fit = lp.fit_mle(
            MODEL, COUNTS, {"rate": 200.0}, method=FEW, algorithm=algorithm, iterations=4, **options
        )
    assert any("runs differ widely" in warning for warning in fit.warnings)
