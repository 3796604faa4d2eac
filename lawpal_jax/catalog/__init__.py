"""Ready-made models, most of them from published papers.

Each function returns a ``Model``, or an ``IndividualModel``, and has an example config in
``configs/`` that begins with the same name. Each module opens with its model's compartments, rates
and source. Read ``sir.py`` first, since it is the simplest. ``datasets.py`` loads the counts, and
docs/catalog.md lists where the models differ from the published ones.

A rate is a number, a parameter's name, or a function ``(x, p, t)`` of the compartments ``x``, of
the parameters, covariates and noise ``p``, and of the time ``t`` at the start of the sub-step. The
rate of a ``Flow`` is per person in its source. Most models are cached, because compiled code is
kept for each ``Model`` object.
"""

from lawpal_jax.catalog.ages import ages
from lawpal_jax.catalog.consett import consett
from lawpal_jax.catalog.covid import swiss, swiss_equidispersed
from lawpal_jax.catalog.dhaka import dhaka
from lawpal_jax.catalog.ebola import ebola
from lawpal_jax.catalog.he2010 import he2010
from lawpal_jax.catalog.individuals import individual_seir, individual_sis
from lawpal_jax.catalog.influenza import baltimore, boarding_school, boarding_school_ode, flu1957
from lawpal_jax.catalog.rotavirus import rotavirus, rotavirus_eqeq, rotavirus_eqov
from lawpal_jax.catalog.sir import sir
from lawpal_jax.catalog.spatial.china import china
from lawpal_jax.catalog.spatial.measles import measles
from lawpal_jax.catalog.spatial.measles_coupled import measles_coupled
from lawpal_jax.catalog.wuhan import wuhan

__all__ = [
    "ages",
    "baltimore",
    "boarding_school",
    "boarding_school_ode",
    "china",
    "consett",
    "dhaka",
    "ebola",
    "flu1957",
    "he2010",
    "individual_seir",
    "individual_sis",
    "measles",
    "measles_coupled",
    "rotavirus",
    "rotavirus_eqeq",
    "rotavirus_eqov",
    "sir",
    "swiss",
    "swiss_equidispersed",
    "wuhan",
]
