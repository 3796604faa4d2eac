"""Turn the part of a graph that its outputs need back into JAX operations.

Each loop becomes a ``lax.scan``. Within a loop, arithmetic is gathered into as few blocks as
possible, and ``_in_registers`` makes XLA compile each block as straight-line code. ``graph.py``
lists the kinds of node.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lawpal_jax.numerics.xla.scalar.graph import Node, reachable

_LAX_NAMES = {"and": "bitwise_and", "or": "bitwise_or", "not": "bitwise_not", "select": "select_n"}
# Nodes that affect only derivatives. Their value is that of their first argument.
_ALIASES = ("stop", "custom")
# Fewer operations than this gain nothing from being a block in registers.
_MIN_OPERATIONS_FOR_BLOCK = 10
_NOT_ARITHMETIC = frozenset(
    "constant input index variable take opaque part loop final history".split()
)


class _Column(NamedTuple):
    """A node's history, held as one column of a wider table, since XLA pays for each array."""

    table: Array
    number: int


def _as_array(value: Array | _Column) -> Array:
    return value.table[..., value.number] if isinstance(value, _Column) else value


def _dependencies(node: Node) -> Iterable[Node]:
    """The nodes whose values are needed for this node's. A loop needs only what is read from it."""
    if node.op in ("final", "history"):
        return node.args[0], node.detail
    if node.op == "variable":
        return node.detail.firsts[node], node.detail.nexts[node]
    if node.op == "loop":
        return ()
    return node.args[:1] if node.op in _ALIASES else node.args


def call_opaque(node: Node, args: Sequence[Any]) -> list[Array]:
    """Call an opaque node's function, after putting its scalar arguments together as arrays."""
    remaining, arrays = iter(args), []
    for shape in node.detail.shapes:
        entries = list(islice(remaining, math.prod(shape or ())))
        arrays.append(entries[0] if shape is None else jnp.stack(entries).reshape(shape))
    return node.detail.function(*arrays)


def _split_into_stages(nodes: Sequence[Node]) -> list[tuple[bool, list[Node]]]:
    """Order one level's nodes in stages, with arithmetic gathered into as few as possible.

    Odd stages are arithmetic, and even ones hold everything else. A node goes in the first stage of
    its kind that is no earlier than its arguments'. Each stage comes with whether it is arithmetic.
    """
    stage, stages = dict[Node, int](), dict[int, list[Node]]()
    for node in nodes:
        needs: Iterable[Node]
        if node.op == "variable":
            needs = ()
        elif node.op in ("loop", "final", "history"):
            needs = node.args
        else:
            needs = _dependencies(node)
        number = max((stage.get(arg, 0) for arg in needs), default=0)
        is_arithmetic = node.op not in _NOT_ARITHMETIC
        if node.op not in _ALIASES and (number % 2 == 1) != is_arithmetic:
            number += 1
        stage[node] = number
        stages.setdefault(number, []).append(node)
    return [(number % 2 == 1, stages[number]) for number in sorted(stages)]


def _in_registers(
    compute: Callable[[Sequence[Array]], list[Array]], inputs: list[Array], dtypes: list[np.dtype]
) -> Sequence[Array]:
    """Return ``compute(inputs)``, scalar arithmetic, evaluated as the body of a ``lax.reduce``.

    XLA compiles such a body as it stands. Anywhere else it repeats shared work in each fusion, and
    takes twice as long to run and to compile.

    The reduction runs over dummy zeros. Its initial value is a true flag, the inputs, and a place
    for each result, whose types are ``dtypes``. The body takes the inputs from whichever side has
    the flag, so the order in which XLA combines the sides does not matter.
    """
    count, all_dtypes = len(inputs), {*dtypes, *(value.dtype for value in inputs)}
    if sum(jnp.issubdtype(dtype, jnp.floating) for dtype in all_dtypes) > 1:
        return compute(inputs)  # XLA refuses a reduction over floats of two precisions.

    def combine(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
        pairs = zip(left[1 : count + 1], right[1:], strict=False)
        selected = [lax.select(left[0], on_left, on_right) for on_left, on_right in pairs]
        return lax.bitwise_or(left[0], right[0]), *selected, *compute(selected)

    initial: tuple[Any, ...] = (np.True_, *inputs, *(np.zeros((), dtype) for dtype in dtypes))
    zeros = {dtype: lax.full((2,), 0, dtype) for dtype in dict.fromkeys(v.dtype for v in initial)}
    reduced = lax.reduce(tuple(zeros[value.dtype] for value in initial), initial, combine, (0,))
    # StableHLO takes exponential time to prune a reduction's unused results, so all are used.
    return lax.optimization_barrier(reduced)[count + 1 :]


def _emit_node(node: Node, known: Mapping[Node, Any]) -> Any:
    """The JAX value of one node other than a loop, from its arguments' ``known`` values."""
    if node.op in _ALIASES:
        return known[node.args[0]]
    args = [known[arg] for arg in node.args]
    match node.op:
        case "constant":
            return node.detail
        case "convert":
            return lax.convert_element_type(args[0], node.dtype)
        case "take" if isinstance(args[0], _Column) and not node.shape:
            starts = [*args[1:], np.int32(args[0].number)]
            sizes = (1,) * len(starts)
            entry = lax.dynamic_slice(args[0].table, starts, sizes, allow_negative_indices=False)
            return lax.reshape(entry, ())
        case "take":
            starts = [*args[1:], *[np.int32(0)] * len(node.shape)]
            sizes = (1,) * len(args[1:]) + node.shape
            row = lax.dynamic_slice(_as_array(args[0]), starts, sizes, allow_negative_indices=False)
            return lax.reshape(row, node.shape)
        case "primitive":
            return node.detail[0].bind(*args, **dict(node.detail[1]))
        case "opaque":
            return call_opaque(node, args)
        case "part":
            number, row, entry = node.detail
            return lax.reshape(lax.slice(args[0][number], (row, entry), (row + 1, entry + 1)), ())
        case "final" | "history":
            return args[0][node.op, node.detail]
    return getattr(lax, _LAX_NAMES.get(node.op, node.op))(*args)


class Program:
    """The nodes that some outputs need. Calling it, with the inputs' values, emits them in JAX.

    Attributes:
        levels: The nodes of each level, in order.
        recorded: For each loop's node, the nodes whose histories are read.
        users: For each node, the nodes that need it, with None if it is an output.
        size: The number of operations.
    """

    def __init__(self, outputs: Sequence[Node]) -> None:
        self.outputs, self.levels = outputs, dict[int, list[Node]]()
        self.recorded: dict[Node, list[Node]] = {}
        live = reachable(outputs, _dependencies)
        self.users: dict[Node, set[Node | None]] = {node: set() for node in live}
        for node in outputs:
            self.users[node].add(None)
        for node in live:
            for needed in _dependencies(node):
                self.users[needed].add(node)
            self.levels.setdefault(node.level, []).append(node)
            if node.op == "history":
                self.recorded.setdefault(node.args[0], []).append(node.detail)
        self.size = sum(node.op not in (*_ALIASES, "constant") for node in live)

    def __call__(self, inputs: Mapping[Node, Array]) -> list[Array]:
        known = self._emit_level(0, dict(inputs))
        return [_as_array(known[node]) for node in self.outputs]

    def _emit_level(self, level: int, known: dict[Node, Any]) -> dict[Node, Any]:
        """Add the values of one level's nodes to ``known``, and return it."""
        for is_arithmetic, nodes in _split_into_stages(self.levels.get(level, [])):
            if is_arithmetic and len(nodes) > _MIN_OPERATIONS_FOR_BLOCK:
                known |= self._emit_block(nodes, known)
                continue
            for node in nodes:
                if node.op == "loop":
                    known[node] = self._emit_loop(node, known)
                elif node not in known:
                    known[node] = _emit_node(node, known)
        return known

    def _emit_block(self, nodes: list[Node], known: Mapping[Node, Any]) -> dict[Node, Array]:
        """Emit a stage of arithmetic in registers, and return the values read outside it."""
        inside = set(nodes)
        read = dict.fromkeys(
            arg for node in nodes for arg in _dependencies(node) if arg not in inside
        )
        inputs = [node for node in read if node.op != "constant"]
        outputs = [node for node in nodes if not self.users[node] <= inside]

        def compute(values: Sequence[Array]) -> list[Array]:
            local = {n: n.detail for n in read if n.op == "constant"}
            local |= dict(zip(inputs, values, strict=True))
            for node in nodes:
                local[node] = _emit_node(node, local)
            return [local[node] for node in outputs]

        results = _in_registers(compute, [known[n] for n in inputs], [n.dtype for n in outputs])
        return dict(zip(outputs, results, strict=True))

    def _emit_loop(self, node: Node, outside: dict[Node, Any]) -> dict[tuple[str, Node], Any]:
        """Emit a loop as a scan, with results keyed ("final", variable) and ("history", node)."""
        loop, recorded = node.detail, self.recorded.get(node, [])
        carried = [inner for inner in self.levels.get(loop.level, []) if inner.op == "variable"]

        places: dict[Node, tuple[int, int | None]] = {}

        def body(carry: list[Array], _: None) -> tuple[list[Array], list[Array]]:
            carried_values = dict(zip([loop.index, *carried], carry, strict=True))
            known = self._emit_level(loop.level, outside | carried_values)
            index = lax.add(carry[0], np.int32(-1 if loop.is_reversed else 1))
            rows = _pack_recorded({node: known[node] for node in recorded}, places)
            return [index, *(known[loop.nexts[variable]] for variable in carried)], rows

        first = np.int32(loop.length - 1 if loop.is_reversed else 0)
        firsts: list[Any] = [first, *(outside[loop.firsts[variable]] for variable in carried)]
        (_, *finals), tables = lax.scan(body, firsts, length=loop.length)
        return {("final", inner): value for inner, value in zip(carried, finals, strict=True)} | {
            ("history", inner): tables[row] if number is None else _Column(tables[row], number)
            for inner, (row, number) in places.items()
        }


def _pack_recorded(
    values: Mapping[Node, Any], places: dict[Node, tuple[int, int | None]]
) -> list[Array]:
    """Pack the values that one iteration records into as few arrays as possible.

    Scalars of one dtype share an array. It fills ``places`` with the index of each node's array,
    and its column there, or None if it has the array to itself.
    """
    groups: dict[object, list[Node]] = {}
    for node, value in values.items():
        key: object
        if isinstance(value, _Column):
            key = id(value.table)
        elif node.shape:
            key = node
        else:
            key = node.dtype
        groups.setdefault(key, []).append(node)
    rows = []
    for row, (first, *rest) in enumerate(groups.values()):
        if isinstance(values[first], _Column):
            rows.append(values[first].table)
            places |= {node: (row, values[node].number) for node in (first, *rest)}
        elif first.shape:
            rows.append(values[first])
            places[first] = row, None
        else:
            rows.append(lax.concatenate([lax.reshape(values[n], (1,)) for n in (first, *rest)], 0))
            places |= {node: (row, number) for number, node in enumerate((first, *rest))}
    return rows
