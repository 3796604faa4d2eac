import jax
import numpy as np
import pytest
from helpers import assert_mean_is, simulate_many, sir
from scipy import stats

import lawpal_jax as lp

PARAMS = {"beta": 0.3, "gamma": 0.2, "q": 0.5}
AGES = {"age": ["young", "old"]}


def infection(*args, **kwargs):
    return {"flows": {"infection": lp.Flow(*args, **kwargs)}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (infection("S", "Ii", 1), r"Flow 'infection'.*Did you mean 'I'"),
        (infection("S", "I"), "a rate or a probability"),
        (infection("S", "S", 1), "to itself"),
        (infection("S", "I", lambda x: 1), r"function of \(x, p, t\)"),
        (infection("S", "I", 1, shift="agee") | {"strata": AGES}, "Did you mean 'age'"),
        (infection("S", "I", probability=0.1) | {"stages": {"S": 2}}, "give it a rate"),
        ({"streams": {"y": lp.Incidence("infecton")}}, "Did you mean 'infection'"),
        ({"streams": {"y": lp.Incidence("infection", misreporting=np.eye(2))}}, "no categories"),
        ({"streams": {"y": lp.Prevalence("I", lambda x, p, t: 1)}}, r"function of \(p, t\)"),
        ({"compartments": ["S", "I", "R", "S"]}, "'S' twice"),
        ({"compartments": {"S": (), "I": "age", "R": ()}, "strata": AGES}, "mismatched strata"),
        ({"initial": {"s": 1}}, "Did you mean 'S'"),
        ({"initial_distribution": "poison"}, "Did you mean 'poisson'"),
        ({"substeps": 0}, "substeps"),
        ({"step": -1}, "step"),
        ({"covariates": {"heat": lp.Covariate([1, np.nan])}}, "'heat'.*index 1"),
        (
            {"flows": {"infection": lp.Flow("S", "I", 1), "b": lp.Flow("S", "R", probability=0.1)}},
            "'S' is left by",
        ),
    ],
)
def test_bad_declarations_name_the_part(changes, message):
    with pytest.raises(lp.InputError, match=message):
        sir(**changes)


TOO_LIKELY = {name: lp.Flow("S", "I", probability=0.6) for name in ("infection", "other")}
LEAKY = {"y": lp.Prevalence({"s": "S", "i": "I"}, "q", misreporting=[[0.5, 0.4], [0, 1]])}


@pytest.mark.parametrize(
    ("model", "params", "data", "method", "message"),
    [
        (sir(), {"bta": 1, "gamma": 1, "q": 1}, [1], "pal", "'beta'.*'bta'"),
        (sir(), PARAMS | {"gama": 1}, [1], "pal", "'gama'. Did you mean 'gamma'"),
        (sir(), PARAMS, [1], "lawpall", "Did you mean 'lawpal'"),
        (sir(), PARAMS, {"case": [1]}, "pal", "'cases'. Did you mean 'case'"),
        (sir(), PARAMS | {"gamma": [1, 2]}, [1], "pal", "flow 'recovery' has shape"),
        (sir(strata=AGES), PARAMS, [[1, 2, 3]], "pal", "'cases' has mismatched strata"),
        (sir(), PARAMS, [1, 1001], "pal", "'cases' is above the population.*step 2"),
        (
            sir(0.5, flows=TOO_LIKELY),
            {},
            [1],
            "pal",
            r"leaving 'S' \('infection', 'other'\) sum above 1",
        ),
        (sir(streams=LEAKY), PARAMS, [[1, 1]], "pal", "matrix of stream 'y' is not stochastic"),
        (
            sir(lp.RandomReporting("q", 0.1)),
            PARAMS,
            [1],
            "pal",
            "random reporting .stream 'cases'.*lawpal",
        ),
        (sir(lp.BetaReporting("q", 9)), PARAMS, [1], "lawpal", "Beta reporting.*lawpal-quadrature"),
        (sir(substeps=2), PARAMS, [1], "multinomial", "several sub-steps.*pal"),
        (sir(noise={"xi": lp.GammaNoise(5)}), PARAMS, [1], "lawpal", "process noise .noise 'xi'"),
        (
            sir(covariates={"heat": lp.Covariate([1, 2])}),
            PARAMS,
            [1, 1, 1],
            "pal",
            "'heat'.*from 0 to 3",
        ),
        (sir(step=2), PARAMS, lp.Counts([1, 1]), "pal", "At time 1.*steps of 2"),
        (sir(), PARAMS, lp.Counts([1] * 4, [3, 7, 10, 14]), "pal", "unevenly spaced"),
        (sir(), PARAMS, lp.Counts([1], [5e6], start=0), "pal", "past the limit"),
    ],
)
def test_bad_calls_name_the_part(model, params, data, method, message):
    with pytest.raises(lp.InputError, match=message):
        lp.log_likelihood(model, params, data, method)


@pytest.mark.slow
def test_one_person_leaves_at_most_once():
    flows = {"a": lp.Flow("I", "R", 50), "b": lp.Flow("I", "D", 150)}
    runs = simulate_many(lp.Model(["I", "R", "D"], {"I": 1}, flows), {}, 4000, steps=2)
    np.testing.assert_array_equal((runs.flows["a"] + runs.flows["b"]).sum(1), 1)
    assert_mean_is(runs.flows["a"][:, 0], 0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "variance"), [("multinomial", 9.9), ("poisson", 10), ("exact", 0)]
)
def test_initial_distributions(kind, variance):
    first = simulate_many(sir(initial_distribution=kind), PARAMS, 20_000, steps=1).initial
    assert_mean_is((first["I"] - 10) ** 2, variance)
    assert np.all(first["S"] + first["I"] == 1000) == (kind != "poisson")


def test_stages_give_an_erlang_waiting_time():
    flows = {"recovery": lp.Flow("I", "R", 0.15), "death": lp.Flow("I", None, 0.05)}
    model = lp.Model(
        ["I", "R"], {"I": 1}, flows, {"y": lp.Prevalence("I")}, stages={"I": 3}, substeps=400
    )
    result = lp.filter(model, {}, [None] * 12).predicted
    survival = stats.erlang(3, scale=5 / 3).sf(np.arange(1, 13))
    np.testing.assert_allclose(result.states["I"], survival, atol=1e-3)
    np.testing.assert_allclose(result.flows["recovery"], 3 * result.flows["death"])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_crossing_strata_equals_the_model_written_out_cell_by_cell():
    travel = np.array([[0, 0.1, 0.2], [0.3, 0, 0], [0.05, 0.15, 0]])
    start = np.array([[100, 20, 0], [5, 50, 70]])
    compact = lp.Model(
        {"A": ("town", "age"), "B": "town", "C": ()},
        {"A": start, "C": 40},
        {
            "ageing": lp.Flow("A", "A", 0.2, shift="age"),
            "travel": lp.Flow("A", "A", travel, across="town"),
            "exit": lp.Flow("A", "B", np.array([[0.1], [0.4]])),
            "join": lp.Flow("C", "B", [0.1, 0.2, 0.3], across="town"),
            "death": lp.Death(["A", "C"], 0.03),
        },
        {"y": lp.Incidence("exit", 0.5, sum_over="age")},
        strata={"age": "young old".split(), "town": list("xyz")},
        substeps=2,
    )
    cells = list(np.ndindex(2, 3))
    flows = {f"e{a}{i}": lp.Flow(f"A{a}{i}", f"B{i}", [0.1, 0.4][a]) for a, i in cells}
    flows |= {
        f"t{a}{i}{j}": lp.Flow(f"A{a}{i}", f"A{a}{j}", travel[i, j])
        for a, i in cells
        for j in range(3)
        if i != j
    }
    flows |= {f"a{i}": lp.Flow(f"A0{i}", f"A1{i}", 0.2) for i in range(3)}
    flows |= {f"j{i}": lp.Flow("C", f"B{i}", 0.1 * (i + 1)) for i in range(3)}
    names = [f"A{a}{i}" for a, i in cells]
    spelt_out = lp.Model(
        [*names, "B0", "B1", "B2", "C"],
        dict(zip(names, start.ravel(), strict=True)) | {"C": 40},
        flows | {"death": lp.Death([*names, "C"], 0.03)},
        {"y": lp.Incidence({str(i): [f"e0{i}", f"e1{i}"] for i in range(3)}, 0.5)},
        substeps=2,
    )
    counts = [[5, 9, 11], [4, None, 8], [6, 3, 7]]
    assert lp.log_likelihood(compact, {}, counts) == pytest.approx(
        lp.log_likelihood(spelt_out, {}, counts)
    )
    ours, theirs = (lp.smooth(model, {}, counts).smoothed.states for model in (compact, spelt_out))
    np.testing.assert_allclose(ours["A"].reshape(3, 6).T, [theirs[name] for name in names])
    means = lp.filter(compact, {}, np.full((3, 3), np.nan)).predicted.states
    runs = simulate_many(compact, {}, 4000, steps=3)
    paths = lp.sample_paths(compact, {}, counts, key=0, paths=4000)
    for name in "ABC":
        assert_mean_is(runs.states[name], means[name])
        assert_mean_is(paths.states[name], ours[name])


def test_covariates_and_held_values():
    def rate(x, p, t):
        return p["heat"] + p["at_start"]

    model = lp.Model(
        ["A"],
        {},
        {"arrival": lp.Inflow("A", rate)},
        {"y": lp.Incidence("arrival")},
        substeps=2,
        covariates={"heat": lp.Covariate([2, 4, 8], edges=[0, 0.5, 2, 3])},
        held={"at_start": lambda x, p, t: x["A"]},
    )
    data = lp.Counts({"y": [None] * 3}, covariates={"heat": [4, 8, 16]})
    np.testing.assert_allclose(lp.filter(model, {}, [None] * 3).expected_counts["y"], [3, 7, 18])
    expected_counts = jax.jit(lambda data: lp.filter(model, {}, data).expected_counts["y"])(data)
    np.testing.assert_allclose(expected_counts, [6, 14, 36])


@pytest.mark.slow
@pytest.mark.parametrize(("per", "draws"), [("substep", 4), ("step", 1)])
def test_process_noise_in_the_simulator(per, draws):
    noise = {
        "xi": lp.GammaNoise(2.0, per=per, strata="age"),
        "walk": lp.RandomWalk(0.3, initial_sd=0.4),
    }
    flows = {"arrival": lp.Inflow("A", lambda x, p, t: 50 * p["xi"])}
    model = lp.Model(["A"], {}, flows, strata=AGES, step=2, substeps=4, noise=noise)
    runs = simulate_many(model, {}, 20_000, steps=2)
    centred = runs.flows["arrival"] - 100
    assert_mean_is(centred**2, 100 + 100**2 / (2 * draws))
    assert_mean_is(centred[..., 0] * centred[..., 1], 0)
    assert_mean_is(np.log(runs.noise["walk"]) ** 2, 0.16 + 0.09 * np.array([2, 4]))
