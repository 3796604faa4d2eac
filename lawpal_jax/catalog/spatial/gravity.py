"""The gravity model of contact between places.

Contact grows with both places' sizes, and falls with their distance d:

    V[u, v] = (size[u] size[v] / mean size^2) (mean d / d[u, v]),    V[u, u] = 0

The mean distance is over pairs of distinct places.
"""

import numpy as np

from lawpal_jax.shapes import Float

_EARTH_RADIUS_IN_MILES = 6_378_137 / 1609.344
Places = Float[np.ndarray, " places"]


def gravity(
    sizes: Places, longitudes: Places, latitudes: Places
) -> Float[np.ndarray, "places places"]:
    """The gravity matrix V, from the places' populations and their coordinates in degrees.

    Distances are along great circles, and are rounded to a tenth of a mile, as in spatPomp.
    """
    east, north = np.radians(longitudes), np.radians(latitudes)
    haversines = np.sin((north[:, None] - north) / 2) ** 2
    haversines += np.outer(np.cos(north), np.cos(north)) * np.sin((east[:, None] - east) / 2) ** 2
    miles = np.round(2 * _EARTH_RADIUS_IN_MILES * np.arcsin(np.sqrt(haversines)), 1)
    are_distinct = ~np.eye(len(sizes), dtype=bool)
    nearness = miles[are_distinct].mean() / np.where(are_distinct, miles, np.inf)
    return np.outer(sizes, sizes) / sizes.mean() ** 2 * nearness
