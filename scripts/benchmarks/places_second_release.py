"""`china` and `measles_coupled` with plain matrices, as the second release can declare them.

    python places_second_release.py china|measles_coupled INPUTS.npz

places.py writes the inputs, and runs this under that release. It prints the moment filter's
log-likelihood and a time: that of a value for `china`, and of a gradient for `measles_coupled`.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import lawpal_jax as lp


def china(inputs):
    """The model of the cities.

    That release has no Erlang delay. So the delay's stages are the compartments Ca and Cb, and
    cases enter Ca by a draw that is separate from their onset.
    """

    def current(p, name):
        return jnp.where(p["day"] >= 14, p[f"{name}_af"], p[f"{name}_be"])

    def on_day(name, p):
        return jnp.asarray(inputs[name])[jnp.minimum(p["day"], 14).astype(int)]

    def infection(x, p, t):
        return (
            current(p, "Beta") * (x["I"] + current(p, "mu") * x["A"]) / on_day("sizes", p) * p["xi"]
        )

    def leaving(x, p, t):
        return p["theta"] * on_day("travel", p).sum(0) / (on_day("sizes", p) - x["I"])

    def arriving(name):
        def rate(x, p, t):
            return p["theta"] * on_day("travel", p) @ (x[name] / (on_day("sizes", p) - x["I"]))

        return lp.Inflow(name, rate)

    def notified(x, p, t):
        return x["E"] * current(p, "alpha") * -jnp.expm1(-0.25 / current(p, "Z")) / 0.25

    flows = {
        "infection": lp.Flow("S", "E", infection),
        "onset": lp.Flow("E", "I", lambda x, p, t: current(p, "alpha") / current(p, "Z")),
        "silent": lp.Flow("E", "A", lambda x, p, t: (1 - current(p, "alpha")) / current(p, "Z")),
        "notified": lp.Inflow("Ca", notified),
        "waited": lp.Flow("Ca", "Cb", lambda x, p, t: 2 / current(p, "Td")),
        "report": lp.Flow("Cb", None, lambda x, p, t: 2 / current(p, "Td")),
        **{f"{n} removed": lp.Flow(n, None, lambda x, p, t: 1 / current(p, "D")) for n in "AI"},
        **{f"{name} leaves": lp.Flow(name, None, leaving) for name in "SEA"},
        **{f"{name} arrives": arriving(name) for name in "SEA"},
    }
    initial_sizes = inputs["sizes"][0]
    seeding = np.append(1.0, 3 * inputs["travel"][0, 1:, 0] / initial_sizes[0])
    law = lp.RoundedNormalReporting(1.0, sd=1e-5**0.5, dispersion=1.0, cv="tau")
    return lp.Model(
        ["S", "E", "A", "I", "Ca", "Cb"],
        lambda p: {"S": initial_sizes, "E": p["E_0"] * seeding, "A": p["A_0"] * seeding},
        flows,
        {"cases": lp.Incidence("report", law)},
        strata={"place": range(len(initial_sizes))},
        initial_distribution="exact",
        substeps=4,
        covariates={"day": lp.Covariate(np.arange(30))},
        noise={"xi": lp.WhiteNoise("sigma_SE", strata="place")},
    )


def measles_coupled(inputs):
    year, gravity = 365.25, inputs["gravity"]

    def infection(x, p, t):
        season = 1 + p["amplitude"] * (p["in_term"] / 0.7589 - 1)
        beta = p["R0"] * season * -jnp.expm1(-(p["gamma"] + p["mu"]) / year)
        z = (x["I"] / p["population"]) ** p["alpha"]
        pressure = (x["I"] + p["iota"]) ** p["alpha"] + p["g"] * (gravity @ z - gravity.sum(1) * z)
        return beta * pressure / p["population"] * p["xi"]

    def recruits(x, p, t):
        return p["births"] * ((1 - p["cohort"]) / year + p["cohort"] * p["is_entry"])

    law = lp.RoundedNormalReporting("rho", dispersion=lambda p, t: 1 - p["rho"], cv="psi")
    return lp.Model(
        ["S", "E", "I"],
        lambda p: {name: p[f"{name}_0"] * inputs["population"][0] for name in "SEI"},
        {
            "infection": lp.Flow("S", "E", infection),
            "onset": lp.Flow("E", "I", lambda x, p, t: p["sigma"] / year),
            "recovery": lp.Flow("I", None, lambda x, p, t: p["gamma"] / year),
            **{f"{n} dies": lp.Flow(n, None, lambda x, p, t: p["mu"] / year) for n in "SEI"},
            "recruitment": lp.Inflow("S", recruits),
        },
        {"cases": lp.Incidence("recovery", law)},
        strata={"place": range(len(gravity))},
        initial_distribution="exact",
        step=7,
        substeps=7,
        covariates={
            n: lp.Covariate(inputs[n]) for n in "in_term is_entry population births".split()
        },
        noise={"xi": lp.WhiteNoise(lambda p: p["sigmaSE"] * year**0.5, strata="place")},
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    name, inputs = sys.argv[1], dict(np.load(sys.argv[2]))
    params = {key[2:]: value for key, value in inputs.items() if key.startswith("p.")}
    model, method = globals()[name](inputs), lp.Method("moment", blocks="place")

    def value(free):
        return lp.log_likelihood(model, free, inputs["cases"], method)

    compiled = (
        jax.jit(value if name == "china" else jax.value_and_grad(value)).lower(params).compile()
    )
    began = time.perf_counter()
    log_likelihood = jax.tree.leaves(jax.block_until_ready(compiled(params)))[0]
    print(json.dumps([float(log_likelihood), time.perf_counter() - began]))
