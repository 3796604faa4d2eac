"""Check the properties of tests/random_models.py on a thousand random models.

    python -m scripts.studies.random_models [FIRST LAST]

The seeds are FIRST to LAST - 1. docs/development.md says what must hold. It ends with the typical
gap in log-likelihood between `moment` and `particle`.

It prints a line as each model ends, and takes hours, nearly all in compilation. Setting
JAX_DISABLE_MOST_OPTIMIZATIONS=1 about halves that, but then tests less of XLA.
"""

import sys

import numpy as np

from scripts.studies.seeds import run_over_seeds
from tests.random_models import check_case

if __name__ == "__main__":
    results, failures = run_over_seeds(check_case, 1000)
    gaps = np.array([gap for gap, _ in results])
    print(f"The gaps of the others have a root mean square of {np.mean(gaps**2) ** 0.5:.3f}.")
    sys.exit(int(failures > 0))
