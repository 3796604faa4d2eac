"""Each block of the moment filter keeps its own slopes, however the coupling is hidden."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lawpal_jax as lp
from lawpal_jax.filters.moment import packing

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


def passes_shared(model, params, monkeypatch):
    """For each Jacobian in a step, whether the blocks shared one pass."""
    found, analyse = [], packing.keeps_groups_apart

    def recording(*arguments):
        found.append(analyse(*arguments))
        return found[-1]

    monkeypatch.setattr(packing, "keeps_groups_apart", recording)
    jax.eval_shape(lambda: lp.filter(model, params, UNSEEN, BLOCKS))
    return found


def test_coupling_that_starts_later():
    model = towns(lambda x, p, t: jnp.where(t < 1, 0, coupled(x, p, t)))
    found = lp.filter(model, {}, UNSEEN, BLOCKS).predicted.state_variances["A"]
    np.testing.assert_allclose(found, [[10, 4], [1.5**2 * 10 + 13, 1.5**2 * 4 + 22]])


@pytest.mark.parametrize(
    "is_on", [lambda x, p: p["g"] > 1, lambda x, p: p["open"] > 1, lambda x, p: x["A"] > 1]
)
def test_no_parameter_covariate_or_state_hides_coupling(is_on, monkeypatch):
    model = towns(
        lambda x, p, t: p["g"] * jnp.where(is_on(x, p), coupled(x, p, t), 0),
        covariates={"open": lp.Covariate([0, 2])},
    )
    assert not any(passes_shared(model, {"g": 2.0}, monkeypatch))


def test_only_the_held_value_that_couples_takes_a_pass_for_each_block(monkeypatch):
    model = towns(lambda x, p, t: p["force"] + 0.1 * x["A"], held={"force": coupled}, substeps=2)
    assert passes_shared(model, {}, monkeypatch) == [False, True]


def test_a_rate_that_reads_another_blocks_noise_is_coupled(monkeypatch):
    noise = {"xi": lp.GammaNoise(4.0, strata="town")}
    model = towns(lambda x, p, t: jnp.where(t < 1, p["xi"], p["xi"][::-1]), noise=noise)
    assert passes_shared(model, {}, monkeypatch) == [False]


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
