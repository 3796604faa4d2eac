"""Read the enclosing plates and the earlier sites from NumPyro's stack of effect handlers.

``site.py`` needs them to tell which parameters vary over the plates.
"""

import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from numpyro.primitives import _PYRO_STACK

Site = Mapping[str, Any]


def _active_handlers(kind: type | tuple[type, ...]) -> list[Any]:
    return [handler for handler in _PYRO_STACK if isinstance(handler, kind)]


def _enumeration_class(name: str) -> tuple[type, ...]:
    """The named class of NumPyro's enumeration as a tuple of one, or none if it is not loaded.

    Importing that module needs funsor. If nobody has imported it, none of its handlers is active.
    """
    module = sys.modules.get("numpyro.contrib.funsor.enum_messenger")
    return () if module is None else (getattr(module, name),)


class SiteContext(NamedTuple):
    """What surrounds the point in a NumPyro model at which a site is about to be added."""

    plates: dict[int, tuple[str, int]]
    """The name and size of each enclosing plate, by its axis."""
    first_enumerated_axis: int | None
    """Enumeration takes this axis and those to its left. None if enumeration is off."""
    sites: list[Site] | None
    """The latent and deterministic sites so far, if a trace is recording them."""

    @classmethod
    def current(cls) -> "SiteContext":
        """Read the context from the handlers that are active."""
        # Enumeration replaces each plate with an instance of another class, which is no subclass.
        plates = _active_handlers((numpyro.plate, *_enumeration_class("plate")))
        enumerated_axes = [
            handler.first_available_dim or -1
            for handler in _active_handlers(_enumeration_class("enum"))
        ]
        traces = _active_handlers(numpyro.handlers.trace)
        sites = [
            site
            for handler in traces
            for site in handler.trace.values()
            if site["type"] in ("sample", "deterministic") and not site.get("is_observed")
        ]
        by_axis = {plate.dim: (plate.name, plate.subsample_size) for plate in plates}
        return cls(by_axis, max(enumerated_axes, default=None), sites if traces else None)

    @property
    def plate_shape(self) -> tuple[int, ...]:
        """The size of the plate on each axis, with 0 for an axis that no plate has taken."""
        axes = range(min(self.plates, default=0), 0)
        return tuple(self.plates[axis][1] if axis in self.plates else 0 for axis in axes)

    @property
    def is_last_axis_free(self) -> bool:
        return -1 not in self.plates and self.first_enumerated_axis != -1

    def is_in_plates(self, site: Site) -> bool:
        """Whether a site lay inside one of the enclosing plates, this time or an earlier one."""
        names = [name for name, _ in self.plates.values()]
        # handlers.scope prefixes the names that a trace records.
        return any(
            frame.name.rpartition("/")[2] in names or frame.name in names
            for frame in site["cond_indep_stack"]
        )

    def site_of(self, value: object) -> Site | None:
        """The site that returned this very object, or None."""
        return next((site for site in self.sites or () if site["value"] is value), None)

    def enumerated_in(self, value: object, event_rank: int) -> str | None:
        """The name of an enumerated site whose axis ``value`` has, or None.

        The value's last ``event_rank`` axes are not searched. The enumerated axis may have moved to
        the left, as it does when the site picks a row of a table.
        """
        if self.first_enumerated_axis is None or not isinstance(value, jax.Array):
            return None
        source = self.site_of(value)
        if source is not None and source["type"] == "sample":
            event_rank = max(event_rank, source["fn"].event_dim)
        for site in self.sites or ():
            rank = jnp.ndim(site["value"])
            is_parallel = site.get("infer", {}).get("enumerate") == "parallel"
            if is_parallel and rank >= -self.first_enumerated_axis:
                leading_sizes = value.shape[: max(value.ndim - event_rank - rank + 1, 0)]
                if len(site["value"]) in leading_sizes:
                    return str(site["name"])
        return None
