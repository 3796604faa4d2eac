"""What the user's functions see as ``x`` and ``p``, and the checks on what they return.

``Compartments`` is ``x``, and ``Scope`` is ``p``. A scope also collects the faults of the code that
uses it. In the checks here, ``what`` describes a value for an error's message, as in "The rate of
flow 'infection'".
"""

import inspect
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from lawpal_jax.errors import InputError, require_known, unknown_name
from lawpal_jax.model.identity.calls import call_declared
from lawpal_jax.model.parts import Value
from lawpal_jax.numerics.safe import as_float
from lawpal_jax.numerics.trees import is_tree

Arrays = dict[str, Array]
_SUPPORT_COMPLAINTS = (
    (constraints.nonnegative, "is negative, infinite or NaN"),
    (constraints.positive, "is not a positive, finite number"),
    (constraints.unit_interval, "is not in [0, 1]"),
)


class _NotGivenError(InputError):
    """A function looked up a name that its scope does not have."""

    name: str


class Compartments(dict[str, Array]):
    """The state by name, with a helpful error for an unknown compartment."""

    def __missing__(self, name: str) -> Array:
        raise unknown_name("compartment", name, self)


class Scope(Mapping[str, Array]):
    """Parameters, covariates and noise by name, and the faults found while using them.

    Compiled code cannot raise, so ``faults`` maps each possible error message, or complaint, to a
    traced flag that says whether it applies. A scope also notes which names have been read.
    """

    def __init__(self, values: Mapping[str, Array], read: set[str] | None = None) -> None:
        self._values = values
        self._read = set() if read is None else read
        self.faults: Arrays = {}
        self.step_start: tuple[Compartments, Array] | None = None
        """The state and the time at the step's start, for noise whose strength depends on them."""

    @classmethod
    def from_parameters(cls, params: Arrays, constants: Arrays) -> "Scope":
        """A scope of the parameters and the data's constants. Only parameters must be read."""
        for name in set(params) & set(constants):
            raise InputError(f"{name!r} is both a parameter and a covariate of the data.")
        return cls(params | constants, set(constants))

    def __getitem__(self, name: str) -> Array:
        if name not in self._values:
            nearest = get_close_matches(str(name), self._values, n=1, cutoff=0.5)
            hint = f" The nearest name given is {nearest[0]!r}." if nearest else ""
            error = _NotGivenError(
                f"The model needs the parameter or covariate {name!r}, which was not given.{hint}"
            )
            error.name = name
            raise error
        self._read.add(name)
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self._values else default

    def child(self, extra: Mapping[str, Array] | None = None) -> "Scope":
        """A scope with more names and no faults yet, for the body of a loop or of a ``vmap``.

        Its flags are tracers of that body. Return them from it, and ``absorb`` them here.
        """
        inner = Scope({**self._values, **(extra or {})}, self._read)
        inner.step_start = self.step_start
        return inner

    def extended(self, extra: Mapping[str, Any]) -> "Scope":
        """A scope with more names, which records its faults in this one."""
        inner = self.child(extra)
        inner.faults = self.faults
        return inner

    def tracking(self, read: set[str]) -> "Scope":
        """A scope with the same values, which notes the names that are read in ``read`` alone."""
        return Scope(self._values, read)

    def given(self) -> Arrays:
        """All the scope's values, without counting them as read."""
        return dict(self._values)

    def require(self, holds: ArrayLike, complaint: str) -> None:
        """Record a fault unless every entry of ``holds`` is true."""
        self.absorb({complaint: ~jnp.all(holds)})

    def absorb(self, faults: Mapping[str, Array]) -> None:
        """Add faults from elsewhere to this scope's, reducing each to a single flag."""
        for complaint, flags in faults.items():
            self.faults[complaint] = self.faults.get(complaint, False) | jnp.any(flags)

    def refuse_unread(self) -> None:
        """Raise an error for a parameter that nothing has read, which is most likely misspelt."""
        read = sorted(self._read & set(self._values))
        require_known("parameter", self._values, read, "The model never reads this")

    def evaluate(
        self, value: Value | None, shape: tuple[int, ...], what: str, *args: object
    ) -> Array:
        """Turn a declared value into an array that broadcasts to ``shape``.

        A name is looked up in this scope, and a function is called with ``args``.
        """
        if isinstance(value, str):
            if is_tree(result := self[value]):
                raise InputError(
                    f"{what} is the parameter {value!r}, which is a tree or a list of unequal "
                    "parts, and must be one array. A function can take a tree apart."
                )
        else:
            refuse_distribution(value, what)
            result = as_numbers(call_declared(value, *args) if callable(value) else value, what)
        trailing = zip(result.shape[::-1], shape[::-1], strict=False)
        if result.ndim > len(shape) or any(size not in (1, full) for size, full in trailing):
            raise InputError(
                f"{what} has shape {result.shape}, but its strata give {shape}: mismatched strata. "
                "Give one number, or an array of that shape."
            )
        return result

    def checked(
        self, value: Array, holds: Array, complaint: str, instead: ArrayLike = 0.0
    ) -> Array:
        """``value`` where ``holds``. Elsewhere, record a fault and use ``instead``.

        Going on with a harmless value keeps NaN from spreading.
        """
        self.require(holds, complaint)
        return jnp.where(holds, value, instead)

    def nonnegative(self, value: Array, what: str) -> Array:
        holds = (value >= 0) & (value < jnp.inf)
        return self.checked(value, holds, f"{what} is negative, infinite or NaN")

    def positive(self, value: Array, what: str) -> Array:
        return self.within(value, constraints.positive, what)

    def within(
        self, value: Array, support: constraints.Constraint, what: str, remedy: str = ""
    ) -> Array:
        """Check a value against a NumPyro constraint. ``remedy`` is added to the complaint."""
        phrases = (phrase for known, phrase in _SUPPORT_COMPLAINTS if known is support)
        complaint = f"{what} {next(phrases, f'is outside its support, {support}')}{remedy}"
        holds = support(value) & (jnp.abs(value) < jnp.inf)
        return self.checked(value, holds, complaint, support.feasible_like(value))

    def probability(self, value: Array, what: str) -> Array:
        return self.checked(value, (value >= 0) & (value <= 1), f"{what} is not in [0, 1]", 0.5)


def any_fault(faults: Mapping[str, Array]) -> Array:
    is_faulty = jnp.array(False)
    for flag in faults.values():
        is_faulty = is_faulty | jnp.any(flag)
    return is_faulty


def rounding_slack() -> float:
    """How far a sum of probabilities may miss 1 through rounding alone.

    It is about 4e-10 in float64, and 7e-5 in float32. A smaller tolerance would refuse more valid
    sums, and a larger one would let more mistakes pass.
    """
    return float(jnp.finfo(jnp.result_type(float)).eps) ** 0.6


def refuse_distribution(value: object, what: str) -> None:
    """Raise a helpful error if a NumPyro distribution stands where a number belongs."""
    if isinstance(value, Distribution):
        raise InputError(
            f"{what} is a NumPyro distribution, {type(value).__name__}, where a number belongs. "
            "As a stream's law, write lp.CustomReporting(lambda true, p, t: distribution), or use "
            "one such as lp.NegativeBinomialReporting(mean, size). A prior goes to fit_bayes."
        )


def argument_checks(
    distribution: Distribution,
) -> Iterator[tuple[str, constraints.Constraint, Array]]:
    """Yield the name, the support and the validity of each checkable argument of a distribution."""
    for name, constraint in distribution.arg_constraints.items():
        is_checkable = not (constraints.is_dependent(constraint) or constraint.is_discrete)
        if is_checkable and name in vars(distribution):
            yield name, constraint, constraint(getattr(distribution, name))


def as_numbers(value: object, what: str) -> Array:
    """Convert what one of the user's functions returned to an array, or raise a helpful error."""
    refuse_distribution(value, what)
    if isinstance(value, jax.Array):
        return as_float(value)
    try:
        return as_float(value)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be a number or an array, and its function returned {value!r}."
        ) from None


@contextmanager
def explain_unreadable(reader: str, names: Collection[str]) -> Iterator[None]:
    """Reword the error for reading one of ``names``, which are declared but have no value yet.

    Without this, an initial state that reads a covariate would be told that it "was not given".
    """
    try:
        yield
    except _NotGivenError as error:
        if error.name not in names:
            raise
        raise InputError(
            f"{reader} cannot read {error.name!r}, which has no value at that point. Make it a "
            "parameter, or compute it in that function."
        ) from None


def reads_state(value: object) -> bool:
    """Whether a noise's argument is a function of (x, p, t), and not of (p)."""
    try:
        parameters = inspect.signature(value).parameters.values()  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False
    return sum(parameter.default is parameter.empty for parameter in parameters) == 3


def check_value(value: object, arguments: str, what: str, hint: str = "") -> None:
    """Check that a declared value is numeric, a name, or a function of these ``arguments``.

    ``arguments`` is a text such as ``"x, p, t"``. The same mistake would otherwise fail during
    tracing, with a less helpful message.
    """
    if value is None or isinstance(value, str):
        return
    refuse_distribution(value, what)
    if not callable(value):
        try:
            is_numeric = hasattr(value, "dtype") or np.asarray(value, dtype=float) is not None
        except (TypeError, ValueError):
            is_numeric = False
        if not is_numeric:
            raise InputError(f"{what} must be a number, an array, a name or a function: {value!r}")
        return
    try:
        inspect.signature(value).bind(*arguments.split(", "))
    except TypeError:
        raise InputError(f"{what} must be a function of ({arguments}){hint}.") from None
    except ValueError:
        pass  # Some built-in callables have no signature to check.
