"""What ``init`` assumes of a disease and of its counts, and where each answer came from."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from lawpal_jax.errors import require_known


class Pathogen(NamedTuple):
    latent_period: float
    infectious_period: float
    """With the latent period, it makes the generation time."""
    reproduction: float
    """At the start of an outbreak."""
    shares: tuple[float, float, float]
    """The reports for each infection, in the order of ``COUNTED``. They only centre wide priors."""
    is_seasonal: bool
    source: str


COUNTED, COURSES = ("cases", "admissions", "deaths"), ("outbreak", "seasonal")
PATHOGENS = {
    "influenza": Pathogen(
        1.5,
        1.5,
        1.3,
        (0.05, 0.0065, 0.0005),
        True,
        "Influenza: generation time from Vink et al. (2014), R from Biggerstaff et al. (2014).",
    ),
    "covid-19": Pathogen(
        3.0,
        2.2,
        2.2,
        (0.2, 0.03, 0.005),
        False,
        "COVID-19: generation time from Ganyani et al. (2020), R from Li et al. (2020), and "
        "severity from Salje et al. (2020).",
    ),
    "rsv": Pathogen(
        4.4,
        3.1,
        1.5,
        (0.02, 0.003, 0.0002),
        True,
        "RSV: incubation from Lessler et al. (2009), generation time from Vink et al. (2014).",
    ),
    "measles": Pathogen(
        8.0,
        3.7,
        1.5,
        (0.5, 0.1, 0.002),
        False,
        "Measles: generation time from Vink et al. (2014). R supposes that most people are immune.",
    ),
    "other": Pathogen(2.0, 3.0, 1.4, (0.3, 0.01, 0.002), False, "Set them for your disease."),
}
# Days in 53 weeks.
LONGEST_SEASON = 371
_WORDS = {
    "admissions": r"admi[st]|hosp",
    "deaths": r"death|died|fatal",
    "influenza": r"\bflu\b|influenza|grippe|\bili\b",
    "covid-19": r"covid|sars cov",
    "rsv": r"\brsv\b",
    "measles": r"measles",
}


class Answer(NamedTuple):
    value: str
    reason: str | None = None
    """None if the user gave it."""


class Answers(NamedTuple):
    counted: Answer
    pathogen: Answer
    course: Answer

    @property
    def preset(self) -> Pathogen:
        return PATHOGENS[self.pathogen.value]

    @property
    def stream(self) -> str:
        """Only the flag renames it, since scripts that give none expect the name cases."""
        return COUNTED[0] if self.counted.reason else self.counted.value

    def describe(self) -> str:
        lines = ["The model is for:"]
        for flag, answer, choices in zip(
            self._fields, self, (COUNTED, PATHOGENS, COURSES), strict=True
        ):
            doubt = f", {answer.reason}. Give --{flag} {'|'.join(choices)}" * bool(answer.reason)
            lines.append(f"  {flag:<9}{answer.value}{doubt}")
        return "\n".join(lines)


def _from_names(choices: Mapping[str, object] | tuple[str, ...], names: str, usual: str) -> Answer:
    words = re.sub(r"[\W_\d]+", " ", names.casefold())
    found = [own for own in choices if own in _WORDS and re.search(_WORDS[own], words)]
    return Answer(found[0], "going by the names") if len(found) == 1 else Answer(usual, "assumed")


def settle(
    counted: str | None,
    pathogen: str | None,
    course: str | None,
    column: str,
    file: str,
    days: float,
) -> Answers:
    """What the flags leave open comes from the column's name, the file's, and the counts' span."""
    given = (
        ("counted", counted, COUNTED),
        ("pathogen", pathogen, PATHOGENS),
        ("course", course, COURSES),
    )
    for flag, value, choices in given:
        require_known(f"--{flag}", [value.casefold()] if value else [], choices)
    what = Answer(counted.casefold()) if counted else _from_names(COUNTED, column, "cases")
    if what.reason == "assumed" and "case" not in column.casefold():
        what = _from_names(COUNTED, file, "cases")
    which = (
        Answer(pathogen.casefold())
        if pathogen
        else _from_names(PATHOGENS, f"{column} {file}", "other")
    )
    if course:
        return Answers(what, which, Answer(course.casefold()))
    if days > LONGEST_SEASON:
        return Answers(what, which, Answer("seasonal", "since the counts span several seasons"))
    usual = COURSES[PATHOGENS[which.value].is_seasonal]
    return Answers(what, which, Answer(usual, "assumed"))
