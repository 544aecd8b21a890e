"""Choose the scorer for a categorical response, and refuse settings that do not apply."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph import evaluate
from pymc_lmeasure.distributions.as_law import family_of, parameters_of
from pymc_lmeasure.distributions.random_variable import is_random
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.categories import BinaryTrials, Categories, OrdinalPair
from pymc_lmeasure.summary.categorical.binary import BinaryLoss
from pymc_lmeasure.summary.categorical.links import LINKS, NO_LINK, binary_link, category_link
from pymc_lmeasure.summary.categorical.one_hot import CategoryLoss, PairLoss


@dataclass(frozen=True, eq=False)
class Measure:
    loss: str = "quadratic"
    weight: np.ndarray | None = None
    link: str | None = None
    weight_by_draw: bool = False
    variance_floor: float = 0.0

    @property
    def is_plain(self) -> bool:
        return self.loss == "quadratic" and self.weight is None

    def by_row(self, n_rows: int) -> np.ndarray | None:
        if self.weight is not None and len(self.weight) not in (1, n_rows):
            raise ValueError(f"weight has {len(self.weight)} values for {n_rows} rows.")
        return None if self.weight is None else np.broadcast_to(self.weight, n_rows)


def binary_loss(
    latent: Variable, shape: tuple[int, ...], measure: Measure
) -> tuple[BinaryTrials, Any] | None:
    """None unless the variable is Bernoulli, or binomial with known trials."""
    if family_of(latent) not in ("BernoulliRV", "BinomialRV"):
        return None
    *counts, p = parameters_of(latent)
    if counts and is_random(counts[0]):
        return None
    trials = np.broadcast_to(evaluate(counts[0]) if counts else 1.0, shape).ravel()
    link, predictor = "", as_float(0)
    if measure.weight is not None:
        link, predictor = _linear_predictor(p, measure.link)
    if measure.weight_by_draw and trials.max() > 1:
        raise ValueError("weight_by_draw is for binary rows. Give each trial a row of its own.")
    loss = BinaryLoss(
        measure.by_row(len(trials)),
        link,
        measure.variance_floor,
        trials,
        measure.weight_by_draw,
        measure.loss == "deviance",
    )
    return BinaryTrials(p, predictor), loss


def one_hot_loss(
    law: Categories | OrdinalPair,
    n_rows: int,
    measure: Measure,
    some_draws: Callable[[Variable], np.ndarray],
) -> Any:
    if measure.loss == "deviance" or measure.weight_by_draw:
        raise ValueError(
            'loss="deviance" and weight_by_draw are defined for binary responses only. For '
            "ordinal or nominal ones use the quadratic loss, with or without weight=."
        )
    weight, link = measure.by_row(n_rows), measure.link
    if isinstance(law, OrdinalPair):
        if link not in (None, "probit"):
            raise ValueError(f"its link is the probit, not {link!r}. Leave out link=.")
        return PairLoss(weight, "probit", measure.variance_floor, law.sizes)
    if weight is not None and link is None:
        values = some_draws(law.probabilities)
        link = category_link(law.probabilities, values.reshape(len(values), -1, law.size))
        if link is None:
            raise ValueError(NO_LINK)
    return CategoryLoss(weight, link or "", measure.variance_floor, law.size, law.counted)


def _linear_predictor(p: Variable, asked: str | None) -> tuple[str, Variable]:
    asked, found = "logit" if asked == "softmax" else asked, binary_link(p)
    if found is not None and asked in (None, found[0]):
        return found
    if asked not in LINKS:
        raise ValueError(NO_LINK)
    p = pt.clip(p, 1e-300, 1 - 1e-16)
    inverses = {
        "logit": pt.log(p) - pt.log1p(-p),
        "probit": -np.sqrt(2) * pt.erfcinv(2 * p),
        "cloglog": pt.log(-pt.log1p(-p)),
    }
    return str(asked), inverses[str(asked)]
