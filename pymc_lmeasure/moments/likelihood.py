"""The likelihood of any law, compiled from its formulas, as an operation in a PyTensor graph."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure.laws.backend import Array
from pymc_lmeasure.laws.excess import SharedExcess
from pymc_lmeasure.laws.frailty import Clustered, Frailty
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.likelihood import Censoring, log_likelihood
from pymc_lmeasure.laws.splines import must_rise
from pymc_lmeasure.moments.row_sums import can_compile, row_sums, weighted_sum


def has_likelihood_pass(law: Law) -> bool:
    return can_compile(law.frailty.base if isinstance(law, Clustered) else law)


def fast_log_likelihood(
    law: Law,
    left: Variable,
    right: Variable,
    entry: Any,
    kinds: Censoring,
    summed: bool = False,
    weights: np.ndarray | None = None,
) -> Variable:
    """``log_likelihood`` or its weighted sum, by a kernel wherever the law can be traced."""
    ends = (left, right) if entry is None else (left, right, entry)
    if not has_likelihood_pass(law) or isinstance(law, SharedExcess):
        terms, conditions = log_likelihood(law, left, right, entry, kinds), must_rise(law)
    elif isinstance(law, Frailty):
        terms = log_likelihood(replace(law, row_sums=row_sums), left, right, entry, kinds)
        conditions = []  # the kernels check them
    else:
        formula = partial(_of_row, kinds)
        return row_sums(formula, law, ends, kinds, summed=summed, weights=weights)
    total = weighted_sum(terms, weights) if summed else terms
    return pt.where(pt.all([x.all() for x in conditions]), total, -np.inf) if conditions else total


def _of_row(kinds: Censoring, law: Law, left: Array, right: Array, entry: Array = None) -> Array:
    return log_likelihood(law, left, right, entry, kinds)
