"""Measles in 20 towns of England and Wales, coupled by gravity, with weekly counts.

Each town has the compartments S, E and I, the flows and the reports of ``he2010.py``. Only the
force of infection differs. With P the populations, z = (I / P)^alpha, and V the gravity matrix, its
value per person and day in town u is

    beta ((I[u] + iota)^alpha + g * sum over v of V[u, v] (z[v] - z[u])) / P[u] * xi

where beta = R0 season (1 - exp(-(gamma + mu) / 365.25)). Nobody moves between towns.

The source is Ionides, Ning and Wheeler (2022). Their code and data are at
https://github.com/ionides/ibpf_article
"""

from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.catalog.he2010 import (
    DATES,
    SCHOOL_AGE,
    TERM_SHARE,
    TERMS,
    YEAR,
    YEARS,
    seir_flows,
    weekly_cases,
    years_since_1950,
)
from lawpal_jax.catalog.spatial.gravity import gravity
from lawpal_jax.data import Counts
from lawpal_jax.data.files.r_files import read_r_objects
from lawpal_jax.data.registry import fetch
from lawpal_jax.errors import require_known
from lawpal_jax.model.coupling import Coupling
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.noise.white import WhiteNoise
from lawpal_jax.model.parts import Covariate, Incidence, Names, Parameter, as_names
from lawpal_jax.model.reporting.rounded_normal import RoundedNormalReporting
from lawpal_jax.model.scope import Arrays, Compartments, Scope
from lawpal_jax.numerics.safe import one_minus_exp
from lawpal_jax.numerics.special import vector_exp, vector_log
from lawpal_jax.shapes import Float

if TYPE_CHECKING:
    import pandas as pd

_SCHOOL_ENTRY_DAY = 251
# The authors give this probability to a count that the model cannot explain.
_OUTLIER_PROBABILITY = 1e-300
_SUPPORTS = {
    **dict.fromkeys("amplitude cohort rho S_0 E_0 I_0".split(), constraints.unit_interval),
    **dict.fromkeys("R0 alpha iota g sigma gamma mu sigmaSE psi".split(), constraints.positive),
}


class _Towns(NamedTuple):
    """The towns' data, in order of falling mean population."""

    names: list[str]
    population: Float[np.ndarray, "years towns"]
    births: Float[np.ndarray, "years towns"]
    """The births of four years earlier, which are the children who reach school age."""
    gravity: Float[np.ndarray, "towns towns"]


@cache
def _frames() -> dict[str, Any]:
    """The tables in the authors' R file, by name."""
    path = fetch("measles_twenty_towns")
    frames = read_r_objects(path.read_bytes(), str(path))
    return {name: frame.astype({"town": str}) for name, frame in frames.items()}


@cache
def _towns() -> _Towns:
    by_year = _frames()["demog"].pivot(index="year", columns="town").astype(float)
    sizes = by_year["pop"].mean().sort_values(ascending=False)
    places = _frames()["coord"].set_index("town").loc[sizes.index]
    return _Towns(
        list(sizes.index),
        by_year["pop"].loc[YEARS, sizes.index].to_numpy(),
        by_year["births"].loc[YEARS - SCHOOL_AGE, sizes.index].to_numpy(),
        gravity(*(np.asarray(column, float) for column in (sizes, places["long"], places["lat"]))),
    )


def _safe_power(base: Array, exponent: Array) -> Array:
    """``base ** exponent``, whose gradient is 0 and not infinite where nobody is infectious."""
    return jnp.where(base > 0, vector_exp(exponent * vector_log(jnp.where(base > 0, base, 1.0))), 0)


def _infection(x: Compartments, p: Scope, t: Array) -> Array:
    season = 1 + p["amplitude"] * (p["in_term"] / TERM_SHARE - 1)
    beta = p["R0"] * season * one_minus_exp((p["gamma"] + p["mu"]) / YEAR)
    prevalence = _safe_power(x["I"] / p["population"], p["alpha"])
    imported = p["gravity"] @ prevalence - p["gravity"].sum(1) * prevalence
    pressure = _safe_power(x["I"] + p["iota"], p["alpha"]) + p["g"] * imported
    return beta * pressure / p["population"] * p["xi"]


def measles_coupled(shared: Names = ()) -> Model:
    """The model of ``he2010`` in each of 20 towns, which infect each other by gravity.

    Time is in days. The towns are in order of falling population. It reads their populations,
    births and positions, so it needs their file.

    Parameters, with rates per year: those of ``he2010`` except ``R_0`` and ``N_0``, and the
    strength ``g`` of the coupling. Each has a value for each town, except the death rate ``mu``.

    Args:
        shared: Other parameters that have one value for all the towns.
    """
    require_known("parameter", as_names(shared), _SUPPORTS, "shared")
    return _model(frozenset(["mu", *as_names(shared)]))


@cache
def _model(shared: frozenset[str]) -> Model:
    """Build the model, once for each set of parameters that the towns share."""
    towns, years = _towns(), years_since_1950()
    # The authors' calendar for school terms has 365 days, where that of he2010 has 365.25.
    day_of_year, demography_start = 365 * (years % 1), (YEARS[0] - 1950 - years[0]) * YEAR
    in_term = np.any(
        [(day_of_year >= start) & (day_of_year <= end) for start, end in TERMS], axis=0
    )
    initial_sizes = [np.interp(1950 + years[0], YEARS, sizes) for sizes in towns.population.T]

    def initial(p: Scope) -> Arrays:
        return {name: p[f"{name}_0"] * np.array(initial_sizes) for name in "SEI"}

    def yearly(values: np.ndarray) -> Covariate:
        return Covariate(values, start=demography_start, every=YEAR, interpolate="linear")

    reporting = RoundedNormalReporting("rho", dispersion=lambda p, t: 1 - p["rho"], cv="psi")
    return Model(
        compartments=["S", "E", "I"],
        strata={"town": towns.names},
        initial=initial,
        initial_distribution="exact",
        flows=seir_flows(_infection),
        streams={"cases": Incidence("recovery", reporting, outliers=_OUTLIER_PROBABILITY)},
        step=7,
        substeps=7,
        covariates={
            "in_term": Covariate(in_term),
            "is_entry": Covariate(np.abs(day_of_year - _SCHOOL_ENTRY_DAY) < 365 / YEAR / 2),
            "population": yearly(towns.population),
            "births": yearly(towns.births),
        },
        couplings={"gravity": Coupling(towns.gravity, "town")},
        # sigmaSE is a strength for time in years, and the model counts days.
        noise={"xi": WhiteNoise(lambda p: p["sigmaSE"] * YEAR**0.5, strata="town")},
        parameters={
            name: Parameter(support, () if name in shared else "town")
            for name, support in _SUPPORTS.items()
        },
    )


def load_measles_coupled() -> Counts:
    """Weekly cases in each town from 1950 to 1963, in the model's order of towns."""
    rows = _frames()["measles"]
    cases = [weekly_cases(rows[rows["town"] == town], town) for town in _towns().names]
    return Counts(np.column_stack(cases), DATES)


def measles_coupled_estimates() -> "pd.DataFrame":
    """The published parameters for ``measles_coupled``: the best search of variant B.

    That variant has no imports, so ``iota`` is 0.

    Returns:
        A table with a row for each town, in the model's order.
    """
    import pandas as pd

    searches, towns = pd.read_csv(fetch("measles_coupled_estimates")), _towns().names
    best, numbers = searches.loc[searches["loglik"].idxmax()], range(1, len(towns) + 1)
    names = [name for name in _SUPPORTS if name not in ("iota", "mu")]
    columns = {name: [best[f"{name}{number}"] for number in numbers] for name in names}
    return pd.DataFrame(columns | {"iota": 0.0}, pd.Index(towns, name="town"))
