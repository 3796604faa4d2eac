"""A program on scalars, in which equal expressions are one node and constants are folded.

A node's ``op`` is an operation in ``FOLDED``, or one of these:

    op         args                  detail            value
    constant                         the value         a number, or a table of them
    input                                              an argument of the program
    select     test, false, true                       one of the last two
    convert    value                                   it, in the node's dtype
    primitive  operands              (kind, params)    any other elementwise primitive of JAX's
    take       table, indices                          an entry or a row of the table
    stop       value                                   it, with no derivative
    custom     value, linear                           the first, with the second's derivative
    opaque     the inputs' entries   an Opaque         an operation that stays on arrays
    control    the inputs' entries   a Control         a cond or a while, only in a GPU kernel
    part       opaque or control     its place         one entry of that operation's results
    index                                              a loop's counter
    variable                         its Loop          a value that a loop carries
    loop       what the loop reads   its Loop          the loop as a whole
    final      loop                  a variable        its value after the last iteration
    history    loop                  a node            a table of its value in each iteration

A table is a node whose shape is not (). Loops have no list of their nodes. Instead each node has a
level, which is that of the innermost loop on whose counter or variables it depends. So work that
does not change within a loop is outside it from the start.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

# Building stops here, so that little time is spent on a program that is too large.
_MAX_NODES = 150_000
_COMPARISONS = {
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "is_finite": np.isfinite,
}
# The operations that ``Graph.apply`` builds, each with the NumPy function that folds constants.
FOLDED: dict[str, Callable[..., Any]] = _COMPARISONS | {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "abs": np.abs,
    "floor": np.floor,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
}
_COMMUTING = frozenset({"add", "mul", "and", "or", "eq", "ne"})


class UnsuitedError(Exception):
    """The program is too large to write out in scalars, or uses an operation that they lack."""


@dataclass(eq=False, slots=True)
class Node:
    """A scalar, a table that loops read or write, or an operation with several results."""

    op: str
    args: tuple["Node", ...]
    detail: Any
    """What the operation needs besides its arguments. The module's docstring lists it for each."""
    dtype: np.dtype
    shape: tuple[int, ...]
    order: int
    """Its place in the order of creation, which is after all of its arguments."""
    level: int
    """The level of the innermost loop in which its value changes, or 0. It is computed there."""
    is_active: bool
    """Whether a derivative passes through it."""

    def equals(self, number: float) -> bool:
        return self.op == "constant" and bool(self.detail == number)


@dataclass(eq=False)
class Loop:
    """A loop of fixed length, whose body is the nodes of its ``level``.

    ``firsts`` maps each carried variable to its initial value, and ``nexts`` to its value in the
    next iteration. A loop inside another has the higher level.
    """

    length: int
    is_reversed: bool
    level: int
    index: Node
    firsts: dict[Node, Node] = field(default_factory=dict)
    nexts: dict[Node, Node] = field(default_factory=dict)


def reachable(roots: Iterable[Node], follow: Callable[[Node], Iterable[Node]]) -> list[Node]:
    """The roots and all the nodes that ``follow`` leads to, in the order of their creation."""
    visited = dict.fromkeys(roots)
    pending = list(visited)
    while pending:
        for node in follow(pending.pop()):
            if node not in visited:
                visited[node] = None
                pending.append(node)
    return sorted(visited, key=lambda node: node.order)


def _converts_alike(number: Any, dtype: np.dtype) -> bool:
    """Whether NumPy and XLA convert a number to this dtype alike.

    For an integer dtype, they differ on NaN and on numbers that are out of range.
    """
    return dtype.kind not in "iu" or bool(np.iinfo(dtype).min <= number <= np.iinfo(dtype).max)


class Graph:
    """A builder of nodes, which simplifies them and never makes the same one twice."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Node] = {}
        self._orders, self._levels = count(), count(1)
        self.keeps_nan = False
        """Whether 0 * x and x - x must be computed, since they are NaN for an infinite x. In a
        user's rate, that NaN is how a fault shows. The filter's own numbers are finite, so there
        they are simplified to 0."""

    def node(
        self,
        op: str,
        args: Sequence[Node],
        detail: Hashable,
        dtype: np.dtype,
        shape: tuple[int, ...] = (),
    ) -> Node:
        """The node with this operation and these arguments, without any simplification."""
        key = op, tuple(args), detail, dtype
        if (node := self._known.get(key)) is None:
            if len(self._known) > _MAX_NODES:
                raise UnsuitedError
            level = max((arg.level for arg in args), default=0)
            is_active = op != "stop" and dtype.kind == "f" and any(a.is_active for a in args)
            node = Node(op, key[1], detail, dtype, shape, next(self._orders), level, is_active)
            self._known[key] = node
        return node

    def leaf(
        self, op: str, like: Any, detail: object = None, level: int = 0, is_active: bool = False
    ) -> Node:
        """A new node with no arguments, and with the shape and dtype of ``like``."""
        dtype, order = np.dtype(like.dtype), next(self._orders)
        return Node(
            op, (), detail, dtype, like.shape, order, level, is_active and dtype.kind == "f"
        )

    def constant(self, value: ArrayLike, dtype: DTypeLike | None = None) -> Node:
        array = np.asarray(value).astype(dtype) if dtype is not None else np.asarray(value)
        key = array.dtype, array.shape, array.tobytes()
        if key not in self._known:
            self._known[key] = self.leaf("constant", array, array[()])
        return self._known[key]

    def apply(self, op: str, *args: Node) -> Node:
        """The node for one of the operations in ``FOLDED``, folded or simplified where possible."""
        dtype = np.dtype(bool) if op in _COMPARISONS else args[0].dtype
        is_integer_division = op == "div" and dtype.kind != "f"  # NumPy rounds it another way.
        if args[0].op == args[-1].op == "constant" and not is_integer_division:
            with np.errstate(all="ignore"):
                return self.constant(FOLDED[op](*(arg.detail for arg in args)), dtype)
        if op in _COMMUTING:
            args = tuple(sorted(args, key=lambda arg: (arg.op == "constant", arg.order)))
        return self._simplify(op, args[0], args[-1]) or self.node(op, args, None, dtype)

    def _simplify(self, op: str, a: Node, b: Node) -> Node | None:
        """A simpler node for ``a op b``, or None if no identity applies.

        Negations move outwards, where sums absorb them. For a unary operation, ``b`` is ``a``.
        """
        if op == "neg":
            return a.args[0] if a.op == "neg" else None
        if op in ("add", "sub"):
            if b.equals(0) or a.equals(0):
                return a if b.equals(0) else self.apply("neg", b)
            if b.op == "neg":
                return self.apply("sub" if op == "add" else "add", a, b.args[0])
            if a.op == "neg":
                if op == "add":
                    return self.apply("sub", b, a.args[0])
                return self.apply("neg", self.apply("add", a.args[0], b))
            if op == "sub" and a is b and not self.keeps_nan:
                return self.constant(0, a.dtype)
        if op in ("mul", "div"):
            if not self.keeps_nan and (a.equals(0) or (op == "mul" and b.equals(0))):
                return a if a.equals(0) else b
            if b.equals(1):
                return a
            if b.equals(-1):
                return self.apply("neg", a)
            if "neg" in (a.op, b.op):
                inner = (a.args[0], b) if a.op == "neg" else (a, b.args[0])
                return self.apply("neg", self.apply(op, *inner))
        if op in ("and", "or") and a.dtype == bool and b.op == "constant":
            return a if b.detail == (op == "and") else b
        return a if op in ("and", "or", "max", "min") and a is b else None

    def select(self, condition: Node, if_false: Node, if_true: Node) -> Node:
        if condition.op == "constant" or if_false is if_true:
            return if_true if condition.equals(1) else if_false
        if if_true.op == "select" and if_true.args[0] is condition:
            return self.select(condition, if_false, if_true.args[2])
        if if_false.op == "select" and if_false.args[0] is condition:
            return self.select(condition, if_false.args[1], if_true)
        return self.node("select", (condition, if_false, if_true), None, if_true.dtype)

    def convert(self, node: Node, dtype: np.dtype) -> Node:
        if node.op == "constant" and _converts_alike(node.detail, dtype):
            with np.errstate(all="ignore"):
                return self.constant(node.detail, dtype)
        return node if node.dtype == dtype else self.node("convert", (node,), None, dtype)

    def stop(self, node: Node) -> Node:
        """The same value, through which no derivative passes."""
        if node.op == "custom":
            return node.args[0]
        return self.node("stop", (node,), None, node.dtype) if node.is_active else node

    def custom(self, value: Node, linear: Node) -> Node:
        """A node with the value of ``value`` and the derivatives of ``linear``.

        For f(x), ``linear`` is f'(stop(x)) * x. The product is never computed, only differentiated.
        """
        if not linear.is_active:
            return value
        return self.node("custom", (value, linear), None, value.dtype)

    def take(self, table: Node, *indices: Node) -> Node:
        """Index a table's leading axes."""
        shape = table.shape[len(indices) :]
        if table.op == "take":
            table, indices = table.args[0], (*table.args[1:], *indices)
        return self.node("take", (table, *indices), None, table.dtype, shape)

    def index(self, position: int) -> Node:
        return self.constant(position, np.int32)

    def pick(self, index: Node, options: Sequence[Node]) -> Node:
        """The node for ``options[index]``, where the index is itself a node.

        It reads a table if the options are constants or consecutive rows of one. Otherwise it is a
        chain of selects.
        """
        first = options[0]
        if all(option is first for option in options):
            return first
        if all(option.op == "constant" for option in options):
            return self.take(self.constant([o.detail for o in options], first.dtype), index)
        # A derivative cannot pass back through a table at an index that changes.
        is_in_table = first.op == "take" and not first.is_active
        for axis in range(1, len(first.args)) if is_in_table else ():
            before, after = first.args[:axis], first.args[axis + 1 :]
            rows = ((*before, self.index(row), *after) for row in range(len(options)))
            if all(o.op == "take" and o.args == row for o, row in zip(options, rows, strict=True)):
                return self.take(*before, index, *after)
        for row, option in enumerate(options[1:], 1):
            first = self.select(self.apply("eq", index, self.index(row)), first, option)
        return first

    def open_loop(self, length: int, is_reversed: bool = False) -> Loop:
        """Start a loop. Add its variables, build its body, set its ``nexts``, and then close it."""
        level = next(self._levels)
        return Loop(length, is_reversed, level, self.leaf("index", np.int32(0), None, level))

    def variable(self, loop: Loop, first: Node, is_active: bool = False) -> Node:
        """Add a variable for the loop to carry, with the initial value ``first``."""
        variable = self.leaf("variable", first, loop, loop.level, is_active)
        loop.firsts[variable] = first
        return variable

    def close_loop(self, loop: Loop, recorded: Sequence[Node] = ()) -> Node:
        """The node for a finished loop, whose arguments are all that it reads from outside.

        ``recorded`` are the nodes of its body whose histories may be read.
        """
        body = reachable(
            [*loop.nexts.values(), *recorded], lambda n: n.args if n.level == loop.level else ()
        )
        outside = [*loop.firsts.values(), *(node for node in body if node.level < loop.level)]
        return self.node("loop", outside, loop, np.dtype(float))

    def final(self, loop: Node, variable: Node) -> Node:
        """The value of a loop's variable after the last iteration."""
        return self.node("final", (loop,), variable, variable.dtype)

    def history(self, loop: Node, node: Node) -> Node:
        """A table of what a node was in each iteration."""
        return self.node("history", (loop,), node, node.dtype, (loop.detail.length, *node.shape))
