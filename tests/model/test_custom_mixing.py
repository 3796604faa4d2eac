"""A custom law is refused if, and only if, a report reads another's true count."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import lawpal_jax as lp
from lawpal_jax.model.scope import Scope
from lawpal_jax.model.streams import reporting_at
from lawpal_jax.model.timeline import Timeline


@pytest.mark.parametrize(
    ("distribution", "mixes"),
    [
        (lambda true: dist.Poisson(true.at[0].mul(2.0)), False),
        (lambda true: dist.Poisson(np.eye(4) @ true), False),
        (lambda true: dist.Poisson(true.at[1].add(true[2])), True),
        (lambda true: dist.Normal(true, true.sum()), True),
        (lambda true: dist.Poisson(jnp.where(true > 100, true[::-1], true)), True),
    ],
)
def test_a_custom_law_may_not_mix_true_counts(distribution, mixes):
    law = lp.CustomReporting(lambda true, p, t: distribution(true))
    model = lp.Model(["A"], {}, {}, {"y": lp.Prevalence("A", law)}, strata={"age": range(4)})

    @jax.jit
    def faults():
        scope = Scope({})
        reporting_at(model, "y", scope, Timeline(0.0, {}, {}, 0.0, {}), {})
        return scope.faults

    assert any(faults().values()) == mixes
