"""Edit 200 models of tests/random_edits.py, and fit, resume and load each, with one shared cache.

python -m scripts.studies.random_edits [FIRST LAST]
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
