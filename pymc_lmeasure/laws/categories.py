"""Responses that are categories. These laws only carry probabilities to their scorers."""

from __future__ import annotations

from dataclasses import dataclass

from pymc_lmeasure.laws.backend import Array
from pymc_lmeasure.laws.law import Law, parameter, static


@dataclass(frozen=True, eq=False)
class Labelled(Law):
    @property
    def discrete(self) -> bool:
        return True

    @property
    def positive(self) -> bool:
        return False

    @property
    def has_cdf(self) -> bool:
        return False


@dataclass(frozen=True, eq=False)
class BinaryTrials(Labelled):
    """A binary or binomial row. ``predictor`` is the probability on the scale of the link."""

    probability: Array
    predictor: Array


@dataclass(frozen=True, eq=False)
class Categories(Labelled):
    """A row is one category's code or, if ``counted``, a count for each."""

    probabilities: Array = parameter(core=1)
    size: int = static()
    counted: bool = static()

    @property
    def width(self) -> int:
        return self.size if self.counted else 1


@dataclass(frozen=True, eq=False)
class OrdinalPair(Labelled):
    """Two ordinal codes per row. The thresholds are cut points less the linear predictor."""

    correlation: Array
    first: Array = parameter(core=1)
    second: Array = parameter(core=1)
    cells: Array = parameter(core=1)
    sizes: tuple[int, int] = static()

    width = 2
