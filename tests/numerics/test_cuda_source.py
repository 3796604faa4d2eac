"""The kernels for a GPU give what plain JAX gives. Here a C++ compiler runs them on the CPU."""

import ctypes
import shutil
import subprocess
from itertools import count
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_rates
from helpers import LARGE_OUTBREAK, SIR, sir
from jax import lax
from jax.interpreters import mlir

import lawpal_jax as lp
from lawpal_jax.numerics.random.bits import words_from_key
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.xla.cuda import expressions, launch
from lawpal_jax.numerics.xla.jaxprs import walk_equations
from lawpal_jax.numerics.xla.programs import forget_programs
from lawpal_jax.numerics.xla.switch import forced

pytestmark = [
    pytest.mark.newest,
    pytest.mark.skipif(not shutil.which("g++"), reason="It needs a C++ compiler."),
]
IN_PLACE_OF_CUDA = """
#include <math.h>
#include <string.h>
#define __device__
#define __global__
extern "C" { int turn; }
struct { int x = 0; } blockIdx, blockDim;
struct { int& x = turn; } threadIdx;
double erfinv(double y) {
  double low = -6, high = 6;
  for (int i = 0; i < 64; ++i) (erf((low + high) / 2) < y ? low : high) = (low + high) / 2;
  return low;
}
"""


@pytest.fixture
def launched(monkeypatch, tmp_path):
    """The kernels that have run. Threads take turns, so a test can use scratch as a GPU would."""
    numbers, kernels = count(), []

    def on_host(source, threads, arrays, results):
        built = tmp_path / f"{next(numbers)}.so"
        command = ["g++", "-std=c++17", "-fwrapv", "-shared", "-fPIC", "-xc++", "-", "-o", built]
        subprocess.run(command, input=IN_PLACE_OF_CUDA + source, text=True, check=True)
        library = ctypes.CDLL(str(built))

        def run(*given):
            kernels.append(source)
            found = [np.full(result.shape, 77, result.dtype) for result in results]
            buffers = [*map(np.ascontiguousarray, given), *found]
            for ctypes.c_int.in_dll(library, "turn").value in range(threads):
                library.lawpal(*(ctypes.c_void_p(buffer.ctypes.data) for buffer in buffers))
            return found

        return jax.pure_callback(run, results, *arrays)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(launch, "_launch", on_host)
    forget_programs()
    mlir.register_lowering(launch._lanes_p, mlir.lower_fun(launch._as_kernel), platform="cpu")
    yield kernels
    mlir.register_lowering(launch._lanes_p, mlir.lower_fun(launch._in_arrays), platform="cpu")
    forget_programs()


def assert_same_as_plain(function_of, *args, rtol=1e-9):
    """``function_of`` makes a new model each time, since compiled code is kept for each."""
    found = jax.jit(function_of())(*args)
    forget_programs()
    with forced(False):
        expected = jax.jit(function_of())(*args)
    for leaf, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(leaf, other, rtol=rtol, atol=1e-9)


@pytest.mark.parametrize("method", ["lawpal", pytest.param("moment", marks=pytest.mark.slow)])
def test_lanes_within_lanes_share_little_scratch_and_a_bad_one_spoils_none(
    launched, monkeypatch, method
):
    def gradients():
        model = lp.catalog.sir.__wrapped__()

        def value(beta, counts):
            return lp.log_likelihood(model, SIR | {"beta": beta, "n": 1e6}, counts, method)

        return jax.vmap(jax.vmap(jax.value_and_grad(value), (0, None)), (None, 1))

    monkeypatch.setattr(launch, "_MAX_SCRATCH_BYTES", 1)
    betas, counts = np.linspace(0.2, 0.4, 50), LARGE_OUTBREAK[:12, None] * [1.0, 0.0, 2.0]
    counts[3, 0] = np.nan
    assert_same_as_plain(gradients, betas, counts)
    assert len(launched) == 1 and "LANES = 150, THREADS = 64" in launched[0]
    values = jax.jit(gradients())(np.where(np.arange(50) == 7, np.nan, betas), counts)[0]
    assert np.array_equal(np.isfinite(values), np.broadcast_to(np.arange(50) != 7, (3, 50)))


@pytest.mark.slow
def test_weighted_terms_sub_steps_and_second_derivatives(launched):
    def derivatives():
        model = sir("q", substeps=3)

        def value(beta):
            site = lp.log_density(model, [3, 4, 9], start={"beta": 1}, fixed={"gamma": 1, "q": 0.5})
            terms = site.estimator.terms(site.fixed | {"beta": beta}, site.aligned)
            return terms @ jnp.cos(jnp.arange(len(terms)))

        return lambda beta: (jax.grad(value)(beta), jax.hessian(value)(beta))

    assert_same_as_plain(derivatives, 0.7)
    assert launched


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.exhaustive_after(1)
def test_random_rates(launched, seed):
    case = random_rates.draw_case(seed)
    assert_same_as_plain(
        lambda: jax.value_and_grad(random_rates.log_likelihood_of(case)), random_rates.POINTS[1]
    )


@pytest.mark.parametrize(
    ("config", "method"),
    [
        ("sir", "lawpal"),
        ("sir", "moment"),
        ("sir", "lawpal-quadrature"),
        ("boarding_school", "pal"),
    ],
)
def test_the_textbook_gradients_are_one_launch_and_no_loop(launched, config, method):
    problem = lp.load_config(config)

    def value(free):
        return lp.log_likelihood(problem.model, problem.fixed | free, problem.data, method)

    traced = jax.make_jaxpr(jax.value_and_grad(value))(problem.start)
    names = [equation.primitive.name for equation in walk_equations(traced.eqns)]
    assert names.count("lawpal_lanes") == 1 and not {"scan", "while"} & set(names)


def test_the_slopes_of_the_special_functions(launched):
    def slopes(x):
        names = "acos asin atan cbrt cosh erf erf_inv erfc exp2 expm1 log1p logistic rsqrt tan tanh"
        return [jax.grad(getattr(lax, name))(x) for name in names.split()]

    routine, points = launch.routine_for(slopes, [np.dtype(float)]), np.array([1e-3, 0.3, 0.9])
    found = jax.jit(jax.vmap(lambda x: launch.in_a_thread(routine, slopes, x)))(points)
    np.testing.assert_allclose(found, jax.jit(jax.vmap(slopes))(points), rtol=1e-10)


@pytest.mark.slow
def test_each_sampler_is_one_kernel_that_draws_what_the_cpu_draws(launched):
    def draws(means):
        sampler = Sampler(words_from_key(jax.random.key(1)))
        counts = sampler.poisson(means), sampler.binomial(jnp.ceil(3 * means), 0.6)
        return *counts, sampler.log_gamma(means)

    assert_same_as_plain(lambda: lambda means: draws(means), np.geomspace(0.01, 1e7, 300))
    assert len(launched) == 3


FLOATS = np.array([-2.5, -0.5, -0.0, 0.3, 0.5, 1.0, 1.5, 7.0, np.inf, np.nan])
INTEGERS = np.array([-7, -1, 0, 1, 2, 31, 32, 40, 2**31 - 1])
OF_TWO = "add sub mul div rem max min eq ne lt le gt ge".split()
BITS = "bitwise_and bitwise_or bitwise_xor shift_left shift_right_logical shift_right_arithmetic"


@pytest.mark.parametrize("dtype", ["float64", "float32", "int32", "int64", "uint32"])
def test_every_operation_means_what_it_does_in_xla(launched, dtype):
    is_float = dtype.startswith("float")
    of_one = [*expressions._SAME_NAME, "is_finite", "logistic", "rsqrt", "round"]
    of_two = OF_TWO + (["atan2", "pow"] if is_float else BITS.split())

    def results(x, y):
        found = [getattr(lax, name)(x, y) for name in of_two]
        found += [getattr(lax, name)(x) for name in (of_one if is_float else ["bitwise_not"])]
        found += [
            jnp.abs(x),
            -x,
            lax.sign(x),
            jnp.round(x),
            lax.clamp(x, y, x + x),
            (x > y) ^ (x > 0),
        ]
        return [
            *found,
            x.astype(bool),
            lax.switch((x > y) + 1 * (x > 0), [jnp.abs, lax.neg, lax.sign], y),
        ]

    numbers = (FLOATS if is_float else INTEGERS).astype(dtype)
    pairs = [grid.ravel() for grid in np.meshgrid(numbers, numbers)]
    routine = launch.routine_for(results, [np.dtype(dtype)] * 2)
    found = jax.jit(jax.vmap(lambda *arguments: launch.in_a_thread(routine, results, *arguments)))(
        *pairs
    )
    for number, expected in enumerate(jax.jit(jax.vmap(results))(*pairs)):
        rtol = 200 * np.finfo(dtype).eps if is_float else 0
        np.testing.assert_allclose(found[number], expected, rtol, rtol, err_msg=str(number))
    assert launched


def test_the_check_of_a_card_passes_a_sound_one_and_no_other(launched, monkeypatch):
    (cpu,), put, run = jax.local_devices(), jax.device_put, launch._launch
    monkeypatch.setattr(jax, "local_devices", lambda: [SimpleNamespace(platform="gpu")])
    monkeypatch.setattr(jax, "device_put", lambda arrays, _: put(arrays, cpu))
    assert launch._can_launch.__wrapped__() and launched
    monkeypatch.setattr(launch, "_launch", lambda *args: [2 * result for result in run(*args)])
    with pytest.warns(RuntimeWarning, match="cannot launch"):
        assert not launch._can_launch.__wrapped__()


def test_without_a_compiler_for_the_card_plain_jax_takes_over_with_a_warning(monkeypatch):
    def missing(_):
        raise OSError("NVRTC is missing.")

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(launch, "compile_to_ptx", missing)
    monkeypatch.setattr(launch, "_can_launch", launch._can_launch.__wrapped__)
    model = sir("q", substeps=2)
    value = jax.jit(lambda q: lp.log_likelihood(model, {"beta": 1, "gamma": 1, "q": q}, [3, 4]))
    with pytest.warns(RuntimeWarning, match="NVRTC is missing"):
        text = value.trace(0.5).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "gpu.ptx" not in text
