"""Convert ``Counts`` to and from the nested values that an archive can hold."""

from typing import Any

import numpy as np

from lawpal_jax.data.calendar import Calendar
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.schedule import Schedule


def counts_to_values(data: Counts) -> dict[str, Any]:
    return {
        "values": data.values,
        "schedules": {
            name: {"times": s.times, "starts": s.starts, "is_settled": s.is_settled}
            for name, s in data.schedules.items()
        },
        "origin": np.asarray(data.calendar.origin),
        "unit": data.calendar.unit,
        "columns": data.columns,
        "covariates": data.covariates,
        "completeness": data.completeness,
        # Left out unless needed, so that the digests of earlier releases still match.
        **({"real": sorted(data.real)} if data.real else {}),
        **({"completeness_sd": data.completeness_sd} if data.completeness_sd else {}),
    }


def counts_from_values(stored: dict[str, Any]) -> Counts:
    return Counts.assemble(
        stored["values"],
        {name: Schedule(**parts) for name, parts in stored["schedules"].items()},
        Calendar(stored["origin"], stored["unit"]),
        {name: tuple(labels) for name, labels in stored["columns"].items()},
        stored["covariates"],
        stored["completeness"],
        stored.get("real", ()),
        stored.get("completeness_sd"),
    )
