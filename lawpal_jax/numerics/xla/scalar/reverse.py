"""Reverse-mode differentiation of a graph. A loop's backward pass is a loop."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache

from lawpal_jax.numerics.xla.scalar.graph import Graph, Loop, Node, UnsuitedError, reachable

Read = Callable[[Node], Node]
"""A forward value, as the backward pass gets it."""
Weights = dict[Node, Callable[[Node], Node]]
"""For nodes that a loop records: the adjoint of the row at an index."""

# The backward pass computes a step again from these, which is cheaper than storing all of it.
_STORED = frozenset(
    {"variable", "part", "final", "history", "primitive", "log", "exp", "div", "sqrt"}
)


def _sources(node: Node) -> Iterable[Node]:
    """Where a node's adjoint goes."""
    found: tuple[Node, ...]
    if node.op in ("final", "history"):
        found = (node.args[0], node.detail)
    elif node.op == "variable":
        found = (node.detail.firsts[node], node.detail.nexts[node])
    else:
        found = () if node.op == "loop" else node.args
    return [source for source in found if source.is_active]


def _reader(graph: Graph, loop: Node, index: Node, outside: Read) -> Read:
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
    """The pass back from ``outputs``. Variables that they do not depend on get no adjoint."""

    def __init__(self, graph: Graph, outputs: Iterable[Node]) -> None:
        self.graph, self.levels = graph, dict[int, list[Node]]()
        for node in reachable(outputs, _sources):
            self.levels.setdefault(node.level, []).append(node)

    def _pulled(self, node: Node, adjoint: Node, read: Read) -> Iterator[tuple[Node, Node]]:
        graph, (a, *_, b) = self.graph, node.args * 2
        if node.op in ("add", "sub"):
            yield from (
                (a, adjoint),
                (b, adjoint if node.op == "add" else graph.apply("neg", adjoint)),
            )
        elif node.op == "neg":
            yield a, graph.apply("neg", adjoint)
        elif node.op == "mul":
            for own, other in ((a, b), (b, a)):
                if own.is_active:
                    yield own, graph.apply("mul", adjoint, read(other))
        elif node.op == "div":
            share = graph.apply("div", adjoint, read(b))
            yield a, share
            if b.is_active:
                yield b, graph.apply("neg", graph.apply("mul", share, read(node)))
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
        """The adjoints after one level's nodes. ``tables`` seeds the histories of its loops."""
        graph, adjoints, rows = self.graph, dict[Node, Node](), dict[Node, dict[int, Node]]()

        def add(pairs: Iterable[tuple[Node, Node]]) -> None:
            for node, part in pairs:
                if node.is_active and not part.equals(0):
                    adjoints[node] = (
                        graph.apply("add", adjoints[node], part) if node in adjoints else part
                    )

        def by_row(table: Node) -> Callable[[Node], Node]:
            zero = graph.constant(0, table.dtype)
            options = [rows[table].get(row, zero) for row in range(table.shape[0])]
            return lambda index: graph.pick(index, options)

        add(seeds)
        for node in reversed(self.levels.get(level, [])):
            if node.op == "loop":
                histories = {table: by_row(table) for table in rows} | dict(tables or {})
                weights = {t.detail: own for t, own in histories.items() if t.args[0] is node}
                add(self._loop(node, adjoints, weights, read))
            elif node in adjoints and node.op == "take":
                table, *indices = node.args
                if any(index.op != "constant" for index in indices):
                    raise UnsuitedError  # Its adjoint would belong to no one entry.
                if table.op == "history":
                    rows.setdefault(table, {})[int(indices[0].detail)] = adjoints[node]
            elif node in adjoints and node.op not in ("variable", "final", "input"):
                add(self._pulled(node, adjoints[node], read))
        return adjoints

    def _loop(
        self, whole: Node, adjoints: Mapping[Node, Node], weights: Weights, outside: Read
    ) -> list[tuple[Node, Node]]:
        graph, forward = self.graph, whole.detail
        back: Loop = graph.open_loop(forward.length, is_reversed=True)

        def zero(node: Node) -> Node:
            return graph.constant(0, node.dtype)

        carried = {
            node: graph.variable(back, adjoints.get(graph.final(whole, node), zero(node)))
            for node in self.levels.get(forward.level, [])
            if node.op == "variable"
        }
        seeds = [(forward.nexts[node], adjoint) for node, adjoint in carried.items()]
        seeds += [(node, weight(back.index)) for node, weight in weights.items()]
        found = self.through(forward.level, seeds, _reader(graph, whole, back.index, outside))
        results = []
        for node, adjoint in carried.items():
            back.nexts[adjoint] = found.get(node, zero(node))
            results.append((forward.firsts[node], adjoint))
        for node, adjoint in found.items():
            if node.level < forward.level:
                total = graph.variable(back, zero(node))
                back.nexts[total] = graph.apply("add", total, adjoint)
                results.append((node, total))
        closed = graph.close_loop(back)
        return [(node, graph.final(closed, variable)) for node, variable in results]
