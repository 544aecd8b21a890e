"""Link functions, and reading them from a model's graph."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import SpecifyShape
from scipy import special

from pymc_lmeasure._graph import Program, scalar_name

Function = Callable[[np.ndarray], np.ndarray]


class Link(NamedTuple):
    cdf: Function
    tail: Function
    quantile: Function
    tail_quantile: Function
    median: float = 0.0

    def predictor(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        """From a probability and its complement, using whichever has kept its digits."""
        if self.quantile is special.logit:
            return np.log(np.maximum(below, 1e-16) / np.maximum(above, 1e-16))
        smaller = np.clip(np.minimum(below, above), 1e-16, None)
        return np.where(below < above, self.quantile(smaller), self.tail_quantile(smaller))


LINKS = {
    "logit": Link(
        special.expit, lambda x: special.expit(-x), special.logit, lambda p: -special.logit(p)
    ),
    "probit": Link(
        special.ndtr, lambda x: special.ndtr(-x), special.ndtri, lambda p: -special.ndtri(p)
    ),
    "cloglog": Link(
        lambda x: -np.expm1(-np.exp(x)),
        lambda x: np.exp(-np.exp(x)),
        lambda p: np.log(-np.log1p(-p)),
        lambda p: np.log(-np.log(p)),
        np.log(np.log(2)),
    ),
}
NO_LINK = (
    "the link cannot be read from the model, and the weighted measure needs it. Pass link= as "
    '"logit", "probit", "cloglog" or, for unordered categories, "softmax".'
)
_BY_ELEMENT = (Elemwise, DimShuffle, SpecifyShape, ViewOp)
_GRID = np.linspace(-2.5, 1.5, 7)
_SIGNS = {
    "Softmax": "softmax",
    "Sigmoid": "logit",
    "Erf": "probit",
    "Erfc": "probit",
    "Erfcx": "probit",
    "Exp": "cloglog",
}


def binary_link(probability: Variable) -> tuple[str, Variable] | None:
    """The link and the linear predictor, found by trying each step behind the probability."""
    candidates = [probability]
    for candidate in candidates:
        if len(candidates) > 60:
            break
        if candidate.owner is not None and isinstance(candidate.owner.op, _BY_ELEMENT):
            candidates += [x for x in candidate.owner.inputs if x not in candidates]
        if hasattr(candidate, "data") or not candidate.dtype.startswith("float"):
            continue
        try:
            function = Program([candidate], [probability])
            values = np.array(
                [np.ravel(function(np.full([1] * candidate.ndim, x))[0]) for x in _GRID]
            )
        except (ValueError, IndexError):  # the probability depends on more than this candidate
            continue
        for name, link in LINKS.items():
            if np.allclose(values, link.cdf(_GRID)[:, None], rtol=0, atol=1e-7):
                return name, candidate + pt.zeros_like(probability)
    return None


def category_link(probabilities: Variable, values: np.ndarray) -> str | None:
    """``values`` are some draws of the probabilities, as (draw, row, category).

    The operations in the graph suggest links. A cumulative one must also make the rows'
    thresholds parallel, which a continuation-ratio model, say, does not.
    """
    last = probabilities
    while last.owner is not None and isinstance(last.owner.op, DimShuffle | SpecifyShape | ViewOp):
        last = last.owner.inputs[0]
    if last.owner is not None and type(last.owner.op).__name__ == "Softmax":
        return "softmax"
    hints = {_SIGNS.get(scalar_name(x)) for x in ancestors([probabilities])}
    below = values.cumsum(axis=-1)[..., :-1]
    usable = ((below > 1e-6) & (below < 1 - 1e-6)).all(axis=(0, 2))
    parallel = []
    for name, link in LINKS.items():
        gaps = np.diff(link.quantile(below[:, usable]), axis=-1)
        if name in hints and usable.any() and (np.ptp(gaps, axis=1) < 1e-6).all():
            parallel.append(name)
    # Exponentials are everywhere, so they count only where the rows differ enough to tell.
    if "cloglog" in parallel and (
        len(parallel) > 1 or below.shape[2] < 2 or not np.ptp(below, axis=1).any()
    ):
        parallel.remove("cloglog")
    return parallel[0] if len(parallel) == 1 else None
