"""Check whether the low-rank moment filter keeps enough of the state's covariance.

The log-likelihood at the estimate is computed again with a richer form of the filter, which has
blocks if this one has none, and otherwise twice the rank. The loss is the absolute difference. See
docs/large-models.md.
"""

from dataclasses import replace
from typing import NamedTuple

from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.filters.low_rank.form import CovarianceForm, count_variables
from lawpal_jax.fitting.records import Findings
from lawpal_jax.fitting.target.density import LogDensity
from lawpal_jax.fitting.thresholds import MAX_LOW_RANK_LOSS
from lawpal_jax.likelihood.estimators import Estimator
from lawpal_jax.likelihood.methods import Method, as_method
from lawpal_jax.likelihood.moment_estimators import MAX_RANK, LowRankEstimator
from lawpal_jax.model.identity.declared import Declared
from lawpal_jax.model.parts import Parameters
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.parallel import in_parallel
from lawpal_jax.numerics.trees import in_numpy
from lawpal_jax.numerics.xla.programs import program
from lawpal_jax.progress import waiting


@program(
    "the check of the rank", (0,), lambda estimator, params, _: Declared.of(estimator.model, params)
)
def _log_likelihood(estimator: Estimator, params: Arrays, aligned: Aligned) -> Array:
    return estimator.total_and_pointwise(params, aligned)[0]


class TruncationCheck(NamedTuple):
    """What the check adds to a fit's ``info`` and ``warnings``."""

    findings: Findings
    notes: list[str]
    richer: Method | None = None
    """The method to fit with instead, if the loss is too large."""


def measure_truncation(density: LogDensity, method: Method, params: Parameters) -> TruncationCheck:
    """Measure how far the log-likelihood at ``params`` moves if the filter keeps more covariance.

    The result is empty unless the filter has low rank, and a richer form exists.
    """
    estimator, model = density.estimator, density.estimator.model
    if not isinstance(estimator, LowRankEstimator):
        return TruncationCheck({}, [])
    form = estimator.kernel.form
    if form.blocks is not None and form.rank >= min(count_variables(model), MAX_RANK):
        return TruncationCheck({}, [])
    richer, values = form.richer(model), in_numpy(params)

    def log_likelihood_with(trial_form: CovarianceForm) -> float:
        # The two forms allow for strong noise differently, by rescaling after a count. That is no
        # part of truncation, so it is switched off in both.
        kernel = replace(estimator.kernel, form=trial_form, strong_noise=False)
        return float(_log_likelihood(replace(estimator, kernel=kernel), values, density.aligned))

    with waiting("Measuring what the low rank drops"):
        current_value, richer_value = in_parallel(log_likelihood_with, [form, richer])
    loss = abs(richer_value - current_value)
    findings: Findings = {
        "truncation": {"rank": form.rank, "blocks": list(form.blocks or ()), "loss": loss}
    }
    if loss <= MAX_LOW_RANK_LOSS:
        return TruncationCheck(findings, [])
    method = as_method(method, rank=min(richer.rank, MAX_RANK), blocks=richer.blocks)
    options = ", ".join(f"{name}={value!r}" for name, value in method.options)
    note = (
        f"The moment filter keeps too little of the covariance: with more than its rank of "
        f"{form.rank}, the log-likelihood moves by {loss:.1f}. Use lp.Method('moment', {options})."
    )
    return TruncationCheck(findings, [note], method)
