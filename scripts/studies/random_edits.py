"""Check that an edited model never gets the old one's compiled code or saved results.

    python -m scripts.studies.random_edits [FIRST LAST]

It edits each of 200 models of tests/random_edits.py, and fits, resumes and loads it, with one
shared cache. The seeds are FIRST to LAST - 1. docs/development.md says what must hold.
"""

import os
import sys
import tempfile
import warnings

import lawpal_jax as lp
from scripts.studies.seeds import run_over_seeds
from tests.random_edits import check_case, draw_case


def check(seed, folder):
    lp.enable_cache()
    warnings.filterwarnings(
        "ignore", "The intervals are likely|Units that are ok|The model fits far"
    )
    check_case(seed, folder)
    return draw_case(seed).edit


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["LAWPAL_CACHE_DIR"]:
        sys.exit(int(run_over_seeds(check, 200)[1] > 0))
