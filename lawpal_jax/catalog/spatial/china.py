"""COVID-19 in 373 Chinese cities (Li, Ionides, King, Pascual and Ning 2024)."""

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
# Travel is known for the days before the lockdown. Its last values hold for a year.
_DAYS, _LOCKDOWN_TIME, _LAST_DAY = 30, 14, 365
# The shares of travel that went on after it: in general, and to or from Wuhan.
_STILL_TRAVELLING, _STILL_TRAVELLING_IN_WUHAN = 0.2, 0.02
# Travellers a day for each unit of gravity, and the days of travel before the first count.
_GRAVITY, _DAYS_OF_SEEDING = 20.0, 3.0
# The authors give this probability to a count that the model cannot explain.
_OUTLIER_PROBABILITY = 1e-300


class _Cities(NamedTuple):
    """By falling total of cases, so that Wuhan is the first."""

    names: list[str]
    cases: Float[np.ndarray, "days cities"]
    population: Float[np.ndarray, "days cities"]
    travel: Float[np.ndarray, "days to from"]


def _read(name: str) -> Any:
    path = fetch(f"china_{name}")
    return read_r_objects(path.read_bytes(), str(path))[name]


@cache
def _cities() -> _Cities:
    cases, census, places = _read("incidence"), _read("population0"), _read("coordinates")
    counts, city_count = cases.drop(columns="Date").to_numpy(float), len(census)
    order = np.argsort(-counts.sum(0), kind="stable")
    # The file has a column of names and a column of numbers, as one array of text.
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
    # Some cities' names are spelt alike in English.
    names = [f"{n} {names[:i].count(n) + 1}" if n in names[:i] else n for i, n in enumerate(names)]
    return _Cities(names, counts[:, order], population.T[:, order], travel[:, order][:, :, order])


def _current(p: Scope, name: str) -> Array:
    return jnp.where(p["lockdown"] > 0, p[f"{name}_af"], p[f"{name}_be"])


def _infection(x: Compartments, p: Scope, t: Array) -> Array:
    return _current(p, "Beta") * (x["I"] + _current(p, "mu") * x["A"]) / p["population"] * p["xi"]


def _mobile_population(x: Compartments, p: Scope) -> Array:
    """Everyone but the reported cases, who stay at home."""
    return p["population"] - x["I"]


def _departure_rate(x: Compartments, p: Scope, t: Array) -> Array:
    return p["theta"] * p["travel"].sum(0) / _mobile_population(x, p)


def _arrival_rate(name: str) -> Value:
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
    travel, edges = (
        [*cities.travel, lockdown_shares * cities.travel[-1]],
        [*range(_LOCKDOWN_TIME + 1), _LAST_DAY],
    )
    initial_sizes = cities.population[0]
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
    """Daily cases from 10 January to 8 February 2020."""
    return Counts(_cities().cases, _FIRST_DATE + np.arange(_DAYS))
