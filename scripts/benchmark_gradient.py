"""The SIR value and gradient inside the caller's own jit, against one value in plain C."""

import jax
from timing import c_loop, fastest, gradient_loop, machine, value_loop

import lawpal_jax as lp

REPEATS = 2000

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    problem, peer = lp.load_config("sir"), c_loop(REPEATS)
    print(machine())
    for method in ("lawpal-gaussian", "lawpal", "lawpal-quadrature"):
        loops = value_loop(problem, method, REPEATS), gradient_loop(problem, method, REPEATS)
        in_c, value, gradient = fastest(peer, *loops) / REPEATS * 1e6
        print(
            f"{method:18} C {in_c:.2f} us | value {value:.2f} us, {value / in_c:.2f}x"
            f" | gradient {gradient:.2f} us, {gradient / in_c:.2f}x"
        )
