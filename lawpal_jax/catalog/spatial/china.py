"""COVID-19 in 373 Chinese cities, with travel between them and a lockdown.

Each city has the compartments susceptible S, exposed E, infectious A who are never reported, and
infectious I who will be. Time is in days, with four sub-steps in each. With N the city's population
from the data, the rates per person and day are:

    S -> E             Beta (I + mu A) / N * xi
    E -> I             alpha / Z
    E -> A             (1 - alpha) / Z
    A, I -> removed    1 / D
    S, E, A -> away    theta (travellers out of the city) / (N - I)

``xi`` is gamma white noise with mean 1 and strength ``sigma_SE``. With M[u, v] the daily travellers
from v to u, those who arrive in compartment X of city u are Poisson, at the rate

    theta * sum over v of M[u, v] X[v] / (N[v] - I[v])

A move from E to I is reported after a delay of two stages, with mean ``Td``. If C reports are due
on a day, its count is normal with mean C and variance C + (tau C)^2 + 1e-5, rounded.

This is model M5 of Li, Ionides, King, Pascual and Ning (2024). Their code and data are at
https://github.com/jifanli/metapoppkg
"""

from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.catalog.spatial.gravity import gravity
from lawpal_jax.data import Counts
from lawpal_jax.data.files.r_files import read_r_objects
from lawpal_jax.data.registry import fetch
from lawpal_jax.model.coupling import Coupling
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.noise.white import WhiteNoise
from lawpal_jax.model.parts import Covariate, ErlangDelay, Flow, Incidence, Inflow, Parameter, Value
from lawpal_jax.model.reporting.rounded_normal import RoundedNormalReporting
from lawpal_jax.model.scope import Arrays, Compartments, Scope
from lawpal_jax.shapes import Float

_FIRST_DATE = np.datetime64("2020-01-10")
# The days of counts, the days before the lockdown, and the end of the covariates. Travel is known
# only before the lockdown, and the last values hold until that end, for forecasts.
_DAYS, _LOCKDOWN_TIME, _LAST_DAY = 30, 14, 365
# The shares of travel that went on in the lockdown: in general, and to or from Wuhan.
_STILL_TRAVELLING, _STILL_TRAVELLING_IN_WUHAN = 0.2, 0.02
# The daily travellers who are added to the recorded ones for each unit of the gravity matrix, and
# the days of travel from Wuhan that seed the other cities before the first count.
_GRAVITY, _DAYS_OF_SEEDING = 20.0, 3.0
# The authors give this probability to a count that the model cannot explain.
_OUTLIER_PROBABILITY = 1e-300


class _Cities(NamedTuple):
    """The cities' data, in order of falling total cases, so that Wuhan is the first."""

    names: list[str]
    cases: Float[np.ndarray, "days cities"]
    population: Float[np.ndarray, "days cities"]
    travel: Float[np.ndarray, "days to from"]


def _read(name: str) -> Any:
    """The R object of this name, from the authors' file that holds it."""
    path = fetch(f"china_{name}")
    return read_r_objects(path.read_bytes(), str(path))[name]


@cache
def _cities() -> _Cities:
    cases, census, places = _read("incidence"), _read("population0"), _read("coordinates")
    counts, city_count = cases.drop(columns="Date").to_numpy(float), len(census)
    order = np.argsort(-counts.sum(0), kind="stable")
    # The file has a column of names and then a column of numbers, as one array of text.
    population = np.floor(_read("population")[city_count * _DAYS :].astype(float)).reshape(
        city_count, _DAYS
    )
    travel = (
        np.asarray(_read("mobility"))
        .reshape(city_count, _LOCKDOWN_TIME, city_count)
        .transpose(1, 0, 2)
    )
    columns = census["Population"], places["Long"], places["Lat"]
    travel = travel + _GRAVITY * gravity(*(np.asarray(column, float) for column in columns))
    names = [str(name) for name in census["City"].to_numpy()[order]]
    # Some cities' names are spelt alike in English, so a repeated name gets a number.
    names = [f"{n} {names[:i].count(n) + 1}" if n in names[:i] else n for i, n in enumerate(names)]
    return _Cities(names, counts[:, order], population.T[:, order], travel[:, order][:, :, order])


def _current(p: Scope, name: str) -> Array:
    """The value of a parameter now: ``name_be`` before the lockdown, and ``name_af`` in it."""
    return jnp.where(p["lockdown"] > 0, p[f"{name}_af"], p[f"{name}_be"])


def _infection(x: Compartments, p: Scope, t: Array) -> Array:
    return _current(p, "Beta") * (x["I"] + _current(p, "mu") * x["A"]) / p["population"] * p["xi"]


def _mobile_population(x: Compartments, p: Scope) -> Array:
    """The people who may travel: all but the cases in I, who stay at home."""
    return p["population"] - x["I"]


def _departure_rate(x: Compartments, p: Scope, t: Array) -> Array:
    return p["theta"] * p["travel"].sum(0) / _mobile_population(x, p)


def _arrival_rate(name: str) -> Value:
    """The daily arrivals in the compartment ``name``, from all the other cities."""
    return lambda x, p, t: p["theta"] * (p["travel"] @ (x[name] / _mobile_population(x, p)))


@cache
def china() -> Model:
    """SEAIR by city, with daily travel, a lockdown from day 15, and delayed reports.

    Time is in days from 9 January 2020. A is never reported, and I will be. Those who leave a city
    vanish, and arrivals are drawn apart from them, so travel conserves people only on average. It
    reads the cities' populations and travel, so it needs their files.

    Parameters, each with ``_be`` for before the lockdown and ``_af`` for after it: transmission
    ``Beta``, the relative infectiousness ``mu`` of A, the reported share ``alpha``, and the mean
    latent, infectious and reporting times ``Z``, ``D`` and ``Td``. Also the factor ``theta`` on
    travel, the noises ``sigma_SE`` and ``tau``, and Wuhan's initial ``E_0`` and ``A_0``.
    """
    cities = _cities()
    lockdown_shares = np.full(cities.travel.shape[1:], _STILL_TRAVELLING)
    lockdown_shares[0, :] = lockdown_shares[:, 0] = _STILL_TRAVELLING_IN_WUHAN
    travel = [*cities.travel, lockdown_shares * cities.travel[-1]]
    edges = [*range(_LOCKDOWN_TIME + 1), _LAST_DAY]
    initial_sizes = cities.population[0]
    # Each city's initial infections, as a share of Wuhan's.
    seeding = np.append(1.0, _DAYS_OF_SEEDING * cities.travel[0, 1:, 0] / initial_sizes[0])

    def initial(p: Scope) -> Arrays:
        return {"S": jnp.asarray(initial_sizes), "E": p["E_0"] * seeding, "A": p["A_0"] * seeding}

    def by_period(*names: str) -> list[str]:
        return [f"{name}_{period}" for name in names for period in ("be", "af")]

    positive = [*by_period("Beta", "Z", "D", "Td"), "theta", "E_0", "A_0"]
    return Model(
        compartments=["S", "E", "A", "I"],
        strata={"city": cities.names},
        initial=initial,
        initial_distribution="exact",
        flows={
            "infection": Flow("S", "E", _infection),
            "onset": Flow("E", "I", lambda x, p, t: _current(p, "alpha") / _current(p, "Z")),
            "unreported onset": Flow(
                "E", "A", lambda x, p, t: (1 - _current(p, "alpha")) / _current(p, "Z")
            ),
            **{
                f"removal of {n}": Flow(n, None, lambda x, p, t: 1 / _current(p, "D")) for n in "AI"
            },
            **{f"departure of {name}": Flow(name, None, _departure_rate) for name in "SEA"},
            **{f"arrival of {name}": Inflow(name, _arrival_rate(name)) for name in "SEA"},
        },
        streams={
            "cases": Incidence(
                "onset",
                RoundedNormalReporting(1.0, sd=1e-5**0.5, dispersion=1.0, cv="tau"),
                delay=ErlangDelay(lambda p, t: _current(p, "Td"), stages=2),
                outliers=_OUTLIER_PROBABILITY,
            )
        },
        substeps=4,
        covariates={
            "lockdown": Covariate([0.0, 1.0], edges=[0, _LOCKDOWN_TIME, _LAST_DAY]),
            "population": Covariate(cities.population[: _LOCKDOWN_TIME + 1], edges=edges),
        },
        couplings={"travel": Coupling(travel, "city", edges=edges)},
        noise={"xi": WhiteNoise("sigma_SE", strata="city")},
        parameters=dict.fromkeys(by_period("alpha", "mu"), Parameter(constraints.unit_interval))
        | dict.fromkeys(positive, Parameter(constraints.positive)),
    )


def load_china() -> Counts:
    """Daily cases in each city, from 10 January to 8 February 2020."""
    return Counts(_cities().cases, _FIRST_DATE + np.arange(_DAYS))
