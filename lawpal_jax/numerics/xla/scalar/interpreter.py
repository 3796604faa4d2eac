"""Build a graph of scalars by running a jaxpr on NumPy arrays of nodes.

Each equation is expanded into an operation for each entry, and each of the package's scans becomes
a loop of the graph. An operation that cannot be expanded stays on arrays, as an opaque node.

``reverse.py`` differentiates only arithmetic, selects and conversions. So any other operation that
a derivative passes through is wrapped here in ``Graph.custom``, with its linearisation.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from lawpal_jax.numerics.xla.jaxprs import (
    ancestors,
    as_function_of,
    distinct_variables,
    run_equations,
    scan_sections,
    walk_equations,
)
from lawpal_jax.numerics.xla.scalar.arrays import (
    REARRANGEMENTS,
    map_nodes,
    node_array,
    reduce_or_contract,
    slices_of,
)
from lawpal_jax.numerics.xla.scalar.graph import FOLDED, Graph, Node, UnsuitedError
from lawpal_jax.numerics.xla.tested import TESTED, operation_name
from lawpal_jax.numerics.xla.user_code import is_backward_pass, is_user_code

Value = np.ndarray | Node
"""An array of scalar nodes, or one node for a table with a row for each step."""
Equation = Any
"""An equation of a jaxpr. JAX's own type for it says too little about its inputs' shapes."""
# The most entries in an array that is expanded, and the most inputs in which an opaque operation is
# differentiated. Each of those inputs costs a forward derivative.
_MAX_ARRAY_SIZE, _MAX_OPAQUE_DERIVATIVES = 2000, 24
# The operations that ``reverse.py`` differentiates directly.
_ARITHMETIC = frozenset({"add", "sub", "neg", "mul", "div"})
# These join the arithmetic in registers. lgamma cannot: from JAX 0.12 it is a call to a library,
# and XLA aborts the process on finding one there.
_ELEMENTWISE = frozenset(
    """acos asin atan atan2 bitcast_convert_type cbrt ceil clamp cos cosh erf erf_inv erfc exp2
    expm1 log1p logistic nextafter pow rem round rsqrt shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh tan tanh xor""".split()
)
_CALLS = frozenset({"jit", "closed_call", "checkpoint", "remat2", "custom_jvp_call"})
# At a tie, JAX shares the derivative among the equal arguments, and the user's code gets that rule.
# The package's code gives it all to the first argument, which is cheaper.
_EXTREMA = frozenset({"max", "min", "reduce_max", "reduce_min"})


@dataclass(eq=False)
class Opaque:
    """An operation that is not expanded. It runs on arrays, built from its node's arguments."""

    function: Callable[..., list[Array]]
    shapes: list[tuple[int, ...] | None]
    """The shape of each input, whose entries are separate arguments.

    It is None for a constant array, which is one argument.
    """


def _jaxpr_and_consts(program: Any) -> tuple[Jaxpr, Sequence[Any]]:
    return getattr(program, "jaxpr", program), getattr(program, "consts", ())


def _as_function(jaxpr: Jaxpr, equation: Equation) -> Callable[..., list[Array]]:
    """The equation, as a function of its distinct variables."""
    inputs = distinct_variables(equation.invars)
    return lambda *args: run_equations(
        jaxpr, [equation], dict(zip(inputs, args, strict=True)), equation.outvars
    )


class Interpreter:
    """Runs jaxprs on nodes, adding to ``graph``.

    If ``differentiating``, every float that a loop carries is taken to have a derivative.
    """

    def __init__(self, graph: Graph, differentiating: bool) -> None:
        self.graph, self.differentiating = graph, differentiating
        self._memo: dict[Hashable, Any] = {}
        self._in_user_code = False

    def _memoised(self, key: Hashable, build: Callable[[], Any]) -> Any:
        if key not in self._memo:
            self._memo[key] = build()
        return self._memo[key]

    def constants(self, value: Any) -> Value:
        """A concrete array as an array of constant nodes, or as one table if it is large."""
        if not _is_supported_dtype(getattr(value, "dtype", np.dtype(float))):
            raise UnsuitedError
        array = np.asarray(value)
        if array.size > _MAX_ARRAY_SIZE:
            return self.graph.constant(array)
        return node_array([self.graph.constant(entry) for entry in array.flat], array.shape)

    def entries(self, value: Value, rows: Sequence[slice] | None = None) -> np.ndarray:
        """A value as an array of scalar nodes. For a table, ``rows`` may slice each of its axes."""
        if isinstance(value, np.ndarray):
            return value
        spans = [
            range(size)[rows[axis] if rows else slice(None)]
            for axis, size in enumerate(value.shape)
        ]
        shape = tuple(map(len, spans))
        if np.prod(shape) > _MAX_ARRAY_SIZE:
            raise UnsuitedError
        places = (map(range.__getitem__, spans, place) for place in np.ndindex(shape))
        take = partial(self.graph.take, value) if shape else lambda: value
        return node_array([take(*map(self.graph.index, place)) for place in places], shape)

    def run(self, program: ClosedJaxpr | Jaxpr, inputs: Sequence[Value]) -> list[Value]:
        """The results of a jaxpr for these inputs."""
        jaxpr, consts = _jaxpr_and_consts(program)
        known: dict[Any, Value] = dict(zip(jaxpr.invars, inputs, strict=True))
        known |= zip(jaxpr.constvars, map(self.constants, consts), strict=True)

        def read(atom: Any) -> Value:
            if isinstance(atom, Literal):
                return self.constants(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
            return known[atom]

        for equation in self._memoised(jaxpr, lambda: _live_equations(jaxpr)):
            with self._tracking_user_code(equation):
                results = self._run_equation(jaxpr, equation, [read(a) for a in equation.invars])
            known |= zip(equation.outvars, results, strict=True)
        return [read(atom) for atom in jaxpr.outvars]

    @contextmanager
    def _tracking_user_code(self, equation: Equation) -> Iterator[None]:
        """Note whether an equation is the user's, while it and those nested in it are run."""
        outside = self._in_user_code, self.graph.keeps_nan
        if is_user_code(equation):
            # The user's code keeps its products with 0, except in its backward pass. A Jacobian is
            # mostly zeros, and it is there that dropping them pays.
            self._in_user_code, self.graph.keeps_nan = True, not is_backward_pass(equation)
        try:
            yield
        finally:
            self._in_user_code, self.graph.keeps_nan = outside

    def _run_equation(
        self, jaxpr: Jaxpr, equation: Equation, values: list[Value]
    ) -> Sequence[Value]:
        """The results of one equation, by the first rule that applies to it."""
        name, params = equation.primitive.name, equation.params
        if name == "scan" and not (params["reverse"] or self._in_user_code):
            return self._run_scan(equation, values)
        if name == "slice" and isinstance(values[0], Node):
            return [self.entries(values[0], slices_of(params))]
        arrays = [self.entries(value) for value in values]
        if name in REARRANGEMENTS:
            rearranged = REARRANGEMENTS[name](params, *arrays)
            return rearranged if equation.primitive.multiple_results else [rearranged]
        # ``as_one_operation`` gives this name to a call that must not be expanded.
        if name == "jit" and params["name"] == "kept_whole":
            return self._run_opaque(jaxpr, equation, arrays)
        is_active = any(node.is_active for array in arrays for node in array.flat)
        if is_active and (name == "custom_jvp_call" or (self._in_user_code and name in _EXTREMA)):
            return self._with_jax_derivative(jaxpr, equation, arrays)
        if name in _CALLS:
            return self.run(params.get("jaxpr") or params["call_jaxpr"], arrays)
        result = equation.outvars[0].aval
        if (function := self._elementwise(equation)) is not None:
            return [map_nodes(function, *arrays)]
        if name == "iota":
            return [self.constants(np.indices(result.shape, result.dtype)[params["dimension"]])]
        if (
            name == "dynamic_slice"
            and result.ndim
            and all(a.item().op == "constant" for a in arrays[1:])
        ):
            starts = np.clip(
                [a.item().detail for a in arrays[1:]], 0, np.subtract(arrays[0].shape, result.shape)
            )
            return [arrays[0][tuple(map(slice, starts, starts + result.shape))]]
        nodes = reduce_or_contract(self.graph, self._apply, name, params, arrays, result.dtype)
        if nodes is not None:
            return [node_array(nodes, result.shape)]
        if name in _ELEMENTWISE:
            return self._with_jax_derivative(jaxpr, equation, arrays)
        needs_derivative = is_active and any(var.aval.dtype.kind == "f" for var in equation.outvars)
        if needs_derivative and (name == "scan" or operation_name(equation) not in TESTED):
            raise UnsuitedError
        return self._run_opaque(jaxpr, equation, arrays)

    def _apply(self, op: str, *args: Node) -> Node:
        """``Graph.apply``, with a linearisation for any operation that is not arithmetic."""
        graph = self.graph
        if op in _ARITHMETIC or not (args[0].is_active or args[-1].is_active):
            return graph.apply(op, *args)
        (x, y), stopped = (args[0], args[-1]), [graph.stop(arg) for arg in args]
        value = graph.apply(op, *stopped)
        if op in ("max", "min"):
            linear = graph.select(graph.apply("ge" if op == "max" else "le", *stopped), y, x)
        elif op == "abs":
            is_positive = graph.apply("ge", stopped[0], graph.constant(0, x.dtype))
            linear = graph.select(is_positive, graph.apply("neg", x), x)
        elif op == "exp":
            linear = graph.apply("mul", x, value)
        elif op in ("log", "sqrt"):
            linear = graph.apply(
                "div", x, stopped[0] if op == "log" else graph.apply("add", value, value)
            )
        else:
            return value
        return graph.custom(value, linear)

    def _power(self, exponent: int, x: Node) -> Node:
        """x to a whole power, by repeated squaring."""
        one = self.graph.constant(1, x.dtype)
        if exponent <= 0:
            return self._apply("div", one, self._power(-exponent, x)) if exponent else one
        half = self._power(exponent // 2, x)
        return self._apply("mul", self._apply("mul", half, half), x if exponent % 2 else one)

    def _elementwise(self, equation: Equation) -> Callable[..., Node] | None:
        """The function that builds one entry of an equation's result, if the graph has one."""
        name, graph = equation.primitive.name, self.graph
        dtype = equation.outvars[0].aval.dtype
        if name in FOLDED or name == "add_any":
            return partial(self._apply, name.removesuffix("_any"))
        if name in ("integer_pow", "square"):
            return partial(self._power, equation.params.get("y", 2))
        if name == "select_n" and equation.invars[0].aval.dtype == bool:
            return graph.select
        if name == "convert_element_type":
            return lambda node: graph.convert(node, dtype)
        return graph.stop if name == "stop_gradient" else None

    def _with_jax_derivative(
        self, jaxpr: Jaxpr, equation: Equation, arrays: list[np.ndarray]
    ) -> Sequence[Value]:
        """Expand an equation, with the derivative that JAX's own rule gives it.

        The rule's JVP is run with the inputs as their own tangents, and with the primals stopped.
        Its output tangent is then the linearisation that ``Graph.custom`` needs. An equation with
        no active input must be elementwise, and becomes "primitive" nodes.
        """
        graph, operands = self.graph, _by_variable(equation, arrays)
        argnums = tuple(
            i for i, array in enumerate(operands.values()) if any(n.is_active for n in array.flat)
        )
        if not argnums:
            detail = equation.primitive, tuple(equation.params.items())
            dtype = equation.outvars[0].aval.dtype
            return [map_nodes(lambda *args: graph.node("primitive", args, detail, dtype), *arrays)]

        def with_tangents(primals: list[Array], tangents: list[Array]) -> list[tuple[Array, Array]]:
            function = as_function_of(_as_function(jaxpr, equation), primals, argnums)
            pairs = zip(*jax.jvp(function, [primals[i] for i in argnums], tangents), strict=True)
            return [(v, t if t.dtype == v.dtype else v) for v, t in pairs]

        avals, values = [var.aval for var in operands], list(operands.values())
        rule = self._memoised(
            (equation, argnums),
            lambda: jax.make_jaxpr(with_tangents)(avals, [avals[i] for i in argnums]),
        )
        results = self.run(
            rule, [*(map_nodes(graph.stop, v) for v in values), *(values[i] for i in argnums)]
        )
        return [
            map_nodes(graph.custom, *map(self.entries, results[i : i + 2]))
            for i in range(0, len(results), 2)
        ]

    def _run_opaque(
        self, jaxpr: Jaxpr, equation: Equation, arrays: list[np.ndarray]
    ) -> list[Value]:
        """Keep an equation as one operation on arrays, which also computes its Jacobian.

        Each entry of a result is a "part" node, whose place is (result, row, entry). Row 0 is the
        value, and row i is its derivative in the i-th entry of the active inputs.
        """
        graph, operands = self.graph, list(_by_variable(equation, arrays).values())
        argnums = tuple(
            i for i, operand in enumerate(operands) if any(n.is_active for n in operand.flat)
        )
        varied = [node for index in argnums for node in operands[index].flat]
        if len(varied) > _MAX_OPAQUE_DERIVATIVES:
            raise UnsuitedError
        args, shapes = [], list[tuple[int, ...] | None]()
        for var, array in zip(distinct_variables(equation.invars), operands, strict=True):
            is_constant = all(node.op == "constant" for node in array.flat)
            shapes.append(None if is_constant else array.shape)
            if is_constant:
                numbers = np.reshape([node.detail for node in array.flat], array.shape)
                args.append(graph.constant(numbers, var.aval.dtype))
            else:
                args += map(graph.stop, array.flat)
        function = _with_jacobian(_as_function(jaxpr, equation), argnums)
        opaque = self._memoised(
            (equation, argnums, tuple(shapes)), lambda: Opaque(function, shapes)
        )
        opaque_node, results = graph.node("opaque", args, opaque, np.dtype(float)), list[Value]()
        for number, var in enumerate(equation.outvars):
            dtype, nodes = var.aval.dtype, []
            for entry in range(var.aval.size):
                value, *partials = (
                    graph.node("part", (opaque_node,), (number, row, entry), dtype)
                    for row in range(1 + len(varied) * (dtype.kind == "f"))
                )
                linear = graph.constant(0, dtype)
                for derivative, node in zip(partials, varied, strict=False):
                    linear = graph.apply(
                        "add", linear, graph.apply("mul", derivative, graph.convert(node, dtype))
                    )
                nodes.append(graph.custom(value, linear))
            results.append(node_array(nodes, var.aval.shape))
        return results

    def _row(self, value: Value, index: Node) -> np.ndarray:
        """The row of a scanned input at a loop's ``index``."""
        if isinstance(value, Node) and not value.is_active:
            return self.entries(self.graph.take(value, index))
        columns = self.entries(value).reshape(value.shape[0], -1).T
        return node_array(
            [self.graph.pick(index, list(column)) for column in columns], value.shape[1:]
        )

    def _run_scan(self, equation: Equation, values: list[Value]) -> list[Value]:
        """Turn a scan into a loop that carries a variable only for each distinct, changing entry.

        The carry's entries are sorted into classes, each a label and whether it varies. At first,
        entries with the same initial node share a class, and constants are taken to stay constant.
        The body is run on that assumption, and classes are split, or marked as varying, where it
        fails. That repeats until nothing changes. Structural zeros, and one triangle of a symmetric
        matrix, thus drop out.
        """
        graph, params = self.graph, equation.params
        consts_end, carry_end = scan_sections(params)
        carry = [self.entries(value) for value in values[consts_end:carry_end]]
        firsts = [node for array in carry for node in array.flat]
        # An enclosing loop runs this scan several times, with less that is constant or equal each
        # time. So start from the classes that the last run ended with.
        earlier = self._memo.get(equation, [(None, False)] * len(firsts))
        classes: list[tuple[Hashable, bool]] = [
            ((label, first), varies or first.op != "constant")
            for (label, varies), first in zip(earlier, firsts, strict=True)
        ]
        while True:
            loop, node_of_class = graph.open_loop(params["length"]), dict[Hashable, Node]()
            for key, first in zip(classes, firsts, strict=True):
                if key not in node_of_class:
                    node_of_class[key] = (
                        graph.variable(loop, first, self.differentiating) if key[1] else first
                    )
            before = [node_of_class[key] for key in classes]
            rows = [self._row(value, loop.index) for value in values[carry_end:]]
            outputs = self.run(
                params["jaxpr"], [*values[:consts_end], *_split_like(carry, before), *rows]
            )
            results = [self.entries(value) for value in outputs]
            after = [node for array in results[: len(carry)] for node in array.flat]
            refined: list[tuple[Hashable, bool]] = [
                ((old, new), key[1] or new is not old)
                for key, old, new in zip(classes, before, after, strict=True)
            ]
            if len(set(refined)) == len(node_of_class) and [k[1] for k in refined] == [
                k[1] for k in classes
            ]:
                break
            classes = refined
        self._memo[equation] = classes
        loop.nexts = {
            old: new for old, new in zip(before, after, strict=True) if old in loop.firsts
        }
        recorded = results[len(carry) :]
        loop_node = graph.close_loop(loop, [node for array in recorded for node in array.flat])
        finals = [graph.final(loop_node, node) if node in loop.firsts else node for node in before]
        return [
            *_split_like(carry, finals),
            *(self._stack_iterations(loop_node, array) for array in recorded),
        ]

    def _stack_iterations(self, loop: Node, array: np.ndarray) -> Value:
        """A scan's stacked output, from the nodes that one iteration gives for it."""
        length = loop.detail.length
        if not array.ndim and array.item().level == loop.detail.level:
            return self.graph.history(loop, array.item())
        columns = [
            self.entries(self.graph.history(loop, node))
            if node.level == loop.detail.level
            else node_array([node] * length, (length,))
            for node in array.flat
        ]
        return np.array(columns, object).T.reshape(length, *array.shape)


def _is_supported_dtype(dtype: object) -> bool:
    """Whether a graph can hold this dtype: not complex, a random key, or a float NumPy lacks."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _live_equations(jaxpr: Any) -> list[Equation]:
    """The equations that a jaxpr's results need. It raises ``UnsuitedError`` if any is unsuited."""
    equations = ancestors(jaxpr.eqns, jaxpr.outvars)
    for equation in equations:
        is_supported = all(
            _is_supported_dtype(getattr(var.aval, "dtype", None)) for var in equation.outvars
        )
        # Linearisations are found in forward mode, which a custom_vjp does not have.
        is_reverse_only = any("custom_vjp" in e.primitive.name for e in walk_equations([equation]))
        if equation.effects or is_reverse_only or not is_supported:
            raise UnsuitedError
        if equation.primitive.name != "scan" and any(
            v.aval.size > _MAX_ARRAY_SIZE for v in equation.outvars
        ):
            raise UnsuitedError
    return equations


def _by_variable(equation: Equation, arrays: Sequence[np.ndarray]) -> dict[Any, np.ndarray]:
    """An equation's operands by their variables, without literals or repeats."""
    pairs = zip(equation.invars, arrays, strict=True)
    return {atom: array for atom, array in pairs if not isinstance(atom, Literal)}


def _split_like(arrays: Sequence[np.ndarray], nodes: Sequence[Node]) -> list[np.ndarray]:
    """Cut a flat sequence of nodes into arrays with the shapes of ``arrays``."""
    ends = np.cumsum([array.size for array in arrays], dtype=int)
    return [node_array(nodes[e - a.size : e], a.shape) for a, e in zip(arrays, ends, strict=True)]


def _with_jacobian(
    function: Callable[..., list[Array]], argnums: Sequence[int]
) -> Callable[..., list[Array]]:
    """Extend a function so that it gives its Jacobian in the arguments at ``argnums`` too.

    Each result becomes a matrix. Row 0 is its flattened value. For a float, a row follows for its
    derivative in each entry of those arguments.
    """

    def values_and_jacobian(*args: Array) -> list[Array]:
        if not argnums:
            return [value.reshape(1, -1) for value in function(*args)]
        varied = [args[index] for index in argnums]
        ends = np.cumsum([arg.size for arg in varied])
        basis = [
            directions.reshape(-1, *arg.shape).astype(arg.dtype)
            for directions, arg in zip(
                np.split(np.eye(ends[-1]), ends[:-1], 1), varied, strict=True
            )
        ]
        values, linear = jax.linearize(as_function_of(function, args, argnums), *varied)
        return [
            jnp.concatenate([value.reshape(1, -1), jacobian.reshape(len(jacobian), -1)])
            if jnp.issubdtype(value.dtype, jnp.floating)
            else value.reshape(1, -1)
            for value, jacobian in zip(values, jax.vmap(linear)(*basis), strict=True)
        ]

    return values_and_jacobian
