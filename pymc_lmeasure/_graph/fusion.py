"""Runs of operations that are evaluated as one."""

from __future__ import annotations

from functools import partial

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable

from pymc_lmeasure._graph.elementwise import exp, log
from pymc_lmeasure._graph.kernels import Kernel, scalar_name, softplus, sums_last_axis

_FACTORS = 16  # of at most exp(40) each, so that their product cannot overflow


def fused(node: Apply) -> tuple[Kernel, list[Variable]] | None:
    """A kernel with its inputs, if the node ends such a run."""
    return _broadcast_length(node) or _logistic_likelihood(node)


def _broadcast_length(node: Apply) -> tuple[Kernel, list[Variable]] | None:
    """Vectorizing can forget that an axis has length 1, and then asserts that lengths are equal.

    NumPy broadcasts such an axis all the same, so the result has the largest of the lengths.
    """
    if not getattr(node.op, "msg", "").startswith("Could not broadcast"):
        return None
    lengths, conditions = [node.inputs[0]], list(node.inputs[1:])
    for condition in conditions:
        if condition.owner is not None:
            is_equality = "EQ" in (scalar_name(condition), type(condition.owner.op).__name__)
            (lengths if is_equality else conditions).extend(condition.owner.inputs)
    return _largest, lengths


def _largest(*lengths: np.ndarray) -> np.ndarray:
    return max(map(np.max, lengths))


def _logistic_likelihood(node: Apply) -> tuple[Kernel, list[Variable]] | None:
    """``sum(c * softplus(x))``."""
    if not sums_last_axis(node):
        return None
    term, factor = node.inputs[0], 1.0
    if scalar_name(term) == "Mul" and len(term.owner.inputs) == 2:
        first, second = term.owner.inputs
        if isinstance(first, Constant) and np.size(first.data) == 1:
            term, factor = second, float(first.data.item())
    if scalar_name(term) != "Softplus" or term.owner.inputs[0].dtype != "float64":
        return None
    return partial(_softplus_sum, factor), term.owner.inputs


def _softplus_sum(factor: float, x: np.ndarray) -> np.ndarray:
    """Logarithms are slow, so multiply before taking them."""
    whole = x.shape[-1] // _FACTORS * _FACTORS
    if whole and x.max() < 40:
        terms = exp(x)
        terms += 1
        products = terms[..., :whole].reshape(*x.shape[:-1], _FACTORS, -1).prod(axis=-2)
        total = log(products).sum(axis=-1) + np.log(terms[..., whole:].prod(axis=-1))
        if total.min() > 1e-2:  # else adding 1 has cost it digits
            return factor * total
    return factor * softplus(x).sum(axis=-1)
