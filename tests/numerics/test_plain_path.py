"""With the fast path off or broken, the package is plain JAX and gives the same numbers."""

import jax
import pytest
from helpers import REFERENCE, SIR, in_new_process, reference_value, sir

import lawpal_jax as lp
from lawpal_jax.likelihood.methods import bind
from lawpal_jax.numerics.xla import programs, switch
from lawpal_jax.numerics.xla.scalar import emit

pytestmark = pytest.mark.newest

BY_PARTICLES = {
    "ebola": [pytest.mark.optimised],
    "sir": [pytest.mark.optimised, pytest.mark.exhaustive],
}
CASES = [
    pytest.param(c, marks=BY_PARTICLES[c["config"]] if "particles" in c else ())
    for c in REFERENCE["cases"]
]


@pytest.fixture
def switched_off(monkeypatch):
    monkeypatch.setenv("LAWPAL_FUSE", "0")
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture
def untried(monkeypatch):
    monkeypatch.setattr(switch, "_TRIED_RELEASES", ())
    monkeypatch.setattr(switch, "_verdicts", {})
    monkeypatch.setattr(programs, "_stores", [])
    switch._works.cache_clear()


def test_this_jax_takes_the_fast_path(untried):
    assert switch.is_enabled("kernels")
    assert switch.is_enabled("scalars")


@pytest.mark.slow
def test_an_untried_jax_is_checked_on_real_filters(untried):
    bind(sir(), [3, 4], "moment")
    assert switch._verdicts == {"kernels": True, "scalars": True}


@pytest.mark.slow
def test_a_fault_that_only_a_real_filter_reaches_is_found(untried, monkeypatch):
    in_registers = emit._in_registers

    def miscompiled(*args):
        return [1.001 * v if v.dtype.kind == "f" else v for v in in_registers(*args)]

    monkeypatch.setattr(emit, "_in_registers", miscompiled)
    switch._verdicts["kernels"] = True
    with pytest.warns(RuntimeWarning, match=r"fast path \(scalars\) does not work"):
        bind(sir(), [3, 4], "moment")
    assert switch.is_enabled("kernels")
    assert not switch.is_enabled("scalars")


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c['config']}-{c['method']}")
def test_reference_value_with_the_fast_path_off(case, switched_off):
    expected = pytest.approx(case["log_likelihood"], abs=case["tolerance"], rel=0)
    assert reference_value(case) == expected


@pytest.mark.parametrize("method", ["lawpal", "moment", "particle"])
def test_no_primitive_of_ours_is_left(method, monkeypatch):
    def program():
        model, params = sir(0.5), {"beta": 0.3, "gamma": 0.2}
        return str(
            jax.make_jaxpr(lambda p: lp.log_likelihood(model, p, [3, 4], method, key=0))(params)
        )

    jax.clear_caches()
    assert "lawpal_fused" in program()
    monkeypatch.setenv("LAWPAL_FUSE", "0")
    jax.clear_caches()
    assert "lawpal_" not in program()
    jax.clear_caches()


BREAKAGES = {
    "missing": """
import jax.extend.core, jax.interpreters.partial_eval
del jax.interpreters.partial_eval.dce_jaxpr, jax.extend.core.jaxprs_in_params
del jax.core.eval_context
""",
    "changed": """
import jax.experimental.xla_metadata
jax.experimental.xla_metadata.set_xla_metadata = lambda value: value
""",
    "wrong": """
import jax.experimental.xla_metadata
from lawpal_jax.numerics.xla import programs, switch
from lawpal_jax.numerics.xla.scalar import emit
from lawpal_jax.likelihood.methods import bind
switch._TRIED_RELEASES = ()
jax.experimental.xla_metadata.set_xla_metadata = lambda values, **_: [2 * v for v in values]
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("breakage", BREAKAGES)
@pytest.mark.exhaustive_after(1)
def test_an_internal_that_moved_costs_only_speed(breakage):
    case = next(c for c in REFERENCE["cases"] if (c["config"], c["method"]) == ("sir", "lawpal"))
    script = f"""
{BREAKAGES[breakage]}
import lawpal_jax as lp
from helpers import reference_value
print(reference_value({case}))
print(lp.log_likelihood(lp.catalog.sir(), {SIR} | {{"n": 1e4}}, [3, 4, 2], "moment"))
"""
    result = in_new_process(script)
    first, second = map(float, result.stdout.split())
    assert first == pytest.approx(case["log_likelihood"], abs=case["tolerance"], rel=0)
    fast = lp.log_likelihood(lp.catalog.sir(), SIR | {"n": 1e4}, [3, 4, 2], "moment")
    assert second == pytest.approx(float(fast), rel=1e-10)
    assert result.stderr.count("does not work with JAX") == 1
