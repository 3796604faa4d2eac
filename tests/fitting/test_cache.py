"""Compiled code on disk saves time, and changes no answer."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import sir
from lawpal_jax.numerics.xla.identity import UnknownCodeError

import lawpal_jax as lp
from lawpal_jax.fitting.priors import as_distributions, in_fixed_order
from lawpal_jax.model.digest import Declared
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
    return Declared.of(model, dict.fromkeys(["beta", "gamma", "q"], 0.5)).digest(afresh=True)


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
        *(sir(lambda p, t, own=own: jnp.asarray(own)[t.astype(int)]) for own in (table, other)),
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
    ]
    assert len({digest(model) for model in models}) == len(models)
    assert digest(sir()) == digest(sir())
    assert len({digest(sir(covariates={"c": lp.Covariate(v)})) for v in ([1, 2], [3, 4, 5])}) == 1


def test_code_that_cannot_be_told_has_no_digest():
    class Own(lp.PoissonReporting):
        pass

    for law in (Own("q"), lp.CustomReporting(lambda true, p, t: dist.Poisson(true))):
        with pytest.raises(UnknownCodeError):
            digest(sir(law))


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
