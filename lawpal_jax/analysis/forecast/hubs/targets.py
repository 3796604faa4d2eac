"""Infer what a hub's target measures, and in which unit.

The hubverse has no vocabulary for this, so it is read from the words of the target's metadata.
"""

import re
from collections.abc import Collection, Mapping
from typing import Any, Literal, NamedTuple

Quantity = Literal["level", "running total", "rate change", "peak size", "peak time", "unknown"]
Unit = Literal["count", "share", "rate", "unknown"]

# FluSight's categories of rate change, in rising order.
TRENDS = ("large_decrease", "decrease", "stable", "increase", "large_increase")
_MULTIPLES = {
    "k": 1e3,
    "m": 1e6,
    "hundred": 100.0,
    "thousand": 1e3,
    "million": 1e6,
    "capita": 1.0,
    "head": 1.0,
    "person": 1.0,
}
_MULTIPLE_WORD = "|".join(_MULTIPLES)
# As in "per 100,000", "per 100 000", "/100k", "per 1e5" and "per hundred thousand".
_PER = re.compile(
    r"(?:\bper ?|/ ?(?=10*(?:[ ,.']?000|k)\b))(?:one )?"
    rf"(?P<number>1e\d|1(?:[ ,.']?0)*(?!\d))?"
    rf"(?P<words>(?: ?(?:{_MULTIPLE_WORD})\b)*)(?P<of> \w+(?: \w+)?)?"
)
# A number "per 100" of these is a share. Per 100 of anything else, it is a rate in the population.
_NOT_PEOPLE = re.compile(r"visit|consult|test|specimen|sample|admission|encounter|case|bed")
_CATEGORICAL = ("nominal", "ordinal", "binary", "compositional", "date")


class Target(NamedTuple):
    """What one of a hub's targets measures. The quantity "level" is the stream's value itself."""

    name: str
    quantity: Quantity
    unit: Unit
    scale: float
    """What a share or a rate per head is multiplied by, such as 100 for a percentage."""
    names_text: str
    """Its id and its long name, in lower case, to be searched for keywords."""


def _normalise_text(*texts: object) -> str:
    """Join texts in lower case, with single spaces in place of underscores and hyphens."""
    return re.sub(r"[_\s-]+", " ", " ".join(str(text or "") for text in texts).lower())


def _stated_unit(text: str) -> tuple[Unit, float] | None:
    """The unit and scale that a text states, as "per 100,000" or "percent" does, or else None."""
    for match in _PER.finditer(text):
        if match["number"] or match["words"]:
            scale = float(re.sub(r"[ ,.']", "", match["number"] or "1"))
            for word in match["words"].split():
                scale *= _MULTIPLES[word]
            return "share" if _NOT_PEOPLE.search(match["of"] or "") else "rate", scale
    if re.search(r"per ?cent|\b(pct|perc)\b|%", text):
        return "share", 100.0
    if re.search(r"\b(prop|proportions?|fractions?|shares?)\b", text):
        return "share", 1.0
    return None


def _infer_unit(
    units: str, names_text: str, description: str, maximum: float | None
) -> tuple[Unit, float]:
    """A target's unit and scale, from the first of its metadata that settles them.

    Its units and its names are trusted most, then the largest value that the hub allows, and its
    description least. The default is a count.
    """
    if stated := _stated_unit(units) or _stated_unit(names_text):
        return stated
    if re.search(r"\b(counts?|numbers?)\b", units):
        return "count", 1.0
    if maximum in (1, 100):
        return "share", float(maximum)
    if re.search(r"\b(rates?|ratios?|positivity|probability)\b", f"{units} {names_text}"):
        return _stated_unit(description) or ("unknown", 1.0)
    # A description may mention a percentage in passing, but hardly a rate per so many people.
    stated = _stated_unit(description)
    return stated if stated and stated[0] == "rate" else ("count", 1.0)


def _infer_quantity(
    metadata: Mapping[str, Any], names_text: str, units: str, categories: Collection[object]
) -> Quantity:
    """Which kind of quantity a target is, or "unknown" if it is none that can be written."""
    if set(categories) == set(TRENDS):
        # Another hub may use these categories with thresholds of its choosing.
        return "rate change" if "flu hosp rate change" in names_text else "unknown"
    if re.search(r"\bpeak\b", names_text) and not metadata.get("is_step_ahead"):
        name = _normalise_text(metadata["target_id"])
        is_time = re.search(r"peak (week|time|timing|date)\b", name)
        return "peak time" if is_time or metadata.get("target_type") == "date" else "peak size"
    if (
        not metadata.get("is_step_ahead")
        or metadata.get("target_type") in _CATEGORICAL
        or re.search(r"\b(change|growth|log|log10|reproduction|rt|peak)\b", f"{names_text} {units}")
    ):
        return "unknown"
    return "running total" if re.search(r"\bcum\b|\bcumul", f"{names_text} {units}") else "level"


def describe_target(
    metadata: Mapping[str, Any], categories: Collection[object], maximum: float | None
) -> Target:
    """Infer a ``Target`` from its entry in a model task's ``target_metadata``.

    ``categories`` are those of the target's pmf, and ``maximum`` bounds its other values.
    """
    names_text = _normalise_text(metadata["target_id"], metadata.get("target_name"))
    units = _normalise_text(metadata.get("target_units"))
    description = _normalise_text(metadata.get("description"))
    quantity = _infer_quantity(metadata, names_text, units, categories)
    # The categories of a rate change are found from counts, since small changes count as stable.
    unit: tuple[Unit, float] = (
        ("count", 1.0)
        if quantity == "rate change"
        else _infer_unit(units, names_text, description, maximum)
    )
    return Target(str(metadata["target_id"]), quantity, *unit, names_text)
