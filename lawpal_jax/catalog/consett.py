"""Measles in Consett in 1948, as King and Ionides teach it in their course on pomp.

The compartments are susceptible S, infectious I and recovered R, with ``N`` people. Time is in
weeks, with seven sub-steps in each. The rates are per person and week:

    S -> I    Beta I / N
    I -> R    mu_IR

A week's count is negative binomial with size ``k``, and its mean is ``rho`` times that week's
recoveries. The counts are from He, Ionides and King (2010): https://doi.org/10.1098/rsif.2009.0151
"""

from functools import cache

from numpyro.distributions import constraints

from lawpal_jax.data import Counts, read_counts
from lawpal_jax.data.registry import fetch
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.parts import Flow, Incidence, Parameter
from lawpal_jax.model.reporting.negative_binomial import NegativeBinomialReporting


@cache
def consett() -> Model:
    """SIR in weeks, with daily moves and negative binomial reports of recoveries.

    Parameters: ``Beta``, ``mu_IR``, ``rho``, ``k``, ``eta``, which is the share who are
    susceptible at first, and ``N``.
    """
    share = Parameter(constraints.unit_interval)
    return Model(
        compartments=["S", "I", "R"],
        initial=lambda p: {"S": p["eta"] * p["N"], "I": 1, "R": (1 - p["eta"]) * p["N"]},
        initial_distribution="exact",
        flows={
            "infection": Flow("S", "I", rate=lambda x, p, t: p["Beta"] / p["N"] * x["I"]),
            "recovery": Flow("I", "R", rate="mu_IR"),
        },
        streams={"cases": Incidence("recovery", NegativeBinomialReporting("rho", "k"))},
        substeps=7,
        parameters={"Beta": Parameter(constraints.positive), "eta": share, "rho": share},
    )


def load_consett() -> Counts:
    """Weekly measles cases in Consett, for the first 42 weeks of 1948."""
    towns = fetch("he2010_measles")
    return read_counts(
        towns,
        columns="cases",
        where={"town": "Consett"},
        unit="week",
        first="1948-01-01",
        last="1948-10-16",
    )
