"""Couplings between places, travel along them, and delays in stages."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

import lawpal_jax as lp
from lawpal_jax.model.coupling import check_coupling

TOWNS = {"town": ["a", "b", "c"]}
MATRIX = np.array([[0.1, 0.2, 0.0], [0.0, 0.0, 0.3], [0.4, 0.0, 0.0]])
PEOPLE = np.array([10.0, 20.0, 40.0])


def arrivals(coupling, rate=lambda x, p, t: p["w"] @ x["A"]):
    return lp.Model(
        ["A", "B"],
        {"A": PEOPLE},
        {"in": lp.Inflow("B", rate)},
        {"y": lp.Incidence("in")},
        strata=TOWNS,
        couplings={"w": coupling},
    )


def expected_arrivals(model, steps=1):
    return lp.filter(model, {}, np.full((steps, 3), np.nan), "pal").expected_counts["y"]


@settings(max_examples=8)
@given(st.sampled_from([0.0, 0.01, 0.5]), st.integers(0, 100))
def test_sparse_or_dense_it_acts_as_its_matrix(density, seed):
    rng = np.random.default_rng(seed)
    given = sparse.random_array((40, 40), density=density, rng=rng)
    given += sparse.diags_array(rng.random(40) * (rng.random(40) < 0.2))
    checked, _ = check_coupling("w", lp.Coupling(given, "town"), {"town": range(40)})
    assert (checked.positions is None) == (density == 0.5)
    array = rng.random((40, 2))

    def uses(w):
        products = w @ array, w.T @ array[:, 0], array.T @ w, array[:, 0] @ (2.0 * w)
        return *products, w.sum(0), w.T.sum(axis=0), w.sum(), w.diagonal()

    found = jax.jit(lambda: uses(checked.at({})))()
    jax.tree.map(np.testing.assert_allclose, found, uses(given.toarray()))


@pytest.mark.parametrize(
    ("timing", "weights"),
    [
        ({"edges": [0, 1, 3]}, [0, 1, 1]),
        ({"every": 2}, [0, 0, 1]),
        ({"times": [0, 4], "interpolate": "linear"}, [0, 0.25, 0.5]),
    ],
)
def test_it_changes_with_time_as_a_covariate_does(timing, weights):
    model = arrivals(lp.Coupling([MATRIX, sparse.csr_array(MATRIX.T)], "town", **timing))
    expected = [((1 - w) * MATRIX + w * MATRIX.T) @ PEOPLE for w in weights]
    np.testing.assert_allclose(expected_arrivals(model, 3), expected)
    with pytest.raises(lp.InputError, match=r"'w \(coupling\)' covers times 0 to"):
        expected_arrivals(model, 6)


def test_a_data_frame_is_read_by_its_labels():
    frame = pd.DataFrame(MATRIX, TOWNS["town"], TOWNS["town"]).loc[["c", "a", "b"], ["b", "c", "a"]]
    np.testing.assert_allclose(
        expected_arrivals(arrivals(lp.Coupling(frame, "town")))[0], MATRIX @ PEOPLE
    )
    with pytest.raises(lp.InputError, match="Coupling 'w'.*label 'd'"):
        arrivals(lp.Coupling(frame.rename(index={"c": "d"}), "town"))


@pytest.mark.parametrize(
    ("coupling", "words"),
    [
        (
            lp.Coupling(MATRIX[:2], "town"),
            r"Coupling 'w' has shape \(2, 3\), and needs .* 3 labels",
        ),
        (lp.Coupling(PEOPLE, "town"), r"Coupling 'w' has shape \(3,\)"),
        (lp.Coupling(MATRIX - 0.2 * np.eye(3)[1], "town"), "-0.2 in row 'b' and column 'b'"),
        (lp.Coupling(sparse.coo_array(-MATRIX), "town"), "-0.1 in row 'a' and column 'a'"),
        (lp.Coupling([MATRIX, MATRIX * np.nan], "town"), "Matrix 1 of coupling 'w' has nan"),
        (lp.Coupling([[1, 2], [3]], "town"), "must be a square matrix of numbers"),
        (lp.Coupling(MATRIX, "city"), "Coupling 'w'.*stratum 'city'"),
        (lp.Coupling(MATRIX, "town", edges=[0, 1]), "only one matrix"),
        (lp.Coupling([MATRIX] * 4, "town", interpolate="cubic"), "interpolate"),
        (MATRIX, "must be a Coupling"),
    ],
)
def test_a_bad_coupling_is_named(coupling, words):
    with pytest.raises(lp.InputError, match=words):
        arrivals(coupling)


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        (lambda x, p, t: p["w"] @ x["A"][:2], r"cannot multiply an array of shape \(2,\)"),
        (lambda x, p, t: p["w"] * x["A"], "only by one number"),
    ],
)
def test_a_bad_use_says_what_to_write(rate, words):
    with pytest.raises(lp.InputError, match=words):
        expected_arrivals(arrivals(lp.Coupling(MATRIX, "town"), rate))


def travelling(flow):
    return lp.Model(
        ["A"],
        {"A": np.outer([1, 2], PEOPLE)},
        {"travel": flow},
        {"y": lp.Prevalence("A", 0.5)},
        strata={"age": ["young", "old"], **TOWNS},
        couplings={"w": lp.Coupling(MATRIX, "town")},
    )


def test_travel_along_a_coupling_is_travel_across_with_its_zeros_left_out():
    by_age, unseen = np.array([[1.0], [0.5]]), np.full((3, 2, 3), np.nan)
    along = travelling(lp.Flow("A", "A", by_age, along="w"))
    across = travelling(lp.Flow("A", "A", by_age[..., None] * MATRIX, across="town"))
    found, expected = (lp.filter(model, {}, unseen, "pal").predicted for model in (along, across))
    np.testing.assert_allclose(found.states["A"], expected.states["A"])
    np.testing.assert_allclose(
        found.flows["travel"][:, :, 1, 0], expected.flows["travel"][:, :, 1, 2]
    )
    people = lp.simulate(along, {}, 0, 3).states["A"]
    np.testing.assert_array_equal(people.sum(2), [[70, 140]] * 3)


def test_an_edited_coupling_is_another_model():
    from lawpal_jax.model.identity.declared import Declared

    first, same, other = (
        Declared.of(arrivals(lp.Coupling(matrix, "town")), {}).identity()
        for matrix in (MATRIX, MATRIX.copy(), MATRIX.T)
    )
    assert first.is_certain and first == same and first != other


@pytest.mark.parametrize(("method", "stages"), [("pal", 1), ("pal", 3), ("moment", 2)])
def test_an_erlang_delay_is_a_sum_of_geometric_waits(method, stages):
    model = lp.Model(
        ["A"],
        {},
        {"in": lp.Inflow("A", lambda x, p, t: 100.0 * (t < 1))},
        {"y": lp.Incidence("in", delay=lp.ErlangDelay("wait", stages))},
    )
    found = lp.filter(model, {"wait": 4.0}, np.full(12, np.nan), method).expected_counts["y"]
    probabilities = stats.nbinom.pmf(np.arange(12) - stages, stages, -np.expm1(-stages / 4))
    np.testing.assert_allclose(found, 100 * probabilities, atol=1e-9)
    with pytest.raises(lp.InputError, match="mean delay of stream 'y' is not a positive"):
        lp.filter(model, {"wait": -1.0}, np.full(12, np.nan), method)
