"""Compiled code is released when many models come and go."""

import gc
import weakref

import jax
import numpyro.distributions as dist
import pytest
from helpers import counting_compilations

import lawpal_jax as lp
from lawpal_jax.numerics.xla.cache import in_memory


@pytest.fixture
def room_for_two(monkeypatch):
    monkeypatch.setattr(in_memory._recent, "room", 2)


def arrivals(scale):
    flows = {"in": lp.Inflow("A", lambda x, p, t: scale * p["rate"])}
    return lp.Model(["A"], {}, flows, {"cases": lp.Incidence("in", 0.5)})


def value(model, method="pal"):
    return lp.log_likelihood(model, {"rate": 3.0}, [1, 2], method)


USES = {
    "value": value,
    "gradient": lambda m: jax.grad(lambda r: lp.log_likelihood(m, {"rate": r}, [1], "moment"))(3.0),
    "fit": lambda m: lp.fit_map(m, [1, 2], {"rate": dist.HalfNormal(9.0)}, method="pal", starts=1),
}


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize("use", USES)
def test_a_model_and_its_code_are_freed_once_others_take_their_place(use, room_for_two):
    model = arrivals(1.0)
    USES[use](model)
    left = [weakref.ref(model), weakref.ref(in_memory.code_of(model))]
    del model
    for scale in (2.0, 3.0):
        in_memory.code_of(arrivals(scale))
    for _ in range(3):  # JAX's caches let go of one another in turn.
        gc.collect()
    assert [reference() for reference in left] == [None, None]


def test_models_that_take_turns_are_compiled_at_most_twice(room_for_two):
    models = [arrivals(scale) for scale in (1.0, 2.0, 3.0)]
    first = [value(model) for model in models]
    assert [value(model) for model in models] == first
    with counting_compilations() as compiled:
        assert [value(model) for model in models] == first
    assert not compiled
