"""Turn the mean and sd of a generation time or a delay into a chain of stages.

The starter steps by days. A stage that is left with probability 1 / m each day lasts a geometric
number of days, with mean m and variance m (m - 1). So k equal stages that last M days in all have

    variance = M (M / k - 1)

A delay is such a chain, with the k that comes nearest to its sd.

A case infects at the same rate on each of its infectious days. So its generation time is
distributed as its k latent stages, which last L days in all, and one infectious stage of D days:

    mean = L + D
    variance = L (L / k - 1) + D (D - 1)

In ``Generation``, L is ``latent_period``, D is ``infectious_period`` and k is ``latent_stages``.
"""

import math
from typing import NamedTuple

from lawpal_jax.data.advice import warn
from lawpal_jax.errors import InputError

# Each stage is a variable of the moment filter, whose cost grows with the square of their number.
_MAX_STAGES = 12
# The relative error in an sd that whole stages may leave. It moves R_t by under 1% at R_t = 2.
_SD_TOLERANCE = 0.15
# The days by which a mean must exceed its number of stages, since each takes at least a day.
STAGE_MARGIN = 0.05
# The longest delay that a model can declare, in sub-steps. A starter's sub-steps are days.
_MAX_DELAY = 200


class Wait(NamedTuple):
    """A distribution of waiting times, by its mean and sd in days."""

    mean: float
    sd: float
    se: float = 0.0
    """The standard error of the mean."""

    def followed_by(self, later: "Wait") -> "Wait":
        """The total of this wait and an independent later one. Their variances add."""
        return Wait(round(self.mean + later.mean, 1), math.hypot(self.sd, later.sd))

    def __str__(self) -> str:
        return f"{self.mean:g} days (sd {self.sd:.1f}{f', se {self.se:g}' * (self.se > 0)})"


def parse_wait(flag: str, text: str) -> Wait:
    """Parse ``MEAN,SD`` or ``MEAN,SD,SE``, as given to ``flag``."""
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        numbers = []
    if not 1 <= len(numbers) <= 3 or not all(0 <= number < math.inf for number in numbers):
        raise InputError(
            f"{flag} takes a mean and an sd in days, such as 5.2,2.9, and then the mean's standard "
            f"error if it is known. It cannot take {text!r}."
        )
    wait = Wait(*[*numbers, 0.0][:3])
    if not wait.mean or not wait.sd:
        raise InputError(
            f"{flag} {text} has no {'spread' if wait.mean else 'length'}. Give a mean and an sd "
            "that are both above 0, such as 5.2,2.9."
        )
    if wait.se > wait.mean / 2:
        raise InputError(
            f"{flag} {text} gives a standard error of over half the mean. The numbers are a mean, "
            "an sd and the mean's standard error, and not the ends of a range."
        )
    return wait


class Generation(NamedTuple):
    """The periods and stages that make up a generation time. ``se`` is that of its mean."""

    latent_period: float
    infectious_period: float
    latent_stages: int
    se: float

    @property
    def wait(self) -> Wait:
        """The generation time that these periods and stages give."""
        latent, infectious, stages, se = self
        variance = latent * (latent / stages - 1) + infectious * (infectious - 1)
        return Wait(round(latent + infectious, 2), math.sqrt(variance), se)


def generation_for(wait: Wait) -> Generation:
    """The latent and infectious periods whose generation time has this mean and nearly this sd.

    It takes the fewest latent stages k that allow the sd. With M the mean, let the infectious
    period be M / (k + 1) plus or minus an offset. Then

        variance = M^2 / (k + 1) - M + offset^2 (k + 1) / k

    which is solved for the offset. It warns if the sd that it reaches is too far from that asked
    for.
    """
    mean, variance = wait.mean, wait.sd**2
    if mean < 2 + STAGE_MARGIN:
        raise InputError(
            f"--generation-time has a mean of {mean:g} days. It must be over 2, since the model "
            "steps by days, and a case is latent for one and infectious for another."
        )
    most_stages = max(min(_MAX_STAGES, math.ceil(mean - 1 - 2 * STAGE_MARGIN) - 1), 1)
    # The variance is least at an offset of 0, where all the stages are equally long.
    fewest_stages = mean**2 / (mean + variance * (1 + _SD_TOLERANCE)) - 1
    stages = min(max(math.ceil(fewest_stages), 1), most_stages)
    equal_length = mean / (stages + 1)
    offset = math.sqrt(max(variance + mean - mean * equal_length, 0) * stages / (stages + 1))
    # Either sign gives the variance. Take the shorter infectious period if it is over a day.
    infectious = (
        equal_length - offset
        if equal_length - offset >= 1 + STAGE_MARGIN
        else min(equal_length + offset, mean - stages - STAGE_MARGIN)
    )
    infectious = round(infectious, 2)
    generation = Generation(round(mean - infectious, 6), infectious, stages, wait.se)
    if abs(generation.wait.sd / wait.sd - 1) > _SD_TOLERANCE:
        warn(
            f"--generation-time asks for an sd of {wait.sd:g} days. With a mean of {mean:g}, the "
            f"nearest that the model's stages give is {generation.wait.sd:.1f}."
        )
    return generation


class ReportingDelay(NamedTuple):
    """A delay from infection to report, and how the model represents it."""

    wait: Wait
    stages: int | None
    """None if no whole number of stages has the sd. The delay is then a gamma distribution."""

    @property
    def longest(self) -> int:
        """A wait that under 1% exceed, even if the mean is three standard errors higher."""
        mean, sd, se = self.wait
        return math.ceil((mean + 5 * sd * max(sd / mean, 0.8)) * (1 + 3 * se / mean)) + 1


def delay_for(wait: Wait) -> ReportingDelay:
    """Represent a delay as stages, if some number of them has nearly its sd, or else as a gamma."""
    mean, sd, se = wait
    # Each stage must last over a day, even if the mean is two standard errors lower.
    stage_counts = [k for k in range(1, _MAX_STAGES + 1) if k + STAGE_MARGIN < mean - 2 * se]
    sds = {stages: math.sqrt(mean * (mean / stages - 1)) for stages in stage_counts}
    stages = min(sds, key=lambda count: abs(sds[count] - sd), default=None)
    if stages and abs(sds[stages] / sd - 1) <= _SD_TOLERANCE:
        return ReportingDelay(wait._replace(sd=sds[stages]), stages)
    delay = ReportingDelay(wait, None)
    if delay.longest > _MAX_DELAY or sd < 0.25:
        problem = "has almost no spread" if sd < 0.25 else f"runs past {_MAX_DELAY} days"
        raise InputError(f"--delay {mean:g},{sd:g} {problem}, which the model cannot hold.")
    return delay
