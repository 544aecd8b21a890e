"""Arithmetic that writes LLVM's instructions, for one number or for a vector of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

WIDTH = 8  # LLVM splits such a vector over whatever registers the processor has
FLOAT, INTEGER, FLAG = ir.DoubleType(), ir.IntType(64), ir.IntType(1)
# This allows fused multiply-adds and nothing else, so NaN and inf keep their meaning.
_CONTRACT = ("contract",)


def _operation(on_floats: str, on_integers: str, is_reflected: bool = False) -> Any:
    def apply(self: Value, other: Any) -> Value:
        pair = (self.ir, self.like(other).ir)[:: -1 if is_reflected else 1]
        if self.element == FLOAT:
            return Value(self.builder, getattr(self.builder, on_floats)(*pair, flags=_CONTRACT))
        return Value(self.builder, getattr(self.builder, on_integers)(*pair))

    return apply


def _comparison(symbol: str) -> Any:
    def apply(self: Value, other: Any) -> Value:
        builder = self.builder
        compare = builder.fcmp_ordered if self.element == FLOAT else builder.icmp_signed
        return Value(builder, compare(symbol, self.ir, self.like(other).ir))

    return apply


class Value:
    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.ir = builder, value
        self.is_vector = isinstance(value.type, ir.VectorType)
        self.element = value.type.element if self.is_vector else value.type

    __add__ = __radd__ = _operation("fadd", "add")
    __mul__ = __rmul__ = _operation("fmul", "mul")
    __sub__, __rsub__ = _operation("fsub", "sub"), _operation("fsub", "sub", True)
    __truediv__, __rtruediv__ = _operation("fdiv", "sdiv"), _operation("fdiv", "sdiv", True)
    __and__, __or__ = _operation("", "and_"), _operation("", "or_")
    __lshift__, __rshift__ = _operation("", "shl"), _operation("", "ashr")
    __lt__, __le__, __gt__, __ge__, equals = map(_comparison, ("<", "<=", ">", ">=", "=="))
    __array_ufunc__ = None  # so that NumPy's scalars leave the work to us

    def __neg__(self) -> Value:
        return Value(self.builder, self.builder.fneg(self.ir))

    def __invert__(self) -> Value:
        return Value(self.builder, self.builder.not_(self.ir))

    def __abs__(self) -> Value:
        return self.through("fabs")

    def like(self, other: Any, element: ir.Type = None) -> Value:
        """A number as a constant of this shape."""
        if isinstance(other, Value):
            return other
        element = element or self.element
        constant = element(float(other) if element == FLOAT else int(other))
        return Value(self.builder, self._type(element)(constant) if self.is_vector else constant)

    def cast(self, element: ir.Type) -> Value:
        """The same bits."""
        return Value(self.builder, self.builder.bitcast(self.ir, self._type(element)))

    def through(self, intrinsic: str) -> Value:
        name, kind = f"llvm.{intrinsic}.{f'v{WIDTH}' * self.is_vector}f64", self.ir.type
        module = self.builder.module
        known = module.globals.get(name) or ir.Function(module, ir.FunctionType(kind, [kind]), name)
        return Value(self.builder, self.builder.call(known, [self.ir]))

    def all(self) -> Value:
        if not self.is_vector:
            return self
        packed = self.builder.bitcast(self.ir, ir.IntType(WIDTH))
        return Value(self.builder, packed).equals(-1)

    def spread(self) -> Value:
        """One number in every lane."""
        builder, index = self.builder, ir.IntType(32)
        empty = ir.VectorType(self.element, WIDTH)(None)
        first = builder.insert_element(empty, self.ir, index(0))
        return Value(
            builder, builder.shuffle_vector(first, first, ir.VectorType(index, WIDTH)(None))
        )

    def _type(self, element: ir.Type) -> ir.Type:
        return ir.VectorType(element, WIDTH) if self.is_vector else element


def where(condition: Value, yes: Any, no: Any) -> Value:
    element = next((x.element for x in (yes, no) if isinstance(x, Value)), FLOAT)
    options = (condition.like(x, element).ir for x in (yes, no))
    return Value(condition.builder, condition.builder.select(condition.ir, *options))


class Cell:
    """A value that a loop changes."""

    def __init__(self, first: Value) -> None:
        self._builder = builder = first.builder
        with builder.goto_entry_block():
            self._place = builder.alloca(first.ir.type)
        self.set(first)

    def get(self) -> Value:
        return Value(self._builder, self._builder.load(self._place))

    def set(self, value: Value) -> None:
        self._builder.store(value.ir, self._place)


@contextmanager
def counting(stop: Value, step: int = 1) -> Iterator[Value]:
    """What is written inside runs for each of ``range(0, stop, step)``, which is not empty."""
    builder, before = stop.builder, stop.builder.block
    body, after = builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    index = Value(builder, builder.phi(INTEGER))
    yield index
    following = index + step
    index.ir.add_incoming(INTEGER(0), before)
    index.ir.add_incoming(following.ir, builder.block)
    builder.cbranch((following < stop).ir, body, after)
    builder.position_at_end(after)


def iterate(step: Callable[..., Sequence[Value]], *state: Value) -> list[Value]:
    """``step`` gives whether a lane is done, then its next state. A lane that is done stays so."""
    builder = state[0].builder
    cells = [Cell(x) for x in (state[0].like(False, FLAG), *state)]
    body, after = builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    old = [cell.get() for cell in cells]
    new = [where(old[0], *pair) for pair in zip(old, step(*old[1:]), strict=True)]
    for cell, value in zip(cells, new):
        cell.set(value)
    builder.cbranch(new[0].all().ir, after, body)
    builder.position_at_end(after)
    return new[1:]
