"""Forecast coverage over simulated outbreaks, and backtests on the Swiss and rotavirus data."""

import numpy as np
from common import set_up, show, simulate_stack

import lawpal_jax as lp

OUTBREAKS, SEEN, HORIZONS = 300, 40, np.array([1, 7, 14])


def coverage(method):
    sir = lp.load_config("sir").holding(n=100_000)
    outbreaks, covered = (
        simulate_stack(sir.model, sir.params, OUTBREAKS, SEEN + HORIZONS[-1]).data,
        [],
    )
    for index in range(OUTBREAKS):
        whole = outbreaks.take(index)
        fit = lp.fit_mle(
            sir.model, whole.until(SEEN), sir.start, fixed=sir.fixed, method=method, starts=1
        )
        samples = fit.forecast(HORIZONS[-1], draws=500, seed=index).counts["cases"].values
        covered.append(lp.scores.coverage(whole["cases"][SEEN:], samples)[HORIZONS - 1])
    shares = np.mean(covered, axis=0)
    return {"Method": f"`{method}`"} | {
        f"Day {day}": f"{share:.1%}" for day, share in zip(HORIZONS, shares, strict=True)
    }


def backtest(name, method, rows, horizon, by_nuts):
    problem = lp.load_config(name)

    def fitter(data):
        common = {"fixed": problem.fixed, "method": method, "starts": 4 if by_nuts else 1}
        if not by_nuts:
            return lp.fit_mle(
                problem.model, data, problem.start, constraints=problem.constraints, **common
            )
        lengths = {"chains": 2, "warmup": 300, "draws": 500, "progress": False}
        return lp.fit_bayes(
            problem.model, data, problem.priors, start=problem.start, **common, **lengths
        )

    table = lp.backtest(fitter, problem.data, problem.data.index[rows], horizon, draws=500)
    for forecaster, own in table.groupby("forecaster", sort=False):
        means = own[["wis", "crps", "covered_50", "covered_90"]].mean()
        yield {
            "Data": name,
            "Forecaster": f"`{method}`" if forecaster == "model" else "naive",
            "Counts": len(own),
            "WIS": f"{means['wis']:.1f}",
            "CRPS": f"{means['crps']:.1f}",
            "50% coverage": f"{means['covered_50']:.0%}",
            "90% coverage": f"{means['covered_90']:.0%}",
        }


if __name__ == "__main__":
    set_up()
    show([coverage("moment"), coverage("lawpal")])
    print(f"The Monte Carlo se is {np.sqrt(0.09 / OUTBREAKS):.1%}.\n", flush=True)
    show(
        [
            *backtest("swiss", "lawpal", np.arange(34, 95, 12), 14, True),
            *backtest("rotavirus_eqov", "lawpal", np.arange(311, 412, 13), 4, False),
        ]
    )
