"""Simulate epidemics from the renewal equation, and fit the starter model to their counts.

The studies of R_t, nowcasts and signals import this. It simulates in plain NumPy, so that the truth
is not the model that is fitted. With w the probabilities of the generation time,

    infections[t] ~ Poisson(R[t] * sum over s >= 1 of w[s] infections[t - s])
"""

import tempfile
from pathlib import Path

import numpy as np
from scipy import stats
from typer.testing import CliRunner

import lawpal_jax as lp
from lawpal_jax.cli.main import app

# The factors on reporting, from Monday to Sunday.
WEEKDAYS = np.array([1.25, 1.15, 1.1, 1.05, 1.05, 0.72, 0.68])


def daily_gamma_probabilities(mean, sd, first=0):
    """The probability of a wait of 0, 1, 2, ... days, with about this mean and sd.

    The wait is ``first`` days plus a gamma variate that is rounded down. Rounding down takes about
    half a day off the mean, so that is added first.
    """
    shape = ((mean - first + 0.5) / sd) ** 2
    edges = stats.gamma.cdf(np.arange(61), shape, scale=(mean - first + 0.5) / shape)
    return np.append(np.zeros(first), np.diff(edges) / edges[-1])


def simulate_infections(r_t, generation, seeds, rng):
    """Each day's infections under the daily reproduction numbers ``r_t``.

    ``generation`` is the generation time's mean and sd. There were ``seeds`` infections on each day
    before the first.
    """
    probabilities = daily_gamma_probabilities(*generation, first=1)[:0:-1]
    infections_so_far = [seeds] * len(probabilities)
    for reproduction in r_t:
        infections_so_far.append(
            rng.poisson(reproduction * probabilities @ infections_so_far[-len(probabilities) :])
        )
    return np.array(infections_so_far[len(probabilities) :], float)


def simulate_reports(infections, delay, share, cv, rng):
    """Daily negative binomial reports of a ``share`` of the infections, starting on a Monday.

    ``delay`` is a mean and an sd, and ``cv`` is the coefficient of variation beyond the Poisson's.
    """
    probabilities = daily_gamma_probabilities(*delay)
    earlier = np.full(len(probabilities) - 1, infections[0])
    means = share * np.convolve(np.append(earlier, infections), probabilities, "valid")
    means *= np.resize(WEEKDAYS, len(means))
    return rng.poisson(means * rng.gamma(cv**-2, cv**2, len(means)))


def lawpal(*arguments):
    """Run a ``lawpal`` command in this process, and assert that it succeeds."""
    result = CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
    assert not result.exit_code, result.output


def starter_fit(data, *flags):
    """Run ``lawpal init`` with these flags on a file or a data frame, and return its fit."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if not isinstance(data, Path):
            data.to_csv(data := folder / "counts.csv", index=False)
        lawpal("init", data, *flags, "--out", folder)
        lawpal("fit", folder / "config.toml", "--out", folder / "run")
        return lp.load_fit(folder / "run", run_code=True)
