"""Parameters that are pytrees, against the same model with plain ones."""

from functools import cache
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from helpers import sir
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer.util import log_density

import lawpal_jax as lp
from lawpal_jax.numerics.trees import by_path
from lawpal_jax.storage.trees import example_trees, gather_into_trees, skeletons

COUNTS = lp.Counts({"cases": [12, 9, 17, 21, 19, 33, 36, 47]})
OPTIONS = {"method": "pal", "progress": False}


class Line(NamedTuple):
    level: float
    slopes: list


def arrivals(log_rate):
    flows = {"in": lp.Inflow("A", lambda x, p, t: jnp.exp(log_rate(p, t)))}
    return lp.Model(["A"], {}, flows, {"cases": lp.Incidence("in")})


def of_tree(p, t):
    line = p["net"]["line"]
    return line.level + line.slopes[0] @ jnp.array([t, t**2 / 10]) + p["held"]["shift"][0]


TREE = arrivals(of_tree)
PLAIN = arrivals(lambda p, t: p["level"] + p["slopes"] @ jnp.array([t, t**2 / 10]) + 0.5)
START, FIXED = (
    {"net": {"line": Line(1.0, [np.zeros(2)]), "unused": None}},
    {"held": {"shift": [0.5]}},
)
PLAIN_START, PRIOR = {"level": 1.0, "slopes": np.zeros(2)}, dist.Normal(0, 2)
ROWS = ["net.line.level", "net.line.slopes.0[0]", "net.line.slopes.0[1]"]


@cache
def fits():
    tree = lp.fit_mle(TREE, COUNTS, START, fixed=FIXED, **OPTIONS)
    return tree, lp.fit_mle(PLAIN, COUNTS, PLAIN_START, **OPTIONS)


def test_an_estimate_has_the_shape_of_its_start():
    tree, plain = fits()
    assert list(tree.summary().index) == ROWS
    np.testing.assert_allclose(tree.summary(), plain.summary(), rtol=1e-6)
    for values in (tree.estimate, tree.se, tree.draws):
        assert jax.tree.structure(values) == jax.tree.structure(START)
    assert tree.draws["net"]["line"].slopes[0].shape == (1, 1000, 2)
    assert lp.log_likelihood(TREE, tree.params, COUNTS, "pal") == pytest.approx(tree.log_likelihood)


@pytest.mark.slow
def test_all_that_is_made_from_a_fit(tmp_path):
    tree, plain = fits()
    loaded = lp.load_fit(tree.save(tmp_path), TREE)
    assert loaded.to_dict() == tree.to_dict()
    for fit in (tree, loaded):
        ahead, expected = (result.forecast(2, draws=50).counts["cases"] for result in (fit, plain))
        np.testing.assert_allclose(ahead.mean("sample"), expected.mean("sample"), rtol=0.02)
    np.testing.assert_allclose(tree.states(draws=20)["in"], plain.states(draws=20)["in"], rtol=1e-3)
    np.testing.assert_allclose(tree.residuals()["cases"], plain.residuals()["cases"], atol=1e-5)
    assert loaded.profile(ROWS[0]).interval == pytest.approx(
        plain.profile("level").interval, rel=1e-3
    )
    assert lp.compare({"a": tree, "b": plain})["lfo"].diff()["b"] == pytest.approx(0, abs=0.01)
    assert tree.check(particles=4, draws=50, progress=False).gap == pytest.approx(0, abs=1e-6)
    with pytest.raises(lp.InputError, match="'net' is a tree"):
        tree.forecast(2, scenarios=lp.Scenario(scale={"net": 0.5}))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lawpal_jax.LawpalWarning")
@pytest.mark.parametrize(
    "algorithm", ["nuts", "importance", "map", "optax", "pmmh", "reweighted", "if2", "refine"]
)
@pytest.mark.exhaustive_after(4)
def test_every_fitter_gives_what_plain_parameters_give(algorithm, tmp_path):
    def fit(model, start, fixed):
        priors, options = dict.fromkeys(start, PRIOR), OPTIONS | {"fixed": fixed, "start": start}
        if algorithm in ("pmmh", "reweighted", "if2", "refine"):
            options |= {"method": lp.Method("particle", particles=8), "surrogate": "pal"}
        if algorithm in ("if2", "refine"):
            return lp.fit_mle(model, COUNTS, algorithm=algorithm, iterations=3, **options)
        if algorithm == "optax":
            return lp.fit_mle(model, COUNTS, optimizer=optax.lbfgs(), starts=1, **options)
        if algorithm == "map":
            return lp.fit_map(model, COUNTS, priors, **options)
        chosen = algorithm.replace("reweighted", "importance")
        return lp.fit_bayes(
            model, COUNTS, priors, algorithm=chosen, warmup=100, draws=100, **options
        )

    tree, plain = fit(TREE, START, FIXED), fit(PLAIN, PLAIN_START, None)
    found, expected = (result.summary().to_numpy()[:, :2] for result in (tree, plain))
    assert np.all(np.abs(found[:, 0] - expected[:, 0]) < 0.3 * expected[:, 1])
    loaded = lp.load_fit(tree.save(tmp_path), TREE, like=START)
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded.draws, tree.draws))
    assert (
        "net.line.level"
        in loaded.to_arviz()["posterior" if "ess" in tree.summary() else "normal_approximation"]
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lawpal_jax.LawpalWarning")
@pytest.mark.parametrize("is_sampled", [False, True])
def test_a_batch_and_a_panel(is_sampled, tmp_path):
    shifts = {"held": [{"shift": [0.5]}, {"shift": [0.5]}]}
    options = OPTIONS | (
        {"priors": {"net": PRIOR}, "starts": 2, "warmup": 150, "draws": 300} if is_sampled else {}
    )
    expected = fits()[1].summary()
    for shared, scale in (((), 1), ("net", 0.5**0.5)):
        out = tmp_path / str(len(shared))
        lp.fit_batch(TREE, [COUNTS] * 2, START, per_unit=shifts, shared=shared, out=out, **options)
        unit = lp.load_batch(out, TREE, like=START).unit(1)
        centre, spread = unit.summary().to_numpy()[:, :2].T
        assert np.all(
            np.abs(centre - expected["estimate"]) < (0.4 if is_sampled else 0.05) * spread
        )
        np.testing.assert_allclose(spread, scale * expected["se"], rtol=0.2 if is_sampled else 0.01)
        assert isinstance(unit.draws["net"]["line"], Line)


def test_numpyro_and_rows_of_trees():
    def model(params):
        lp.observe("y", TREE, params | FIXED, COUNTS, "pal")

    def in_plates():
        with numpyro.plate("region", 2):
            line = Line(numpyro.sample("level", PRIOR), [np.zeros(2)])
            lp.observe("y", TREE, {"net": {"line": line}} | FIXED, COUNTS, "pal")

    expected = lp.log_likelihood(PLAIN, PLAIN_START, COUNTS, "pal")
    assert log_density(model, (START,), {}, {})[0] == pytest.approx(expected)
    rows = jax.tree.map(lambda leaf: np.array([leaf, leaf]), START)
    np.testing.assert_allclose(
        lp.batch_log_likelihood(TREE, rows, COUNTS, "pal", fixed=FIXED), expected
    )
    with pytest.raises(lp.InputError, match="'net.line.level' was drawn inside the plates"):
        log_density(in_plates, (), {}, {"level": jnp.ones(2)})


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.filterwarnings("ignore:. draws are invalid")
def test_an_equinox_network_is_a_transmission_rate(tmp_path):
    network = eqx.nn.MLP("scalar", "scalar", 2, 1, jnp.tanh, key=jax.random.key(0))
    weights, rest = eqx.partition(network, eqx.is_inexact_array)

    def infection(x, p, t):
        return jnp.exp(eqx.combine(p["net"], rest)(t / 8)) * x["I"] / 2000

    model = sir(
        0.5,
        initial={"S": 1960, "I": 40},
        flows={"infection": lp.Flow("S", "I", infection), "recovery": lp.Flow("I", "R", 0.3)},
    )
    options = {"start": {"net": weights}, "method": "moment"}
    fit = lp.fit_map(model, COUNTS, {"net": dist.Normal(0, 1)}, starts=2, **options)
    assert fit.status == "ok" and isinstance(fit.estimate["net"], eqx.nn.MLP)
    assert fit.r_t(draws=20).shape == (5, 8)
    loaded = lp.load_fit(fit.save(tmp_path), model, like={"net": weights})
    assert eqx.tree_equal(loaded.estimate, fit.estimate)
    assert lp.load_fit(tmp_path).estimate["net"]["layers"][0]["weight"].shape == (2, 1)
    with pytest.warns(lp.LawpalWarning, match="pass an example of it in like"):
        lp.load_fit(tmp_path, model)
    with pytest.raises(lp.InputError, match="'net.activation' is a function.*eqx.partition"):
        lp.fit_mle(model, COUNTS, {"net": network})


@pytest.mark.parametrize(
    ("priors", "start", "message"),
    [
        (None, {"net": {"line": Line("one", [])}}, "'net.line.level' must be a number"),
        (
            {"net": {"line": Line(PRIOR, [])}},
            START,
            "start has 'net.line.slopes.0', and there is no prior",
        ),
        (
            {"net": {"line": PRIOR, "lime": PRIOR}},
            START,
            "prior for 'net.lime', which the start does not",
        ),
        (
            {"net": {"line": Line(PRIOR, [2.0])}},
            START,
            "prior of 'net.line.slopes.0' must be a NumPyro",
        ),
        ({"net": {"line": PRIOR}}, {"net": 1.0}, "start has 'net', and there is no prior"),
        (None, START | {"net.line.level": 1.0}, "Two parameters have the path"),
    ],
)
def test_a_mistake_is_named_by_its_path(priors, start, message):
    with pytest.raises(lp.InputError, match=message):
        lp.log_density(TREE, COUNTS, priors, start=start, fixed=FIXED)


def test_lists_of_numbers_are_still_arrays_and_a_tree_is_no_rate():
    expected = lp.log_likelihood(PLAIN, PLAIN_START, COUNTS, "pal")
    assert lp.log_likelihood(PLAIN, {"level": 1, "slopes": [0, 0]}, COUNTS, "pal") == expected
    with pytest.raises(lp.InputError, match="'gamma', which is a tree"):
        lp.log_likelihood(sir(0.5), {"beta": 1.0, "gamma": [1.0, [2.0]]}, COUNTS)


def containers(children):
    lists = st.lists(children, max_size=3)
    keyed = (
        st.dictionaries(keys, children, max_size=3)
        for keys in (st.text("ab/ "), st.integers(0, 20))
    )
    return st.one_of(lists, lists.map(tuple), *keyed)


@given(st.recursive(st.none() | st.floats(0, 1), containers, max_leaves=8))
def test_plain_containers_are_stored_exactly(tree):
    params = {"b": 1.0, "tree": {"top": tree, "leaf": 0.0}, "a": 2.0}
    found = gather_into_trees(by_path(params), example_trees(skeletons(params), None))
    assert found == params and list(found) == list(params)
