"""Epidemics from the renewal equation, in NumPy, and the starter's fit to their counts."""

import tempfile
from pathlib import Path

import numpy as np
from scipy import stats
from typer.testing import CliRunner

import lawpal_jax as lp
from lawpal_jax.cli.main import app

WEEKDAYS = np.array([1.25, 1.15, 1.1, 1.05, 1.05, 0.72, 0.68])


def daily_gamma_probabilities(mean, sd, first=0):
    """A gamma distribution's chance of each whole number of days, from ``first`` on."""
    shape = ((mean - first + 0.5) / sd) ** 2
    edges = stats.gamma.cdf(np.arange(61), shape, scale=(mean - first + 0.5) / shape)
    return np.append(np.zeros(first), np.diff(edges) / edges[-1])


def simulate_infections(r_t, generation, seeds, rng):
    """Each day's infections. There were ``seeds`` on each day before the first."""
    probabilities = daily_gamma_probabilities(*generation, first=1)[:0:-1]
    infections_so_far = [seeds] * len(probabilities)
    for reproduction in r_t:
        infections_so_far.append(
            rng.poisson(reproduction * probabilities @ infections_so_far[-len(probabilities) :])
        )
    return np.array(infections_so_far[len(probabilities) :], float)


def simulate_reports(infections, delay, share, cv, rng):
    """Negative binomial counts that follow the days of the week, from a Monday."""
    probabilities = daily_gamma_probabilities(*delay)
    earlier = np.full(len(probabilities) - 1, infections[0])
    means = share * np.convolve(np.append(earlier, infections), probabilities, "valid")
    means *= np.resize(WEEKDAYS, len(means))
    return rng.poisson(means * rng.gamma(cv**-2, cv**2, len(means)))


def lawpal(*arguments):
    result = CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
    assert not result.exit_code, result.output


def starter_fit(data, *flags):
    """``init`` and ``fit``, on a file or a data frame."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if not isinstance(data, Path):
            data.to_csv(data := folder / "counts.csv", index=False)
        lawpal("init", data, *flags, "--out", folder)
        lawpal("fit", folder / "config.toml", "--out", folder / "run")
        return lp.load_fit(folder / "run", run_code=True)
