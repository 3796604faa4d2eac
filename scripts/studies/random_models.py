"""The properties of tests/random_models.py, over a thousand random models.

python -m scripts.studies.random_models [FIRST LAST]

It prints a line as each ends, and takes hours, nearly all in compilation. Setting
JAX_DISABLE_MOST_OPTIMIZATIONS=1 about halves that, but then tests less of XLA.
"""

import sys
import tempfile
import warnings
from multiprocessing import get_context
from pathlib import Path

import jax
import numpy as np

import lawpal_jax as lp
from lawpal_jax.numerics.parallel import core_count
from scripts.common import machine
from tests.random_models import check_case


def outcome(seed):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("error", lp.LawpalWarning)
    with tempfile.TemporaryDirectory() as folder:
        try:
            gap, error = check_case(seed, Path(folder))
        except Exception as failure:
            print(f"{seed} FAILED: {' '.join(repr(failure).split())[:400]}", flush=True)
            return np.nan
    print(f"{seed} ok: gap {gap:.3f} (se {error:.3f})", flush=True)
    return gap


if __name__ == "__main__":
    print(machine(), flush=True)
    seeds = range(*map(int, sys.argv[1:] or ["1000"]))
    # Workers are replaced, since compiled code is never freed.
    with get_context("spawn").Pool(core_count(), maxtasksperchild=25) as pool:
        gaps = np.array(list(pool.imap(outcome, seeds)))
    print(f"{np.isnan(gaps).sum()} of {len(gaps)} failed.")
    print(f"The gaps of the others have a root mean square of {np.nanmean(gaps**2) ** 0.5:.3f}.")
    sys.exit(int(np.isnan(gaps).any()))
