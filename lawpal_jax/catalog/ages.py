"""An epidemic by age with vaccination, seen through delayed admissions and deaths.

Each age group has the compartments susceptible S, vaccinated V, exposed E, infectious I and
recovered R. With N the groups' sizes and C their contact matrix, the rates per person and day are:

    S -> E    force = R0 (1 - exp(-0.2)) walk C (I / N)
    V -> E    (1 - ve) force
    S -> V    -log(1 - doses / (S + R)). Vaccination takes people out of R at the same rate.
    E -> I    1 / 3
    I -> R    0.2

The factor 1 - exp(-0.2) is the daily probability of recovery, which makes ``R0`` the reproduction
number in steps of a day. The logarithm of ``walk`` is a random walk. Admissions and deaths are
negative binomial reports of the moves from E to I, each after its own delay.

The model comes from no paper. Its contacts, risks and counts are synthetic, and it serves as the
large example in docs/large-models.md.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.errors import require_count
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.noise.random_walk import RandomWalk
from lawpal_jax.model.parts import Covariate, Flow, Incidence, Parameter
from lawpal_jax.model.reporting.negative_binomial import NegativeBinomialReporting
from lawpal_jax.model.scope import Compartments, Scope

_ONSET_RATE, _RECOVERY_RATE = 1 / 3, 0.2
# Each group gets doses for 60% of its people, over 30 days. The share that is vaccinated in one day
# is capped below 1, where its rate would be infinite.
_COVERAGE, _CAMPAIGN_DAYS, _MAX_SHARE_VACCINATED = 0.6, 30, 0.999
# Doses are tabled for long enough to forecast well past the 150 days of the example's counts.
_TABLED_DAYS = 730


def _gamma_delay(mean: float, days: int) -> np.ndarray:
    """The probabilities of a delay of 0, 1, ..., ``days - 1`` days.

    They are those of a gamma distribution with shape 4 and this mean, in bins of a day, scaled to
    sum to 1.
    """
    scaled = 4 / mean * np.arange(days + 1)
    # The survival function of a gamma distribution with a whole shape is a Poisson sum.
    survival = np.exp(-scaled) * (1 + scaled + scaled**2 / 2 + scaled**3 / 6)
    return -np.diff(survival) / (1 - survival[-1])


@cache
def ages(groups: int = 9, population: float = 5_000_000, walk_by_age: bool = False) -> Model:
    """SEIR with a leaky vaccine that goes to the oldest first, and a random walk on transmission.

    Admissions and deaths follow onset by 7 and 18 days on average, and are negative binomial.
    Parameters: ``R0``; ``ve``, the vaccine's efficacy; ``h`` and ``d``, which scale the risks of
    admission and death; ``k``, the size of the negative binomial; ``i0``, the share in each of E
    and I at first; ``sd``, the sd of a day's change in the logarithm of transmission.

    Args:
        groups: The number of age groups.
        population: The people in all of them.
        walk_by_age: Whether each age has a walk of its own.
    """
    require_count("groups", groups, least=2, most=1000)
    # Age runs from 0 for the youngest group to 1 for the oldest, which is also the smallest.
    age, sizes = np.linspace(0, 1, groups), np.linspace(1.3, 0.6, groups)
    sizes = np.round(sizes / sizes.sum() * population)
    # People mix most with those near their own age. The matrix is scaled to a spectral radius of 1,
    # so that R0 alone sets the level of transmission.
    contacts = (np.exp(-4 * np.abs(age[:, None] - age)) + 0.15) * sizes / sizes.mean()
    contacts /= np.linalg.eigvals(contacts).real.max()
    # By day and group. The campaign starts on day 40 for the oldest, and on day 120 for the
    # youngest.
    campaign_day = np.arange(_TABLED_DAYS)[:, None] - (40 + np.floor(80 * (1 - age)))
    doses = (
        np.round(_COVERAGE * sizes / _CAMPAIGN_DAYS)
        * (campaign_day >= 0)
        * (campaign_day < _CAMPAIGN_DAYS)
    )

    def force(x: Compartments, p: Scope, t: Array) -> Array:
        return p["R0"] * -np.expm1(-_RECOVERY_RATE) * p["walk"] * (contacts @ (x["I"] / sizes))

    def vaccination(x: Compartments, p: Scope, t: Array) -> Array:
        """The rate of vaccination, which is the same in S and in R.

        Doses go to the recovered too, so S gets only its share of them.
        """
        share = p["doses"] / jnp.maximum(x["S"] + x["R"], 1)
        return -jnp.log1p(-jnp.minimum(share, _MAX_SHARE_VACCINATED))

    def reports(scale: str, risks: np.ndarray, delay: np.ndarray) -> Incidence:
        """A stream of delayed onsets, of which the share ``p[scale] * risks`` is reported."""
        law = NegativeBinomialReporting(lambda p, t: p[scale] * risks, "k")
        return Incidence("onset", law, delay=delay.tolist())

    return Model(
        compartments=["S", "V", "E", "I", "R"],
        strata={"age": range(groups)},
        initial=lambda p: {
            "S": sizes * (1 - 2 * p["i0"]),
            "E": sizes * p["i0"],
            "I": sizes * p["i0"],
        },
        flows={
            "infection": Flow("S", "E", force),
            "vaccination": Flow("S", "V", vaccination),
            "breakthrough": Flow("V", "E", lambda x, p, t: (1 - p["ve"]) * force(x, p, t)),
            "onset": Flow("E", "I", _ONSET_RATE),
            "recovery": Flow("I", "R", _RECOVERY_RATE),
            "vaccination_after_recovery": Flow("R", None, vaccination),
        },
        streams={
            "admissions": reports("h", 0.003 * np.exp(4 * age), _gamma_delay(7, 21)),
            "deaths": reports("d", 0.0001 * np.exp(6.5 * age), _gamma_delay(18, 40)),
        },
        covariates={"doses": Covariate(doses)},
        noise={"walk": RandomWalk("sd", strata="age" if walk_by_age else ())},
        parameters=dict.fromkeys(("R0", "h", "d"), Parameter(constraints.positive))
        | dict.fromkeys(("ve", "i0"), Parameter(constraints.unit_interval)),
    )
