"""``batch_log_likelihood``: one data set's log-likelihood and gradient at many parameter sets."""

from functools import partial

import jax
import numpy as np

from lawpal_jax.data.alignment import Aligned, Data
from lawpal_jax.errors import InputError
from lawpal_jax.fitting.run.executor import LOCAL_EXECUTOR
from lawpal_jax.fitting.run.planning import Plan, plan_for
from lawpal_jax.likelihood.estimators import Estimator
from lawpal_jax.likelihood.methods import Method, as_method, bind
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.parts import Parameters
from lawpal_jax.numerics.parallel import CPU_LANES, map_in_lanes
from lawpal_jax.numerics.trees import Trees, as_parameters, in_numpy
from lawpal_jax.numerics.xla.cache.in_memory import jit_for_model
from lawpal_jax.numerics.xla.fusion import fused
from lawpal_jax.shapes import PyTree

# On a CPU, at most ``lanes`` parameter sets are vectorised, and ``chunk`` go into one call.
# ``plan_for`` lowers both to fit the memory, and to leave work for every core.
_ON_CPU = Plan(lanes=CPU_LANES, chunk=2048)


@jit_for_model(0, 1, 2)
def _evaluate_rows(
    estimator: Estimator, gradient: bool, lanes: int, fixed: Trees, aligned: Aligned, rows: Trees
) -> PyTree:
    """The log-likelihood at each row, and its gradient if asked, ``lanes`` rows at a time."""

    def total(varied: Trees) -> jax.Array:
        return estimator.total(fixed | varied, aligned)

    return fused(
        partial(map_in_lanes, jax.value_and_grad(total) if gradient else total, rows, lanes)
    )


def batch_log_likelihood(
    model: Model,
    params: Parameters,
    data: Data,
    method: str | Method = "lawpal",
    *,
    fixed: Parameters | None = None,
    gradient: bool = False,
    memory: float | None = None,
) -> np.ndarray | tuple[np.ndarray, dict[str, np.ndarray]]:
    """The log-likelihood of one data set at each row of ``params``, on all cores and devices.

    On a CPU this is several times faster than one wide ``vmap``. An invalid row gives minus
    infinity.

    Args:
        model: The model.
        params: Arrays with a row for each parameter set.
        data: The observed counts.
        method: A method whose likelihood is deterministic, and so not a particle filter.
        fixed: The parameters that have the same value in every set.
        gradient: Whether to return the gradient with respect to ``params`` too.
        memory: The most memory to use, in bytes. The default is a quarter of what there is.

    Returns:
        An array with the log-likelihood of each row. With ``gradient``, a pair: that array, and a
        dict of gradients with the names and shapes of ``params``.
    """
    if as_method(method).is_random:
        raise InputError("batch_log_likelihood takes a deterministic method.")
    estimator, _, aligned = likelihood = bind(model, data, method)
    varied = in_numpy(as_parameters(params))
    sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(varied)}
    if len(sizes) != 1 or sizes & {(), (0,)} or set(varied) & set(fixed or {}):
        raise InputError("params needs arrays of one length, and other names than fixed has.")
    (count,) = sizes.pop()
    prepared = estimator.prepare_parameters({**(fixed or {}), **nth(varied, 0)})
    fixed_values = {name: prepared[name] for name in fixed or {}}

    def run(first: int) -> PyTree:
        # The last chunk is padded with the last row, so that one program serves every chunk.
        rows = nth(varied, np.minimum(first + np.arange(plan.chunk), count - 1))
        return jax.device_get(
            _evaluate_rows(estimator, gradient, plan.lanes, fixed_values, aligned, rows)
        )

    with likelihood.on_suitable_device(fixed_values, count):
        plan = plan_for(estimator, aligned, count, memory, _ON_CPU)
        chunks = LOCAL_EXECUTOR.map(run, range(0, count, plan.chunk))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks)
