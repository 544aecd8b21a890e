"""The loops around a formula: over problems, over vectors of points, and over rows.

Each node is worked out in the outermost loop that it can be. What depends on the row alone is
stored once for each problem. A row runs only the code of its own case.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from types import SimpleNamespace
from typing import Any

from llvmlite import ir

from pymc_lmeasure._native.derivatives import Case
from pymc_lmeasure._native.functions import log
from pymc_lmeasure._native.nodes import POINT, ROW, Node, frontier, in_order
from pymc_lmeasure._native.operations import OPERATIONS
from pymc_lmeasure._native.roots import search
from pymc_lmeasure._native.values import (
    FLAG,
    FLOAT,
    INTEGER,
    WIDTH,
    Cell,
    Value,
    counting,
    iterate,
    where,
)

Output = Node | list[Case]  # one value for each point, or one for each point and unit
_Known = dict[Node, Value | None]  # None for what is in the work space
NAME = "kernel"
_HEADER = 7  # three lengths, the padded number of points, then constants, work space and units
_VECTOR = ir.VectorType(FLOAT, WIDTH)


class _Sum:
    def __init__(self, zeros: Value) -> None:
        self._total = Cell(zeros)

    def add(self, value: Value) -> None:
        self._total.set(self._total.get() + value)

    def get(self) -> Value:
        return self._total.get()


class _LogProduct(_Sum):
    """It multiplies, and takes a log only when the product is about to leave the range."""

    def __init__(self, zeros: Value) -> None:
        super().__init__(zeros)
        self._product = Cell(zeros.like(1))

    def add(self, value: Value) -> None:
        before = self._product.get()
        product = before * value
        is_safe = (product > 1e-200) & (product < 1e200)
        self._product.set(where(is_safe, product, 1.0))
        with value.builder.if_then((~is_safe.all()).ir, likely=False):
            super().add(where(is_safe, 0.0, log(before) + log(value)))

    def get(self) -> Value:
        return super().get() + log(self._product.get())


_SUMS = {"total": _Sum, "log_product": _LogProduct}


def row_values(outputs: Sequence[Output]) -> list[Node]:
    """What the work space holds for each row."""
    roots = [y for x in outputs for y in ([x] if isinstance(x, Node) else sum(x, ()))]
    return [x for x in frontier(roots, lambda x: bool(x.level & POINT)) if x.level]


class Writer:
    """The function takes one array of integers: the header, then for each input its address and
    four strides, then for each output its address and the stride of a problem.
    """

    def __init__(self, outputs: Sequence[Output], n_inputs: int) -> None:
        self.module = ir.Module()
        signature = ir.FunctionType(ir.VoidType(), [INTEGER.as_pointer()])
        function = ir.Function(self.module, signature, NAME)
        set.add(function.attributes, '"min-legal-vector-width"="512"')
        entry, start = function.append_basic_block(), function.append_basic_block()
        self._builder = builder = ir.IRBuilder(entry)
        self._words = words = [
            Value(builder, builder.load(builder.gep(function.args[0], [INTEGER(i)])))
            for i in range(_HEADER + 5 * n_inputs + 2 * len(outputs))
        ]
        builder.branch(start)
        builder.position_at_end(start)
        n_problems, self._n_points, self._n_rows = words[:3]
        self._outputs, self._first_output = outputs, _HEADER + 5 * n_inputs
        self._slots = {x: i for i, x in enumerate(row_values(outputs))}
        with counting(n_problems) as self._problem:
            if self._slots:
                with counting(self._n_rows, WIDTH) as row:
                    self._prepare_rows(row)
            with counting(self._n_points, WIDTH) as point:
                self._at_points(point)
        builder.ret_void()

    def _prepare_rows(self, first: Value) -> None:
        rows, known = self._lanes(first, self._n_rows), _Known()
        for node, slot in self._slots.items():
            value = self._emit(node, known, lambda x: self._input(x, None, rows))
            value = where(value, 1.0, 0.0) if node.is_flag else value
            self._store(self._words[5] + (first * len(self._slots) + slot * WIDTH) * 8, value)

    def _at_points(self, first: Value) -> None:
        points, known = self._lanes(first, self._n_points), _Known()
        shared = [x for x in self._outputs if isinstance(x, Node)]
        totals = [x for x in in_order(shared) if x.op in _SUMS]
        cases: dict[Node, list[tuple[Node, _Sum | int]]] = defaultdict(list)
        cells = {x: _SUMS[x.op](self._zeros()) for x in totals}
        for node, cell in cells.items():
            cases[node.args[0]].append((node.args[1], cell))
        for index, output in enumerate(self._outputs):
            for rows, value in [] if isinstance(output, Node) else output:
                cases[rows].append((value, index))
        values = [x for own in cases.values() for x, _ in own]
        for node in frontier([*cases, *values], lambda x: bool(x.level & ROW)):
            self._emit(node, known, lambda x: self._input(x, points, None))
        with counting(self._n_rows) as row:
            for rows, wanted in cases.items():
                self._in_row(rows, wanted, known | dict.fromkeys(self._slots), first, points, row)
        known |= {node: cell.get() for node, cell in cells.items()}
        for index, output in enumerate(self._outputs):
            if isinstance(output, Node):
                result = self._emit(output, known, lambda x: self._input(x, points, None))
                self._store(self._place(index, first), result)

    def _in_row(
        self,
        rows: Node,
        wanted: list[tuple[Node, _Sum | int]],
        known: _Known,
        first: Value,
        points: list[Value],
        row: Value,
    ) -> None:
        stored = self._words[5] + ((row & -WIDTH) * len(self._slots) + (row & WIDTH - 1)) * 8

        def leaf(node: Node) -> Value:
            if node not in self._slots:
                return self._input(node, points, row)
            value = self._load(stored + self._slots[node] * WIDTH * 8).spread()
            return value > 0 if node.is_flag else value

        holds = self._builder.extract_element(self._emit(rows, known, leaf).ir, INTEGER(0))
        with self._builder.if_then(holds):
            for node, target in wanted:
                value = self._emit(node, known, leaf)
                if isinstance(target, _Sum):
                    target.add(value)
                    continue
                unit = self._load(self._words[6] + row * 8, INTEGER)
                place = self._place(target, unit * self._words[3] + first)
                self._store(place, self._load(place, _VECTOR) + value)

    def _emit(self, root: Node, known: _Known, leaf: Callable[[Node], Value]) -> Value:
        """Constants and stored values are read where they are used, and so hold no register."""

        def get(node: Node) -> Value:
            if (value := known.get(node)) is not None:
                return value
            if node.op == "constant":
                return self._load(self._words[4] + node.detail * 8).spread()
            if node.op in ("literal", "flag"):
                return self._zeros().like(node.detail, FLAG if node.is_flag else FLOAT)
            return leaf(node)

        for node in in_order([root], known):
            if node.op == "root":
                known[node] = self._root(node, get(node.args[0]), known, leaf)
            elif node.op == "look_up":
                known[node] = self._gather(get(node.args[0]))
            elif node.args:
                known[node] = OPERATIONS[node.op].emit(*map(get, node.args))
            elif node.op == "input":
                known[node] = get(node)
        return get(root)

    def _root(
        self, node: Node, start: Value, known: _Known, leaf: Callable[[Node], Value]
    ) -> Value:
        unknown, body = node.detail
        xp = SimpleNamespace(where=where, iterate=iterate)
        return search(lambda x: self._emit(body, known | {unknown: x}, leaf), start, xp)

    def _input(self, node: Node, points: list[Value] | None, rows: Any) -> Value:
        index, element = node.detail
        address, *strides = self._words[_HEADER + 5 * index :][:5]
        address = address + self._problem * strides[0] + element * strides[3]
        if points is not None and node.level & ROW:
            address += rows * strides[2]
        lanes, stride = (rows, strides[2]) if points is None else (points, strides[1])
        return self._side_by_side(address + lane * stride for lane in lanes)

    def _gather(self, places: Value) -> Value:
        whole = self._builder.fptosi(places.ir, ir.VectorType(INTEGER, WIDTH))
        lanes = (self._builder.extract_element(whole, INTEGER(i)) for i in range(WIDTH))
        return self._side_by_side(self._words[4] + Value(self._builder, x) * 8 for x in lanes)

    def _side_by_side(self, addresses: Iterable[Value]) -> Value:
        vector = _VECTOR(None)
        for i, address in enumerate(addresses):
            vector = self._builder.insert_element(vector, self._load(address).ir, INTEGER(i))
        return Value(self._builder, vector)

    def _place(self, output: int, element: Value) -> Value:
        address, stride = self._words[self._first_output + 2 * output :][:2]
        return address + self._problem * stride + element * 8

    def _lanes(self, first: Value, count: Value) -> list[Value]:
        """Past the end, the last one is repeated."""
        return [where(first + i < count, first + i, count - 1) for i in range(WIDTH)]

    def _zeros(self) -> Value:
        return Value(self._builder, _VECTOR(0.0))

    def _load(self, address: Value, kind: ir.Type = FLOAT) -> Value:
        pointer = self._builder.inttoptr(address.ir, kind.as_pointer())
        return Value(self._builder, self._builder.load(pointer, align=8))

    def _store(self, address: Value, value: Value) -> None:
        pointer = self._builder.inttoptr(address.ir, _VECTOR.as_pointer())
        self._builder.store(value.ir, pointer, align=8)
