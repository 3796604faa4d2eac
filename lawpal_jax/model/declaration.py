"""The ``Model`` class, which holds and checks a declaration.

A model is declared once, and every filter, simulator and fitter runs it. This module also works out
the shape and the support of each parameter. Every attribute of a model enters its identity, so
renaming one changes the digest that saved work is checked against.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, TypeVar

import numpy as np
from numpyro.distributions import constraints

from lawpal_jax.errors import InputError, require_count, require_known
from lawpal_jax.model.coupling import Coupling, check_coupling, matrix_index_name
from lawpal_jax.model.noise.process import LEVEL, Noise
from lawpal_jax.model.parts import (
    Covariate,
    DayOfYear,
    Death,
    Flow,
    Inflow,
    Names,
    Numbers,
    Parameter,
    Stream,
    Value,
)
from lawpal_jax.model.real_valued import check_real
from lawpal_jax.model.reporting.law import DeclaredLaw
from lawpal_jax.model.reporting.stream import outliers_of
from lawpal_jax.model.reproduction.introduction import Introduction
from lawpal_jax.model.reproduction.offspring import Offspring, multiplier_name, superspreading_noise
from lawpal_jax.model.scope import check_value, reads_state
from lawpal_jax.model.structure import Structure, Transfer
from lawpal_jax.model.timeline import covariate_times
from lawpal_jax.numerics.concrete import Floats

MAX_SUBSTEPS = 10_000
Part = TypeVar("Part")


class Model:
    """A stochastic compartmental model in discrete time, and how it is observed.

    Compiled code is kept for each model object, so build one and reuse it. A fit notices if a
    variable or an array that the model reads has changed. Other functions, like ``jax.jit``, do
    not: build the model again for them.

    Args:
        compartments: Names, each of which gets every stratum; or a mapping from each name to
            its own strata.
        initial: The expected people in each compartment at time 0, as a mapping or a function
            of ``p`` that returns one. Compartments left out start empty.
        flows: ``Flow``, ``Death``, ``Inflow``, ``Offspring`` and ``Introduction`` by name.
        streams: ``Incidence`` and ``Prevalence`` by name.
        strata: The labels of each stratum, such as ``{"age": ["child", "adult"]}``.
        stages: Compartments to split into this many stages, for Erlang waiting times.
        initial_distribution: How the first state varies around ``initial``.
        step: The time from one possible report to the next.
        substeps: The number of moves within a step.
        covariates: ``Covariate`` or ``DayOfYear``, by name.
        noise: Kinds of ``Noise`` by name, such as ``GammaNoise`` and ``RandomWalk``.
        held: Functions of ``(x, p, t)`` that are evaluated at the start of each step. Rates
            read them from ``p``, unchanged through its sub-steps.
        parameters: ``Parameter`` by name, for those whose support or shape needs stating.
        real: The compartments that hold real amounts, or True for all. They start at ``initial``
            exactly, and flows out of them carry their expectations, without demographic
            stochasticity.
        integrator: How a rate r empties a real compartment in a sub-step. ``"exponential"`` moves
            the share 1 - exp(-r dt), as for people. ``"euler"`` moves r dt, and r may be negative.
            ``"rk4"``, with ``real=True``, solves the model's ODE by the Runge-Kutta method.
        couplings: ``Coupling`` by name: known matrices between places, which rates read from ``p``.
    """

    is_individual = False
    _kind = "compartmental"
    probabilities: Sequence[Value] = ()
    """Values that a subclass uses as probabilities, beside those of the flows and streams."""

    def __init__(
        self,
        compartments: Sequence[str] | Mapping[str, Names],
        initial: Mapping[str, Value] | Callable[..., Mapping[str, Numbers]],
        flows: Mapping[str, Flow | Death | Inflow | Offspring | Introduction],
        streams: Mapping[str, Stream] | None = None,
        *,
        strata: Mapping[str, Sequence[object]] | None = None,
        stages: Mapping[str, int] | None = None,
        initial_distribution: Literal["multinomial", "poisson", "exact"] = "multinomial",
        step: float = 1.0,
        substeps: int = 1,
        covariates: Mapping[str, Covariate | DayOfYear] | None = None,
        noise: Mapping[str, Noise] | None = None,
        held: Mapping[str, Callable[..., Numbers]] | None = None,
        parameters: Mapping[str, Parameter] | None = None,
        real: Names | bool = False,
        integrator: Literal["exponential", "euler", "rk4"] = "exponential",
        couplings: Mapping[str, Coupling] | None = None,
    ) -> None:
        self.flows = _checked_mapping("flows", flows, object)
        self.streams = _checked_mapping("streams", streams, object)
        self.covariates = _checked_mapping("covariates", covariates, Covariate, DayOfYear)
        self.noise = _checked_mapping("noise", noise, Noise)
        self.held = _checked_mapping("held", held, object)
        self.parameters = _checked_mapping("parameters", parameters, Parameter)
        self.step, self.substeps = step, substeps
        self._check_steps()
        strata, checked = strata or {}, {}
        for name, coupling in _checked_mapping("couplings", couplings, Coupling).items():
            checked[name], matrix_index = check_coupling(name, coupling, strata)
            self.covariates |= (
                {} if matrix_index is None else {matrix_index_name(name): matrix_index}
            )
        self.structure = Structure(
            compartments,
            self.flows,
            self.streams,
            strata,
            stages or {},
            real,
            self.dt,
            checked,
            step,
        )
        self._add_superspreading()
        check_real(self.structure, integrator)
        self.integrator = integrator
        self.compartments = tuple(self.structure.stages)
        self.strata = {name: self.structure.labels[name] for name in self.structure.strata}
        self.initial = initial
        self.initial_distribution = initial_distribution
        self._check_settings()
        self._check_values()

    def __repr__(self) -> str:
        parts = {"compartments": self.compartments, "flows": self.flows, "streams": self.streams}
        listed = ", ".join(f"{kind}={list(names)}" for kind, names in parts.items())
        return f"{type(self).__name__}({listed})"

    @property
    def _compiled_for(self) -> "Model":
        """The model under which the cache keeps compiled code. Estimators offer the same name."""
        return self

    @property
    def dt(self) -> float:
        """The length of a sub-step."""
        return self.step / self.substeps

    @property
    def real_streams(self) -> tuple[str, ...]:
        """The streams whose laws may take values that are not counts."""
        return tuple(
            name for name, channel in self.structure.channels.items() if not channel.law.is_discrete
        )

    def _is_signed(self, transfer: Transfer) -> bool:
        """Whether a transfer moves the share ``rate * dt``, with a rate that may be negative.

        That holds for the rates of real amounts under the ``"euler"`` and ``"rk4"`` integrators.
        """
        is_linear = self.integrator != "exponential" and transfer.is_rate
        return is_linear and self.structure.is_real(transfer)

    def _constants(self, covariates: Mapping[str, Floats]) -> dict[str, Floats]:
        """The data's covariates that do not vary with time. Only an individual model has any."""
        return {}

    def _report_shape(self, stream: str, covariates: Mapping[str, Floats]) -> tuple[int, ...]:
        """The shape of a stream's reports at one time."""
        return self.structure.shape(self.structure.channels[stream].axes)

    def _tallied(self, reports: np.ndarray) -> np.ndarray:
        """Reports as counts along the stream's axes. An individual model sums them by state."""
        return reports

    def _values_per_step(self, constants: Mapping[str, Floats]) -> int:
        """How many numbers one realisation computes in a step, for planning work and memory."""
        structure = self.structure
        cells = sum(math.prod(structure.shape(axes)) for axes in structure.compartments.values())
        moves = sum(
            math.prod(structure.shape(transfer.axes)) for transfer in structure.transfers.values()
        )
        return (cells + moves) * self.substeps + cells

    def _require_compartments(self, what: str, remedy: str = "") -> None:
        """Refuse an individual model. ``what`` opens the message, as in "Forecasts are"."""
        if self._kind != Model._kind:
            raise InputError(f"{what} for compartmental models. {remedy}".strip())

    def _add_superspreading(self) -> None:
        """Add the gamma noise that makes each ``Offspring`` flow negative binomial."""
        for name, flow in self.flows.items():
            if not isinstance(flow, Offspring):
                continue
            if self.substeps > 1:
                raise InputError(
                    f"Flow {name!r} is Offspring, which needs substeps=1. Use a shorter step: a "
                    "report may span several."
                )
            if (multiplier := multiplier_name(name)) in self.noise:
                raise InputError(f"Flow {name!r} needs the name {multiplier!r} for its own noise.")
            self.noise[multiplier] = superspreading_noise(
                name, flow, self.structure.axes_of_flow(name)
            )

    def _check_steps(self) -> None:
        require_count("substeps", self.substeps, most=MAX_SUBSTEPS)
        if not (isinstance(self.step, int | float) and 0 < self.step < math.inf):
            raise InputError(f"step must be a positive number, not {self.step!r}.")

    def _check_settings(self) -> None:
        """Check the initial distribution, clashes of names, covariates and parameters' shapes."""
        kinds = ("multinomial", "poisson", "exact")
        require_known("initial_distribution", [self.initial_distribution], kinds)
        names = [*self.covariates, *self.noise, *self.held, *self.parameters]
        for name in set(names) & set(self.structure.couplings):
            raise InputError(f"{name!r} names a coupling, and another part of the model too.")
        for name in names:
            if names.count(name) > 1:
                raise InputError(
                    f"{name!r} names two of the covariates, noise, held values and parameters."
                )
        for name, covariate in self.covariates.items():
            if isinstance(covariate, Covariate):
                covariate_times(name, covariate)
        for name in self.parameters:
            parameter_shape(self, name)

    def _check_values(self) -> None:
        """Check that each value is a number, a name or a function with the right arguments."""
        if callable(self.initial):
            check_value(self.initial, "p", "initial")
        elif isinstance(self.initial, Mapping):
            known = [*self.structure.stages, *self.structure.compartments]
            require_known("compartment", self.initial, dict.fromkeys(known), "initial")
            for name, value in self.initial.items():
                check_value(value, "p", f"The initial value of {name!r}")
        else:
            raise InputError("initial must map compartments to counts, or be a function of (p).")
        for transfer in self.structure.transfers.values():
            check_value(transfer.value, "x, p, t", f"The value of flow {transfer.declared!r}")
        for name, function in self.held.items():
            if not callable(function):
                raise InputError(f"The held value {name!r} must be a function of (x, p, t).")
            check_value(function, "x, p, t", f"The held value {name!r}")
        for name, noise in self.noise.items():
            self._check_noise(noise, f"Noise {name!r}")

    def _check_noise(self, noise: Noise, where: str) -> None:
        axes = self.structure.ordered(noise.strata, where)
        require_known(
            "per", [noise.per], ("step",) if noise.carries else ("substep", "step"), where
        )
        if noise.carries and LEVEL not in noise.carries:
            raise InputError(f"{where} must carry {LEVEL!r}, the logarithm of its multiplier.")
        if noise.shared is not None and not axes:
            raise InputError(f"{where} has a shared part, and no strata to share it. Give strata.")
        for argument in (*noise.supports, "shared"):
            value = getattr(noise, argument)
            check_value(value, "x, p, t" if reads_state(value) else "p", where, " or of (x, p, t)")


def _checked_mapping(
    what: str, items: Mapping[str, Part] | None, kind: type, *others: type
) -> dict[str, Part]:
    """Copy an optional mapping by name, after checking that its values have one of these types."""
    if items is not None and not isinstance(items, Mapping):
        raise InputError(f"{what} must be a mapping from names, not a {type(items).__name__}.")
    for name, item in (items or {}).items():
        if not isinstance(item, (kind, *others)):
            raise InputError(f"{what}[{name!r}] must be a {kind.__name__}, not {item!r}.")
    return dict(items or {})


def parameter_axes(model: Model, name: str) -> tuple[str | int, ...]:
    """A parameter's declared axes, each of which is a stratum's name or a length."""
    shape = model.parameters.get(name, Parameter()).shape
    return (shape,) if isinstance(shape, str | int) else tuple(shape)


def parameter_shape(model: Model, name: str) -> tuple[int, ...]:
    axes = parameter_axes(model, name)
    named = [axis for axis in axes if isinstance(axis, str)]
    require_known("stratum", named, model.strata, f"Parameter {name!r}")
    return tuple(len(model.strata[axis]) if isinstance(axis, str) else axis for axis in axes)


def parameter_support(model: Model, name: str) -> constraints.Constraint:
    """A parameter's declared support or, failing that, the one that its use implies.

    A support is implied only where the parameter's name is itself a declared value, as in
    ``Flow("I", "R", rate="gamma")``. Nothing is inferred from inside a function. Among several
    uses, a probability takes precedence, and otherwise the first. With none, the support is the
    real line.
    """
    declared = model.parameters.get(name, Parameter()).support
    if declared is not None:
        return declared
    transfers = model.structure.transfers.values()
    probabilities = [
        *model.probabilities,
        *(transfer.value for transfer in transfers if transfer.kind == "probability"),
    ]
    positive = [transfer.value for transfer in transfers if transfer.kind != "probability"]
    for stream in model.streams.values():
        positive += [stream.spurious, getattr(stream.delay, "mean", None)]
        if (outliers := outliers_of(stream)) is not None:
            probabilities.append(outliers.share)
            positive.append(outliers.scale)
    for flow in model.flows.values():
        if isinstance(flow, Offspring):
            positive += [flow.mean, flow.dispersion, flow.population]
        elif isinstance(flow, Introduction):
            positive += [flow.sd, flow.people]
    probabilities += [noise.shared for noise in model.noise.values()]
    if isinstance(model.initial, Mapping):
        positive += model.initial.values()
    simplexes = [stream.weekday for stream in model.streams.values()]
    simplexes += [getattr(stream.delay, "probabilities", None) for stream in model.streams.values()]
    implied = [
        *((value, constraints.unit_interval) for value in probabilities),
        *((value, constraints.positive) for value in positive),
        *((value, constraints.simplex) for value in simplexes),
    ]
    parts: list[DeclaredLaw | Noise] = [
        *(channel.law for channel in model.structure.channels.values()),
        *model.noise.values(),
    ]
    implied += [
        (getattr(part, key), constraint)
        for part in parts
        for key, constraint in part.supports.items()
    ]
    matches = [
        constraint for value, constraint in implied if isinstance(value, str) and value == name
    ]
    if any(constraint is constraints.unit_interval for constraint in matches):
        return constraints.unit_interval
    support = matches[0] if matches else constraints.real
    return constraints.positive if support is constraints.nonnegative else support
