"""The published data sets that the catalog's models are fitted to.

Each is shipped with the package, or is downloaded once and checked against its checksum.
``data/registry.py`` has the files' addresses, and says how to read those that are plain tables.
"""

from collections.abc import Callable
from functools import partial

from lawpal_jax.catalog.consett import load_consett
from lawpal_jax.catalog.dhaka import load_dhaka
from lawpal_jax.catalog.he2010 import TOWNS, he2010_estimates, load_he2010
from lawpal_jax.catalog.individuals import load_simulated
from lawpal_jax.catalog.spatial.china import load_china
from lawpal_jax.catalog.spatial.measles import load_measles
from lawpal_jax.catalog.spatial.measles_coupled import (
    load_measles_coupled,
    measles_coupled_estimates,
)
from lawpal_jax.catalog.wuhan import load_wuhan
from lawpal_jax.data import Counts, read_counts
from lawpal_jax.data.registry import PUBLISHED_TABLES, DataUnavailableError, fetch, sources
from lawpal_jax.errors import require_known

__all__ = [
    "DataUnavailableError",
    "fetch",
    "he2010_estimates",
    "load",
    "measles_coupled_estimates",
    "names",
    "sources",
]

# The data sets that take more than one call of read_counts with fixed options.
_LOADERS: dict[str, Callable[[], Counts]] = {
    "china": load_china,
    "consett": load_consett,
    "dhaka": load_dhaka,
    **{f"he2010_{town.lower()}": partial(load_he2010, town) for town in TOWNS},
    "wuhan": load_wuhan,
    "measles": load_measles,
    "measles_coupled": load_measles_coupled,
    "individual_sis": lambda: load_simulated("sis"),
    "individual_seir": lambda: load_simulated("seir"),
}


PUBLISHED_ESTIMATES = {"measles_coupled": measles_coupled_estimates}
"""Tables with a column for each parameter, from which a config may take values."""


def names() -> list[str]:
    """The names of the data sets that ``load`` accepts.

    Returns:
        The data sets' names.
    """
    return [*PUBLISHED_TABLES, *_LOADERS]


def load(name: str) -> Counts:
    """Load a data set, in the form that the catalog's model of it expects.

    Args:
        name: One of ``names()``.

    Returns:
        Its counts.
    """
    require_known("data set", [name], names())
    if name in _LOADERS:
        return _LOADERS[name]()
    return read_counts(fetch(PUBLISHED_TABLES[name].file), **PUBLISHED_TABLES[name].options)
