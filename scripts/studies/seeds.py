"""Run one of the tests' random checks over many seeds, on all the cores.

The ``random_*`` studies import this.
"""

import sys
import tempfile
import time
import warnings
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import jax

import lawpal_jax as lp
from lawpal_jax.numerics.parallel import core_count
from scripts.common import machine

# The modules in tests/ import each other by their bare names, as pytest lets them.
sys.path.append(str(Path(__file__).parents[2] / "tests"))


def _run_check(check, seed):
    """Run one seed in a worker, and print the outcome. Returns its result, or None if it failed."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("error", lp.LawpalWarning)
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        try:
            result = check(seed, Path(folder))
        except BaseException as failure:  # pytest's failures are not exceptions of the usual kind.
            print(f"{seed} FAILED: {' '.join(repr(failure).split())[:1000]}", flush=True)
            return None
    print(f"{seed} ok in {time.perf_counter() - began:.0f} s: {result}", flush=True)
    return result


def run_over_seeds(check, count):
    """Run ``check(seed, folder)`` for each seed, and print a line as each ends.

    The seeds are FIRST to LAST - 1 from the command line, or else the first ``count``. Returns the
    results of those that passed, and how many failed.
    """
    print(machine(), flush=True)
    seeds = range(*map(int, sys.argv[1:] or [count]))
    # Workers are replaced, since the checks' own jitted functions are never freed.
    with get_context("spawn").Pool(core_count(), maxtasksperchild=25) as pool:
        results = list(pool.imap(partial(_run_check, check), seeds))
    passed = [result for result in results if result is not None]
    print(f"{len(seeds) - len(passed)} of {len(seeds)} failed.")
    return passed, len(seeds) - len(passed)
