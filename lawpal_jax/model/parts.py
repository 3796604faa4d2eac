"""The pieces that a model is declared from: flows, streams, delays, covariates and parameters.

They are plain records, which ``Model`` checks and resolves. Wherever a piece takes a value, it
takes a number, an array, a parameter's name or a function.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from numpyro.distributions import Distribution
    from numpyro.distributions.constraints import Constraint

    from lawpal_jax.model.reporting.law import DeclaredLaw
    from lawpal_jax.model.reporting.outliers import Outliers

Numbers: TypeAlias = ArrayLike
Value: TypeAlias = Numbers | str | Callable[..., Numbers]
Parameters: TypeAlias = Mapping[str, Numbers | Any]
"""Parameters by name. Each is a number, an array or any pytree of them."""
Names: TypeAlias = str | Sequence[str]


def as_names(names: Names) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


@dataclass(frozen=True, eq=False)
class Flow:
    """People who move from one compartment to another.

    Args:
        source: The compartment that they leave.
        target: The compartment that they enter, or None if they leave the population.
        rate: Per person and unit of time; a function takes ``(x, p, t)``. Rates out of one
            compartment compete.
        probability: Per person and sub-step, used as given.
        number: A fixed number of people per unit of time, as for doses. If the other flows leave
            fewer, it takes them all. Only a fraction of a person in a step is drawn at random.
            Give exactly one of ``rate``, ``probability`` and ``number``.
        shift: A stratum along which movers advance by one label, as in ageing. Nobody leaves
            the last label, so the value has one entry fewer on that axis.
        across: A stratum in which movers may take any label, as in travel. The value gains a
            last axis for the label that they arrive in.
        along: A ``Coupling``, for travel on its routes alone. The value is multiplied by the
            coupling's entry (u, v) for those who go from u to v. The flow gains a last axis for
            the route, in the order of the entries of row u that are ever above 0.
    """

    source: str
    target: str | None
    rate: Value | None = None
    _: KW_ONLY
    probability: Value | None = None
    number: Value | None = None
    shift: str | None = None
    across: str | None = None
    along: str | None = None


@dataclass(frozen=True, eq=False)
class Death:
    """Removal from one or more compartments at the start of a sub-step, before the flows.

    Args:
        compartments: The compartments that lose people.
        rate: Per person and unit of time. A function takes ``(x, p, t)``.
        probability: Per person and sub-step. Give this or ``rate``.
    """

    compartments: Names
    rate: Value | None = None
    _: KW_ONLY
    probability: Value | None = None


@dataclass(frozen=True, eq=False)
class Inflow:
    """Poisson arrivals, such as births, after the flows.

    Args:
        target: The compartment that they enter.
        rate: People per unit of time. A function takes ``(x, p, t)``.
    """

    target: str
    rate: Value


@dataclass(frozen=True, eq=False)
class Delay:
    """The wait from an event to its report.

    Args:
        probabilities: The probabilities of waiting 0, 1, ... sub-steps, which sum to 1. Or a
            NumPyro distribution of the wait, in the model's unit of time. A function of ``(p, t)``
            may give either. A distribution is discretised for an event at a uniform time within
            its sub-step, and scaled to sum to 1. Over 5% of it past ``longest`` is an error.
        longest: The longest wait, in sub-steps. It is required unless ``probabilities`` are
            plain numbers.

    Examples:
        >>> import numpyro.distributions as dist
        >>> delay = lp.Delay(lambda p, t: dist.Gamma(4.0, 4 / p["mean_wait"]), longest=30)
    """

    probabilities: "Value | Distribution | Callable[..., Distribution]"
    longest: int | None = None


@dataclass(frozen=True, eq=False)
class ErlangDelay:
    """A wait from an event to its report, through stages that are each left at a rate.

    It needs a variable for each stage, where a ``Delay`` needs one for each sub-step of its longest
    wait. As in a compartment, each stage takes at least one sub-step.

    Args:
        mean: The mean wait, in the model's unit of time. A function takes ``(p, t)``, and a change
            applies to those who are already waiting too.
        stages: The number of stages. More make the wait less variable.
    """

    mean: Value
    stages: int = 2


@dataclass(frozen=True, eq=False)
class Stream:
    """The arguments that ``Incidence`` and ``Prevalence`` share. ``Incidence`` documents them."""

    of: Names | Mapping[str, Names]
    reporting: "Value | DeclaredLaw" = 1.0
    _: KW_ONLY
    sum_over: Names = ()
    misreporting: Value | None = None
    spurious: Value | None = None
    weekday: Value | None = None
    delay: Delay | ErlangDelay | Sequence[float] | None = None
    outliers: "Value | Outliers | None" = None


class Incidence(Stream):
    """Reports of flows, summed over each report's window.

    Args:
        of: A flow, several flows that are reported as one sum, or a mapping from category
            labels to either. Categories become the first axis of the counts.
        reporting: The probability that an event is reported, or an observation law such as
            ``NegativeBinomialReporting``. Functions take ``(p, t)``, with t the time of the report.
        sum_over: Strata that the reports do not tell apart.
        misreporting: A row-stochastic matrix over the counts' first axis. Entry (i, j) is the
            probability that a reported event of kind i is recorded as j.
        spurious: The Poisson mean of false reports in each count. Under a Poisson, negative
            binomial or normal law, it is added to the report's mean.
        weekday: Seven positive weights, from Monday. They are scaled to a mean of 1, and the
            weight of the report's day multiplies the reporting probability. Without dates, time 1
            is a Monday.
        delay: A ``Delay``, its probabilities, or an ``ErlangDelay``. Each event waits
            independently.
        outliers: The share of reports that are unrelated to the true count, or ``Outliers``.
    """


class Prevalence(Stream):
    """Reports of the people in compartments at one time.

    The arguments are ``Incidence``'s, without ``delay``.
    """


@dataclass(frozen=True, eq=False)
class Covariate:
    """A known series, which rates and reporting read from ``p``.

    Args:
        values: A row for each time.
        start: The model time of the first row.
        every: The time between rows.
        edges: For uneven rows: the times that bound them, one more than there are rows.
        times: For uneven rows that are interpolated: each one's time.
        interpolate: ``"linear"`` or ``"cubic"``, for a curve through the rows, which each sub-step
            reads at its start. By default, a row holds until the next.
    """

    values: Numbers
    _: KW_ONLY
    start: float = 0.0
    every: float = 1.0
    edges: Numbers | None = None
    times: Numbers | None = None
    interpolate: Literal["linear", "cubic"] | None = None


@dataclass(frozen=True, eq=False)
class DayOfYear:
    """A covariate that the data's dates give: days since 1 January, to within a day.

    It goes on through any forecast, and lines up seasons among data that begin on other dates.

    Args:
        first: Its value at time 0 where there are no dates, as in ``simulate`` with ``steps``.
            The model's time is then taken to be in days.
    """

    first: float | None = None
    values = ()


@dataclass(frozen=True, eq=False)
class Parameter:
    """A parameter's support and shape, for where they need stating.

    Args:
        support: The NumPyro constraint that maximum likelihood keeps it within.
        shape: Its axes, each a stratum's name or a length. Plates need this for arrays.
    """

    support: "Constraint | None" = None
    shape: str | int | Sequence[str | int] = ()
