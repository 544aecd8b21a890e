"""The scoring keywords, validated once for every function that takes them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from pymc_lmeasure._keywords import Scoring, defaults
from pymc_lmeasure._messages import as_names, check_choice
from pymc_lmeasure.data.columns import read_column
from pymc_lmeasure.data.labels import labels_of
from pymc_lmeasure.data.scales import Transform, read_horizon, read_transform
from pymc_lmeasure.summary.categorical.choice import Measure
from pymc_lmeasure.summary.categorical.links import LINKS
from pymc_lmeasure.summary.stored import Summary
from pymc_lmeasure.terms.response import Response


@dataclass(frozen=True, eq=False)
class ScoringOptions(Measure):
    var_names: tuple[str, ...] = ()
    transform: Transform | None = None  # None stands for "auto"
    horizon: float | str | None = "auto"
    marginalize: tuple[str, ...] = ()
    response: Response | None = None
    prior_potentials: tuple[str, ...] = ()
    random_seed: Any = 0
    weight_labels: Any = None

    @property
    def measure(self) -> dict[str, Any]:
        """What defines a stored summary besides its variables and scale, as plain JSON."""
        return {
            "marginalize": sorted(self.marginalize),
            "loss": self.loss,
            "weight": None if self.weight is None else self.weight.tolist(),
            "link": self.link,
            "weight_by_draw": self.weight_by_draw,
            "variance_floor": self.variance_floor,
        }


def read_options(**keywords: Any) -> ScoringOptions:
    given = SimpleNamespace(**defaults(Scoring) | keywords)
    weight, floor, labels = given.weight, given.variance_floor, None
    check_choice("loss", given.loss, ("quadratic", "deviance"))
    check_choice("link", given.link, (None, *LINKS, "softmax"))
    if weight is not None:
        labels, weight = labels_of(weight), read_column(weight, "weight")
        if not ((weight >= 0) & (weight <= 1)).all():
            raise ValueError("weight shrinks the linear predictor and must be from 0 to 1.")
        if given.loss == "deviance":
            raise ValueError('the weighted measure is quadratic: drop weight= or loss="deviance".')
    elif given.link is not None or given.weight_by_draw or floor:
        raise ValueError("link, weight_by_draw and variance_floor only apply with weight=.")
    if not 0 <= floor < 0.25:
        raise ValueError(f"variance_floor must be from 0 to under 0.25, not {floor}.")
    return ScoringOptions(
        *(given.loss, weight, given.link, bool(given.weight_by_draw), float(floor)),
        *(as_names(given.var_names), read_transform(given.transform), read_horizon(given.horizon)),
        *(as_names(given.marginalize), given.response, as_names(given.prior_potentials)),
        given.random_seed,
        labels,
    )


def options_by_model(names: Sequence[Any], **keywords: Any) -> dict[Any, ScoringOptions]:
    return {name: read_options(**own) for name, own in keywords_by_model(names, **keywords).items()}


def keywords_by_model(names: Sequence[Any], **keywords: Any) -> dict[Any, dict[str, Any]]:
    """Any keyword may be a dict by model."""
    if isinstance(keywords.get("response"), Response):
        raise TypeError("a Response belongs to one model: pass response={name: lm.Response(...)}.")
    for keyword, value in keywords.items():
        if isinstance(value, dict) and not set(value) <= set(names):
            raise ValueError(f"{keyword} has the keys {list(value)}, but the models are {names}.")
    return {
        name: (
            {
                keyword: value[name] if isinstance(value, dict) else value
                for keyword, value in keywords.items()
                if not isinstance(value, dict) or name in value
            }
        )
        for name in names
    }


def inherited(options: ScoringOptions, summary: Summary) -> ScoringOptions:
    """The options that a summary was made with, which fill in those left at their default."""
    names = {scored.transform for scored in summary.variables}
    transform, stored = options.transform, dict(summary.measure)
    if transform is None and "custom" in names:
        raise ValueError("the stored summary used a function as its scale; pass transform= again.")
    if transform is None and len(names) == 1:
        transform = read_transform(names.pop())
    var_names = tuple(scored.name for scored in summary.variables)
    if var_names == ("response",) and options.response is None:
        raise ValueError("the stored summary used a Response; pass response= again.")
    stored["marginalize"] = tuple(stored["marginalize"])
    stored["weight"] = None if stored["weight"] is None else np.array(stored["weight"])
    return replace(
        options, **stored, transform=transform, var_names=() if options.response else var_names
    )
