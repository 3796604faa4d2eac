"""A known total that is shared among categories."""

from itertools import product

import numpy as np
import pytest
from helpers import assert_mean_is, estimates, simulate_many
from scipy import stats

import lawpal_jax as lp

KINDS = {"a": "A", "b": "B", "c": "C"}
PEOPLE, WEIGHTS = np.array([30.0, 50.0, 20.0]), np.array([1.0, 2.0, 0.5])


def still(law, people=PEOPLE, start="exact", of=KINDS, **options):
    """Nobody moves, so the true counts are the initial ones."""
    initial, flows = dict(zip("ABC", people, strict=True)), {"none": lp.Flow("A", "B", 0.0)}
    streams = {"typed": lp.Prevalence(of, law, **options)}
    return lp.Model(list("ABC"), initial, flows, streams, initial_distribution=start)


def exact_value(model, counts):
    return lp.log_likelihood(model, {}, np.array([counts], float), "particle", key=0, particles=2)


@pytest.mark.slow
def test_reports_are_dirichlet_multinomial_with_a_gap_among_the_others():
    model = still(lp.ShareReporting(20, others=60.0, weights=WEIGHTS, dispersion=0.1))
    shapes = 10 * np.append(WEIGHTS * PEOPLE, 60) / 200
    whole = stats.dirichlet_multinomial(shapes, 20).logpmf([2, 11, 0, 7])
    assert exact_value(model, [2, 11, 0]) == pytest.approx(whole, abs=1e-8)
    merged = stats.dirichlet_multinomial([*shapes[1:3], shapes[0] + shapes[3]], 20)
    assert exact_value(model, [np.nan, 11, 0]) == pytest.approx(merged.logpmf([11, 0, 9]), abs=1e-8)
    drawn = simulate_many(model, {}, 4000, 1).data["typed"][:, 0]
    law = stats.dirichlet_multinomial(shapes, 20)
    assert_mean_is(drawn, law.mean()[:3])
    assert_mean_is((drawn - law.mean()[:3]) ** 2, law.var()[:3])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["moment", "pal", lp.Method("moment", rank=3)])
def test_the_filters_are_near_the_sum_over_all_true_counts(method):
    people, counts = np.array([30.0, 20.0, 0.0]), [14, 16, 0]
    model = still(lp.ShareReporting(30), people, "poisson")
    a, b = np.array(list(product(range(1, 90), repeat=2))).T
    weights = stats.poisson(30).pmf(a) * stats.poisson(20).pmf(b)
    exact = np.log(weights @ stats.binom(30, a / (a + b)).pmf(14))
    # PAL leaves out the doubt about the competing count, and the moment filter the skew of that.
    tolerance = 0.15 if method == "pal" else 0.1
    found = lp.log_likelihood(model, {}, np.array([counts], float), method)
    assert found == pytest.approx(exact, abs=tolerance)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_variant_that_takes_over_by_age():
    def infection(x, p, t):
        return p["growth"] * x["I"]

    law = lp.ShareReporting("sequenced", among="variant")
    model = lp.Model(
        ["I"],
        {"I": np.array([[900.0, 700.0], [100.0, 150.0]])},
        {"infection": lp.Inflow("I", infection), "recovery": lp.Flow("I", None, 0.3)},
        {"typed": lp.Incidence("infection", law, delay=[0.5, 0.5])},
        strata={"variant": ["old", "new"], "age": ["young", "old"]},
        covariates={"sequenced": lp.Covariate(np.tile([[40, 0], [25, 60]], (6, 1)))},
    )
    params = {"growth": np.array([[0.24], [0.45]])}
    data = lp.simulate(model, params, 0, 12).data
    assert data["typed"].sum(1)[:2].tolist() == [[40, 0], [25, 60]]
    exact = estimates(model, params, data, lp.Method("particle", particles=2000), 8).mean()
    for method in ("moment", lp.Method("moment", rank=4)):
        assert lp.log_likelihood(model, params, data, method) == pytest.approx(
            np.log(exact), abs=0.3
        )


def test_one_quantity_out_of_others():
    model = still(lp.ShareReporting(50, others=270.0), of="A")
    assert exact_value(model, 4) == pytest.approx(stats.binom(50, 0.1).logpmf(4))


@pytest.mark.slow
def test_with_nothing_to_share_every_report_is_0():
    model = still(lp.ShareReporting(10), np.zeros(3))
    assert not lp.simulate(model, {}, 0, 1).data["typed"].any()
    assert lp.log_likelihood(model, {}, np.zeros((1, 3)), "pal") == 0
    with pytest.warns(lp.LawpalWarning, match="impossible"):
        assert lp.log_likelihood(model, {}, np.array([[4, 6, 0]]), "pal") == -np.inf


@pytest.mark.parametrize(
    ("counts", "words"), [([5, 5, 5], "sum above their total"), ([1, 1, 1], "sum to less than")]
)
def test_counts_that_miss_their_total_are_named(counts, words):
    with pytest.raises(lp.InputError, match=f"'typed' {words}"):
        lp.log_likelihood(still(lp.ShareReporting(10)), {}, np.array([counts]), "pal")


@pytest.mark.parametrize("total", [-1, 4.5])
def test_a_bad_total_is_not_blamed_on_the_counts(total):
    with pytest.raises(lp.InputError, match="total of stream 'typed'"):
        lp.log_likelihood(still(lp.ShareReporting(total)), {}, np.array([[1, 2, 1]]), "pal")


def test_a_share_needs_something_else_and_takes_no_outliers():
    with pytest.raises(lp.InputError, match="'typed' is a share, with nothing else"):
        still(lp.ShareReporting(10), of="A")
    with pytest.raises(lp.InputError, match="has outliers"):
        still(lp.ShareReporting(10), outliers=0.1)
    with pytest.raises(lp.InputError, match="stratum 'age'"):
        still(lp.ShareReporting(10, among="age"))
