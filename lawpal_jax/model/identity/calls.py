"""Calls of the user's functions, and the identity of what each call computes.

A call's identity is a digest of the function's JAX trace. The trace depends on the shapes of the
arguments, and on what the function finds when it looks a name up in ``p``. So the digest covers
those look-ups too. It does not cover names that are never looked up, so two calls can have one
identity although ``p`` has more names in one of them.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.numerics.placement import full_precision
from lawpal_jax.numerics.safe import in_float32
from lawpal_jax.numerics.trees import Structure, by_path, from_paths, structure_of
from lawpal_jax.numerics.xla.cache.identity import Description, Identity
from lawpal_jax.numerics.xla.cache.in_memory import note_call
from lawpal_jax.numerics.xla.user_code import user_code

Result = TypeVar("Result")


def call_declared(function: Callable[..., Result], *args: object) -> Result:
    """Call one of the user's functions, and log the call for the model's identity.

    Every function of a declaration must be called through here. That also marks its operations as
    the user's, for the fast path.
    """
    note_call(lambda: DeclaredCall.of(function, args))
    with user_code():
        return function(*args)


class _Argument(NamedTuple):
    """The type and the shapes of one argument, from which a tracer for it can be built."""

    container: Callable[..., Any] | None
    """The class of ``x`` or of ``p``, or None for a bare array."""
    structure: Structure
    arrays: tuple[tuple[str, jax.ShapeDtypeStruct], ...]
    """The path, the shape and the dtype of each array in it."""

    @classmethod
    def like(cls, value: Any) -> "_Argument":
        is_named = isinstance(value, Mapping)
        # Going through a scope's own lookup would count each name as read.
        by_name = getattr(value, "_values", value) if is_named else {"": value}
        arrays = (
            (path, jax.ShapeDtypeStruct(jnp.shape(array), jnp.result_type(array)))
            for path, array in by_path(by_name).items()
        )
        return cls(type(value) if is_named else None, structure_of(by_name), tuple(arrays))


class _RecordingMapping(Mapping[str, Array]):
    """A mapping that records each look-up: the name, and the type of what was found, if any."""

    def __init__(self, values: Mapping[str, Array]) -> None:
        self._values, self.lookups = values, set[str]()

    def __getitem__(self, name: str) -> Array:
        value = self._values.get(name)
        for path, leaf in by_path({name: value}).items():
            self.lookups.add(f"{path!r}: {leaf if leaf is None else jax.typeof(leaf)}")
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        self.lookups.add(f"all: {list(self._values)}")
        return iter(self._values)

    def __len__(self) -> int:
        return len(list(iter(self)))


@dataclass(frozen=True)
class DeclaredCall:
    """A hashable record of one call: the function, its arguments' shapes, and the precision."""

    function: Callable[..., object] = field(compare=False)
    address: int
    """The function's ``id``. Comparisons use it, since not every callable can be hashed."""
    arguments: tuple[_Argument, ...]
    is_float32: bool

    @classmethod
    def of(cls, function: Callable[..., object], args: Sequence[object]) -> "DeclaredCall":
        return cls(function, id(function), tuple(map(_Argument.like, args)), in_float32())

    def identity(self) -> Identity:
        """Trace the function again and return its digest, which is uncertain if tracing fails."""
        try:
            with jax.enable_x64(not self.is_float32), full_precision():
                return self._traced_identity()
        except Exception:  # If the fault is the function's, the real call will report it.
            return Identity("", is_certain=False)

    def _traced_identity(self) -> Identity:
        """Digest the trace, the result's structure, the faults, and the look-ups in ``p``."""
        outputs: list[Array] = []
        texts: list[str] = []

        def as_output(value: object) -> str | None:
            """Make a tracer an output of the traced program, and describe it by its position."""
            if not isinstance(value, jax.core.Tracer):
                return None
            outputs.append(value)  # type: ignore[arg-type]
            return f"output {len(outputs)}"

        description = Description(as_output)

        def call(*arrays: Array) -> list[Array]:
            """Rebuild the arguments from a flat list of tracers, and call the function."""
            remaining, args, scopes = iter(arrays), list[Any](), []
            for container, structure, shapes in self.arguments:
                by_name = from_paths(structure, {path: next(remaining) for path, _ in shapes})
                if container is None or issubclass(container, dict):  # type: ignore[arg-type]
                    args.append(container(by_name) if container else by_name[""])
                    texts.append(repr(shapes))
                else:
                    args.append(container(_RecordingMapping(by_name)))
                    scopes.append(args[-1])
            result = self.function(*args)
            texts.append(description.of([result, *(scope.faults for scope in scopes)]))
            texts.extend(repr(sorted(scope._values.lookups)) for scope in scopes)
            return outputs

        inputs = {
            f"argument {position}, {name!r}": shape
            for position, argument in enumerate(self.arguments)
            for name, shape in argument.arrays
        }
        traced = jax.make_jaxpr(call)(*inputs.values())
        description.stand_in = lambda _: None  # A tracer among the constants is unknown.
        return description.identity(description.of_program(traced, list(inputs)), *texts)
