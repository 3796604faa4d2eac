"""Cholera deaths in Dhaka from 1891 to 1940, as a stochastic differential equation.

The compartments hold real amounts: susceptible S, infectious I, and three stages of immunity R1, R2
and R3. Time is in years from 1891, with 20 Euler steps in a month. With P the population from the
data, the rates per person and year are:

    S -> I                omega(t) + (beta(t) + noise) I / P
    I -> R1               gamma
    I -> cholera death    deltaI
    R1 -> R2 -> R3 -> S   3 eps for each move, so that immunity lasts 1 / eps on average
    any -> other death    delta

Births enter S at dP/dt + delta P people a year. ``noise`` is Gaussian white noise of strength
``sd_beta``, and is the only randomness in the dynamics. With s(t) the six seasonal splines,

    log beta(t) = s(t) . b + beta_trend (year - 1916.08)
    log omega(t) = s(t) . log w

A month's count is normal. Its mean is the true number of cholera deaths, and its sd is ``tau``
times that.

The source is King, Ionides, Pascual and Bouma (2008): https://doi.org/10.1038/nature07084
"""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.data import Counts
from lawpal_jax.data.registry import fetch
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.noise.gaussian import GaussianNoise
from lawpal_jax.model.parts import Covariate, Flow, Incidence, Inflow, Parameter
from lawpal_jax.model.reporting.normal import NormalReporting
from lawpal_jax.model.scope import Arrays, Compartments, Scope

_FIRST_YEAR, _MONTHS_A_YEAR, _SUBSTEPS = 1891, 12, 20
_IMMUNE_STAGES = ("R1", "R2", "R3")
_COMPARTMENTS = ("S", "I", *_IMMUNE_STAGES)


def _read_columns(name: str) -> np.ndarray:
    """The columns of one of pomp's CSV files, without the row labels, as the rows of an array."""
    return np.genfromtxt(fetch(name), delimiter=",", skip_header=1)[:, 1:].T


def _seasonal_basis(years: np.ndarray) -> np.ndarray:
    """Six cubic B-splines with a period of a year, at these times. The shape is (times, 6)."""
    # The distance to each spline's peak, on a circle of length 6. The peaks are two months apart,
    # and the first is a month into the year, as in pomp.
    u = np.abs((6 * (years[:, None] - 1 / 12) - np.arange(6) + 3) % 6 - 3)
    return np.where(u < 1, 4 - 6 * u**2 + 3 * u**3, np.maximum(2 - u, 0) ** 3) / 6


def _infection(x: Compartments, p: Scope, t: Array) -> Array:
    trend = p["beta_trend"] * (t + _FIRST_YEAR - 1916.08)
    beta, omega = jnp.exp(p["seasons"] @ p["b"] + trend), jnp.exp(p["seasons"] @ jnp.log(p["w"]))
    return omega + (beta + p["noise"]) * x["I"] / p["population"]


@cache
def dhaka() -> Model:
    """A real-valued SIRS with seasonal transmission, Gaussian noise and normal reports of deaths.

    Time is in years from 1891. It reads the district's population, so it needs its file.

    Parameters: six seasonal values each of log transmission, ``b``, and of infection from the
    environment, ``w``; ``beta_trend``; the noise's ``sd_beta``; the rates of recovery ``gamma``,
    waning ``eps``, death ``delta`` and death from cholera ``deltaI``; the reports' coefficient of
    variation ``tau``; and the initial shares ``S_0``, ``I_0``, ``R1_0``, ``R2_0`` and ``R3_0``.
    """
    (years,) = _read_columns("dhaka_covart")
    (_, growth, population, *_) = _read_columns("dhaka_covars")
    dt = 1 / (_MONTHS_A_YEAR * _SUBSTEPS)
    interpolation: dict[str, Any] = {"times": years - _FIRST_YEAR, "interpolate": "linear"}

    def initial(p: Scope) -> Arrays:
        total_share = sum(p[f"{name}_0"] for name in _COMPARTMENTS)
        return {name: population[0] * p[f"{name}_0"] / total_share for name in _COMPARTMENTS}

    positive = ("eps", *(f"{name}_0" for name in _COMPARTMENTS))
    return Model(
        compartments=_COMPARTMENTS,
        initial=initial,
        real=True,
        integrator="euler",
        flows={
            "infection": Flow("S", "I", _infection),
            "recovery": Flow("I", "R1", "gamma"),
            "cholera death": Flow("I", None, "deltaI"),
            **{
                f"waning from {source}": Flow(source, target, lambda x, p, t: 3 * p["eps"])
                for source, target in zip(_IMMUNE_STAGES, (*_IMMUNE_STAGES[1:], "S"), strict=True)
            },
            **{f"death in {name}": Flow(name, None, "delta") for name in _COMPARTMENTS},
            "birth": Inflow("S", lambda x, p, t: p["growth"] + p["delta"] * p["population"]),
        },
        streams={"deaths": Incidence("cholera death", NormalReporting(1.0, cv="tau"))},
        step=1 / _MONTHS_A_YEAR,
        substeps=_SUBSTEPS,
        covariates={
            "population": Covariate(population, **interpolation),
            "growth": Covariate(growth, **interpolation),
            "seasons": Covariate(
                _seasonal_basis(np.arange(0, years[-1] - _FIRST_YEAR, dt)), every=dt
            ),
        },
        noise={"noise": GaussianNoise("sd_beta")},
        parameters=dict.fromkeys(positive, Parameter(constraints.positive))
        | {"b": Parameter(shape=6), "w": Parameter(constraints.positive, 6)},
    )


def load_dhaka() -> Counts:
    """Monthly cholera deaths, at times in years from 1891."""
    deaths = _read_columns("dhaka_dacca")[1]
    return Counts({"deaths": deaths}, np.arange(1, len(deaths) + 1) / _MONTHS_A_YEAR, real=True)
