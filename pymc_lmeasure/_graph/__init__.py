"""Evaluate PyTensor graphs over many draws at once."""

from pymc_lmeasure._graph.batching import (
    Batched,
    by_pytensor,
    evaluate,
    stabilize,
    substitute,
    untraced,
)
from pymc_lmeasure._graph.kernels import scalar_name
from pymc_lmeasure._graph.marks import DataCheck, Mark, as_built, unchecked
from pymc_lmeasure._graph.portable import for_many_draws
from pymc_lmeasure._graph.program import Program

__all__ = [
    "Batched",
    "DataCheck",
    "Mark",
    "Program",
    "as_built",
    "by_pytensor",
    "evaluate",
    "for_many_draws",
    "scalar_name",
    "stabilize",
    "substitute",
    "unchecked",
    "untraced",
]
