"""On an untested release of JAX, check the fast path against the plain one before using it.

The fast path (``numerics/xla``) rests on the internals of JAX and XLA. A change there can give
wrong numbers with no error, and only in a loop that is large enough to reach it. So the check runs
a real filter, on a small SIR model.
"""

from functools import partial

import jax
import numpy as np

from lawpal_jax.data.alignment import align, as_counts
from lawpal_jax.filters.driver import SmoothingKernel
from lawpal_jax.filters.moment.kernel import MomentFilter
from lawpal_jax.filters.poisson.lawpal import truncated_laplace_rule
from lawpal_jax.filters.poisson.pal import PoissonFilter
from lawpal_jax.likelihood.estimators import FilterEstimator
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.parts import Flow, Incidence
from lawpal_jax.numerics.xla.cache.installation import environment
from lawpal_jax.numerics.xla.programs import current_store
from lawpal_jax.numerics.xla.switch import Part, check_if_untried, forced

_COUNTS = [4.0, 9.0, np.nan, 20.0, 0.0]
_PARAMS = {"beta": np.array([0.6, 0.8]), "q": np.array([0.5, 0.3])}


def _values_and_gradients(kernel: SmoothingKernel, is_fast: bool) -> np.ndarray:
    """The test model's log-likelihoods and gradients, by the fast path or by the plain one."""
    # Compiled code is cached by model, so each path needs a new model.
    flows = {
        "infection": Flow("S", "I", lambda x, p, t: p["beta"] * x["I"] / 1000),
        "recovery": Flow("I", None, 0.2),
    }
    streams = {"cases": Incidence("infection", "q")}
    model = Model(["S", "I"], {"S": 990, "I": 10}, flows, streams, substeps=2)
    aligned = align(model, as_counts(model, _COUNTS))
    value_and_gradient = jax.value_and_grad(
        lambda params: FilterEstimator(model, kernel).total(params, aligned)
    )
    with forced(is_fast):
        return np.array(jax.tree.leaves(jax.jit(jax.vmap(value_and_gradient))(_PARAMS)))


def _compare_with_plain_path(part: Part) -> None:
    """Raise an AssertionError if this part of the fast path disagrees with the plain path.

    That takes seconds, so a pass is remembered in the store of compiled code, if there is one.
    """
    store, key = current_store(), f"The fast path ({part}) passed in {environment()}"
    if store is not None and store.get(key) is not None:
        return
    kernel: SmoothingKernel = (
        MomentFilter() if part == "scalars" else PoissonFilter(truncated_laplace_rule)
    )
    with jax.enable_x64(True):
        fast, plain = (_values_and_gradients(kernel, is_fast) for is_fast in (True, False))
    np.testing.assert_allclose(fast, plain, rtol=1e-8, equal_nan=False)
    if store is not None:
        store.put(key, b"")


def check_fast_path(in_scalars: bool) -> None:
    """On an untested JAX, switch off each part of the fast path that fails its check.

    Filters written out in scalars are checked only if ``in_scalars``.
    """
    check_if_untried("kernels", partial(_compare_with_plain_path, "kernels"))
    if in_scalars:
        check_if_untried("scalars", partial(_compare_with_plain_path, "scalars"))
