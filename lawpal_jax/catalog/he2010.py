"""Measles in each of 20 towns of England and Wales, from 1950 to 1963.

The compartments are susceptible S, exposed E and infectious I. The recovered affect nothing, and
are left out. Time is in days, with weekly counts. The paper's rates are per year, so they are
divided by Y = 365.25. With P the town's population, the rates per person and day are:

    S -> E            R0 season (1 - exp(-(gamma + mu) / Y)) (I + iota)^alpha / P * xi
    E -> I            sigma / Y
    I -> recovered    gamma / Y
    any -> death      mu / Y

``iota`` stands for infectious visitors, and ``xi`` is gamma white noise with mean 1 and strength
``sigmaSE``. ``season`` is 1 - ``amplitude`` in the school holidays, and is higher in term, so that
its mean over a year is 1. Children enter S at the age of four: a share ``cohort`` on the day of
school entry, and the rest evenly through the year.

With m = ``rho`` times a week's recoveries, that week's count is normal with mean m and variance m
(1 - rho + psi^2 m), rounded to a whole number.

The source is He, Ionides and King (2010): https://doi.org/10.1098/rsif.2009.0151
"""

from functools import cache
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.data import Counts
from lawpal_jax.data.files.r_files import read_r_frame
from lawpal_jax.data.registry import fetch
from lawpal_jax.errors import require_known
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.noise.white import WhiteNoise
from lawpal_jax.model.parts import Covariate, Flow, Incidence, Inflow, Parameter, Value
from lawpal_jax.model.reporting.rounded_normal import RoundedNormalReporting
from lawpal_jax.model.scope import Arrays, Compartments, Scope
from lawpal_jax.numerics.safe import one_minus_exp

if TYPE_CHECKING:
    import pandas as pd

TOWNS = """Bedwellty Birmingham Bradford Bristol Cardiff Consett Dalton.in.Furness Halesworth
Hastings Hull Leeds Lees Liverpool London Manchester Mold Northwich Nottingham Oswestry
Sheffield""".split()
# In days.
YEAR = 365.25
# The dates of the 730 weekly reports.
DATES = np.datetime64("1950-01-06") + np.timedelta64(7, "D") * np.arange(730)
# Days from the start of 1950 to the model's time 0, a week before the first report.
_START_DAY = -2
# The years of the population and births that the model reads.
YEARS = np.arange(1949, 1965)
# The first and last day of the year in each school term, the share of the year that they cover, and
# the fraction of the year at which new pupils enter.
TERMS, TERM_SHARE, _SCHOOL_ENTRY = ((7, 100), (115, 199), (252, 300), (308, 356)), 0.7589, 251 / 365
SCHOOL_AGE = 4
# The authors took the counts on these dates for mistakes, and treated them as missing.
_MISTAKEN_DATES = {"Liverpool": ["1955-11-18", "1959-05-01"], "Nottingham": ["1961-09-01"]}


@cache
def _read_frame(name: str) -> "pd.DataFrame":
    path = fetch(name)
    return read_r_frame(path.read_bytes(), str(path), None)


def _town_rows(name: str, town: str) -> "pd.DataFrame":
    require_known("town", [town], TOWNS)
    frame = _read_frame(name)
    return frame[frame["town"] == town]


def _demography(town: str) -> dict[str, np.ndarray]:
    """The town's population and births, for each of ``YEARS``.

    The population is that at the start of the year. The births are those of four years earlier,
    which are the children who reach school age. The model places them at the middle of the year.
    """
    rows = _town_rows("he2010_demography", town).set_index("year")
    return {
        "population": rows["pop"].loc[YEARS].to_numpy(float),
        "births": rows["births"].loc[YEARS - SCHOOL_AGE].to_numpy(float),
    }


def years_since_1950() -> np.ndarray:
    """The start of each day of the model, in years since 1950, to 26 weeks past the last count."""
    return (np.arange(7 * (len(DATES) + 26)) + _START_DAY) / YEAR


def _infection(x: Compartments, p: Scope, t: Array) -> Array:
    """The force of infection, per susceptible person and day."""
    season = 1 + p["amplitude"] * (p["in_term"] / TERM_SHARE - 1)
    beta = p["R0"] * season * one_minus_exp((p["gamma"] + p["mu"]) / YEAR)
    return beta * jnp.exp(p["alpha"] * jnp.log(x["I"] + p["iota"])) / p["population"] * p["xi"]


def _recruits(x: Compartments, p: Scope, t: Array) -> Array:
    """The children who enter S in a day."""
    return p["births"] * ((1 - p["cohort"]) / YEAR + p["cohort"] * p["is_entry"])


def _initial(p: Scope) -> Arrays:
    total_share = p["S_0"] + p["E_0"] + p["I_0"] + p["R_0"]
    return {name: p["N_0"] * p[f"{name}_0"] / total_share for name in "SEI"}


def _per_day(name: str) -> Value:
    """A daily rate, from a parameter that is a rate per year."""
    return lambda x, p, t: p[name] / YEAR


@cache
def he2010(town: str = "London") -> Model:
    """SEIR with school terms, white noise on transmission and rounded normal weekly reports.

    Time is in days. It reads the town's population and births, so it needs their file. The data of
    any town bring their own, so one model serves a panel of them.

    Parameters, with rates per year as in the paper: ``R0``, ``amplitude``, ``alpha``, ``iota``,
    ``cohort``, ``sigma``, ``gamma``, ``mu``, ``sigmaSE``, ``rho``, ``psi``, the initial shares
    ``S_0``, ``E_0``, ``I_0`` and ``R_0``, and the initial population ``N_0``.

    Args:
        town: One of the paper's 20, as in ``datasets.he2010_estimates``.
    """
    return model_with_demography(_demography(town))


def seir_flows(infection: Value) -> dict[str, Flow | Inflow]:
    """The model's flows, with this force of infection.

    ``measles_coupled`` shares them, since its dynamics differ only in the force of infection.
    """
    return {
        "infection": Flow("S", "E", infection),
        "onset": Flow("E", "I", _per_day("sigma")),
        "recovery": Flow("I", None, _per_day("gamma")),
        **{f"death in {name}": Flow(name, None, _per_day("mu")) for name in "SEI"},
        "recruitment": Inflow("S", _recruits),
    }


def model_with_demography(demography: dict[str, np.ndarray]) -> Model:
    """Build ``he2010`` from the "population" and "births" of each year from 1949 to 1964."""
    # The model's time at the start of 1949.
    demography_start = (YEARS[0] - 1950) * YEAR - _START_DAY
    year_fraction = years_since_1950() % 1
    in_term = np.any(
        [(year_fraction * YEAR >= a) & (year_fraction * YEAR <= b) for a, b in TERMS], axis=0
    )
    reporting = RoundedNormalReporting("rho", dispersion=lambda p, t: 1 - p["rho"], cv="psi")
    shares = ("amplitude", "cohort", "rho", "S_0", "E_0", "I_0")
    rates = ("R0", "alpha", "iota", "sigma", "gamma", "mu", "sigmaSE")
    return Model(
        compartments=["S", "E", "I"],
        initial=_initial,
        initial_distribution="exact",
        flows=seir_flows(_infection),
        streams={"cases": Incidence("recovery", reporting)},
        step=7,
        substeps=7,
        covariates={
            "in_term": Covariate(in_term),
            "is_entry": Covariate(np.abs(year_fraction - _SCHOOL_ENTRY) < 0.5 / YEAR),
            **{
                name: Covariate(
                    demography[name], start=demography_start + lag, every=YEAR, interpolate="linear"
                )
                for name, lag in (("population", 0), ("births", YEAR / 2))
            },
        },
        # sigmaSE is a strength for time in years, and the model counts days.
        noise={"xi": WhiteNoise(lambda p: p["sigmaSE"] * YEAR**0.5)},
        parameters=dict.fromkeys(shares, Parameter(constraints.unit_interval))
        | dict.fromkeys(rates, Parameter(constraints.positive)),
    )


def weekly_cases(rows: "pd.DataFrame", town: str) -> np.ndarray:
    """One town's cases on ``DATES``, from its rows, with NaN for the mistaken counts."""
    cases = rows.set_index("date")["cases"].loc[DATES].to_numpy(float, copy=True)
    cases[np.isin(DATES, np.array(_MISTAKEN_DATES.get(town, []), "datetime64[D]"))] = np.nan
    return cases


def load_he2010(town: str) -> Counts:
    """A town's weekly cases from 1950 to 1963, with its population and births as covariates."""
    cases = weekly_cases(_town_rows("he2010_measles", town), town)
    return Counts(cases, DATES, covariates=_demography(town))


def he2010_estimates() -> "pd.DataFrame":
    """Each town's published parameters for ``he2010``, with ``loglik`` and ``loglik.sd``.

    Returns:
        A table with a row for each town.
    """
    table = _read_frame("he2010_mle").astype({"town": str}).set_index("town").drop(columns="delay")
    start = 1950 + _START_DAY / YEAR
    sizes = [np.interp(start, YEARS, _demography(town)["population"]) for town in table.index]
    return table.assign(N_0=np.round(sizes)).astype(float).rename(columns=str)
