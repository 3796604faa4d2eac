"""Panels, against a Poisson regression with a level for each unit and one trend."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import run_json
from scipy import optimize

import lawpal_jax as lp

SOURCE = """lp.Model(
    ["A"],
    {},
    {"in": lp.Inflow("A", lambda x, p, t: p["n"] * jnp.exp(p["level"] + p["trend"] * t))},
    {"cases": lp.Incidence("in")},
)"""
MODEL = eval(SOURCE, {"lp": lp, "jnp": jnp})
COUNTS = {"a": [3, 5, 4, 9], "b": [30, 41, 45], "c": [8, 6, 13, 12, 20]}
SIZES = {"a": 1, "b": 4, "c": 2}
UNITS, START = {k: lp.Counts(v) for k, v in COUNTS.items()}, {"level": 1.0, "trend": 0.0}
PRIORS = {"level": dist.Normal(1, 2), "trend": dist.Normal(0, 0.1)}
DESIGN = np.array(
    [[*np.eye(3)[u], t] for u, y in enumerate(COUNTS.values()) for t in range(len(y))]
)
Y, N = np.concatenate([*COUNTS.values()]), DESIGN[:, :3] @ [*SIZES.values()]


def regression(centres=np.zeros(4), precisions=np.zeros(4)):  # noqa: B008
    """The optimum, with normal priors of these precisions, and its standard errors."""

    def slope(x):
        return DESIGN.T @ (Y - N * np.exp(DESIGN @ x)) - precisions * (x - centres)

    best = optimize.fsolve(slope, [1, 2, 1, 0.1])
    information = DESIGN.T * N * np.exp(DESIGN @ best) @ DESIGN + np.diag(precisions)
    return best, np.sqrt(np.diag(np.linalg.inv(information)))


def panel(units=UNITS, sizes=SIZES, **options):
    options = {"per_unit": {"n": sizes}, "shared": "trend", "progress": False} | options
    return lp.fit_batch(MODEL, units, START, method="pal", **options)


def columns(batch, *names):
    table = batch.summary().dropna(subset="parameter")
    assert table[table["parameter"] == "trend"][names[0]].nunique() == 1
    return table[list(names)].to_numpy()[[0, 2, 4, 1]].T


def test_the_maximum_and_units_that_fail_alone(tmp_path):
    units = UNITS | {"empty": lp.Counts([None, None]), "impossible": lp.Counts([2])}
    arguments = units, SIZES | {"empty": 1, "impossible": 0}
    with pytest.warns(lp.LawpalWarning, match="2 failed"):
        batch, again = (panel(*arguments, out=tmp_path) for _ in range(2))
    assert list(batch.status.values()) == ["ok"] * 3 + ["failed"] * 2
    np.testing.assert_allclose(columns(batch, "estimate", "se"), regression(), atol=3e-3)
    assert again.fits == batch.fits == lp.load_batch(tmp_path).fits
    total = sum(batch.fits[unit]["log_likelihood"] for unit in COUNTS)
    assert batch.fits["a"]["aic"] == pytest.approx(8 - 2 * total)
    with pytest.raises(lp.InputError, match="another model, data or settings"):
        panel(*arguments, out=tmp_path, shared=())


@pytest.mark.slow
def test_a_shared_prior_counts_once():
    mode, sds = regression(np.array([1, 1, 1, 0]), np.array([0.25, 0.25, 0.25, 100]))
    found = panel(priors=PRIORS, algorithm="map", starts=2)
    np.testing.assert_allclose(columns(found, "estimate", "se"), [mode, sds], atol=3e-3)
    drawn = panel(priors=PRIORS, starts=2, warmup=300, draws=1500)
    assert set(drawn.status.values()) == {"ok"}
    means, spreads = columns(drawn, "mean", "sd")
    assert np.all(np.abs(means - mode) < 0.15 * sds)
    np.testing.assert_allclose(spreads, sds, rtol=0.06)


def test_all_parameters_may_be_shared():
    table = panel(shared=["level", "trend"]).summary()
    level, trend = table["estimate"][:2]
    assert np.sum(N * np.exp(level + trend * DESIGN[:, 3])) == pytest.approx(Y.sum(), rel=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": "trnd"}, "Did you mean 'trend'"),
        ({"per_unit": {"n": SIZES, "trend": SIZES}}, "cannot have a value for each unit"),
        ({"priors": PRIORS, "algorithm": "importance"}, "Use 'nuts'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(lp.InputError, match=message):
        panel(**options)


def test_the_command(tmp_path):
    (tmp_path / "m.py").write_text(f"import jax.numpy as jnp, lawpal_jax as lp\nmodel = {SOURCE}")
    rows = [
        f"{u},{SIZES[u]},{t},{y}" for u, counts in COUNTS.items() for t, y in enumerate(counts, 1)
    ]
    (tmp_path / "a.csv").write_text("\n".join(["town,n,time,cases", *rows]))
    (tmp_path / "c.toml").write_text(
        '[model]\nfile = "m.py"\n[data]\nfile = "a.csv"\n[parameters]\n'
        'level = { value = 1, support = "real" }\ntrend = { value = 0, support = "real" }\n'
        'n = { value = 1, column = "n" }\n'
    )
    flags = "--by", "town", "--shared", "trend", "--out", tmp_path / "run"
    fit = run_json("batch", tmp_path / "c.toml", *flags)["fits"]["b"]
    assert fit["parameters"]["trend"]["estimate"] == pytest.approx(regression()[0][3], abs=3e-3)
