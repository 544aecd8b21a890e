"""A formula as a graph of operations on single numbers, in which equal parts are one node."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable
from typing import Any

# What a value varies with. Points lie side by side in a vector, and rows come one after another.
POINT, ROW, UNKNOWN = 1, 2, 4
FLAGS = ("less", "at_most", "equal", "and", "or", "not")
_MOST_NODES = 20_000  # these take some seconds to compile


class Untraceable(TypeError):
    """The formula does something that has no compiled form."""


class Node:
    __slots__ = ("args", "detail", "graph", "level", "op")

    def __init__(
        self, graph: Graph, op: str, args: tuple[Node, ...], detail: Any, level: int
    ) -> None:
        self.graph, self.op, self.args, self.detail, self.level = graph, op, args, detail, level

    @property
    def is_flag(self) -> bool:
        return self.op in FLAGS or self.op == "flag"

    def is_literal(self, value: Any) -> bool:
        return self.op in ("literal", "flag") and self.detail == value

    def __add__(self, other: Any) -> Node:
        return self.graph("add", self, other)

    def __mul__(self, other: Any) -> Node:
        return self.graph("multiply", self, other)

    def __sub__(self, other: Any) -> Node:
        return self.graph("subtract", self, other)

    def __truediv__(self, other: Any) -> Node:
        return self.graph("divide", self, other)

    def __neg__(self) -> Node:
        return self.graph("negative", self)

    def then(self, op: str, *others: Any) -> Node:
        return self.graph(op, self, *others)


class Graph:
    """Makes nodes. ``constants`` are read as the code runs, so other cuts or knots reuse it."""

    def __init__(self) -> None:
        self._known: dict[Any, Node] = {}
        self._places: dict[Any, list[Node]] = {}
        self.constants: list[float] = []
        self.assumed: dict[Node, bool] = {}

    def leaf(self, op: str, detail: Any, level: int = 0) -> Node:
        return self.made(op, (), detail, level)

    def made(self, op: str, args: tuple[Node, ...], detail: Any, level: int) -> Node:
        key = op, args, repr(detail) if op == "literal" else detail
        if key not in self._known:
            if len(self._known) > _MOST_NODES:
                raise Untraceable("the formula is too long.")
            self._known[key] = Node(self, op, args, detail, level)
        node = self._known[key]
        return self.leaf("flag", self.assumed[node]) if node in self.assumed else node

    def table(self, values: list[float]) -> list[Node]:
        if (key := repr(values)) not in self._places:
            places = range(len(self.constants), len(self.constants) + len(values))
            self._places[key] = [self.leaf("constant", i) for i in places]
            self.constants += values
        return self._places[key]

    def look_up(self, values: list[float], position: Node) -> Node:
        """A position outside the table, or NaN, reads its first value."""
        if (key := ("whole", repr(values))) not in self._places:
            start = len(self.constants)
            self.constants += [*values, start, len(values)]
            self._places[key] = [self.leaf("constant", start + len(values) + i) for i in (0, 1)]
        first, size = self._places[key]
        is_inside = self("and", self("at_most", 0, position), self("less", position, size))
        return self("look_up", first + self("where", is_inside, position, 0))

    def number(self, value: Any) -> Node:
        if not isinstance(value, Node):
            return self.leaf("literal", float(value))
        return self("where", value, 1.0, 0.0) if value.is_flag else value

    def flag(self, value: Any) -> Node:
        if not isinstance(value, Node):
            return self.leaf("flag", bool(value))
        return value if value.is_flag else self("not", self("equal", value, 0.0))

    def __call__(self, op: str, *values: Any) -> Node:
        n_flags = {"and": 2, "or": 2, "not": 1, "where": 1}.get(op, 0)
        args = (*map(self.flag, values[:n_flags]), *map(self.number, values[n_flags:]))
        level = 0
        for arg in args:
            level |= arg.level
        return self._simpler(op, *args) or self.made(op, args, None, level)

    def total(self, rows: Node, value: Node) -> Node:
        """The sum over the rows where a flag holds."""
        rest, factors = self._without_logs(value)
        total = self.made("total", (rows, rest), None, POINT)
        for factor in factors:  # a logarithm costs several times as much as a product
            total += self.made("log_product", (rows, factor), None, POINT)
        return total

    def _without_logs(self, value: Node) -> tuple[Node, list[Node]]:
        """A value is the first plus the logs of the others."""
        op, args = value.op, value.args
        if value.level != POINT | ROW:
            return value, []
        if op == "log":
            return self.number(0), [args[0]]
        if op in ("add", "subtract"):
            first, factors = self._without_logs(args[0])
            second, more = self._without_logs(args[1]) if op == "add" else (args[1], [])
            return self(op, first, second), factors + more
        if op == "where":
            rest, factors = self._without_logs(args[1])
            return self(op, args[0], rest, args[2]), [self(op, args[0], x, 1) for x in factors]
        return value, []

    def root(self, log_ratio: Callable[[Node], Node], start: Any) -> Node:
        """What ``roots.search`` finds."""
        unknown = self.leaf("unknown", len(self._known), UNKNOWN)
        body, start = log_ratio(unknown), self.number(start)
        fixed = [x for x in frontier([body], lambda x: bool(x.level & UNKNOWN)) if x.level]
        return self.made("root", (start, *fixed), (unknown, body), POINT | ROW)

    def _simpler(self, op: str, *args: Node) -> Node | None:
        a, b = args[0], args[-1]
        if op == "where" and (a.op == "flag" or args[1] is b):
            return args[1] if a.detail else b
        if op == "not" and a.op == "flag":
            return self.flag(not a.detail)
        if op in ("and", "or") and "flag" in (a.op, b.op):
            known, other = (a, b) if a.op == "flag" else (b, a)
            return other if known.detail == (op == "and") else known
        if op in ("add", "multiply") and a.is_literal(op == "multiply"):
            return b
        if op in ("add", "subtract", "multiply", "divide"):
            if b.is_literal(op in ("multiply", "divide")):
                return a
            if op == "divide" and a.level | b.level != b.level:  # divide in the outer loop
                return a * self("divide", 1.0, b) if a.args or a.level else None
        if op == "multiply" and a.op == b.op == "exp" and a.level == b.level:
            return (a.args[0] + b.args[0]).then("exp")
        if (op, a.op) in (("log", "exp"), ("negative", "negative")):
            return a.args[0]
        if op == "divide" and a.is_literal(1) and b.op == "exp":
            return (-b.args[0]).then("exp")
        if op == "divide" and a.is_literal(1) and b.op == "divide" and b.args[0].is_literal(1):
            return b.args[1]
        if op == "less" and a.is_literal(0) and b.op == "exp":  # no need to work it out
            return self("less", -745.0, b.args[0])
        return None


def in_order(roots: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """Each node after its arguments, and as soon after as can be, to spare registers."""
    return _walk(roots, lambda x: x not in known)[0]


def frontier(roots: Iterable[Node], is_inside: Callable[[Node], bool]) -> list[Node]:
    """The nodes that those inside take from outside."""
    return _walk(roots, is_inside)[1]


def _walk(roots: Iterable[Node], is_inside: Callable[[Node], bool]) -> tuple[list[Node], ...]:
    inside, outside, seen = [], [], set()
    stack = [(x, False) for x in reversed(list(roots))]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            inside.append(node)
        elif node not in seen:
            seen.add(node)
            if is_inside(node):
                stack += [(node, True), *((x, False) for x in reversed(node.args))]
            else:
                outside.append(node)
    return inside, outside
