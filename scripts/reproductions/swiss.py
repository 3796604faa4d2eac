"""Reproduce Table 2 of Whitehouse (2025), the posterior for COVID-19 in Switzerland.

    python -m scripts.reproductions.swiss

It fits by `lawpal-gaussian` with default settings on ten seeds, and prints each fit's largest gap
from the paper's means. It then fits by the default method, `lawpal`. docs/results.md has the
figures.
"""

import pandas as pd

import lawpal_jax as lp
from scripts.common import set_up

# The paper's posterior means and sds. Its "b" is our b - 0.5, so 0.5 has been added here.
PAPER = pd.DataFrame(
    {
        "beta": (1.53, 0.33),
        "rho": (0.17, 0.06),
        "gamma": (0.33, 0.08),
        "alpha": (0.09, 0.04),
        "b": (0.74, 0.24),
        "d": (3.31, 0.77),
        "mu_q": (0.62, 0.17),
        "sigma_q": (0.21, 0.06),
        "i0": (24.5, 9.49),
        "e0": (15.6, 10.31),
    },
    index=["mean", "sd"],
).T

if __name__ == "__main__":
    set_up()
    swiss = lp.load_config("swiss")
    arguments = swiss.model, swiss.data, swiss.priors
    for seed in range(10):
        fit = lp.fit_bayes(
            *arguments, start=swiss.start, method="lawpal-gaussian", seed=seed, progress=False
        )
        table = fit.summary()
        gap = ((table["mean"] - PAPER["mean"]).abs() / PAPER["sd"]).max()
        print(
            f"seed {seed}: largest gap {gap:.2f} sd, R-hat {table['r_hat'].max():.3f}, "
            f"ESS {table['ess'].min():.0f}, divergences {fit.divergences}, status {fit.status}"
        )
    print(fit)
    print(lp.fit_bayes(*arguments, start=swiss.start, progress=False))
