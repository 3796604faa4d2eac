"""Run one of the tests' random properties over many seeds, on all the cores."""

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

# The properties import each other as pytest lets them, by their bare names.
sys.path.append(str(Path(__file__).parents[2] / "tests"))


def _run_check(check, seed):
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
    """``check(seed, folder)`` for seeds FIRST to LAST - 1 of the command line, or for ``count``.

    Prints a line as each ends. Returns the results of those that passed, and how many failed.
    """
    print(machine(), flush=True)
    seeds = range(*map(int, sys.argv[1:] or [count]))
    # Workers are replaced, since the checks' own jitted functions are never freed.
    with get_context("spawn").Pool(core_count(), maxtasksperchild=25) as pool:
        results = list(pool.imap(partial(_run_check, check), seeds))
    passed = [result for result in results if result is not None]
    print(f"{len(seeds) - len(passed)} of {len(seeds)} failed.")
    return passed, len(seeds) - len(passed)
