"""The reference fit, whose draws ``check`` weighs by the exact likelihood.

A Poisson filter's intervals can be too narrow, and then its draws never reach the exact model's
tails, however they are weighted. So the draws come from a refit by the moment filter.
"""

from lawpal_jax.errors import InputError
from lawpal_jax.fitting.algorithms import settings_for
from lawpal_jax.fitting.diagnose.widths import is_moment_filter_affordable
from lawpal_jax.fitting.pipeline.fit import fit_alone
from lawpal_jax.fitting.pipeline.units import Job, Unit
from lawpal_jax.fitting.results.result import Posterior, Result, density_of
from lawpal_jax.fitting.target.density import without_jacobian
from lawpal_jax.likelihood.methods import Method, bind
from lawpal_jax.progress import waiting


def _refit_by_moment(fit: Result, seed: int) -> Result:
    """Fit again by the moment filter, or return the fit itself if that would be too costly."""
    method = Method("moment")
    density = density_of(fit, bind(fit.require_model(), fit.data, method))
    if not is_moment_filter_affordable(density):
        return fit
    if isinstance(fit, Posterior):
        settings = settings_for("importance", seed, warmup=400, draws=600)
    else:
        # The fit's seed gives the same normal deviates, so the two sets of draws differ by little
        # Monte Carlo error.
        settings, density = settings_for("bfgs", fit.settings["seed"]), without_jacobian(density)
    return fit_alone(Unit(fit.data, density, settings["seed"]), Job(method, settings))


def reference_fit(fit: Result, seed: int) -> Result:
    """The same fit by the moment filter, or the fit itself where that is not needed or fails."""
    if fit.require_model().is_individual or fit.method.is_random or fit.method.name == "moment":
        return fit
    try:
        with waiting("Fitting by the moment filter"):
            return _refit_by_moment(fit, seed)
    except InputError:
        return fit
