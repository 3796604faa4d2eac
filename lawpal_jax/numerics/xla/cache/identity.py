"""A digest that is the same in two processes only if they hold the same computation.

A value is described by its type and all of its state. A traced function is described by its
operations, the name of each input that they read, the bytes of each constant, and any derivative
rules that it brings. Only the kinds of value that are listed here can be described in full. Any
other, such as a callback or an object of the user's own class, marks the digest as uncertain.
"""

import hashlib
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from numpyro.distributions import Distribution

StandIn = Callable[[object], str | None]
"""A function that may supply the text for a part of a value, and otherwise returns None."""

# A function or class from these packages is described by its name alone. Their versions identify
# its code, and callers add those to the digest.
_VERSIONED = (__name__.partition(".")[0], "builtins", "copyreg", "jax", "numpy", "numpyro")
# Custom derivative rules are traced to this order. The moment filter takes up to three derivatives
# of a user's function, and a fit takes one more.
_MAX_DERIVATIVE_ORDER = 4


class Identity(NamedTuple):
    """The digest of a computation.

    Computations with different digests are treated as different. Equal digests prove that two
    computations are the same only if ``is_certain`` is true.
    """

    digest: str
    is_certain: bool


class Description:
    """Builds the text behind one digest, and remembers whether any part of it was unknown."""

    def __init__(self, stand_in: StandIn = lambda _: None) -> None:
        self.stand_in, self.is_certain = stand_in, True
        self._derivative_order = 0

    def identity(self, *texts: str) -> Identity:
        """The digest of these texts, which is certain unless something described was unknown."""
        return Identity(_sha256(repr(texts)), self.is_certain)

    def unknown(self) -> str:
        """Mark the description as uncertain, and return a placeholder for the unknown part."""
        self.is_certain = False
        return "unknown"

    def of(self, value: Any) -> str:
        """A text that describes a value in full."""
        if (text := self.stand_in(value)) is not None:
            return text
        if value is None or type(value) in (bool, int, float, complex, str, bytes):
            return repr(value)
        if isinstance(value, jax.core.Tracer):
            return self.unknown()
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._of_array(value)
        if isinstance(value, PyTreeDef):
            return self._of_structure(value)
        if isinstance(value, type) or hasattr(value, "__code__"):
            return self._of_named(value)
        if not _is_versioned(type(value)):
            return self.unknown()
        if hasattr(value, "eqns"):  # A jaxpr, with or without its constants.
            return self.of_program(value)
        return self._of_named(type(value)) + self._of_contents(value)

    def _of_tuple(self, *values: object) -> str:
        return f"({','.join(map(self.of, values))})"

    def _of_named(self, item: Any) -> str:
        """Describe a function or class by its name, which suffices only in a versioned package."""
        # A lambda, a local definition or a bound method can hold values that its name hides.
        if not _is_versioned(item) or "<" in item.__qualname__ or hasattr(item, "__func__"):
            return self.unknown()
        return f"{item.__module__}.{item.__qualname__}"

    def _of_array(self, array: Any) -> str:
        kind = f"{array.dtype}{array.shape}"
        if array.dtype == object:
            return kind + self.of(array.tolist())
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                array = jax.random.key_data(array)
        return kind + hashlib.sha256(np.asarray(array).tobytes()).hexdigest()

    def _of_structure(self, tree: PyTreeDef) -> str:
        node = tree.node_data()
        if node is not None and issubclass(node[0], Distribution):
            return self.unknown()  # The order of its leaves differs between processes.
        return self._of_tuple(node, *tree.children())

    def _of_contents(self, value: Any) -> str:
        """Describe an object's state: its items, or what pickle would save of it."""
        if isinstance(value, tuple | list):
            return self._of_tuple(*value)
        if isinstance(value, set | frozenset):
            return repr(sorted(map(self.of, value)))
        if isinstance(value, Mapping):
            return self._of_tuple(*value.items())
        try:
            # This is all that it would take to copy the object, so no state is left out.
            recipe = value.__reduce_ex__(4)
        except TypeError:
            return self.unknown()
        if isinstance(recipe, str):
            return recipe
        constructor, *parts = (
            list(part) if isinstance(part, Iterator) else part for part in recipe
        )
        return self._of_named(constructor) + self._of_tuple(*parts)

    def of_program(self, program: Any, inputs: Sequence[str] | None = None) -> str:
        """A digest of a jaxpr, which is JAX's record of the operations of a traced function.

        ``inputs`` gives a name to each argument. Without it, each is known by its position and
        type. An argument that is never read does not appear in the digest.
        """
        jaxpr = getattr(program, "jaxpr", program)
        if inputs is None:
            inputs = [f"argument {place}: {var.aval}" for place, var in enumerate(jaxpr.invars)]
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        names |= zip(jaxpr.constvars, map(self.of, getattr(program, "consts", ())), strict=True)

        def read(atoms: Sequence[Any]) -> list[str]:
            """The text for each operand: a literal's type and value, or a variable's name."""
            return [
                f"{atom.aval} {self.of(np.asarray(atom.val))}"
                if hasattr(atom, "val")
                else names[atom]
                for atom in atoms
            ]

        lines: list[object] = []
        for number, equation in enumerate(jaxpr.eqns):
            lines.append((self._of_operation(jaxpr, equation), read(equation.invars)))
            for place, var in enumerate(equation.outvars):
                names[var] = f"result {number}.{place}: {var.aval}"
        return _sha256(repr((lines, read(jaxpr.outvars))))

    def _of_operation(self, jaxpr: Any, equation: Any) -> str:
        """Describe an equation's primitive and parameters, without its inputs."""
        name, params = equation.primitive.name, equation.params
        if equation.effects or "callback" in name or not _is_from_jax(equation.primitive):
            return name + self.unknown()
        if name in ("custom_jvp_call", "custom_vjp_call"):
            return name + self.of(params["call_jaxpr"]) + self._of_derivative_rule(jaxpr, equation)
        return name + self._of_tuple(*sorted(params.items()))

    def _of_derivative_rule(self, jaxpr: Any, equation: Any) -> str:
        """Describe a custom derivative by tracing it, since JAX holds it as Python code."""
        from lawpal_jax.numerics.xla.jaxprs import traced_derivative

        if self._derivative_order == _MAX_DERIVATIVE_ORDER:
            return ""
        if equation.params["symbolic_zeros"] and len(equation.invars) > 1:
            self.unknown()  # The rule may differ with the set of tangents that are zero.
        self._derivative_order += 1
        try:
            return self.of_program(traced_derivative(jaxpr, equation))
        finally:
            self._derivative_order -= 1


def identity_of(value: object, stand_in: StandIn = lambda _: None) -> Identity:
    """The digest of any value. ``stand_in`` may supply the text for some of its parts."""
    description = Description(stand_in)
    return description.identity(description.of(value))


def _sha256(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def _is_versioned(item: Any) -> bool:
    return (item.__module__ or "").partition(".")[0] in _VERSIONED


@cache
def _is_from_jax(primitive: object) -> bool:
    """Whether JAX itself defines this primitive, so that JAX's version fixes what it does."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax.")]
    return any(value is primitive for module in modules for value in list(vars(module).values()))
