"""What a prior that holds history says of itself, in the graph."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_lmeasure._graph import Mark


class MixtureMark(Mark):
    """On a parameter of a mixture prior: its two parts, and the weight of the first."""

    def __init__(self, informative: Any, vague: Any, weight: float) -> None:
        self.informative, self.vague, self.weight = informative, vague, weight


class TieMark(Mark):
    """On the centre of a commensurate prior, with its standard errors."""

    def __init__(self, errors: np.ndarray) -> None:
        self.errors = errors


def marked_priors(model: pm.Model) -> dict[str, Variable]:
    """By free variable, the output of the mark in its prior."""
    return {
        rv.name: x
        for rv in model.free_RVs
        for x in ancestors(rv.owner.inputs, blockers=model.basic_RVs)
        if x.owner is not None and isinstance(x.owner.op, MixtureMark | TieMark)
    }
