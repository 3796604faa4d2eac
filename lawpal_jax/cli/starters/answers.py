"""What ``init`` takes the data to be, and why.

It must know what each column counts, the pathogen, whether the course is one outbreak or seasonal,
and the delays. Each answer comes from a flag, or else from words in the names of the columns and
the file, or else from a default. It keeps its reason, so that ``init`` can print what it guessed.
"""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from lawpal_jax.cli.starters.presets import EVENTS, PATHOGENS, Pathogen
from lawpal_jax.cli.starters.waits import Generation, ReportingDelay, delay_for, parse_wait
from lawpal_jax.errors import InputError, require_known

# The kinds of signal that are a proportion or a percentage, and not a count.
SHARE_KINDS = ("visits", "positivity")
KINDS, COURSES = (*EVENTS, "wastewater", *SHARE_KINDS), ("outbreak", "seasonal")
# The days in 53 weeks. Counts that span more than this cover several seasons.
MAX_SEASON_DAYS = 371
PERCENT_PATTERN = r"%|percent|\bpct\b|\bperc\b"
_SHARE_PATTERN = rf"{PERCENT_PATTERN}|share|proportion|\bprop\b|fraction|positivity"
# The words, in the name of a column or a file, that suggest each kind of signal or pathogen.
_NAME_PATTERNS = {
    "admissions": r"admi[st]|hosp",
    "deaths": r"death|died|fatal",
    "wastewater": r"waste ?water|sewage|\bww\b|\bwval\b|viral load|copies",
    "influenza": r"\bflu\b|influenza|grippe|\bili\b",
    "covid-19": r"covid|sars cov",
    "rsv": r"\brsv\b",
    "measles": r"measles",
    "mpox": r"mpox|monkeypox",
    "dengue": r"dengue",
    "cholera": r"cholera",
}
_BY_NAME, _ASSUMED = "going by the names", "assumed"


class Answer(NamedTuple):
    """One choice about the data, with the reason for it if it was a guess."""

    value: str
    reason: str | None = None
    """None if the user gave the value as a flag."""


class Signal(NamedTuple):
    """One column of the data, and the stream that it becomes."""

    stream: str
    column: str | None
    """None for a line list, which has a row for each case and no column of counts."""
    kind: Answer

    @property
    def is_count(self) -> bool:
        return self.kind.value in EVENTS


class Answers(NamedTuple):
    """All the choices that decide the starter's model."""

    signals: list[Signal]
    pathogen: Answer
    course: Answer
    generation: Generation
    delays: dict[str, ReportingDelay]
    """The delay from infection to report, for each stream."""

    @property
    def preset(self) -> Pathogen:
        return PATHOGENS[self.pathogen.value]

    def describe(self) -> str:
        """The choices as text for the user, with the flag that corrects each guess."""
        rows: list[tuple[str, Answer, Sequence[str]]]
        rows = [("counted", signal.kind, KINDS) for signal in self.signals]
        rows += [("pathogen", self.pathogen, (*PATHOGENS,)), ("course", self.course, COURSES)]
        lines = ["The model is for:"]
        for flag, answer, choices in rows:
            advice = f", {answer.reason}. Give --{flag} {'|'.join(choices)}" * bool(answer.reason)
            lines.append(f"  {flag:<9}{answer.value}{advice}")
        if self.course.value == "seasonal":
            lines.append(
                "A seasonal model expects each wave to peak and then fall. The usual peak is taken "
                "to be in January, unless a year of counts or --peak-month says otherwise."
            )
        lines.append("R_t rests on these. Give --generation-time or --delay as MEAN,SD for others:")
        lines.append(f"  from one infection to the next: {self.generation.wait}")
        lines += [f"  from infection to {name}: {wait}" for name, (wait, _) in self.delays.items()]
        return "\n".join(lines)


def words_in(names: str) -> str:
    """The text in lower case, with spaces in place of digits and of all punctuation but ``%``."""
    return re.sub(r"(?:[^\w%]|[_\d])+", " ", names.casefold())


def _guess_from_names(choices: Collection[str], names: str, default: str) -> Answer:
    """The one choice that ``names`` mention, or ``default`` if they mention none or several."""
    matches = [
        name for name in choices if re.search(_NAME_PATTERNS.get(name, "$^"), words_in(names) + " ")
    ]
    return Answer(matches[0], _BY_NAME) if len(matches) == 1 else Answer(default, _ASSUMED)


def _answer_from_flag(flag: str, value: str, choices: Collection[str]) -> Answer:
    require_known(flag, [value.casefold()], choices)
    return Answer(value.casefold())


def _guess_kind(column: str, file: str) -> Answer:
    """Guess what a column counts from its name, or else from the file's name."""
    words = words_in(column)
    if re.search(_SHARE_PATTERN, words):
        return Answer("positivity" if "positiv" in words else "visits", _BY_NAME)
    kind = _guess_from_names(KINDS, column, "cases")
    if kind.reason == _ASSUMED and "case" in words:
        return Answer("cases", _BY_NAME)
    return _guess_from_names(KINDS, file, "cases") if kind.reason == _ASSUMED else kind


def signals_for(columns: Sequence[str | None], counted: Sequence[str], file: str) -> list[Signal]:
    """A signal for each column, whose stream is named after what it counts.

    ``counted`` has the values of ``--counted``. If it is empty, each kind is guessed from the
    names. A second column of one kind gets a stream such as ``cases_2``.
    """
    if counted and len(counted) != len(columns):
        raise InputError(
            f"--counted is given {len(counted)} times, for {len(columns)} of the file's columns. "
            "Give it once for each --column, in the same order."
        )
    signals, seen = [], Counter[str]()
    for index, column in enumerate(columns):
        if columns.index(column) < index:
            raise InputError(f"--column {column} is given twice.")
        kind = (
            _answer_from_flag("--counted", counted[index], KINDS)
            if counted
            else _guess_kind(column or "", file)
        )
        if column is None and kind.value not in EVENTS:
            raise InputError(f"A line list counts events. Give --counted {'|'.join(EVENTS)}.")
        seen[kind.value] += 1
        suffix = f"_{seen[kind.value]}" * (seen[kind.value] > 1)
        signals.append(Signal(kind.value + suffix, column, kind))
    return signals


def pathogen_for(flag: str | None, names: str) -> Answer:
    """The pathogen that ``--pathogen`` gives, or else the one that ``names`` mention."""
    return (
        _answer_from_flag("--pathogen", flag, PATHOGENS)
        if flag
        else _guess_from_names(PATHOGENS, names, "other")
    )


def course_for(flag: str | None, preset: Pathogen, days: float) -> Answer:
    """The course that ``--course`` gives, or else one that suits the pathogen and the data."""
    if flag:
        return _answer_from_flag("--course", flag, COURSES)
    if days > MAX_SEASON_DAYS:
        return Answer("seasonal", "since the counts span several seasons")
    return Answer("seasonal" if preset.is_seasonal else "outbreak", _ASSUMED)


def delays_for(
    delay_flags: Sequence[str],
    signals: list[Signal],
    preset: Pathogen,
    is_by_onset: bool,
    days: float,
) -> dict[str, ReportingDelay]:
    """Each stream's delay from infection to report, from ``--delay`` or else from the preset.

    Each of ``delay_flags`` is MEAN,SD or NAME=MEAN,SD, where NAME is a stream or its column.
    ``days`` is the time that the data span. If the counts are dated by onset, the preset's delay is
    the incubation period alone.
    """
    waits = {}
    for stream, _, (kind, _) in signals:
        # People shed into wastewater from about their onset. They visit a doctor, or are tested, at
        # about the time when cases are reported.
        after_onset = preset.after_onset[EVENTS.index(kind) if kind in EVENTS else 0]
        is_at_onset = is_by_onset or kind == "wastewater"
        waits[stream] = (
            preset.incubation if is_at_onset else preset.incubation.followed_by(after_onset)
        )
    streams = {signal.column: signal.stream for signal in signals} | {name: name for name in waits}
    for text in delay_flags:
        name, _, numbers = text.rpartition("=")
        if not name and len(signals) > 1:
            example = f"--delay {signals[0].stream}={text}"
            raise InputError(f"With several columns, say whose delay it is, as in {example}.")
        require_known("signal", [name] if name else [], list(filter(None, streams)), "--delay")
        wait = waits[streams[name] if name else signals[0].stream] = parse_wait("--delay", numbers)
        if wait.mean > days:
            raise InputError(
                f"--delay {text} is longer than the data, which span {days:g} days. Hardly any of "
                "that time's infections can have been reported."
            )
    return {stream: delay_for(wait) for stream, wait in waits.items()}
