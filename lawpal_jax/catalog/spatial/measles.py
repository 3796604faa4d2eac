"""Measles in 40 towns of England and Wales, coupled by gravity, with fortnightly counts.

Each town has the compartments susceptible S, exposed E, infectious I and recovered R. Time is in
days, and a step is a fortnight of four sub-steps. With n the populations, i = I / n, and V the
authors' gravity weights, the rates per person and day in town k are:

    S -> E    beta season xi (i[k] + g * sum over l of (V[k, l] / n[l]) (i[l] - i[k]))
    E -> I    rho
    I -> R    gamma

The force of infection is computed at the start of a fortnight, and held through it. ``xi`` is gamma
noise with mean 1 and shape ``kappa``, drawn for each town and fortnight. With 73.9% of the year in
school terms, ``season`` is 1 + 2 a (1 - 0.739) in term and 1 - 2 a 0.739 in the holidays. Births
enter S, and 2% of people die in a year. Recoveries are reported with a random probability.

The source is Whitehouse, Whiteley and Rimella (2023): https://doi.org/10.1093/jrsssb/qkad065
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.data import Counts
from lawpal_jax.data.registry import fetch
from lawpal_jax.errors import require_known
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.noise.gamma import GammaNoise
from lawpal_jax.model.parts import Covariate, Death, Flow, Incidence, Inflow
from lawpal_jax.model.reporting.truncated_normal import RandomReporting
from lawpal_jax.model.scope import Compartments, Scope

_BIWEEK, _SUBSTEPS, _BIWEEKS_A_YEAR = 14, 4, 26
# The holidays and the date of school entry are fortnights of the year, counted from 0.
_HOLIDAYS, _SCHOOL_ENTRY, _TERM_SHARE = np.array([0, 7, 14, 15, 16, 17]), 17, 0.739


def _read_array(name: str) -> np.ndarray:
    return np.load(fetch(name), allow_pickle=False).astype(float)


def _births(x: Compartments, p: Scope, t: Array) -> Array:
    """The children who enter S in a day.

    A share ``c`` of the year's children enters in the one sub-step of school entry. The rest are
    spread over the year's other 103 sub-steps.
    """
    dt = _BIWEEK / _SUBSTEPS
    biweek, substep = jnp.divmod(jnp.round(t / dt), _SUBSTEPS)
    is_entry = (biweek % _BIWEEKS_A_YEAR == _SCHOOL_ENTRY) & (substep == 2)
    # The authors' filter divides by 104 in a fortnight's last sub-step, and by 103 in the others.
    steady_share = (1 - p["c"]) / jnp.where(substep == 3, 104, 103)
    return p["births"] * jnp.where(is_entry, p["c"], steady_share) / dt


def measles(towns: Sequence[int] | None = None, overdispersed: bool = True) -> Model:
    """SEIR by town, with gravity coupling, school terms and fortnightly reports of recoveries.

    It reads the towns' populations, births and gravity weights, so it needs their files.

    Parameters, each shared or by town: the initial shares ``s0``, ``e0``, ``i0``; ``beta``,
    ``rho``, ``gamma``, by day; coupling ``g``; seasonal amplitude ``a``; cohort share ``c``;
    the noise's shape ``kappa``; reporting ``mu_q`` and ``sigma_q``.

    Args:
        towns: Indices from 0 to 39, in alphabetical order. London is 18.
        overdispersed: If False, there is no noise, and reporting is fixed at ``mu_q``.
    """
    chosen = list(range(40) if towns is None else towns)
    require_known("town", chosen, range(40))
    # Both are by year and town. The file of births goes on past the 16 years of counts.
    population = _read_array("measles_population")[chosen].T
    births = _read_array("measles_births")[chosen].T[:16]
    gravity = _read_array("measles_gravity")[np.ix_(chosen, chosen)]

    def force(x: Compartments, p: Scope, t: Array) -> Array:
        prevalence, coupling = x["I"] / p["population"], gravity / p["population"]
        pressure = prevalence + p["g"] * (coupling @ prevalence - coupling.sum(1) * prevalence)
        is_holiday = jnp.any(jnp.round(t / _BIWEEK) % _BIWEEKS_A_YEAR == _HOLIDAYS)
        season = 1 + 2 * p["a"] * jnp.where(is_holiday, -_TERM_SHARE, 1 - _TERM_SHARE)
        return p["beta"] * season * (p["xi"] if overdispersed else 1.0) * pressure

    def initial(p: Scope) -> dict[str, Any]:
        shares = {"S": p["s0"], "E": p["e0"], "I": p["i0"], "R": 1 - p["s0"] - p["e0"] - p["i0"]}
        return {name: population[0] * share for name, share in shares.items()}

    year = _BIWEEK * _BIWEEKS_A_YEAR
    return Model(
        compartments=["S", "E", "I", "R"],
        strata={"town": chosen},
        initial=initial,
        flows={
            "death": Death(["S", "E", "I", "R"], probability=0.02 / 104),
            "infection": Flow("S", "E", rate="force"),
            "onset": Flow("E", "I", rate="rho"),
            "recovery": Flow("I", "R", rate="gamma"),
            "birth": Inflow("S", _births),
        },
        streams={
            "cases": Incidence(
                "recovery", RandomReporting("mu_q", "sigma_q") if overdispersed else "mu_q"
            )
        },
        step=_BIWEEK,
        substeps=_SUBSTEPS,
        covariates={
            "population": Covariate(population, every=year),
            "births": Covariate(births, every=year),
        },
        noise={"xi": GammaNoise("kappa", per="step", strata="town")} if overdispersed else {},
        held={"force": force},
    )


def load_measles() -> Counts:
    """Fortnightly cases in each of the 40 towns, at times in days."""
    cases = _read_array("measles_cases").T
    return Counts(cases, _BIWEEK * np.arange(1, len(cases) + 1))
