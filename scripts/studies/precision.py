"""Compare float32 with float64: the error in the log-likelihood and its gradient, and the time.

    python -m scripts.studies.precision

It writes docs/tables/precision.csv, which docs/compilation.md sums up.
"""

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import lawpal_jax as lp
from scripts.common import fastest, set_up, show

MEMBERS = 256


def evaluate(problem, data, method, is_float64):
    """The log-likelihood, its gradient in the parameters' logarithms, and the time of a batch."""
    with jax.enable_x64(is_float64):
        rows = {
            name: np.repeat([value], MEMBERS if method != "moment" else 2, axis=0)
            for name, value in problem.start.items()
        }

        def run():
            return lp.batch_log_likelihood(
                problem.model, rows, data, method, fixed=problem.fixed, gradient=True
            )

        values, gradients = run()
        scaled_gradient = ravel_pytree({name: gradients[name][0] * rows[name][0] for name in rows})[
            0
        ]
        return float(values[0]), np.asarray(scaled_gradient, dtype=float), fastest(run, rounds=5)[0]


def compare(label, problem, method, data=None):
    in_float64, in_float32 = (
        evaluate(problem, data or problem.data, method, flag) for flag in (True, False)
    )
    error = np.linalg.norm(in_float32[1] - in_float64[1]) / np.linalg.norm(in_float64[1])
    return {
        "Case": label,
        "Method": f"`{method}`",
        "Log-likelihood error": f"{abs(in_float32[0] - in_float64[0]):.1g}",
        "Relative gradient error": f"{error:.1g}",
        "Time of float32 over float64": f"{in_float32[2] / in_float64[2]:.2f}",
    }


if __name__ == "__main__":
    set_up()
    rows = []
    for population in (1e4, 1e6, 1e8):
        sir = lp.load_config("sir").holding(n=population)
        data = jax.device_get(lp.simulate(sir.model, sir.params, 0, 100).data)
        rows += [
            compare(f"SIR, n = {population:,.0f}", sir, method, data)
            for method in ("lawpal", "moment")
        ]
    show(
        rows
        + [
            compare(name, lp.load_config(name), method)
            for name, method in [
                ("swiss", "lawpal"),
                ("ebola", "multinomial"),
                ("rotavirus_eqov", "lawpal"),
            ]
        ],
        "precision",
    )
