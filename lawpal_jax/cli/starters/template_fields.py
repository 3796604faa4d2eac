"""Choose the starter's structure and priors, and write them as text for its templates.

``starter_fields`` gives the values of the ``$fields`` in ``templates/``. Functions that end in
``_source`` return Python for the model file, and those that end in ``_entry`` or ``_entries``
return TOML for the config.

The first signal is the primary one, and sets the scale of the epidemic. The parameters of any other
have its stream's name as a ``suffix``, as in ``reporting_deaths``. Throughout, ``share`` is the
number of reports for each infection, at the centre of its prior.
"""

import math
import re
import textwrap
from typing import NamedTuple

import numpy as np

from lawpal_jax.cli.starters.answers import PERCENT_PATTERN, SHARE_KINDS, Answers, Signal, words_in
from lawpal_jax.cli.starters.overview import ParsedSignal
from lawpal_jax.cli.starters.presets import EVENTS
from lawpal_jax.cli.starters.waits import STAGE_MARGIN, Generation, ReportingDelay
from lawpal_jax.data.readers.false_zeros import WEEKDAYS
from lawpal_jax.model.timeline import DAYS_IN_YEAR

# The config's method for each course. The seasonal model's noises revert to their means, so its
# errors stay small, and the plain filter's fits score as well or better under the particle filter.
_METHODS = {
    "outbreak": (
        "# Reports come after a delay, so the numbers infected are known only to within a factor.\n"
        "# relative_errors makes the filter treat their errors in that way.\n"
        'method = { name = "moment", relative_errors = true }'
    ),
    "seasonal": 'method = "moment"',
}
# The seasonal priors are centred on influenza in the United States from 2022 to 2025, with this
# generation time in days. They are scaled to give other diseases the same rates of growth.
_INFLUENZA_GENERATION_TIME = 3.0
# The share of people who are infected in a year, and the day on which transmission is highest in
# the northern hemisphere, counted from 1 January.
_YEARLY_ATTACK_RATE, _NORTHERN_PEAK_DAY = 0.12, -13.0
# Infections peak about this many days after transmission does.
_DAYS_TO_PEAK = 12.0
# A guess at the share of people whose infection halves an outbreak's transmission. Its prior is
# wide enough for a lockdown that comes at under 1%, and for no response at all.
_HALVING_SHARE = 0.1
# With fewer days of counts, a weekday effect cannot be told from noise.
_MIN_DAYS_FOR_WEEKDAYS = 28


class Series(NamedTuple):
    """A signal's values that are not missing, with what is needed to scale the priors to them.

    ``days`` has the middle of each value's window, in days from 1 January of the model's first
    year. ``years`` is the total length of those windows.
    """

    values: np.ndarray
    days: np.ndarray
    years: float
    population: int
    is_dated: bool

    @classmethod
    def of(cls, parsed: ParsedSignal, population: int) -> "Series":
        is_known, schedule = ~np.isnan(parsed.values), parsed.schedule
        days = _first_day(parsed) + (schedule.starts + schedule.times) / 2
        years = parsed.lengths[is_known].sum() / DAYS_IN_YEAR
        return cls(
            parsed.values[is_known], days[is_known], years, population, parsed.times.is_dated
        )

    @property
    def yearly_per_person(self) -> float:
        """The reports per person and year. A series of zeros is taken to hold half a report."""
        return (self.values.sum() or 0.5) / self.years / self.population


def _first_day(parsed: ParsedSignal) -> float:
    """The day of the year on which the data start, from 0 for 1 January."""
    return (parsed.counts.calendar.origin + parsed.times.is_dated) % DAYS_IN_YEAR


def _log_normal_entry(name: str, centre: float, sd: float, note: str = "") -> str:
    """A free parameter with a log-normal prior: its median, and the sd of its logarithm."""
    line = f'{name} = {{ value = {centre:.3g}, prior = "LogNormal(log({centre:.3g}), {sd:.2g})" }}'
    return f"# {note}\n{line}" if note else line


def _normal_entry(name: str, centre: float, sd: float, note: str) -> str:
    """A free parameter with a normal prior, under a comment that holds ``note``."""
    return f'# {note}\n{name} = {{ value = {centre:.2f}, prior = "Normal({centre:.3g}, {sd:g})" }}'


def _period_entry(name: str, days: float, se: float, least: float) -> str:
    """A period that is fixed, or that has a normal prior above ``least`` if ``se`` is not 0."""
    if not se:
        return f"{name} = {float(days)}"
    prior = f"TruncatedNormal({days:g}, {se:g}, low={least:g})"
    return f'{name} = {{ value = {float(days)}, prior = "{prior}" }}'


def _reports_per_infection(answers: Answers, series: Series, highest_attack_rate: float) -> float:
    """A guess at the primary signal's reports for each infection.

    It is the preset's value, but is raised if the counts would otherwise mean that more than
    ``highest_attack_rate`` of the population was infected.
    """
    primary = answers.signals[0]
    if not primary.is_count:
        # A measurement has no scale but a guess at the attack rate: a whole year's if the
        # series covers a quarter of a year, and less in proportion if it is shorter.
        return series.yearly_per_person / _YEARLY_ATTACK_RATE * min(series.years * 4, 1)
    preset_share = answers.preset.shares[EVENTS.index(primary.kind.value)]
    return max(preset_share, series.values.sum() / series.population / highest_attack_rate)


def _outbreak_entries(answers: Answers, series: Series) -> tuple[float, list[str]]:
    """The reports for each infection, and the config's lines for the model of one outbreak."""
    preset, share = answers.preset, _reports_per_infection(answers, series, 0.6)
    note = "Reports for each infection."
    # Where many cases are reported, a log-normal prior would reach past 1, so it is a beta.
    if answers.signals[0].kind.value == "cases" and share >= 0.2:
        share = min(share, (1 + series.values.sum() / series.population) / 2)
        reporting = f'# {note}\nreporting = {{ value = {share:.2f}, prior = "Beta(2, 4)" }}'
    else:
        reporting = _log_normal_entry("reporting", share, 0.7, note)
    return share, [
        _log_normal_entry("R0", preset.reproduction, 0.4),
        "# The days over which a swing in transmission is forgotten.",
        "memory = 28.0",
        _log_normal_entry(
            "volatility", 0.05, 0.5, "The sd of the daily change in the logarithm of transmission."
        ),
        _log_normal_entry(
            "response",
            1 / (share * _HALVING_SHARE),
            2.5,
            "Transmission halves whenever another 1 / response of the people are reported.",
        ),
        reporting,
        _log_normal_entry("reporting_cv", 0.2, 0.7),
    ]


def _peak_day_prior(series: Series, month: int | None, lag: float) -> tuple[float, float]:
    """The prior mean and sd of the day of the year on which transmission is highest.

    That is ``lag`` days before the reports peak. Their peak is the middle of ``month`` if that is
    given, or else comes from a year or more of data. With neither, a northern winter is assumed.
    """
    if month is not None:
        return (month - 0.5) * DAYS_IN_YEAR / 12 - lag, 20.0
    if series.years < 1 or not series.values.any():
        return _NORTHERN_PEAK_DAY, 15.0 if series.is_dated else 90.0
    # The circular mean of the days of the year, weighted by their values.
    angle = np.angle(np.sum(series.values * np.exp(2j * np.pi * series.days / DAYS_IN_YEAR)))
    return float(angle / (2 * np.pi) * DAYS_IN_YEAR - lag), 20.0


def _seasonal_entries(
    answers: Answers, series: Series, month: int | None
) -> tuple[float, list[str]]:
    """The reports for each infection, and the config's lines for the seasonal model."""
    primary, scale = answers.signals[0], answers.generation.wait.mean / _INFLUENZA_GENERATION_TIME
    # The priors were centred on such data, so for them some are narrower.
    is_flu_admissions = (answers.pathogen.value, primary.kind.value) == ("influenza", "admissions")
    share = _reports_per_infection(answers, series, 0.3)
    share_sd = 0.4 if is_flu_admissions else 1.0
    if series.years >= 1 and series.values.any():
        share, share_sd = series.yearly_per_person / _YEARLY_ATTACK_RATE, 0.5
    peak, peak_sd = _peak_day_prior(
        series, month, _DAYS_TO_PEAK + answers.delays[primary.stream].wait.mean
    )
    is_northern = np.cos(2 * np.pi * peak / DAYS_IN_YEAR) > 0
    holiday = (0.45, 0.15) if is_flu_admissions and series.is_dated and is_northern else (0.0, 0.2)
    return share, [
        "# Waves turn as if each infection protected this many people, for this many days.",
        "immunity_factor = 4.0",
        "protection = 100.0",
        "# The sd of slow swings in the logarithm of transmission.",
        f"wander = {0.06 * scale:.3g}",
        _log_normal_entry("R0", 1.1**scale, 0.05 * scale, "Averaged over the year."),
        _log_normal_entry("seasonality", 0.12 * scale, 0.3),
        _normal_entry(
            "peak_day", peak, peak_sd, "When transmission is highest, in days from 1 January."
        ),
        _normal_entry("holiday", *holiday, "The logarithm of the rise in reports around New Year."),
        _log_normal_entry(
            "volatility", 0.09 * scale, 0.3, "The sd of the weekly shocks to transmission."
        ),
        _log_normal_entry(
            "imports", 1e-6, 1.0, "Each person's daily chance of infection from outside."
        ),
        _log_normal_entry("reporting", share, share_sd, "Reports for each infection."),
        _log_normal_entry("reporting_cv", 0.1, 0.6),
    ]


def share_scale(parsed: ParsedSignal) -> int:
    """The whole that a share is out of: 100 for a percentage, and 1 for a proportion."""
    is_named = re.search(PERCENT_PATTERN, words_in(parsed.signal.column or ""))
    return 100 if is_named or np.nanmax(parsed.values) > 1 else 1


def _law_source(parsed: ParsedSignal, mean: str, suffix: str) -> str:
    """The signal's observation law. ``mean`` is the source of its reports for each infection."""
    cv = f"reporting_cv{suffix}"
    if parsed.signal.is_count:
        return f'counted({mean}, "{cv}")'
    # least is the resolution of the values. If there are zeros, they are taken to be values below
    # half the smallest of the others, which were rounded away.
    nonzero = np.abs(parsed.values[~np.isnan(parsed.values) & (parsed.values != 0)])
    least = f"{nonzero.min() / (2 if np.any(parsed.values == 0) else 10):.2g}"
    if parsed.signal.kind.value in SHARE_KINDS:
        return (
            f'lp.ProportionReporting({mean}, "{cv}", out_of={share_scale(parsed)}, least={least})'
        )
    return f'lp.NormalReporting({mean}, sd={least}, cv="{cv}")'


def _delay_source(delay: ReportingDelay, name: str) -> str:
    """A delay whose mean is the parameter ``name``, as stages or as a gamma distribution."""
    if delay.stages:
        mean = f'lambda p, t: in_whole_days(p["{name}"], {delay.stages})'
        return f"lp.ErlangDelay({mean}, stages={delay.stages})"
    shape = f"{(delay.wait.mean / delay.wait.sd) ** 2:.3g}"
    return f'lp.Delay(lambda p, t: dist.Gamma({shape}, {shape} / p["{name}"]), {delay.longest})'


def _has_weekdays(parsed: ParsedSignal) -> bool:
    """Whether the signal is a dated daily count, long enough to fit an effect of the weekday."""
    is_daily = parsed.signal.is_count and parsed.usual_length == 1 and parsed.times.is_dated
    days = float(parsed.lengths[~np.isnan(parsed.values)].sum())
    return is_daily and len(_reporting_weekdays(parsed)) > 1 and days >= _MIN_DAYS_FOR_WEEKDAYS


def _reporting_weekdays(parsed: ParsedSignal) -> np.ndarray:
    """The days of the week on which the signal has reports, from 0 for Monday."""
    return np.unique(parsed.counts.calendar.weekdays(parsed.schedule.times).astype(int))


def _weekday_source(parsed: ParsedSignal, suffix: str) -> str:
    """The ``weekday`` argument of a stream, which has a weight for each of the seven days.

    A day without reports is part of the next report's count, and so shares that day's weight.
    """
    days = _reporting_weekdays(parsed)
    if len(days) == 7:
        return f'"weekday{suffix}"'
    weight_indices = np.searchsorted(days, np.arange(7)) % len(days)
    return f'lambda p, t: p["weekday{suffix}"][jnp.array({weight_indices.tolist()})]'


def _weekday_prior(parsed: ParsedSignal, suffix: str) -> str:
    """The config's table for the weekday weights, with a Dirichlet prior around equal shares."""
    days = _reporting_weekdays(parsed)
    names = "Monday to Sunday" if len(days) == 7 else ", ".join(WEEKDAYS[day] for day in days)
    shares = [round(1 / len(days), 3)] * (len(days) - 1)
    return (
        f"\n# Each day's share of a week's reporting: {names}.\n[parameters.weekday{suffix}]\n"
        f"value = {[*shares, round(1 - sum(shares), 3)]}\n"
        f'prior = "Dirichlet({[10] * len(days)})"\n'
    )


def _stream_source(parsed: ParsedSignal, answers: Answers, suffix: str) -> str:
    """One signal's entry in the model's ``streams``."""
    is_seasonal = answers.course.value == "seasonal"
    has_holiday = is_seasonal and not suffix and parsed.signal.kind.value != "wastewater"
    arguments = [
        '"infection"',
        _law_source(parsed, "reported_share" if has_holiday else f'"reporting{suffix}"', suffix),
        f"delay={_delay_source(answers.delays[parsed.signal.stream], f'delay{suffix}')}",
        *[f"weekday={_weekday_source(parsed, suffix)}"] * _has_weekdays(parsed),
        *["outliers=0.002"] * (is_seasonal and parsed.signal.is_count),
    ]
    inside = "".join(f"    {argument},\n" for argument in arguments)
    return textwrap.indent(f'"{parsed.signal.stream}": lp.Incidence(\n{inside}),', " " * 12)


def _latent_stage_fields(generation: Generation) -> dict[str, str]:
    """The fields ``stages`` and ``onset``, which declare the latent period in the model file."""
    stages = generation.latent_stages
    if stages == 1:
        return {"stages": "", "onset": 'probability=lambda x, p, t: 1 / p["latent_period"]'}
    return {
        "stages": f'\n        stages={{"E": {stages}}},',
        "onset": f'lambda x, p, t: 1 / in_whole_days(p["latent_period"], {stages})',
    }


def _period_entries(answers: Answers, suffixes: dict[str, str]) -> list[str]:
    """The config's lines for the latent period, the infectious period and each delay."""
    latent, infectious, stages, se = answers.generation
    # The generation time's standard error goes to whichever period is further above its minimum,
    # which is a day for each stage.
    latent_takes_se = latent - stages >= infectious - 1
    lines = [
        _period_entry("latent_period", latent, se * latent_takes_se, stages + STAGE_MARGIN / 2),
        _period_entry("infectious_period", infectious, se * (not latent_takes_se), 1),
        "# The mean wait from infection to report. It must be above its number of stages.",
    ]
    for stream, ((mean, _, se), delay_stages) in answers.delays.items():
        lines.append(
            _period_entry(
                f"delay{suffixes[stream]}", mean, se, (delay_stages or mean / 4) + STAGE_MARGIN / 2
            )
        )
    return lines


def _extra_signal_entries(signal: Signal, share: float) -> list[str]:
    """The config's lines for the scale and the noise of a signal other than the primary one."""
    note = f"The {signal.stream} for each infection, and their noise."
    return [
        _log_normal_entry(f"reporting_{signal.stream}", share, 1.0, note),
        _log_normal_entry(
            f"reporting_cv_{signal.stream}", 0.3 if signal.stream == "wastewater" else 0.15, 0.7
        ),
    ]


def lead_in_for(answers: Answers, step: int) -> int:
    """How many days before the first count the model starts.

    It is the longest delay's mean plus two sds, rounded up to whole steps. So it holds nearly all
    the infections behind the first reports.
    """
    days = max(wait.mean + 2 * wait.sd for wait, _ in answers.delays.values())
    return step * math.ceil(days / step)


def starter_fields(
    parsed_signals: list[ParsedSignal],
    answers: Answers,
    population: int,
    peak_month: int | None,
    lead_in: int,
) -> dict[str, object]:
    """The values of the templates' fields, apart from ``step`` and ``data``."""
    (primary, *others), series = parsed_signals, Series.of(parsed_signals[0], population)
    suffixes = {primary.signal.stream: ""} | {
        r.signal.stream: f"_{r.signal.stream}" for r in others
    }
    if answers.course.value == "outbreak":
        share, lines = _outbreak_entries(answers, series)
    else:
        share, lines = _seasonal_entries(answers, series, peak_month)
    # The prior for the initial state comes from the first three values. One report is added so that
    # zeros give a positive centre, and at most 5% of people are taken to be infectious.
    smallest = 1 if primary.signal.is_count else share
    per_day = (max(series.values[:3].mean(), 0) + smallest) / primary.usual_length
    infectious = min(answers.generation.infectious_period * per_day, share * population / 20)
    note = "The number of people infectious at time 0, times the share that is reported."
    lines.append(_log_normal_entry("first_cases", infectious, 1.5, note))
    for parsed in others:
        ratio = Series.of(parsed, population).yearly_per_person / series.yearly_per_person
        lines += _extra_signal_entries(parsed.signal, share * ratio)
    needs_gamma = any(delay.stages is None for delay in answers.delays.values())
    weekdays = [
        _weekday_prior(r, suffixes[r.signal.stream]) for r in parsed_signals if _has_weekdays(r)
    ]
    return _latent_stage_fields(answers.generation) | {
        "method": _METHODS[answers.course.value],
        "population": f"{population:_}",
        "imports": "\nimport numpyro.distributions as dist" * needs_gamma,
        "streams": "\n".join(
            _stream_source(r, answers, suffixes[r.signal.stream]) for r in parsed_signals
        ),
        "first_day": round((_first_day(primary) - lead_in) % DAYS_IN_YEAR),
        "weekday_prior": "".join(weekdays),
        "source": textwrap.fill(
            answers.preset.source, 100, initial_indent="# ", subsequent_indent="# "
        ),
        "periods": "\n".join(_period_entries(answers, suffixes)),
        "parameters": "\n".join(lines),
    }
