"""Compare the fast path with plain JAX, on 200 models from the grammar of tests/random_rates.py.

    python -m scripts.studies.random_rates [FIRST LAST]

The seeds are FIRST to LAST - 1. docs/development.md says what must hold. Each model takes about
half a minute, most of it to compile its Hessian.
"""

import sys

from scripts.studies.seeds import run_over_seeds
from tests.random_rates import check_case, draw_case


def check(seed, folder):
    check_case(seed)
    return draw_case(seed).method


if __name__ == "__main__":
    sys.exit(int(run_over_seeds(check, 200)[1] > 0))
