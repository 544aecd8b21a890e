"""Subsets of terms: their names, their prior and their inclusion probabilities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pymc_lmeasure._messages import quoted
from pymc_lmeasure._printing import Parts, Printed


@dataclass(frozen=True, eq=False, repr=False)
class SubsetProbabilities(Printed):
    """Posterior probabilities of subsets of terms.

    Attributes
    ----------
    models : pandas.DataFrame
        One row per model, best first, indexed like ``"age + bili"``; ``"1"`` has no term.
    included : pandas.DataFrame
        Whether each model holds each term.

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> result = lm.subset_probabilities(idata, "karnofsky", model=model)
    >>> list(result.models.index)
    ['karnofsky', '1']
    """

    models: pd.DataFrame
    included: pd.DataFrame
    _FLOATS = "{:.3f}"

    @property
    def inclusion(self) -> pd.Series:
        """The probability that each term is in the model."""
        shares = self.models["probability"].to_numpy() @ self.included.to_numpy()
        return pd.Series(np.minimum(shares, 1.0), self.included.columns, name="inclusion")

    def _parts(self) -> Parts:
        count = len(self.models)
        heading = f"{count} models" + (", the best 5" if count > 5 else "")
        return [heading, self.models.head(), "Inclusion probabilities", self.inclusion.to_frame()]


def all_subsets(count: int) -> np.ndarray:
    return (np.arange(2**count)[:, None] & 2 ** np.arange(count)) > 0


def labelled(included: np.ndarray, names: Sequence[str]) -> pd.DataFrame:
    index = [" + ".join(compress(names, row)) or "1" for row in included.tolist()]
    return pd.DataFrame(included, index, list(names))


def read_prior_inclusion(given: Any, names: Sequence[str]) -> np.ndarray:
    if isinstance(given, Mapping | pd.Series):
        by_name = {str(name): value for name, value in given.items()}
        if unknown := set(by_name) - set(names):
            raise ValueError(f"prior_inclusion names {quoted(unknown)}, not among {quoted(names)}.")
        given = [by_name.get(name, 0.5) for name in names]
    values = np.asarray(given, dtype=float)
    if values.shape not in ((), (len(names),)) or not ((values >= 0) & (values <= 1)).all():
        raise ValueError("prior_inclusion must be a probability, or a dict of them by term.")
    if not values.any():
        raise ValueError("prior_inclusion is 0 for every term, which leaves nothing to fit.")
    return np.broadcast_to(values, len(names))
