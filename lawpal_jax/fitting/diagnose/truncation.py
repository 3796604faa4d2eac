"""What the low-rank moment filter's truncation costs a fit, measured against a richer form."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.filters.low_rank.form import count_variables
from lawpal_jax.fitting.results.fit import Fit
from lawpal_jax.fitting.results.records import Truncation
from lawpal_jax.likelihood.estimators import Estimator
from lawpal_jax.likelihood.methods import Method, as_method, bind
from lawpal_jax.likelihood.moment_estimators import MOST_RANK, LowRankEstimator
from lawpal_jax.model.identity.declared import Declared
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.xla.programs import program
from lawpal_jax.progress import waiting

SomeFit = TypeVar("SomeFit", bound=Fit)
# In the log-likelihood. The moment filter is itself about this far from the exact model.
LARGEST_LOSS = 1.0
_MOST_RAISES = 3


@program("the check of the rank", (0,), lambda own, params, _: Declared.of(own.model, params))
def _total(estimator: Estimator, params: Arrays, aligned: Aligned) -> Array:
    return estimator.scored(params, aligned)[0]


def measure_truncation(fit: Fit) -> tuple[Truncation, Method] | None:
    """The loss at a fit's estimate, and the richer method. There is none at full rank."""
    model = fit.require_model()
    estimator, _, aligned = bind(model, fit.data, fit.method)
    if not isinstance(estimator, LowRankEstimator):
        return None
    form = estimator.kernel.form
    if form.blocks is not None and form.rank >= min(count_variables(model), MOST_RANK):
        return None
    richer = form.richer(model)
    method = as_method(fit.method, rank=min(richer.rank, MOST_RANK), blocks=richer.blocks)
    params = {name: np.asarray(own, float) for name, own in fit.params.items()}
    with waiting("Measuring what the low rank drops"):
        own, other = (
            float(_total(one, params, aligned))
            for one in (estimator, bind(model, fit.data, method).estimator)
        )
    return {"rank": form.rank, "blocks": list(form.blocks or ()), "loss": abs(other - own)}, method


def truncation_note(found: Truncation, richer: Method) -> str:
    options = ", ".join(f"{name}={value!r}" for name, value in richer.options)
    return (
        f"The moment filter's rank of {found['rank']} is too low here: keeping more changes the "
        f"log-likelihood by {found['loss']:.1f}. Fit with lp.Method('moment', {options})."
    )


def with_enough_rank(fit_by: Callable[[Method], SomeFit], method: Method) -> SomeFit:
    """Fit again in a richer form while that changes the likelihood, unless the rank was given."""
    raises_left = 0 if "rank" in dict(method.options) else _MOST_RAISES
    while True:
        fit = fit_by(method)
        if (measured := measure_truncation(fit)) is None:
            return fit
        fit.info["truncation"], method = measured
        if fit.info["truncation"]["loss"] <= LARGEST_LOSS:
            return fit
        if not raises_left:
            fit.warnings.append(truncation_note(*measured))
            return fit
        raises_left -= 1
