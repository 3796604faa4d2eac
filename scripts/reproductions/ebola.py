"""Reproduce the Ebola posteriors of Whiteley and Rimella (2021), and their section 5.2.

    python -m scripts.reproductions.ebola

That section measures the multinomial filter's bias and coverage on simulated outbreaks.
docs/results.md has the figures. The paper is https://arxiv.org/abs/2006.13700
"""

import jax
import numpy as np
from scipy import stats

import lawpal_jax as lp
from scripts.common import set_up, show

TRUTH = {
    "beta": 0.2,
    "decay": 0.2,
    "rho": 0.2,
    "gamma": 0.143,
    "q_onset": 291 / 316,
    "q_death": 236 / 316,
}
OUTBREAKS, AT_ONCE, STEPS = 20_000, 2000, 200


def describe(label, draws, is_included):
    """A row with the mean and sd of each quantity, over the draws that ``is_included`` marks."""
    columns = {
        "beta": draws["beta"],
        "decay": draws["decay"],
        "1/rho": 1 / draws["rho"],
        "1/gamma": 1 / draws["gamma"],
    }
    columns |= {
        "q_onset": draws["q_onset"],
        "q_death": draws["q_death"],
        "beta/gamma": draws["beta"] / draws["gamma"],
    }
    cells = {
        name: f"{values[is_included].mean():.3g} ({values[is_included].std():.2g})"
        for name, values in columns.items()
    }
    return {"Prior": label, "Share": f"{is_included.mean():.0%}", **cells}


def posteriors():
    """Sample under both priors. The vague one gives two modes, with different latent periods."""
    informative, vague = (
        lp.fit_bayes(
            p.model, p.data, p.priors, start=p.start, method=p.method, draws=draws, progress=False
        )
        for p, draws in [(lp.load_config("ebola"), 2500), (lp.load_config("ebola_vague"), 15_000)]
    )
    is_slow = 1 / vague.draws["rho"] > 5
    rows = [describe("Informative", informative.draws, informative.draws["rho"] > 0)]
    show(
        [
            *rows,
            describe("Vague, 1/rho > 5", vague.draws, is_slow),
            describe("Vague, the rest", vague.draws, ~is_slow),
        ]
    )
    print(informative.status, vague.status, *vague.modes, sep="\n")


def accuracy(population):
    """The filter's largest bias and lowest coverage, over all compartments and steps.

    The filter's distribution of a compartment is binomial, and the intervals are its central 95%.
    """
    model = lp.catalog.ebola(population, controls_begin=130)

    @jax.jit
    @jax.vmap
    def true_and_filtered(key):
        outbreak = lp.simulate(model, TRUTH, key, STEPS)
        filtered = lp.filter(model, TRUTH, outbreak.data, "multinomial").filtered
        return [jax.numpy.stack(list(part.values())) for part in (outbreak.states, filtered.states)]

    errors, covered = [], []
    for keys in jax.random.split(jax.random.key(population), (OUTBREAKS // AT_ONCE, AT_ONCE)):
        truth, mean = map(np.asarray, true_and_filtered(keys))
        share = np.clip(mean / population, 0, 1)
        errors.append((mean - truth).mean(0))
        is_inside = (stats.binom.cdf(truth, population, share) >= 0.025) & (
            stats.binom.cdf(truth - 1, population, share) < 0.975
        )
        covered.append(is_inside.mean(0))
    bias, coverage = np.mean(errors, 0), np.mean(covered, 0)
    worst = np.unravel_index(np.abs(bias).argmax(), bias.shape)
    error = np.std(errors, 0, ddof=1)[worst] / len(errors) ** 0.5
    return {
        "Population": f"{population:,}",
        "Largest bias (se)": f"{bias[worst]:+.3f} ({error:.3f})",
        "Lowest coverage of 95% intervals": f"{coverage.min():.1%}",
    }


if __name__ == "__main__":
    set_up()
    posteriors()
    show([accuracy(population) for population in (500, 50_000, 5_000_000)])
