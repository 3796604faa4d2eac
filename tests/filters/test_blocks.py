"""Each block of the moment filter keeps its own slopes, however the coupling is hidden."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.stats import poisson

import lawpal_jax as lp
from lawpal_jax.filters.moment import blocks, packing
from lawpal_jax.numerics.xla.jaxprs import walk_equations

BLOCKS, TOWNS = lp.Method("moment", blocks="town"), {"town": ["a", "b"]}
UNSEEN = np.full((2, 2), np.nan)


def towns(rate, **options):
    flows, streams = {"in": lp.Inflow("A", rate)}, {"y": lp.Prevalence("A")}
    return lp.Model(
        ["A"],
        {"A": [10, 4]},
        flows,
        streams,
        strata=TOWNS,
        initial_distribution="poisson",
        **options,
    )


def coupled(x, p, t):
    return 0.5 * x["A"] + 2 * x["A"][::-1]


def a_pass_for_each_block(linear, axis=0):
    def restricted(argument):
        def diagonal_block(block):
            is_in_block = jnp.arange(argument.shape[axis]) == block
            found = linear(argument * (is_in_block if axis else is_in_block[:, None]))
            return jax.tree.map(lambda part: jnp.take(part, block, axis), found)

        return jax.vmap(diagonal_block, out_axes=axis)(jnp.arange(argument.shape[axis]))

    return restricted


def agrees_with_plain_passes(build, params, monkeypatch):
    def variances():
        return lp.filter(build(), params, UNSEEN, BLOCKS).predicted.state_variances["A"]

    found = variances()
    for module in (packing, blocks):
        monkeypatch.setattr(module, "diagonal_blocks", a_pass_for_each_block)
    return np.allclose(found, variances(), rtol=1e-12)


def test_coupling_that_starts_later():
    model = towns(lambda x, p, t: jnp.where(t < 1, 0, coupled(x, p, t)))
    found = lp.filter(model, {}, UNSEEN, BLOCKS).predicted.state_variances["A"]
    np.testing.assert_allclose(found, [[10, 4], [1.5**2 * 10 + 13, 1.5**2 * 4 + 22]])


@pytest.mark.parametrize(
    "is_on", [lambda x, p: p["g"] > 1, lambda x, p: p["open"] > 1, lambda x, p: x["A"] > 1]
)
def test_no_parameter_covariate_or_state_hides_coupling(is_on, monkeypatch):
    def rate(x, p, t):
        return p["g"] * jnp.where(is_on(x, p), coupled(x, p, t), 0)

    build = partial(towns, rate, covariates={"open": lp.Covariate([0, 2])})
    assert agrees_with_plain_passes(build, {"g": 2.0}, monkeypatch)


def test_a_held_value_may_couple(monkeypatch):
    def rate(x, p, t):
        return p["force"] + 0.1 * x["A"]

    build = partial(towns, rate, held={"force": coupled}, substeps=2)
    assert agrees_with_plain_passes(build, {}, monkeypatch)


def test_a_rate_that_reads_another_blocks_noise_takes_its_mean():
    noise = {"xi": lp.GammaNoise(4.0, strata="town")}
    model = towns(lambda x, p, t: jnp.where(t < 1, p["xi"], p["xi"][::-1]), noise=noise)
    found = lp.filter(model, {}, UNSEEN, BLOCKS).predicted.state_variances["A"]
    np.testing.assert_allclose(found, [[11.25, 5.25], [12.25, 6.25]])


@dataclass(frozen=True, eq=False)
class Spatial(lp.Noise):
    strata: str = "town"
    carries = ("level",)

    def start(self, values):
        return {"level": (0.0, 0.1)}

    def step(self, state, values, dt):
        return {"level": (0.5 * state["level"] + 0.25 * state["level"][::-1], 0.0)}


def test_noise_that_reads_other_blocks_keeps_its_own_slope():
    model = towns(lambda x, p, t: p["xi"], noise={"xi": Spatial()})
    means = lp.filter(model, {}, UNSEEN, BLOCKS).predicted.noise["xi"]
    np.testing.assert_allclose(2 * np.log(means[:, 0]), 0.01 * 0.25 ** np.arange(1, 3))


def seir(count, force=lambda x, p: x["I"], flows=None, **options):
    return lp.Model(
        ["S", "E", "I"],
        {"S": 2000.0, "I": "seeds"},
        {
            "infection": lp.Flow(
                "S", "E", lambda x, p, t: p["beta"] * force(x, p) * p["xi"] / 2000
            ),
            "onset": lp.Flow("E", "I", 0.5),
            "recovery": lp.Flow("I", None, 0.3),
            "death": lp.Death(["S", "I"], 0.01),
            **(flows or {}),
        },
        {"y": lp.Incidence("onset", 0.6)},
        strata={"town": range(count)},
        substeps=2,
        noise={"xi": lp.WhiteNoise(0.3, strata="town")},
        **options,
    )


PARAMS = {"beta": 0.9, "seeds": np.array([12.0, 5.0, 20.0])}
COUNTS = np.array([[1, 0, 2], [2, 1, 6], [5, np.nan, 7], [4, 3, 15]], float)


def value_and_slope(model, method, seeds=PARAMS["seeds"], counts=COUNTS):
    def value(beta):
        return lp.log_likelihood(model, {"beta": beta, "seeds": seeds}, counts, method)

    return np.array(jax.jit(jax.value_and_grad(value))(PARAMS["beta"]))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_uncoupled_towns_give_the_same_alone_by_blocks_and_in_full():
    """Three towns have nine cells, so this also shows that strong noise is treated alike."""
    alone = seir(1)
    expected = sum(
        value_and_slope(alone, "moment", PARAMS["seeds"][[town]], COUNTS[:, [town]])
        for town in range(3)
    )
    for method in (BLOCKS, "moment"):
        np.testing.assert_allclose(value_and_slope(seir(3), method), expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.newest
def test_derivatives_of_coupled_blocks_equal_differences():
    contact = lp.Coupling([[1, 0.2, 0], [0.1, 1, 0.3], [0, 0.2, 1]], "town")
    model = seir(3, lambda x, p: p["contact"] @ x["I"], couplings={"contact": contact})

    def value(beta):
        return lp.log_likelihood(model, PARAMS | {"beta": beta}, COUNTS, BLOCKS)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(0.9 + 1e-5 * np.arange(-1, 2))
    assert slopes[1] == pytest.approx((values[2] - values[0]) / 2e-5, rel=1e-6)
    curvature = jax.jit(jax.hessian(value))(0.9)
    assert curvature == pytest.approx((slopes[2] - slopes[0]) / 2e-5, rel=1e-6)


RATES = np.array([[0.05, 0.2, 0.0], [0.1, 0.0, 0.3], [0.0, 0.0, 0.0]])


@pytest.mark.parametrize(
    "travel",
    [
        lp.Flow("A", "A", RATES, across="town"),
        lp.Flow("A", "A", 1.0, along="roads"),
        lp.Flow("A", "A", 0.3, shift="town"),
    ],
    ids=["across", "along", "shift"],
)
def test_travel_between_blocks_keeps_poisson_counts_poisson(travel):
    model = lp.Model(
        ["A"],
        {"A": [100, 40, 0]},
        {"travel": travel},
        {"y": lp.Prevalence("A", 0.5)},
        strata={"town": "a b c".split()},
        initial_distribution="poisson",
        couplings={"roads": lp.Coupling(RATES, "town")},
    )
    unseen = np.full((3, 3), np.nan)
    found, exact = (lp.filter(model, {}, unseen, method).predicted for method in (BLOCKS, "pal"))
    np.testing.assert_allclose(found.states["A"], exact.states["A"], rtol=1e-8)
    np.testing.assert_allclose(found.state_variances["A"], exact.states["A"], rtol=1e-8)
    np.testing.assert_allclose(found.flows["travel"], exact.flows["travel"], rtol=1e-8)
    smoothed = lp.smooth(model, {}, unseen, BLOCKS).smoothed
    np.testing.assert_allclose(smoothed.flows["travel"], exact.flows["travel"], rtol=1e-6)


def test_a_sparse_coupling_makes_no_array_as_large_as_its_square():
    count, places = 400, np.arange(400)
    ring = sparse.coo_array((np.ones(count), (places, (places + 1) % count)))
    model = seir(
        count,
        lambda x, p: x["I"] + 0.1 * p["ring"] @ x["I"],
        {"travel": lp.Flow("S", "S", 0.01, along="ring")},
        couplings={"ring": lp.Coupling(ring, "town")},
    )

    def value(beta):
        return lp.log_likelihood(model, {"beta": beta, "seeds": 5.0}, np.ones((3, count)), BLOCKS)

    equations = walk_equations(jax.make_jaxpr(jax.grad(value))(0.9).eqns)
    assert max(var.aval.size for equation in equations for var in equation.outvars) < count**2


def test_a_town_with_no_counts_is_named_and_the_others_go_on():
    model = towns(2.0)
    with pytest.warns(lp.LawpalWarning, match="no counts for town 'b'"):
        found = lp.log_likelihood(model, {}, [[11, np.nan]], BLOCKS)
    assert found == pytest.approx(poisson.logpmf(11, 12), abs=1e-4)
