"""A flow of a given number of people."""

import jax
import numpy as np
import pytest
from helpers import assert_mean_is, simulate_many

import lawpal_jax as lp


def campaign(number, people=100, waning=None, **options):
    flows = {"dose": lp.Flow("S", "V", number=number)}
    flows |= {"loss": lp.Flow("S", None, waning)} if waning else {}
    streams = {"given": lp.Incidence("dose", 0.5)}
    return lp.Model(["S", "V"], {"S": people}, flows, streams, **options)


def test_just_so_many_move_until_nobody_is_left():
    model = campaign("doses", substeps=4, covariates={"doses": lp.Covariate([10, 0, 33, 500, 7])})
    found = lp.simulate(model, {}, 0, 5)
    assert found.flows["dose"].tolist() == [10, 0, 33, 57, 0]
    assert found.states["V"][-1] == 100


def test_a_fraction_of_a_person_is_left_to_chance():
    moved = simulate_many(campaign(2.3), {}, 2000, 1).flows["dose"][:, 0]
    assert set(moved.tolist()) == {2, 3}
    assert_mean_is(moved, 2.3)


@pytest.mark.parametrize("method", ["moment", "particle"])
def test_the_likelihood_is_binomial_with_more_doses_than_people(method):
    from scipy.stats import binom

    counts, model = [28, 19, 0], campaign(60, initial_distribution="exact")
    found = lp.log_likelihood(model, {}, counts, method, key=0)
    assert found == pytest.approx(binom.logpmf(counts, [60, 40, 0], 0.5).sum(), abs=1e-4)


def test_the_filters_follow_the_simulator_and_have_finite_slopes():
    model, unseen = campaign("n", 1000, 0.1), np.full(6, np.nan)
    left = simulate_many(model, {"n": 50.0}, 2000, 6).states["S"][:, -1]
    for method in ("pal", "moment"):
        belief = lp.filter(model, {"n": 50.0}, unseen, method).predicted
        assert_mean_is(left, belief.states["S"][-1])
    assert_mean_is((left - left.mean()) ** 2, belief.state_variances["S"][-1])
    slope = jax.grad(lambda n: lp.log_likelihood(model, {"n": n}, [400, 20, 0, 0], "pal"))(800.0)
    assert np.isfinite(slope)


def test_labels_are_served_in_order():
    flows = {"dose": lp.Flow("S", "V", number=[30, 50, 40], across="brand")}
    model = lp.Model({"S": (), "V": "brand"}, {"S": 100}, flows, strata={"brand": list("abc")})
    assert lp.simulate(model, {}, 0, 1).states["V"].tolist() == [[30, 50, 20]]


def test_bad_numbers_are_named():
    with pytest.raises(lp.InputError, match="number of flow 'dose' is negative"):
        lp.simulate(campaign(-1.0), {}, 0, 1)
    with pytest.raises(lp.InputError, match="only one of them"):
        lp.Model(["S"], {}, {"out": lp.Flow("S", None, 0.1, number=3)})
    with pytest.raises(lp.InputError, match="has stages"):
        campaign(3, waning=0.1, stages={"S": 2})
    with pytest.raises(lp.InputError, match=r"given number \(flow 'dose'\)"):
        lp.log_likelihood(campaign(3), {}, [1], "multinomial")


def test_doses_lower_no_r0_and_cannot_leave_the_infected():
    def with_doses(source):
        infection = lp.Flow("S", "I", lambda x, p, t: 0.4 * x["I"] / 1000)
        flows = {"infection": infection, "recovery": lp.Flow("I", "R", 0.2)}
        flows["dose"] = lp.Flow(source, "V", number=5)
        return lp.Model(list("SIRV"), {"S": 690, "I": 10, "V": 300}, flows)

    assert lp.r0(with_doses("S"), {}, continuous=True) == pytest.approx(2.0)
    with pytest.raises(lp.InputError, match="takes a number of people from 'I'"):
        lp.r0(with_doses("I"), {})
