"""The table of likelihood methods, and the checks that a method suits a model and its data.

``bind`` is the way in. It looks the method up in ``TABLE``, refuses a model with a feature that the
method cannot handle, and builds the estimator. The methods are derived in docs/methods.md,
docs/moment.md, docs/particles.md and docs/individuals.md.
"""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

from lawpal_jax.data.alignment import Aligned, Data, align, as_counts
from lawpal_jax.data.counts import Counts
from lawpal_jax.errors import InputError, require_known
from lawpal_jax.filters.poisson.lawpal import (
    gaussian_laplace_rule,
    quadrature_rule,
    truncated_laplace_rule,
)
from lawpal_jax.filters.poisson.multinomial import MultinomialFilter
from lawpal_jax.filters.poisson.pal import PoissonFilter
from lawpal_jax.individual.categorical import CategoricalFilter
from lawpal_jax.individual.declaration import IndividualModel
from lawpal_jax.individual.lookahead import IndividualParticles
from lawpal_jax.likelihood.block_particles import BlockParticleEstimator
from lawpal_jax.likelihood.estimators import Estimator, FilterEstimator
from lawpal_jax.likelihood.fast_path_check import check_fast_path
from lawpal_jax.likelihood.features import Feature, features
from lawpal_jax.likelihood.moment_estimators import MomentOptions, moment_estimator
from lawpal_jax.likelihood.particle_estimator import ParticleEstimator
from lawpal_jax.likelihood.places import warn_of_unseen_blocks
from lawpal_jax.model.declaration import Model
from lawpal_jax.numerics.placement import on_accelerator, on_host_if_small
from lawpal_jax.particles.exact import ExactParticles
from lawpal_jax.particles.pal_smc import FilterParticles, PoissonParticles
from lawpal_jax.particles.twisted import exact_particles
from lawpal_jax.shapes import PyTree


@dataclass(frozen=True, init=False)
class Method:
    """A method with options, such as ``Method("particle", particles=5000)``.

    Wherever a method is asked for, its bare name stands for it with the default options.

    Args:
        name: Such as ``"lawpal"``, ``"moment"`` or ``"particle"``.
        **options: The method's options, such as ``rank`` and ``blocks`` for ``"moment"``. An
            unknown option raises an error that lists the known ones.
    """

    name: str
    options: tuple[tuple[str, Any], ...]

    def __init__(self, name: str, **options: object) -> None:
        require_known("method", [name], TABLE)
        require_known("option", options, TABLE[name].option_names, f"Method {name!r}")
        frozen = {key: tuple(v) if isinstance(v, list) else v for key, v in options.items()}
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "options", tuple(sorted(frozen.items())))

    @property
    def is_random(self) -> bool:
        """Whether the method gives a Monte Carlo estimate, which has no gradient."""
        return TABLE[self.name].estimator.is_random


class Entry(NamedTuple):
    """One method's row in the table."""

    estimator: type[Estimator]
    kernel: Callable[..., Any]
    """Builds the kernel. Its keyword arguments are the method's options."""
    refuses: frozenset[Feature]
    """The features of a model that the method cannot handle."""
    kind: str = Model._kind
    """The kind of model that the method takes: compartmental or individual-based."""

    @property
    def option_names(self) -> list[str]:
        return list(inspect.signature(self.kernel).parameters)


# What each family of methods cannot handle. Each Poisson filter refuses all that the more general
# one above it does.
_BEYOND_POISSON = frozenset({Feature.MISREPORTED_OUTLIERS, Feature.REAL, Feature.STATE_NOISE})
_BEYOND_QUADRATURE = _BEYOND_POISSON | {Feature.NOISE, Feature.RANDOM_MISREPORTING}
_BEYOND_CLOSED_FORM = _BEYOND_QUADRATURE | {Feature.BETA_REPORTING, Feature.RANDOM_SPURIOUS}
_BEYOND_PAL = _BEYOND_CLOSED_FORM | {Feature.RANDOM_REPORTING}
_BEYOND_MULTINOMIAL = frozenset(Feature) - {Feature.MISREPORTING}
# Particles draw these, so the filter that each particle runs need not handle them.
_SAMPLED_BY_PARTICLES = {
    Feature.NOISE,
    Feature.RANDOM_REPORTING,
    Feature.BETA_REPORTING,
    Feature.RANDOM_MISREPORTING,
}

TABLE: dict[str, Entry] = {
    "pal": Entry(FilterEstimator, lambda: PoissonFilter(), _BEYOND_PAL),
    "lawpal": Entry(
        FilterEstimator, lambda: PoissonFilter(truncated_laplace_rule), _BEYOND_CLOSED_FORM
    ),
    "lawpal-quadrature": Entry(
        FilterEstimator, lambda: PoissonFilter(quadrature_rule), _BEYOND_QUADRATURE
    ),
    "lawpal-gaussian": Entry(
        FilterEstimator,
        lambda: PoissonFilter(gaussian_laplace_rule, can_report_above_one=True),
        _BEYOND_CLOSED_FORM,
    ),
    "multinomial": Entry(FilterEstimator, lambda: MultinomialFilter(), _BEYOND_MULTINOMIAL),
    "moment": Entry(FilterEstimator, MomentOptions, frozenset()),
    "particle": Entry(ParticleEstimator, exact_particles, frozenset()),
    "pal-smc": Entry(ParticleEstimator, PoissonParticles, _BEYOND_POISSON),
    "multinomial-smc": Entry(
        ParticleEstimator, FilterParticles, _BEYOND_MULTINOMIAL - _SAMPLED_BY_PARTICLES
    ),
    "categorical": Entry(FilterEstimator, CategoricalFilter, frozenset(), IndividualModel._kind),
    "lookahead": Entry(ParticleEstimator, IndividualParticles, frozenset(), IndividualModel._kind),
}
# For each kind of model: its most accurate deterministic method, and its exact particle method.
_DEFAULT_SURROGATE = {Model._kind: "moment", IndividualModel._kind: "categorical"}
_EXACT_METHOD = {Model._kind: "particle", IndividualModel._kind: "lookahead"}


def as_method(method: str | Method, **options: object) -> Method:
    """Make a ``Method`` from a name or a ``Method``, adding the options that are not None."""
    base = method if isinstance(method, Method) else Method(method)
    extra = {key: value for key, value in options.items() if value is not None}
    return Method(base.name, **(dict(base.options) | extra)) if extra else base


class Likelihood(NamedTuple):
    """A method bound to a model, with data that ``bind`` has checked against both."""

    estimator: Estimator
    data: Counts
    aligned: Aligned
    """The same data with a row for each step of the model, as the filters take them."""

    def on_suitable_device(
        self, arguments: PyTree, runs: int = 1
    ) -> AbstractContextManager[object]:
        """A context in which this many runs go to the CPU, if too small for the accelerator."""
        numbers_per_step = (
            runs * self.estimator.numbers_per_step(self.aligned) if on_accelerator() else 0
        )
        return on_host_if_small(numbers_per_step, arguments, self.aligned)


def compatible_methods(model: Model, aligned: Aligned) -> list[str]:
    """The names of the methods that can handle every feature of this model with these data."""
    present = dict(features(model, aligned.timeline))
    return [
        name
        for name, entry in TABLE.items()
        if model._kind == entry.kind and entry.refuses.isdisjoint(present)
    ]


def bind(model: Model, data: Data, method: str | Method) -> Likelihood:
    """Check that a method suits a model and its data, and build the method's estimator."""
    method = as_method(method)
    if not isinstance(model, Model):
        raise InputError(f"The first argument must be a Model, not a {type(model).__name__}.")
    entry, counts = TABLE[method.name], as_counts(model, data)
    aligned = align(model, counts)
    if model._kind != entry.kind:
        raise InputError(
            f"Method {method.name!r} is for {entry.kind} models. These can take this one: "
            f"{', '.join(compatible_methods(model, aligned))}."
        )
    for feature, location in features(model, aligned.timeline):
        if feature in entry.refuses:
            raise InputError(
                f"Method {method.name!r} cannot honour {feature.value} ({location}). "
                f"These can take the whole model: {', '.join(compatible_methods(model, aligned))}."
            )
    kernel = entry.kernel(**dict(method.options))
    if isinstance(kernel, MomentOptions):
        estimator: Estimator = moment_estimator(model, kernel)
    elif isinstance(kernel, ExactParticles) and kernel.blocks is not None:
        estimator = BlockParticleEstimator(model, kernel)
    else:
        estimator = entry.estimator(model, kernel)
    if estimator.blocks is not None:
        require_known("stratum", [estimator.blocks], model.strata, "blocks")
        warn_of_unseen_blocks(model, aligned, estimator.blocks)
    estimator.require_memory_for_run(aligned)
    check_fast_path(in_scalars=method.name == "moment")
    return Likelihood(estimator, counts, aligned)


def surrogate_for(likelihood: Likelihood, requested: str | Method | None) -> Method:
    """The deterministic method that stands in for a particle method where gradients are needed."""
    if requested is not None:
        if as_method(requested).is_random:
            raise InputError(
                f"The surrogate must be deterministic, and {as_method(requested).name!r} is not."
            )
        return as_method(requested)
    if isinstance(likelihood.estimator, BlockParticleEstimator):
        return Method("moment", blocks=likelihood.estimator.blocks)
    return Method(_DEFAULT_SURROGATE[likelihood.estimator.model._kind])


def exact_method(model: Model) -> str:
    """The name of the particle method that filters this kind of model without approximation."""
    return _EXACT_METHOD[model._kind]
