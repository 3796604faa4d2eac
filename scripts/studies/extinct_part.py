"""Test whether modelling extinction would mend the moment filter's intervals among 500 people.

    python -m scripts.studies.extinct_part

The trial filter is a mixture of two parts. In the extinct part nobody is infected, so it can only
report zeros. The living part is the moment filter. Before each step, the probability that nobody is
infected moves to the extinct part, and the moments are conditioned on somebody being infected.

The outbreaks and intervals are those of accuracy.py, with incidence, fixed reporting and no noise.
docs/accuracy.md has the figures.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from lawpal_jax.filters.moment.kernel import MomentFilter
from lawpal_jax.filters.moment.state import Moments
from lawpal_jax.likelihood.estimators import FilterEstimator
from lawpal_jax.likelihood.methods import TABLE, Entry
from scripts.common import set_up, show, simulate_stack
from scripts.studies.accuracy import (
    LEVELS,
    OUTBREAKS,
    STEPS,
    TRUTH,
    fit_outbreaks,
    parameter_table,
    sir,
    wald_coverage,
)

# The population, the infections by which an outbreak has taken off, and the index of I in the
# state.
PEOPLE, MAJOR, INFECTED = 500, 50, 1


def condition_on_survival(moments):
    """The probability that somebody is infected, and the moments given that.

    I is taken to be negative binomial, or binomial, with the filter's mean m and variance m (1 +
    excess). Then P(I = 0) = (1 + excess)^(-m / excess). The other variables follow the change in I
    by linear regression.
    """
    (mean,), (covariance,) = moments
    size, variance = mean[INFECTED] + 1e-9, covariance[INFECTED, INFECTED] + 1e-9
    excess = jnp.maximum(variance / size - 1, -0.99) + 1e-7
    alive = jnp.maximum(-jnp.expm1(-size * jnp.log1p(excess) / excess), 1e-9)
    new_size = size / alive
    new_variance = jnp.maximum((variance + size**2) / alive - new_size**2, 1e-6)
    regression = covariance[INFECTED] / variance
    covariance += jnp.outer(regression, regression) * (new_variance - variance)
    return alive, Moments(
        jnp.maximum(mean + regression * (new_size - size), 0.0)[None], covariance[None]
    )


@dataclass(frozen=True)
class WithExtinctPart(MomentFilter):
    """The moment filter, which also carries the log-probability that the outbreak is alive."""

    def start(self, model, scope, timeline):
        return super().start(model, scope, timeline), jnp.zeros(())

    def step(self, model, carry, scope, now, counts):
        living, log_alive = carry
        stays_alive, moments = condition_on_survival(living.moments)
        living, record = super().step(model, living._replace(moments=moments), scope, now, counts)
        log_alive += jnp.log(stays_alive)
        log_joint_alive = log_alive + record.term
        extinct = jnp.maximum(-jnp.expm1(log_alive), 1e-30)
        mixed = jnp.log(jnp.exp(log_joint_alive) + extinct)
        term = jnp.where(counts["cases"] > 0, log_joint_alive, mixed)
        return (living, log_joint_alive - term), record._replace(term=term)


def rows(level):
    model, fixed = sir("incidence", "fixed", False), {"n": PEOPLE, "q": level}
    outbreaks = simulate_stack(model, TRUTH | fixed, OUTBREAKS, STEPS)
    took_off = outbreaks.flows["infection"].sum(1) >= MAJOR
    for method in ("moment", "mixture"):
        fits = np.array(fit_outbreaks(model, outbreaks.data, fixed, method))
        has_interval = np.isfinite(parameter_table(fits, "se")).all(1)
        yield {
            "Reported": level,
            "Method": method,
            "Coverage": f"{wald_coverage(fits):.1%}",
            "Took off": took_off.sum(),
            "Their coverage": f"{wald_coverage(fits[took_off]):.1%}",
            "The others'": f"{wald_coverage(fits[~took_off]):.1%}",
            "No interval": (~has_interval).sum(),
            "Coverage with one": f"{wald_coverage(fits[has_interval]):.1%}",
        }


if __name__ == "__main__":
    set_up()
    TABLE["mixture"] = Entry(FilterEstimator, lambda: WithExtinctPart(), frozenset())
    show(row for level in LEVELS for row in rows(level))
