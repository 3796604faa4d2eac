from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from helpers import assert_gradient_matches, assert_mean_is, estimates, run, run_json, simulate_many
from numpyro.infer import Predictive
from numpyro.infer.util import log_density

import lawpal_jax as lp

FRAILTY, Q = np.array([0.5, 1.0, 1.8]), np.array([0.1, 0.0, 0.5, 0.6])
HISTORY = [[None, "I", None], ["S", None, None], [None, "R", None], [None, None, "I"]]


def trio(contagious=True):
    def infection(x, p, t):
        return p["beta"] * p["frailty"] * (x["I"].mean() if contagious else 0.3)

    return lp.IndividualModel(
        list("SEIR"),
        lambda p: {"E": 0.1, "I": 0.2 * p["frailty"]},
        {
            "infection": lp.Flow("S", "E", infection),
            "onset": lp.Flow("E", "I", probability=0.6),
            "recovery": lp.Flow("I", "R", 0.4),
        },
        lambda p, t: jnp.outer(jnp.array([1, 0.9, 0.8]), Q) * (1 - t / 10),
    )


MODEL, PARAMS = trio(), {"beta": 2.0}
DATA = lp.individual_data(MODEL, HISTORY, {"frailty": FRAILTY}, ids=["01", "NA", "=1+1"])


def enumerated(contagious=True, history=HISTORY):
    """The likelihood over all 64 joint states, and each individual's smoothed chance of I."""
    joint = np.array(list(product(range(4), repeat=3)))
    first = np.stack([0.9 - 0.2 * FRAILTY, np.full(3, 0.1), 0.2 * FRAILTY, np.zeros(3)])
    matrix = np.zeros((64, 64))
    for row, states in enumerate(joint):
        pressure = np.mean(states == 2) if contagious else 0.3
        leave = np.choose(states, [-np.expm1(-2 * FRAILTY * pressure), 0.6, -np.expm1(-0.4), 0])
        matrix[row] = np.prod(
            (joint == states) * (1 - leave) + (joint == states + 1) * leave, axis=1
        )
    steps = []
    for t, reports in enumerate(history, 1):
        q = Q[joint] * [1, 0.9, 0.8] * (1 - t / 10)
        each = [
            1 - q[:, n] if r is None else q[:, n] * (joint[:, n] == "SEIR".index(r))
            for n, r in enumerate(reports)
        ]
        steps.append(matrix * np.prod(each, axis=0))
    ahead, behind = [first[joint, range(3)].prod(1)], [np.ones(64)]
    for step, reverse in zip(steps, steps[::-1], strict=True):
        ahead, behind = [*ahead, ahead[-1] @ step], [reverse @ behind[0], *behind]
    return ahead[-1].sum(), (np.array(ahead) * behind)[1:] @ (joint == 2) / ahead[-1].sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"proposal": "bootstrap"},
        {"proposal": "auxiliary"},
        {"horizon": 0},
        {"horizon": 2},
        {"horizon": 9},
    ],
)
@pytest.mark.exhaustive_after(2)
def test_particle_filters_are_unbiased(options):
    found = estimates(MODEL, PARAMS, DATA, lp.Method("lookahead", particles=8, **options), 100_000)
    assert_mean_is(found / enumerated()[0], 1)


@pytest.mark.slow
def test_simulator_and_paths_match_the_enumeration():
    reports = simulate_many(MODEL, PARAMS, 200_000, like=DATA).data["states"][:, :2]
    matches = np.all(
        np.nan_to_num(reports, nan=-1) == np.nan_to_num(DATA["states"][:2], nan=-1), axis=(1, 2)
    )
    assert_mean_is(matches, enumerated(history=HISTORY[:2])[0])
    paths = lp.sample_paths(MODEL, PARAMS, DATA, "lookahead", key=0, paths=4000, particles=50_000)
    assert_mean_is(paths.states["I"], enumerated()[1])


def test_categorical_is_exact_for_independent_individuals():
    model, (likelihood, smoothed) = trio(contagious=False), enumerated(contagious=False)
    assert lp.log_likelihood(model, PARAMS, DATA, "categorical") == pytest.approx(
        np.log(likelihood)
    )
    np.testing.assert_allclose(
        lp.smooth(model, PARAMS, DATA, "categorical").smoothed.states["I"], smoothed, atol=1e-12
    )


def test_categorical_gradient_and_factor():
    assert_gradient_matches(lambda p: lp.log_likelihood(MODEL, p, DATA, "categorical"), PARAMS)

    def posterior(data):
        lp.observe(
            "reports",
            MODEL,
            {"beta": numpyro.sample("beta", dist.Uniform(1.5, 2.5))},
            data,
            "categorical",
        )

    assert log_density(posterior, (DATA,), {}, PARAMS)[0] == pytest.approx(
        float(lp.log_likelihood(MODEL, PARAMS, DATA, "categorical"))
    )
    assert Predictive(posterior, num_samples=5)(jax.random.key(0), DATA.blank())[
        "reports"
    ].shape == (5, 4, 3)


@pytest.mark.parametrize(
    ("name", "bl", "value"),
    [
        ("individual_sis", [-1, 2], -7374.960973),
        ("individual_sis", [-3, 0], -8090.868815),
        ("individual_seir", [1, 2], -42777.679438),
        ("individual_seir", [2, 0], -43310.850440),
    ],
)
def test_categorical_reference_values(name, bl, value):
    problem = lp.load_config(name).holding(bl=bl)
    assert lp.log_likelihood(
        problem.model, problem.params, problem.data, "categorical"
    ) == pytest.approx(value, abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The particle filter's runs differ widely")
@pytest.mark.optimised
@pytest.mark.exhaustive
def test_looking_ahead_on_sis():
    sis = lp.load_config("individual_sis")
    ahead, auxiliary = (
        lp.replicate(sis.model, sis.params, sis.data, method, key=0, replicates=30).values
        for method in (sis.method, lp.Method("lookahead", proposal="auxiliary"))
    )
    assert ahead.mean() == pytest.approx(
        -7375.34, abs=4 * np.hypot(ahead.std(), 0.09) / np.sqrt(30)
    )
    assert ahead.std(ddof=1) <= min(0.2, auxiliary.std(ddof=1) / 10)
    assert np.median(lp.filter(sis.model, sis.params, sis.data, sis.method, key=0).ess) > 400


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.exhaustive
def test_mle_recovers_sis_and_passes_the_check(tmp_path):
    sis = lp.load_config("individual_sis")
    fit = lp.fit_mle(
        sis.model, sis.data, sis.start, fixed=sis.fixed, method="categorical", starts=1
    )
    assert all(
        np.all(np.abs(fit.estimate[name] - truth) < 3 * fit.se[name])
        for name, truth in sis.start.items()
    )
    assert fit.check(particles=200, draws=50, progress=False).verdict == "trust"
    assert lp.load_fit(fit.save(tmp_path)).data.covariates["w"].shape == (100, 2)


REPORTS = pd.DataFrame(
    {"id": ["NA", "01", "NA", "=1+1"], "time": [1, 2, 3, 4], "state": list("ISRI")}
)
PEOPLE = pd.DataFrame({"id": ["01", "NA", "=1+1"], "frailty": FRAILTY})


def test_a_long_table_gives_the_same_data():
    data = lp.read_individuals(MODEL, REPORTS, PEOPLE)
    assert data.to_frame().equals(DATA.to_frame())
    np.testing.assert_array_equal(data.covariates["frailty"], FRAILTY)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (["01", 3, "X"], "individual '01' at time 3: unknown state 'X'"),
        (["02", 3, "S"], "individual '02' at time 3 is not in"),
        (["01", 2, "S"], "individual '01' at time 2 is reported twice"),
        (["01", 0, "S"], "individual '01' at time 0 is not at one of the steps"),
        (["NA", 4, "S"], "'NA' at time 4 is 'S', which cannot follow 'R' at time 3"),
        (["01", 3, "I"], "'01' at time 3 is 'I', which cannot follow 'S' at time 2"),
    ],
)
def test_bad_reports_name_the_individual_and_the_time(row, message):
    with pytest.raises(lp.InputError, match=message):
        lp.read_individuals(
            MODEL, pd.DataFrame([*REPORTS.values, row], columns=REPORTS.columns), PEOPLE
        )


def test_other_bad_input():
    with pytest.raises(
        lp.InputError, match="'NA' at time 0 has no value of the covariate 'frailty'"
    ):
        lp.read_individuals(MODEL, REPORTS, PEOPLE.assign(frailty=[1, None, 2]))
    with pytest.raises(lp.InputError, match=r"covariate 'frailty'.*'frail'"):
        lp.log_likelihood(
            MODEL, PARAMS, lp.individual_data(MODEL, HISTORY, {"frail": FRAILTY}), "categorical"
        )
    with pytest.raises(lp.InputError, match="Individual 1 at time 1: unknown state '7'"):
        lp.individual_data(MODEL, [[0, 7]])
    with pytest.raises(lp.InputError, match="categorical, lookahead"):
        lp.log_likelihood(MODEL, PARAMS, DATA)


def test_a_config_with_tables(tmp_path):
    (tmp_path / "model.py").write_text("from test_individuals import MODEL as model")
    REPORTS.to_csv(tmp_path / "reports.csv", index=False)
    PEOPLE.to_csv(tmp_path / "people.csv", index=False)
    config = tmp_path / "config.toml"
    config.write_text(
        'method = "categorical"\nmodel = { file = "model.py" }\nparameters = { beta = 2 }\n'
        'data = { file = "reports.csv", covariates = "people.csv" }'
    )
    assert run_json("loglik", config)["log_likelihood"] == pytest.approx(
        float(lp.log_likelihood(MODEL, PARAMS, DATA, "categorical"))
    )
    assert run("simulate", config).stdout.startswith("id,time,state\n")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lawpal_jax.LawpalWarning")
def test_a_batch_takes_groups_of_different_sizes():
    flows = {"infection": lp.Flow("S", "I", lambda x, p, t: p["beta"] * x["I"].mean())}
    model = lp.IndividualModel(["S", "I"], {"I": 0.3}, flows, np.array([0.5, 0.5]))
    history = [["S", "I", None, "S"], ["I", None, "S", None], [None, "I", "I", "S"]]
    units = [lp.individual_data(model, [row[:size] for row in history]) for size in (3, 4) * 2]
    priors, options = {"beta": dist.LogNormal()}, {"method": "categorical", "progress": False}
    batch = lp.fit_batch(model, units, priors=priors, algorithm="map", **options)
    alone = [lp.fit_map(model, counts, priors, **options).estimate["beta"] for counts in units]
    np.testing.assert_allclose(batch.summary()["estimate"], alone, rtol=1e-4)
    with pytest.raises(lp.InputError, match="same number of individuals"):
        lp.fit_batch(model, units, priors=priors, shared="beta", **options)
