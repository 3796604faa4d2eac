"""COVID-19 in Wuhan, seen through onsets in the city and among travellers abroad.

The compartments are susceptible S, exposed E, infectious I and removed R, with E_abroad and
I_abroad for those who leave the country after infection. Those infect nobody. Each exposed or
infectious compartment has two stages. Time is in days from 22 November 2019, and N is 11 million.

    S -> E           with probability a (1 - f)
    S -> E_abroad    with probability a f
    E -> I           after 5.2 days on average, at home or abroad
    I -> R           after 2.9 days on average, at home or abroad

Here a = 1 - exp(-R0 walk I / (2.9 N)), and the logarithm of ``walk`` is a random walk. The share
who travel is f = 3300 / N until the ban of 23 January 2020, and 0 from then on. Onsets are reported
with probability ``q_local`` at home, and ``q_international`` abroad.

The model is from Whiteley and Rimella (2021), https://arxiv.org/abs/2006.13700, after Kucharski et
al. (2020), https://doi.org/10.1016/S1473-3099%2820%2930144-4
"""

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
    """One column of a file, on each of ``_DAYS``, without its last ``dropped`` rows.

    Days that the file does not list had no onsets.
    """
    table = read_counts(fetch(file), columns=column)
    kept_rows = slice(len(table.index) - dropped)
    onsets = np.zeros(len(_DAYS))
    onsets[np.searchsorted(_DAYS, table.index[kept_rows])] = table[column][kept_rows]
    return onsets


def load_wuhan() -> Counts:
    """Daily onsets in Wuhan and abroad.

    The local series adds two sources, and leaves out the cases that one links to the market.
    """
    away_from_market = _daily_onsets("wuhan_onsets_huang") - _daily_onsets(
        "wuhan_onsets_huang", "number_market"
    )
    local = _daily_onsets("wuhan_onsets_liu", dropped=5) + away_from_market
    international = _daily_onsets("wuhan_onsets_international")
    # As in the authors' code, the local series ends on 18 January and the other on 26 January.
    local[57:], international[65:] = np.nan, np.nan
    return Counts({"local": local, "international": international}, _DAYS)
