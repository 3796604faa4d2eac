"""Reproduce section 5.2 of Whitehouse (2025): LawPAL's posterior and speed, beside PMMH's.

    python -m scripts.reproductions.pmmh

docs/results.md has the figures.
"""

import lawpal_jax as lp
from scripts.common import fastest, set_up, show, value_loop

if __name__ == "__main__":
    set_up()
    sir, rows = lp.load_config("sir"), []
    for population, steps in ((25_000, 50), (1_000_000, 100)):
        data = lp.simulate(sir.model, sir.params | {"n": population}, 1, steps).data
        common = {"fixed": {"n": population}, "start": sir.start, "starts": 8, "progress": False}
        exact = {
            "method": lp.Method("particle", particles=200),
            "chains": 2,
            "warmup": 1000,
            "draws": 8000,
        }
        for label, options in [
            ("`lawpal`", {}),
            ("`moment`", {"method": "moment"}),
            ("PMMH", exact),
        ]:
            fit = lp.fit_bayes(sir.model, data, sir.priors, **common, **options)
            cells = {
                name: f"{row['mean']:.3f} ({row['sd']:.3f})" for name, row in fit.statistics.items()
            }
            rows.append(
                {
                    "n": f"{population:,}",
                    "T": steps,
                    "Posterior": label,
                    **cells,
                    "Least ESS": round(fit.summary()["ess"].min()),
                }
            )
    show(rows)
    approximate, exact = fastest(
        value_loop(sir, "lawpal", 2000),
        lambda: lp.log_likelihood(sir.model, sir.params, sir.data, "particle", key=0),
    ) / [2000, 1]
    print(
        f"One likelihood: {approximate * 1e6:.1f} us against {exact * 1e3:.1f} ms "
        f"with 1,000 particles, {exact / approximate:,.0f} times"
    )
