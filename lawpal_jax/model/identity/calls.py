"""One call of a function in a declaration, and the identity of what it computes.

A function's trace depends on the shapes of its arguments, and on what ``p`` answers when it asks
for a name. The identity holds those answers beside the trace. Two calls with one identity are
therefore alike even where ``p`` has other names besides.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.numerics.placement import full_precision
from lawpal_jax.numerics.safe import in_float32
from lawpal_jax.numerics.trees import Structure, by_path, nested, structure_of
from lawpal_jax.numerics.xla.cache.identity import Description, Identity
from lawpal_jax.numerics.xla.cache.in_memory import note_call
from lawpal_jax.numerics.xla.user_code import user_code

Result = TypeVar("Result")


def call_declared(function: Callable[..., Result], *args: object) -> Result:
    """Every function of a declaration is called through here, so that none escapes notice."""
    note_call(lambda: DeclaredCall.of(function, args))
    with user_code():
        return function(*args)


class _Argument(NamedTuple):
    container: Callable[..., Any] | None
    """The class of ``x`` or of ``p``, or None for a bare array."""
    structure: Structure
    arrays: tuple[tuple[str, jax.ShapeDtypeStruct], ...]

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
    """Values by name, and a record of all that has been learnt about which names there are."""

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
    function: Callable[..., object] = field(compare=False)
    address: int
    """It stands for the function in comparisons, since not every callable can be hashed."""
    arguments: tuple[_Argument, ...]
    is_float32: bool

    @classmethod
    def of(cls, function: Callable[..., object], args: Sequence[object]) -> "DeclaredCall":
        return cls(function, id(function), tuple(map(_Argument.like, args)), in_float32())

    def identity(self) -> Identity:
        try:
            with jax.enable_x64(not self.is_float32), full_precision():
                return self._traced_identity()
        except Exception:  # If the fault is the function's, the real call will report it.
            return Identity("", is_certain=False)

    def _traced_identity(self) -> Identity:
        outputs: list[Array] = []
        texts: list[str] = []

        def as_output(value: object) -> str | None:
            if not isinstance(value, jax.core.Tracer):
                return None
            outputs.append(value)  # type: ignore[arg-type]
            return f"output {len(outputs)}"

        description = Description(as_output)

        def call(*arrays: Array) -> list[Array]:
            remaining, args, scopes = iter(arrays), list[Any](), []
            for container, structure, shapes in self.arguments:
                by_name = nested(structure, {path: next(remaining) for path, _ in shapes})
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
