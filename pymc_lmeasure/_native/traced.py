"""Arrays of nodes that act as NumPy's do, so that running a formula on them records it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from types import SimpleNamespace
from typing import Any

import numpy as np

from pymc_lmeasure._native.nodes import Graph, Node, Untraceable

_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


def apply(op: str, *values: Any) -> Any:
    if (graph := next((x.graph for x in values if isinstance(x, Traced)), None)) is None:
        raise Untraceable(f"{op} is given none of the parameters.")
    arrays = [_nodes(graph, x) for x in values]
    if not any(x.ndim for x in arrays):
        return Traced(graph, graph(op, *(x.item() for x in arrays)))
    return Traced(graph, np.frompyfunc(partial(graph, op), len(arrays), 1)(*arrays))


def _nodes(graph: Graph, value: Any) -> np.ndarray:
    if isinstance(value, Traced):
        return value.nodes
    if (array := np.asarray(value)).dtype.kind not in "biuf":
        raise Untraceable(f"{type(value).__name__} is no number.")
    if not array.ndim:
        return array.astype(object)
    return np.array(graph.table(array.astype(float).ravel().tolist()), object).reshape(array.shape)


def _method(op: str, is_reflected: bool = False) -> Any:
    return lambda *pair: apply(op, *pair[:: -1 if is_reflected else 1])


class Traced:
    """One row's value at one point. Its axes are a parameter's own, such as one over intervals."""

    __array_ufunc__ = None  # so that NumPy's arrays leave the work to us

    def __init__(self, graph: Graph, nodes: Any) -> None:
        self.graph, self.nodes = graph, np.asarray(nodes, object)
        self.shape, self.ndim = self.nodes.shape, self.nodes.ndim

    @classmethod
    def of(cls, graph: Graph, value: Any) -> Traced:
        return (
            value
            if isinstance(value, Traced)
            else cls(graph, np.frompyfunc(graph.number, 1, 1)(_nodes(graph, value)))
        )

    __add__, __radd__ = _method("add"), _method("add", True)
    __sub__, __rsub__ = _method("subtract"), _method("subtract", True)
    __mul__, __rmul__ = _method("multiply"), _method("multiply", True)
    __truediv__, __rtruediv__ = _method("divide"), _method("divide", True)
    __lt__, __gt__ = _method("less"), _method("less", True)
    __le__, __ge__ = _method("at_most"), _method("at_most", True)
    __and__ = __rand__ = _method("and")
    __or__ = __ror__ = _method("or")
    __neg__, __invert__, __abs__ = _method("negative"), _method("not"), _method("abs")

    def __bool__(self) -> bool:
        raise Untraceable("it branches on a value. Use xp.where.")

    def __getitem__(self, key: Any) -> Traced:
        return Traced(self.graph, self.nodes[key])

    def __pow__(self, power: Any) -> Traced:
        return _power(self, power)

    def __rpow__(self, base: Any) -> Traced:
        return _power(Traced.of(self.graph, base), self)

    def __matmul__(self, other: Any) -> Traced:
        return (self * other).sum(-1) if np.ndim(other) == 1 else (self[..., None] * other).sum(-2)

    def sum(self, axis: int = -1) -> Traced:
        def pairwise(nodes: np.ndarray) -> Any:  # so that the additions need not wait in turn
            half = len(nodes) // 2
            if len(nodes) <= 5:
                return reduce(np.add, nodes)
            return pairwise(nodes[:half]) + pairwise(nodes[half:])

        return Traced(self.graph, pairwise(np.moveaxis(self.nodes, axis, 0)))

    def all(self) -> Traced:
        return Traced(
            self.graph, reduce(partial(self.graph, "and"), self.nodes.flat, self.graph.flag(True))
        )

    @property
    def node(self) -> Node:
        return self.nodes.item()


def _power(x: Traced, power: Any) -> Traced:
    power = Traced.of(x.graph, power)
    for count in (k for k in range(1, 9) if not power.ndim and power.node.is_literal(k)):
        return reduce(Traced.__mul__, [x] * count)
    log = apply("log", x if all(y.op == "exp" for y in x.nodes.flat) else abs(x))
    size = apply("exp", _where(apply("equal", power, 0) & (abs(log) >= np.inf), 0.0, power * log))
    rest = power * 0.5 - apply("floor", power * 0.5)
    sign = _where(apply("equal", rest, 0), 1.0, _where(apply("equal", rest, 0.5), -1.0, np.nan))
    return _where(x < 0, sign * size, size)


def _where(flag: Any, yes: Any, no: Any) -> Any:
    if not isinstance(flag, Traced) and not np.ndim(flag):
        return yes if flag else no
    return apply("where", flag, yes, no)


def _function(op: str, plain: Callable[..., Any]) -> Callable[..., Any]:
    """``plain`` serves where a formula gives it numbers alone."""
    return lambda *x: apply(op, *x) if any(isinstance(y, Traced) for y in x) else plain(*x)


def _gammaln(x: Traced) -> Traced:
    """Of a positive number, by Stirling's series."""
    near = _where(x < 10, x, 1.0)
    rising = reduce(Traced.__mul__, [near + k for k in range(10)])
    z = _where(x < 10, x + 10, x)
    series = reduce(lambda total, term: total * (1 / (z * z)) + term, _STIRLING) / z
    far = (z - 0.5) * apply("log", z) - z + 0.5 * math.log(2 * math.pi) + series
    return far - _where(x < 10, apply("log", rising), 0.0)


def _incomplete_gamma(wanted: float, a: Traced, x: Traced) -> Traced:
    """``wanted`` is 1 for the lower function and -1 for the upper."""
    x = _where(x > 1e30, 1e30, x)
    side = _where(x < a + 4 + 2 * apply("sqrt", a), 1.0, -1.0)
    factor = apply("exp", a * apply("log", x) - x - _gammaln(a))
    value = factor * apply("gamma_ratio", a, x, side)
    return _where(apply("equal", side, wanted), value, 1 - value)


def _logaddexp(a: Traced, b: Traced) -> Traced:
    larger = _where(a > b, a, b)
    both = larger + apply("softplus", -abs(a - b))
    return _where(apply("equal", abs(larger), np.inf), larger, both)


def _log_ndtr(z: Traced) -> Traced:
    return -apply("normal_cumhaz", -z)


_AS_IN_NUMPY = ("exp", "log", "log1p", "expm1", "sqrt", "floor", "sin", "cos", "equal")
TRACED = SimpleNamespace(
    **{name: _function(name, getattr(np, name)) for name in _AS_IN_NUMPY},
    **{name: partial(apply, name) for name in ("softplus", "sigmoid", "log1mexp")},
    where=_where,
    look_up=lambda table, at: Traced(at.graph, at.graph.look_up(table.tolist(), at.node)),
    isinf=lambda x: apply("equal", abs(x), np.inf),
    at_least=lambda x, bound: _where(x < bound, bound, x),
    at_most=lambda x, bound: _where(x > bound, bound, x),
    dot=lambda x, y: x @ y if isinstance(x, Traced) else y @ x.T,
    logaddexp=_logaddexp,
    log_ndtr=_log_ndtr,
    ndtr=lambda z: apply("exp", _log_ndtr(z)),
    gammaln=_gammaln,
    gammainc=partial(_incomplete_gamma, 1.0),
    gammaincc=partial(_incomplete_gamma, -1.0),
)
