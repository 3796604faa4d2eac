"""Every way of sharding gives what one device does. The devices need a process of their own."""

import json

import numpy as np
import pytest
from helpers import in_new_process

pytestmark = [pytest.mark.newest, pytest.mark.slow]

SCRIPT = """
jax.config.update("jax_num_cpu_devices", 2)
import json
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
import lawpal_jax as lp
from helpers import sir

model, betas = sir(lp.RandomReporting(0.5, 0.1)), np.linspace(0.3, 0.5, 256)
auto, explicit = (jax.make_mesh((2,), ("u",), (t,)) for t in (AxisType.Auto, AxisType.Explicit))

def value(method, beta, gamma=0.2):
    params = {"beta": beta, "gamma": gamma}
    if method == "simulate":
        return lp.simulate(model, params, 0, 3).states["I"].sum()
    return lp.log_likelihood(model, params, [3, 4, 2], method)

def one_device(f):
    return jax.jit(f)(betas)

def named(f):
    return jax.jit(f)(jax.device_put(betas, NamedSharding(auto, P("u"))))

def explicit_array(f):
    return jax.jit(f)(jax.device_put(betas, NamedSharding(explicit, P("u"))))

def explicit_mesh(f):
    with jax.set_mesh(explicit):
        return explicit_array(f)

def manual(f):
    return jax.jit(jax.shard_map(f, mesh=auto, in_specs=P("u"), out_specs=P("u")))(betas)

found = {}
for method, ways in [
    ("lawpal", [named, explicit_array, explicit_mesh, manual]),
    ("moment", [named, explicit_mesh, manual]),
    ("simulate", [named, explicit_mesh, manual]),
]:
    own = lambda beta: value(method, beta)
    rows = jax.vmap(own if method == "simulate" else jax.value_and_grad(own))
    found[method] = {way.__name__: np.array(way(rows)).tolist() for way in [one_device, *ways]}

def total(gamma, betas):
    return jax.vmap(lambda beta: value("lawpal", beta, gamma))(betas).sum()

summed = jax.shard_map(
    lambda *args: jax.lax.psum(total(*args), "u"), mesh=auto, in_specs=(P(), P("u")), out_specs=P()
)
found["shared"] = {
    name: float(jax.jit(jax.grad(f))(0.2, betas[:4]))
    for name, f in {"one_device": total, "manual": summed}.items()
}
print(json.dumps(found))
"""


def test_sharded_values_and_gradients_equal_those_on_one_device():
    found = json.loads(in_new_process(SCRIPT).stdout)
    assert set(found) == {"lawpal", "moment", "simulate", "shared"}
    for case, ways in found.items():
        for way, values in ways.items():
            assert np.isfinite(values).all()
            np.testing.assert_allclose(values, ways["one_device"], 1e-9, err_msg=f"{case}, {way}")
