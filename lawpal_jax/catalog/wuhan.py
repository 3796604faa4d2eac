"""COVID-19 in Wuhan (Whiteley and Rimella 2021, after Kucharski et al. 2020)."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.data import Counts, read_counts
from lawpal_jax.data.registry import fetch
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.noise.random_walk import RandomWalk
from lawpal_jax.model.parts import Flow, Incidence, Parameter
from lawpal_jax.model.scope import Compartments, Scope

_POPULATION = 11_000_000
_INCUBATION, _INFECTIOUS_PERIOD = 5.2, 2.9
_DAILY_TRAVELLERS, _TRAVEL_BAN_DAY = 3300, 62
_DAYS = np.datetime64("2019-11-22") + np.arange(1, 82).astype("timedelta64[D]")


@cache
def wuhan(random_walk: bool = True) -> Model:
    """Two-stage SEIR for residents and travellers, whose transmission follows a random walk.

    Parameters: ``R0``, ``volatility``, ``q_local``, ``q_international``. R_t is ``R0`` times
    the noise ``walk``.

    Args:
        random_walk: If False, R_t stays at ``R0``, and there is no ``volatility``.
    """

    def infection_probability(x: Compartments, p: Scope) -> Array:
        beta = p["R0"] / _INFECTIOUS_PERIOD * (p["walk"] if random_walk else 1.0)
        return -jnp.expm1(-beta * x["I"] / _POPULATION)

    def share_abroad(t: Array) -> Array:
        return jnp.where(t + 1 < _TRAVEL_BAN_DAY, _DAILY_TRAVELLERS / _POPULATION, 0.0)

    return Model(
        compartments=["S", "E", "I", "E_abroad", "I_abroad", "R"],
        stages=dict.fromkeys(["E", "I", "E_abroad", "I_abroad"], 2),
        initial={"S": _POPULATION - 1, "I[1]": 0.5, "I[2]": 0.5},
        flows={
            "infection": Flow(
                "S",
                "E",
                probability=lambda x, p, t: infection_probability(x, p) * (1 - share_abroad(t)),
            ),
            "export": Flow(
                "S",
                "E_abroad",
                probability=lambda x, p, t: infection_probability(x, p) * share_abroad(t),
            ),
            "onset": Flow("E", "I", rate=1 / _INCUBATION),
            "onset_abroad": Flow("E_abroad", "I_abroad", rate=1 / _INCUBATION),
            "removal": Flow("I", "R", rate=1 / _INFECTIOUS_PERIOD),
            "removal_abroad": Flow("I_abroad", "R", rate=1 / _INFECTIOUS_PERIOD),
        },
        streams={
            "local": Incidence("onset", "q_local"),
            "international": Incidence("onset_abroad", "q_international"),
        },
        noise={"walk": RandomWalk("volatility", initial_sd="volatility")} if random_walk else {},
        parameters={"R0": Parameter(constraints.positive)},
    )


def _daily_onsets(file: str, column: str = "number", dropped: int = 0) -> np.ndarray:
    """Days that a file does not list had no onsets."""
    table = read_counts(fetch(file), columns=column)
    kept_rows = slice(len(table.index) - dropped)
    onsets = np.zeros(len(_DAYS))
    onsets[np.searchsorted(_DAYS, table.index[kept_rows])] = table[column][kept_rows]
    return onsets


def load_wuhan() -> Counts:
    away_from_market = _daily_onsets("wuhan_onsets_huang") - _daily_onsets(
        "wuhan_onsets_huang", "number_market"
    )
    local = _daily_onsets("wuhan_onsets_liu", dropped=5) + away_from_market
    international = _daily_onsets("wuhan_onsets_international")
    local[57:], international[65:] = np.nan, np.nan
    return Counts({"local": local, "international": international}, _DAYS)
