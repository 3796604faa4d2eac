"""Expand into scalars the operations that stay on arrays for a CPU, since a thread has none.

No derivative is taken here: an opaque operation already has its Jacobian among its results.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from lawpal_jax.numerics.xla.scalar.arrays import map_nodes, node_array
from lawpal_jax.numerics.xla.scalar.graph import Graph, Node, UnsuitedError
from lawpal_jax.numerics.xla.scalar.interpreter import Equation, Interpreter, Value

# For each kind of call, the parameter that holds what is called.
_CALLED = {"jit": "jaxpr", "custom_vmap_call": "call", "lawpal_fused": "program"}


@dataclass(eq=False)
class Control:
    """A ``cond`` or a ``while``, which stays a branch or a loop in the kernel."""

    equation: Equation


def _is_constant(array: np.ndarray) -> bool:
    return all(node.op == "constant" for node in array.flat)


class _Inliner(Interpreter):
    """An interpreter that leaves nothing opaque. It expands every call, or raises an error."""

    def _run_equation(
        self, jaxpr: Jaxpr, equation: Equation, values: list[Value]
    ) -> Sequence[Value]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLED:
            return self.run(params[_CALLED[name]], values)
        if name == "optimization_barrier":
            return values
        if name == "scan" and not params["reverse"]:
            return self._run_scan(equation, values)
        if name == "platform_index":
            applies_to_cuda = [
                platforms is None or "cuda" in platforms for platforms in params["platforms"]
            ]
            return [self.constants(np.int32(applies_to_cuda.index(True)))]
        return super()._run_equation(jaxpr, equation, values)

    def _run_opaque(
        self, jaxpr: Jaxpr, equation: Equation, arrays: list[np.ndarray]
    ) -> list[Value]:
        """Expand an operation that ``Interpreter`` would keep on arrays."""
        name = equation.primitive.name
        if name == "cond" and _is_constant(arrays[0]):
            return self.run(equation.params["branches"][arrays[0].item().detail], arrays[1:])
        if name in ("cond", "while"):
            return self._control(equation, arrays)
        if name == "lgamma":
            return list(self._with_jax_derivative(jaxpr, equation, arrays))
        if name == "polynomial":  # From JAX 0.12, its own derivatives use these two.
            return [map_nodes(self._polynomial, *arrays)]
        if name == "one_minus_square":
            return [map_nodes(self._one_minus_square, *arrays)]
        if name in ("gather", "dynamic_slice") and all(map(_is_constant, arrays[1:])):
            return [self._index_by_constants(equation, arrays)]
        raise UnsuitedError

    def _polynomial(self, x: Node, *coefficients: Node) -> Node:
        """The sum of coefficients[i] * x^i, by Horner's scheme."""
        apply = self.graph.apply
        return reduce(
            lambda sum_, coefficient: apply("add", apply("mul", sum_, x), coefficient),
            coefficients[::-1],
        )

    def _one_minus_square(self, x: Node) -> Node:
        apply, one = self.graph.apply, self.graph.constant(1, x.dtype)
        return apply("mul", apply("add", one, x), apply("sub", one, x))

    def _control(self, equation: Equation, arrays: list[np.ndarray]) -> list[Value]:
        """A "control" node for a ``cond`` or a ``while``, and a "part" for each entry it gives."""
        arguments = [node for array in arrays for node in array.flat]
        control_node = self.graph.node("control", arguments, Control(equation), np.dtype(float))

        def result(number: int, aval: Any) -> np.ndarray:
            places = ((number, 0, entry) for entry in range(aval.size))
            parts = [
                self.graph.node("part", (control_node,), place, aval.dtype) for place in places
            ]
            return node_array(parts, aval.shape)

        return [result(number, var.aval) for number, var in enumerate(equation.outvars)]

    def _index_by_constants(self, equation: Equation, arrays: list[np.ndarray]) -> np.ndarray:
        """Expand a gather or a dynamic slice whose indices are constants.

        The operation is applied to the entries' positions, which shows which node goes where.
        """
        source, params = arrays[0], equation.params
        indices = [
            np.array([node.detail for node in array.flat], atom.aval.dtype).reshape(array.shape)
            for array, atom in zip(arrays[1:], equation.invars[1:], strict=True)
        ]
        if "fill_value" in params:
            params = params | {"fill_value": -1}
        numbers = np.arange(source.size, dtype=np.int32).reshape(source.shape)
        with jax.ensure_compile_time_eval():
            places = np.asarray(equation.primitive.bind(numbers, *indices, **params))
        if (places < 0).any():
            raise UnsuitedError
        return node_array(list(source.ravel()[places.ravel()]), places.shape)


def inline_program(
    program: ClosedJaxpr, known: Sequence[Node]
) -> tuple[list[Node], list[np.ndarray]]:
    """Expand a jaxpr in a new graph. Returns a node for each entry of its inputs, and its results.

    ``known`` has a node of the caller's graph for each of those entries. Constants among them are
    copied, so that they can be folded.
    """
    graph = Graph()
    inputs = [
        graph.constant(node.detail) if node.op == "constant" else graph.leaf("input", node)
        for node in known
    ]
    ends = np.cumsum([aval.size for aval in program.in_avals], dtype=int)
    arrays = [
        node_array(inputs[end - aval.size : end], aval.shape)
        for aval, end in zip(program.in_avals, ends, strict=True)
    ]
    inliner = _Inliner(graph, differentiating=False)
    return inputs, [inliner.entries(result) for result in inliner.run(program, arrays)]
