"""Compiled code on disk saves time, and changes no answer."""

import hashlib
import json
import os
import subprocess
import sys

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import new_sir, sir

import lawpal_jax as lp
from lawpal_jax.fitting.target.priors import as_distributions, in_fixed_order
from lawpal_jax.model.dynamics import initial_state
from lawpal_jax.model.identity.declared import Declared
from lawpal_jax.model.scope import Scope
from lawpal_jax.numerics.xla import programs
from lawpal_jax.numerics.xla.cache.store import Store

SCRIPT = """
import json, sys
import jax, numpyro.distributions as dist
import lawpal_jax as lp

jax.config.update("jax_enable_x64", True)
lp.enable_cache(sys.argv[1])
SCALE, rows, events = float(sys.argv[2]), int(sys.argv[3]), []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
rate = jax.jit(lambda value: SCALE * value)
model = lp.Model(["A"], {}, {"in": lp.Inflow("A", lambda x, p, t: rate(p["rate"]))},
                 {"cases": lp.Incidence("in")})
if len(sys.argv) > 4:  # JAX has traced the model as it was, and then it changes.
    lp.fit_map(model, [12] * rows, {"rate": dist.HalfNormal(1e9)}, method="pal")
    SCALE = float(sys.argv[4])
fit = lp.fit_map(model, [12] * rows, {"rate": dist.Uniform(0.0, 100.0 + rows)}, method="pal")
print(json.dumps([float(fit.estimate["rate"]), sum("cache_misses" in e for e in events)]))
"""


def in_new_process(folder, *arguments, hash_seed=1):
    """The estimate, and how many programs were compiled."""
    command = [sys.executable, "-c", SCRIPT, *map(str, (folder, *arguments))]
    environment = os.environ | {"PYTHONHASHSEED": str(hash_seed)}
    return json.loads(
        subprocess.run(command, env=environment, capture_output=True, check=True).stdout
    )


@pytest.mark.slow
def test_a_second_run_compiles_nothing_and_a_bad_cache_costs_only_time(tmp_path):
    estimate, compiled = in_new_process(tmp_path, 2, 10)
    assert estimate == pytest.approx(6, rel=1e-5)
    assert compiled
    assert in_new_process(tmp_path, 2, 10, hash_seed=2) == [estimate, 0]
    assert in_new_process(tmp_path, 2, 13, hash_seed=3) == [pytest.approx(6, rel=1e-5), 0]
    assert in_new_process(tmp_path, 3, 10)[0] == pytest.approx(4, rel=1e-5)
    assert in_new_process(tmp_path, 4, 10, 6)[0] == pytest.approx(2, rel=1e-5)
    assert in_new_process(tmp_path, 4, 10)[0] == pytest.approx(3, rel=1e-5)
    for number, path in enumerate(tmp_path.iterdir()):
        stored = bytearray(path.read_bytes())
        stored[len(stored) // 2] ^= 1
        path.write_bytes(stored if number % 2 else stored[:20])
    assert in_new_process(tmp_path, 2, 10) == [estimate, compiled]
    assert in_new_process(tmp_path, 2, 10) == [estimate, 0]
    (tmp_path / "file").touch()
    assert in_new_process(tmp_path / "file" / "below", 2, 10)[0] == estimate


def test_the_store_keeps_what_was_used_last(tmp_path):
    store = Store(tmp_path, 3500)
    (tmp_path / "notes.txt").write_bytes(bytes(5000))
    for age, key in enumerate("abc"):
        store.put(key, bytes(1000))
        os.utime(store._file(key), (age, age))
    assert store.get("a") == bytes(1000)
    store.put("d", bytes(1000))
    assert [key for key in "abcd" if store.get(key)] == ["a", "c", "d"]
    assert (tmp_path / "notes.txt").exists()
    store._file("a").replace(store._file("b"))
    assert store.get("b") is None
    with pytest.raises(lp.InputError, match="most_bytes"):
        lp.enable_cache(tmp_path, most_bytes=-1)


def with_slope(slope):
    same = jax.custom_jvp(lambda x: x)
    same.defjvps(lambda tangent, *_: slope * tangent)
    return sir(lambda p, t: same(p["q"]))


def digest(model):
    return Declared.of(model, dict.fromkeys(["beta", "gamma", "q"], 0.5)).identity()


def with_curvature(curvature):
    """Its first derivative is the true one, and only that one's own rule differs."""
    slope = jax.custom_jvp(lambda x: jnp.cos(x))
    slope.defjvps(lambda tangent, *_: curvature * tangent)
    sine = jax.custom_jvp(lambda x: jnp.sin(x))
    sine.defjvps(lambda tangent, _, x: slope(x) * tangent)
    return sir(lambda p, t: sine(p["q"]))


def with_pull_back(slope):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, cotangent: (slope * cotangent,))
    return sir(lambda p, t: same(p["q"]))


def with_branch(name):
    return sir(lambda p, t: jax.lax.cond(t > 1, lambda: p[name], lambda: p["beta"] * p["gamma"]))


@pytest.mark.newest
def test_every_change_to_a_model_changes_its_digest():
    table = np.linspace(0.1, 0.9, 5000)
    other = np.where(np.arange(5000) == 2500, 0.3, table)
    models = [
        sir(),
        sir(substeps=2),
        sir(step=2.0),
        sir(stages={"I": 2}),
        sir(initial_distribution="exact"),
        *(sir(initial=lambda p, n=n: {"S": n}) for n in (990, 990 + 1e-9)),
        *(
            sir(lambda p, t, values=values: jnp.asarray(values)[t.astype(int)])
            for values in (table, other)
        ),
        *(sir(lp.NegativeBinomialReporting("q", lambda p, t, k=k: k)) for k in (5, 6)),
        *(sir(noise={"w": lp.RandomWalk(lambda p, sd=sd: sd)}) for sd in (0.1, 0.2)),
        *(sir(held={"h": lambda x, p, t, name=name: x[name]}) for name in "SI"),
        *(sir(streams={"cases": lp.Incidence(name, "q")}) for name in ("recovery",)),
        *(
            sir(
                streams={"cases": lp.Incidence("infection", delay=lp.Delay(lambda p, t, d=d: d, 1))}
            )
            for d in ([0.5, 0.5], [0.4, 0.6])
        ),
        sir(lp.PoissonReporting("q")),
        with_slope(1.0),
        with_slope(2.0),
        *map(with_curvature, (1.0, 2.0)),
        *map(with_pull_back, (1.0, 2.0)),
        *map(with_branch, ("q", "beta")),
        *(sir(lambda p, t, name=name: p[name]) for name in ("q", "beta")),
        *(sir(lambda p, t, name=name: p.get(name, 0.5)) for name in ("one", "other")),
        *(sir(noise={"w": lp.RandomWalk(0.1, initial_sd=lambda p, s=s: s)}) for s in (0.1, 0.2)),
        *(sir(lambda p, t, k=k: jax.random.uniform(k)) for k in map(jax.random.key, (0, 1))),
        *(
            sir(lp.CustomReporting(lambda true, p, t, law=law: law(p["q"] * true)))
            for law in (dist.Poisson, dist.Exponential, lambda mean: dist.Poisson(mean + 1))
        ),
    ]
    assert all(digest(model).is_certain for model in models)
    assert len({digest(model) for model in models}) == len(models)
    assert digest(new_sir()) == digest(new_sir())
    assert len({digest(sir(covariates={"c": lp.Covariate(v)})) for v in ([1, 2], [3, 4, 5])}) == 1


@pytest.mark.newest
def test_code_that_cannot_be_told_leaves_the_identity_uncertain():
    class UserLaw(lp.PoissonReporting):
        pass

    class UserDistribution(dist.Poisson):
        pass

    user_primitive = jax.extend.core.Primitive("sin")
    user_primitive.def_abstract_eval(lambda x: x)
    laws = [
        UserLaw("q"),
        lp.CustomReporting(lambda true, p, t: UserDistribution(true)),
        lambda p, t: jax.pure_callback(np.cos, jax.ShapeDtypeStruct((), t.dtype), t),
        lambda p, t: user_primitive.bind(p["q"]),
    ]
    assert not any(digest(sir(law)).is_certain for law in laws)


def test_a_program_is_not_stored_if_it_calls_a_function_in_another_way(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "_stores", [Store(tmp_path, 10**8)])
    model = lp.Model(["A"], lambda p: {"A": p.get("first", 1.0)}, {})

    def first_state(model, params, extra):
        return initial_state(model, Scope(params | extra))

    first_state.__module__, first_state.__qualname__ = "lawpal_jax.test", "first_state"
    stored = programs.Program(first_state, "a test", (0,), lambda m, p, _: Declared.of(m, p))
    assert stored(model, {}, {"first": 2.0}) == {"A": 2}
    assert not list(tmp_path.iterdir())
    assert stored(model, {}, {"unread": 2.0}) == {"A": 1}
    assert len(list(tmp_path.iterdir())) == 1


def test_an_entry_of_the_last_release_is_never_served(tmp_path):
    key, value = b"key", b"code"
    name = f"{hashlib.sha256(key).hexdigest()}.compiled"
    (tmp_path / name).write_bytes(hashlib.sha256(key + value).digest() + value)
    assert Store(tmp_path, 10**6).get("key") is None


def test_priors_survive_being_put_in_order():
    priors = {
        "a": dist.TruncatedNormal(2.0, 0.5, low=0.0),
        "b": dist.Beta(2.0, 3.0).expand([2]).to_event(1),
        "c": dist.LogNormal(0.1, 0.2).mask(True),
    }
    again = as_distributions(jax.jit(lambda tree: tree)(in_fixed_order(priors)))
    for name, prior in priors.items():
        value = np.full(prior.shape(), 0.7)
        assert again[name].log_prob(value) == pytest.approx(float(prior.log_prob(value)))
