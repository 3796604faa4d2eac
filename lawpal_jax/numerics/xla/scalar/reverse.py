"""Reverse-mode differentiation of a graph, which adds the gradient's nodes to the same graph.

A node's adjoint is the derivative of the output with respect to it. Nodes are visited from last to
first, and each adds its adjoint, times a partial derivative, to the adjoint of each argument.

A loop's backward pass is a reversed loop. It carries the adjoints of the forward loop's variables,
and a running sum for each value that the forward loop read from outside. It gets the forward values
from their histories, or computes them again.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache

from lawpal_jax.numerics.xla.scalar.graph import Graph, Loop, Node, UnsuitedError, reachable

Read = Callable[[Node], Node]
"""Maps a node of the forward pass to a node that has its value during the backward pass."""
RowAdjoints = dict[Node, Callable[[Node], Node]]
"""For each node that a loop records: a function from an iteration's index to its adjoint then."""

# Only nodes of these kinds are stored for each iteration. The backward pass computes the others
# again from them, which is cheaper than storing everything.
_STORED = frozenset(
    {"variable", "part", "final", "history", "primitive", "log", "exp", "div", "sqrt"}
)


def _adjoint_targets(node: Node) -> Iterable[Node]:
    """The active nodes to which a node passes its adjoint."""
    sources: tuple[Node, ...]
    if node.op in ("final", "history"):
        sources = (node.args[0], node.detail)
    elif node.op == "variable":
        sources = (node.detail.firsts[node], node.detail.nexts[node])
    else:
        sources = () if node.op == "loop" else node.args
    return [source for source in sources if source.is_active]


def _forward_reader(graph: Graph, loop: Node, index: Node, outside: Read) -> Read:
    """The ``Read`` for the iteration ``index`` of a loop. ``outside`` reads outer levels."""
    level = loop.detail.level

    @cache
    def read(node: Node) -> Node:
        if node.level != level or node is loop.detail.index:
            return index if node.level == level else outside(node)
        if node.op in ("stop", "custom"):
            return read(node.args[0])
        if node.op in _STORED:
            return graph.take(outside(graph.history(loop, node)), index)
        return graph.node(node.op, [*map(read, node.args)], node.detail, node.dtype, node.shape)

    return read


class Backward:
    """The backward pass from ``outputs``. Variables that they do not depend on get no adjoint."""

    def __init__(self, graph: Graph, outputs: Iterable[Node]) -> None:
        self.graph, self.levels = graph, dict[int, list[Node]]()
        for node in reachable(outputs, _adjoint_targets):
            self.levels.setdefault(node.level, []).append(node)

    def _argument_adjoints(
        self, node: Node, adjoint: Node, read: Read
    ) -> Iterator[tuple[Node, Node]]:
        """The chain rule for one node: its arguments, each with its share of the adjoint."""
        # a is the first argument and b is the last, which are the same if there is only one.
        graph, (a, *_, b) = self.graph, node.args * 2
        if node.op in ("add", "sub"):
            yield from (
                (a, adjoint),
                (b, adjoint if node.op == "add" else graph.apply("neg", adjoint)),
            )
        elif node.op == "neg":
            yield a, graph.apply("neg", adjoint)
        elif node.op == "mul":
            for factor, other in ((a, b), (b, a)):
                if factor.is_active:
                    yield factor, graph.apply("mul", adjoint, read(other))
        elif node.op == "div":
            scaled_adjoint = graph.apply("div", adjoint, read(b))
            yield a, scaled_adjoint
            if b.is_active:
                yield b, graph.apply("neg", graph.apply("mul", scaled_adjoint, read(node)))
        elif node.op == "select":
            zero = graph.constant(0, node.dtype)
            yield node.args[1], graph.select(read(a), adjoint, zero)
            yield b, graph.select(read(a), zero, adjoint)
        elif node.op in ("custom", "convert"):
            yield b, graph.convert(adjoint, b.dtype)
        else:
            raise UnsuitedError

    def through(
        self,
        level: int,
        seeds: Iterable[tuple[Node, Node]],
        read: Read,
        tables: Mapping[Node, Callable[[Node], Node]] | None = None,
    ) -> dict[Node, Node]:
        """Pass adjoints back through one level's nodes, and return those of all the nodes reached.

        ``seeds`` are nodes with their starting adjoints. ``tables`` seeds the histories of the
        level's loops: for each, a function from a row's index to that row's adjoint.
        """
        graph, adjoints, rows = self.graph, dict[Node, Node](), dict[Node, dict[int, Node]]()

        def accumulate(pairs: Iterable[tuple[Node, Node]]) -> None:
            for node, contribution in pairs:
                if node.is_active and not contribution.equals(0):
                    adjoints[node] = (
                        graph.apply("add", adjoints[node], contribution)
                        if node in adjoints
                        else contribution
                    )

        def adjoint_by_row(table: Node) -> Callable[[Node], Node]:
            zero = graph.constant(0, table.dtype)
            options = [rows[table].get(row, zero) for row in range(table.shape[0])]
            return lambda index: graph.pick(index, options)

        accumulate(seeds)
        for node in reversed(self.levels.get(level, [])):
            if node.op == "loop":
                histories = {table: adjoint_by_row(table) for table in rows} | dict(tables or {})
                row_adjoints = {
                    t.detail: row_adjoint
                    for t, row_adjoint in histories.items()
                    if t.args[0] is node
                }
                accumulate(self._reverse_loop(node, adjoints, row_adjoints, read))
            elif node in adjoints and node.op == "take":
                table, *indices = node.args
                if any(index.op != "constant" for index in indices):
                    raise UnsuitedError  # Its adjoint would belong to no one entry.
                if table.op == "history":
                    rows.setdefault(table, {})[int(indices[0].detail)] = adjoints[node]
            elif node in adjoints and node.op not in ("variable", "final", "input"):
                accumulate(self._argument_adjoints(node, adjoints[node], read))
        return adjoints

    def _reverse_loop(
        self,
        loop_node: Node,
        adjoints: Mapping[Node, Node],
        row_adjoints: RowAdjoints,
        outside: Read,
    ) -> list[tuple[Node, Node]]:
        """Build a loop's backward pass, and return what it adds to each outside node's adjoint."""
        graph, forward = self.graph, loop_node.detail
        back: Loop = graph.open_loop(forward.length, is_reversed=True)

        def zero(node: Node) -> Node:
            return graph.constant(0, node.dtype)

        carried = {
            node: graph.variable(back, adjoints.get(graph.final(loop_node, node), zero(node)))
            for node in self.levels.get(forward.level, [])
            if node.op == "variable"
        }
        seeds = [(forward.nexts[node], adjoint) for node, adjoint in carried.items()]
        seeds += [(node, row_adjoint(back.index)) for node, row_adjoint in row_adjoints.items()]
        body_adjoints = self.through(
            forward.level, seeds, _forward_reader(graph, loop_node, back.index, outside)
        )
        results = []
        for node, adjoint in carried.items():
            back.nexts[adjoint] = body_adjoints.get(node, zero(node))
            results.append((forward.firsts[node], adjoint))
        for node, adjoint in body_adjoints.items():
            if node.level < forward.level:
                total = graph.variable(back, zero(node))
                back.nexts[total] = graph.apply("add", total, adjoint)
                results.append((node, total))
        closed = graph.close_loop(back)
        return [(node, graph.final(closed, variable)) for node, variable in results]
