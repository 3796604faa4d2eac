"""An optimum is reached by any optimiser, and is not taken for more than it is."""

from functools import cache

import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from helpers import sir
from scipy import stats

import lawpal_jax as lp
from lawpal_jax.fitting.optimise.by_optax import search_by_optax
from lawpal_jax.fitting.optimise.curvature import curvature, laplace
from lawpal_jax.fitting.optimise.ridges import without_false_curvature
from lawpal_jax.fitting.target.evaluation import Evaluator, Point

COUNTS = [30, 38, 25, 33, 41, 28]
ADAM, ASCENT = optax.adam(0.01), optax.chain(optax.contrib.normalize(), optax.sgd(1e-4))
CLIPPED = optax.chain(optax.lbfgs(), optax.clip(0.01))


def arrivals(rate, **options):
    return lp.Model(
        ["A"], {}, {"in": lp.Inflow("A", rate)}, {"cases": lp.Incidence("in", 1.0)}, **options
    )


@cache
def poisson_rate():
    """Two rates, each with the same counts."""
    model, counts = arrivals("rate", strata={"copy": [0, 1]}), np.tile(COUNTS, (2, 1)).T
    return Evaluator([lp.log_density(model, counts, start={"rate": np.ones(2)}, method="pal")])


def searched(optimizer):
    starts = poisson_rate()(np.log([[[36.0, 30.0]]]))
    return search_by_optax(optimizer, poisson_rate(), starts, 3000).best.take(0)


OPTIMISERS = {
    "clipped": CLIPPED,
    "delayed": optax.chain(optax.lbfgs(), optax.scale_by_schedule(lambda count: 1.0 * (count > 5))),
    "backtracking": optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20)),
    "lookahead": optax.chain(optax.clip(1.0), optax.lookahead(ADAM, 5, 0.5)),
    "sophia": optax.contrib.sophia(0.01),
    "sam": optax.contrib.sam(ADAM, ASCENT),
    "opaque sam": optax.contrib.sam(ADAM, ASCENT, opaque_mode=True),
    "on a plateau": optax.chain(ADAM, optax.contrib.reduce_on_plateau(patience=100)),
}


@pytest.mark.parametrize("name", OPTIMISERS)
def test_an_optimiser_reaches_the_optimum_and_reports_its_value(name):
    best = searched(OPTIMISERS[name])
    assert np.exp(best.position) == pytest.approx(32.5, abs=0.01)
    assert best.value == pytest.approx(
        stats.poisson.logpmf(COUNTS, np.exp(best.position)[:, None]).sum(), abs=1e-10
    )


@pytest.mark.parametrize("optimizer", [optax.adam, "adam", optax.contrib.dpsgd(0.01, 1.0, 0.1, 0)])
def test_an_optimiser_that_cannot_serve_is_refused(optimizer):
    with pytest.raises(lp.InputError, match="optimizer cannot be used"):
        searched(optimizer)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), [("clipped", "pal"), ("sophia", "pal")])
def test_a_fit_by_optax_gives_its_estimates_likelihood(name, method):
    options = {"optimizer": OPTIMISERS[name], "starts": 1, "method": method}
    fit = lp.fit_mle(arrivals("rate"), COUNTS, {"rate": 36.0}, **options)
    assert (fit.status, fit.estimate["rate"]) == ("ok", pytest.approx(32.5, abs=1e-3))
    assert fit.log_likelihood == pytest.approx(stats.poisson.logpmf(COUNTS, 32.5).sum())


def unidentified(log_density, position, is_bounded):
    """By complex steps, which give an analytic function's gradient exactly."""

    def density(rows, units=None):
        steps = rows[..., None, :] + 1e-30j * np.eye(rows.shape[-1])
        return Point(rows, log_density(*rows.T).T, log_density(*steps.T).T.imag * 1e30)

    point, is_bounded = density(np.array([position], float)), np.array(is_bounded, bool)
    matrices = without_false_curvature(
        density, point, curvature(density, point.position), is_bounded
    )
    normal = laplace(point, matrices, is_bounded).take(0)
    assert normal.newton_gain < 0.01
    return (normal.flat | normal.confounded).tolist()


@pytest.mark.parametrize(
    ("log_density", "position", "is_bounded", "expected"),
    [
        (lambda a, b: -((a + b) ** 2) - 1e-5 * (a - b) ** 2, [0, 0], [1, 1], [1, 1]),
        (lambda a, b: -((a * np.exp(b) - 1) ** 2) - 1e-5 * b**2, [1, 0], [0, 1], [1, 1]),
        (lambda a, b: -((a * b - 1) ** 2) - 1e-5 * (b - 1) ** 2, [1, 1], [0, 0], [1, 1]),
        (lambda a, b: -((1 / a - 0.002) ** 2) * 100 - b**2, [500, 0], [0, 1], [1, 0]),
        # Estimates that merely lie near a bound or near 0, or that have a large unit
        (lambda a, b: -((np.exp(a) + b - 1.04) ** 2) - (b - 1) ** 2 / 9, [-3.2, 1], [1, 0], [0, 0]),
        (lambda a, b: -((a + b) ** 2) - 1e-5 * (a - b) ** 2, [0, 0], [0, 0], [0, 0]),
        (lambda a, b: -1e-12 * (a - 5) ** 2 - b**2, [5, 0], [0, 1], [0, 0]),
    ],
)
def test_a_trace_of_curvature_identifies_nothing(log_density, position, is_bounded, expected):
    assert unidentified(log_density, position, is_bounded) == list(map(bool, expected))


POSITIVE = {"beta": lp.Parameter(dist.constraints.positive)}
ONE_COUNT = {
    "ridge": sir(
        initial={"S": 99_800, "I": 200},
        flows={
            "infection": lp.Flow("S", "I", lambda x, p, t: p["beta"] * x["I"] / 1e5),
            "recovery": lp.Flow("I", "R", "gamma"),
        },
        parameters=POSITIVE,
    ),
    "plateau": sir(),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lawpal_jax.LawpalWarning")
@pytest.mark.parametrize("name", ONE_COUNT)
@pytest.mark.exhaustive_after(1)
def test_one_count_does_not_identify_two_parameters(name):
    start, options = {"beta": 0.4, "q": 0.5}, {"fixed": {"gamma": 0.2}, "method": "moment"}
    for seed in range(4):
        fit = lp.fit_mle(ONE_COUNT[name], [3], start, seed=seed, **options)
        assert fit.status == "not identified" and np.isnan(fit.se["beta"])
    units = [lp.Counts({"cases": [count]}) for count in (3, 2, 8)]
    batch = lp.fit_batch(ONE_COUNT[name], units, start, **options)
    assert set(batch.status.values()) == {"not identified"}
    for shared in start:
        panel = lp.fit_batch(ONE_COUNT[name], units[:1], start, shared=shared, **options)
        assert panel.status["0"] != "ok"
