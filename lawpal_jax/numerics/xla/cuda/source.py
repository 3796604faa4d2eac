"""Write a graph of scalar operations as the C++ source of a CUDA kernel.

``../scalar/graph.py`` lists the kinds of node in the graph. A lane is one member of a ``vmap``, and
each thread runs the whole graph for one lane at a time.

An array has a row for each entry and a column for each lane, so that neighbouring threads read
neighbouring addresses. The values that a loop records for the gradient's backward pass go to a
scratch array, which has a column for each thread.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import ShapeDtypeStruct
from jax.extend.core import ClosedJaxpr

from lawpal_jax.numerics.xla.cuda.expressions import PRELUDE, expression, literal, type_name
from lawpal_jax.numerics.xla.cuda.inlining import inline_program
from lawpal_jax.numerics.xla.scalar.emit import Program, call_opaque
from lawpal_jax.numerics.xla.scalar.graph import Graph, Node, UnsuitedError

# A longer kernel is refused. One of this many statements takes about half a minute to compile.
_MAX_STATEMENTS = 40_000


class _Table(NamedTuple):
    """An array in the kernel's memory, as C++: its flat entry i is ``pointer[i * stride]``."""

    pointer: str
    stride: str

    def entry(self, index: object) -> str:
        return f"({self.pointer})[({index}) * {self.stride}]"


_Known = dict[Node, Any]
"""The C++ for each node that has been written: an expression, a ``_Table``, or a dict of those."""


@dataclass(frozen=True, eq=False)
class Routine:
    """The C++ statements for one lane, and what they need.

    They read the tables ``in0``, ``in1`` and so on, and write ``out0``, ``out1`` and so on.
    """

    statements: str
    constants: list[np.ndarray]
    """Constant tables, which the routine takes as further inputs."""
    outputs: list[ShapeDtypeStruct]
    scratch: Mapping[np.dtype, int]
    """How many numbers of each type a thread stores."""


class _Writer:
    """Writes a graph as lines of C++, and counts the scratch memory that they need."""

    def __init__(self, inputs: int) -> None:
        self.lines, self.constants = list[str](), list[np.ndarray]()
        self.scratch, self._inputs, self._names = Counter[np.dtype](), inputs, count()

    def write(self, line: str) -> None:
        if len(self.lines) > _MAX_STATEMENTS:
            raise UnsuitedError
        self.lines.append(line)

    @contextmanager
    def block(self, opening: str) -> Iterator[None]:
        self.write(opening + " {")
        yield
        self.write("}")

    def declare(self, dtype: np.dtype, value: str) -> str:
        """Declare a new variable with this value, and return its name."""
        name = f"v{next(self._names)}"
        self.write(f"{type_name(dtype)} {name} = {value};")
        return name

    def assign(self, names: Sequence[str], nodes: Sequence[Node], values: Sequence[str]) -> None:
        """Assign to all the variables at once, as Python's ``a, b = b, a`` does.

        Each value is copied first, since it may read a variable that is about to change.
        """
        copies = [
            self.declare(node.dtype, value) for node, value in zip(nodes, values, strict=True)
        ]
        for name, copy in zip(names, copies, strict=True):
            self.write(f"{name} = {copy};")

    def store(self, table: _Table, first: str, node: Node, value: str | _Table) -> None:
        """Write a node's value, a scalar or a whole table, into ``table`` from entry ``first``."""
        if isinstance(value, str):
            self.write(f"{table.entry(first)} = {value};")
            return
        with self.block(f"for (int entry = 0; entry < {math.prod(node.shape)}; ++entry)"):
            self.write(f"{table.entry(f'{first} + entry')} = {value.entry('entry')};")

    def run(self, outputs: Sequence[Node], inputs: _Known) -> list[Any]:
        """Write the statements that compute these outputs, and return the C++ for each."""
        known = self._level(Program(outputs), 0, dict(inputs))
        return [known[node] for node in outputs]

    def _level(self, program: Program, level: int, known: _Known) -> _Known:
        """Write the nodes of one loop's body, or at level 0 those outside every loop."""
        for node in program.levels.get(level, []):
            if node.op == "constant" or node not in known:
                known[node] = self._value(program, node, known)
        return known

    def _value(self, program: Program, node: Node, known: _Known) -> object:
        """Write any statements that one node needs, and return its entry for ``_Known``."""
        match node.op:
            case "stop" | "custom":
                return known[node.args[0]]
            case "constant" if node.shape:
                self.constants.append(node.detail)
                number = self._inputs + len(self.constants) - 1
                return _Table(f"in{number}", f"stride{number}")
            case "constant":
                return literal(node.detail)
            case "take":
                return self._take(node, known)
            case "loop":
                return self._loop(program, node, known)
            case "final" | "history":
                return known[node.args[0]][node.op, node.detail]
            case "opaque":
                return self._opaque(program, node, known)
            case "control":
                return self._control(node, [known[arg] for arg in node.args])
            case "part":
                return known[node.args[0]][node.detail]
        return self.declare(node.dtype, expression(node, [known[arg] for arg in node.args]))

    def _take(self, node: Node, known: _Known) -> str | _Table:
        """Index a table. An index that is out of range takes the nearest row, as in XLA."""
        (source, *indices), offsets = node.args, []
        for axis, index in enumerate(indices):
            last = source.shape[axis] - 1
            row = f"smaller<long long>(larger<long long>({known[index]}, 0), {last})"
            offsets.append(f"{row} * {math.prod(source.shape[axis + 1 :])}")
        table, offset = known[source], " + ".join(offsets)
        if node.shape:
            return _Table(f"{table.pointer} + ({offset}) * {table.stride}", table.stride)
        return self.declare(node.dtype, table.entry(offset))

    def _loop(self, program: Program, node: Node, outside: _Known) -> dict[tuple[str, Node], Any]:
        """Write a ``for`` loop, and return the C++ for its results.

        The key ("final", variable) gives a carried variable after the last iteration. The key
        ("history", node) gives the scratch table of that node's value in every iteration.
        """
        loop, tables = node.detail, {}
        carried = [inner for inner in program.levels.get(loop.level, []) if inner.op == "variable"]
        names = {inner: self.declare(inner.dtype, outside[loop.firsts[inner]]) for inner in carried}
        for inner in program.recorded.get(node, []):
            first = f"scratch_{inner.dtype} + {self.scratch[inner.dtype]} * THREADS"
            tables[inner] = _Table(first, "THREADS")
            self.scratch[inner.dtype] += loop.length * math.prod(inner.shape)
        iteration = f"turn{next(self._names)}"
        self.write("#pragma unroll 1")
        with self.block(f"for (int {iteration} = 0; {iteration} < {loop.length}; ++{iteration})"):
            index = f"({loop.length - 1} - {iteration})" if loop.is_reversed else iteration
            known = self._level(program, loop.level, outside | names | {loop.index: index})
            for inner, table in tables.items():
                self.store(table, f"{iteration} * {math.prod(inner.shape)}LL", inner, known[inner])
            self.assign([*names.values()], carried, [known[loop.nexts[inner]] for inner in carried])
        finals = {("final", inner): name for inner, name in names.items()}
        return finals | {("history", inner): table for inner, table in tables.items()}

    def _opaque(self, program: Program, node: Node, known: _Known) -> dict[tuple[int, ...], str]:
        """Write out in scalars an operation that the graph left on arrays.

        Only the entries of its results that other nodes use are computed.
        """
        variable_args = [arg for arg in node.args if arg.op != "constant"]

        def function(*values: jax.Array) -> list[jax.Array]:
            remaining = iter(values)
            args = [arg.detail if arg.op == "constant" else next(remaining) for arg in node.args]
            return call_opaque(node, args)

        traced = jax.make_jaxpr(function)(
            *(ShapeDtypeStruct((), arg.dtype) for arg in variable_args)
        )
        inputs, results = inline_program(traced, variable_args)
        places = sorted(part.detail for part in program.users[node] if part is not None)
        wanted = [results[number][row, entry] for number, row, entry in places]
        values = self.run(wanted, dict(zip(inputs, map(known.get, variable_args), strict=True)))
        return dict(zip(places, values, strict=True))

    def call(self, traced: ClosedJaxpr, nodes: Sequence[Node], values: Sequence[str]) -> list[str]:
        """Write a jaxpr inline, and return the C++ for each entry of its results.

        For each entry of its inputs, ``nodes`` has the node and ``values`` has the C++.
        """
        inputs, results = inline_program(traced, nodes)
        entries = [node for result in results for node in result.flat]
        return self.run(entries, dict(zip(inputs, values, strict=True)))

    def _control(self, node: Node, values: list[str]) -> dict[tuple[int, ...], str]:
        """Write a ``cond`` as ``if`` statements, or a ``while`` as a C++ loop."""
        equation = node.detail.equation
        avals, params = [var.aval for var in equation.outvars], equation.params
        places = [(i, 0, entry) for i, aval in enumerate(avals) for entry in range(aval.size)]
        # Placeholder nodes, which give the dtype of each entry of the results.
        results = [Graph().leaf("input", ShapeDtypeStruct((), avals[i].dtype)) for i, *_ in places]
        if equation.primitive.name == "cond":
            names = [self.declare(result.dtype, "0") for result in results]
            for number, branch in enumerate(params["branches"]):
                with self.block(f"if ({values[0]} == {number})"):
                    self.assign(names, results, self.call(branch, node.args[1:], values[1:]))
            return dict(zip(places, names, strict=True))
        # A while loop's inputs are the constants of its test, those of its body, and its carry.
        test_inputs = sum(atom.aval.size for atom in equation.invars[: params["cond_nconsts"]])
        test, body = slice(test_inputs), slice(test_inputs, len(values) - len(results))
        names = [*map(self.declare, [result.dtype for result in results], values[body.stop :])]
        with self.block("while (true)"):
            condition = self.call(
                params["cond_jaxpr"], [*node.args[test], *results], [*values[test], *names]
            )
            if len(condition) > 1:
                raise UnsuitedError
            self.write(f"if (!{condition[0]}) break;")
            after = self.call(
                params["body_jaxpr"], [*node.args[body], *results], [*values[body], *names]
            )
            self.assign(names, results, after)
        return dict(zip(places, names, strict=True))


def write_routine(inputs: Sequence[Node], outputs: Sequence[Node | np.ndarray]) -> Routine:
    """Write the routine that computes these outputs from these inputs.

    Each output is either one node that holds a whole table, or an array of scalar nodes.
    """
    writer = _Writer(len(inputs))
    tables = {node: _Table(f"in{i}", f"stride{i}") for i, node in enumerate(inputs)}
    known = {node: table if node.shape else table.entry(0) for node, table in tables.items()}
    groups = [[output] if isinstance(output, Node) else list(output.flat) for output in outputs]
    values = iter(writer.run([node for group in groups for node in group], known))
    for number, group in enumerate(groups):
        for entry, node in enumerate(group):
            writer.store(_Table(f"out{number}", "LANES"), str(entry), node, next(values))
    shapes = [
        ShapeDtypeStruct(output.shape, group[0].dtype)
        for output, group in zip(outputs, groups, strict=True)
    ]
    return Routine("\n".join(writer.lines), writer.constants, shapes, writer.scratch)


class Packed(NamedTuple):
    """Inputs with one dtype and layout, which the kernel takes concatenated as one array."""

    dtype: np.dtype
    is_by_lane: bool
    """Whether each lane has its own values. Otherwise all the lanes read the same ones."""
    sizes: dict[int, int]
    """How many entries one lane reads from each input, keyed by the input's position."""


def kernel_source(routine: Routine, inputs: Sequence[Packed], lanes: int, threads: int) -> str:
    """The whole C++ source of the kernel that runs a routine in each lane.

    The kernel's parameters are the packed inputs, then the outputs, and then the scratch arrays.
    """
    parameters, pointers = [], []
    for number, (dtype, is_by_lane, sizes) in enumerate(inputs):
        kind, (stride, column) = type_name(dtype), ("LANES", "lane") if is_by_lane else ("1", "0")
        parameters.append(f"const {kind}* __restrict__ packed{number}")
        for (input_number, _), first in zip(
            sizes.items(), np.cumsum([0, *sizes.values()]), strict=False
        ):
            pointers.append(f"const long long stride{input_number} = {stride};")
            pointers.append(
                f"const {kind}* in{input_number} = packed{number} + {first} * {stride} + {column};"
            )
    written = {f"out{i}": (output.dtype, "lane") for i, output in enumerate(routine.outputs)}
    written |= {f"scratch_{dtype}": (dtype, "thread") for dtype in routine.scratch}
    for name, (dtype, column) in written.items():
        parameters.append(f"{type_name(dtype)}* __restrict__ all_{name}")
        pointers.append(f"{type_name(dtype)}* {name} = all_{name} + {column};")
    return "\n".join(
        [
            PRELUDE,
            f'extern "C" __global__ void lawpal({", ".join(parameters)}) {{',
            f"const long long LANES = {lanes}, THREADS = {threads};",
            "const long long thread = (long long) blockIdx.x * blockDim.x + threadIdx.x;",
            "for (long long lane = thread; lane < LANES; lane += THREADS) {",
            *pointers,
            routine.statements,
            "}}",
        ]
    )
