"""Compare the low-rank moment filter with the full one, on 200 models of tests/random_models.py.

    python -m scripts.studies.random_ranks [FIRST LAST]

The seeds are FIRST to LAST - 1. docs/development.md says what must hold. random_models.py makes the
same check, among others that take far longer.
"""

import sys

import numpy as np

import lawpal_jax as lp
from scripts.studies.seeds import run_over_seeds
from tests.random_models import check_low_rank, draw_case


def check(seed, folder):
    case = draw_case(seed)
    return check_low_rank(case, lp.log_likelihood(case.model, case.params, case.data, "moment"))


if __name__ == "__main__":
    results, failures = run_over_seeds(check, 200)
    gaps = np.abs(np.concatenate(results))
    print(f"The gaps have a median of {np.median(gaps):.4f}, and the largest is {gaps.max():.2f}.")
    sys.exit(int(failures > 0))
