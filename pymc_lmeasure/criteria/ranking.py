"""Which criterion orders the table, and the note where L is a poor judge."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_lmeasure._messages import quoted
from pymc_lmeasure.summary.stored import EndpointSummary, Summary


class NotedTable(pd.DataFrame):
    """It prints the ``caution`` of its ``attrs`` below the rows."""

    @property
    def _constructor(self) -> type[NotedTable]:
        return NotedTable

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *textwrap.wrap(self.attrs.get("caution", ""), 100)])

    def _repr_html_(self) -> str | None:
        rows = super()._repr_html_()  # type: ignore[misc]
        return rows and f"{rows}<p>{html.escape(self.attrs.get('caution', ''))}</p>"


def ranked(table: pd.DataFrame, summaries: Mapping[Any, Summary], rank_by: str) -> pd.DataFrame:
    """From the table in the order of L."""
    table.attrs["rank_by"] = rank_by
    if rank_by == "lpml":
        if len(lacking := table.index[table["lpml"].isna()]):
            raise ValueError(
                f"there is no LPML of {quoted(lacking)} to rank by. Pass models=, or give the fits "
                "a log_likelihood."
            )
        return table.sort_values("lpml_diff", kind="stable").assign(rank=np.arange(len(table)))
    if (caution := _caution(summaries)) is None:
        return table
    noted = NotedTable(table)
    noted.attrs = table.attrs | {"caution": caution, "notes": [*table.attrs["notes"], caution]}
    return noted


def _caution(summaries: Mapping[Any, Summary]) -> str | None:
    found = []
    for what, has_it in ("a cure fraction", _has_cure), ("a frailty", _has_frailty):
        names = [name for name, x in summaries.items() if any(map(has_it, x.variables))]
        found += [f"{what} ({quoted(names)})"] * (0 < len(names) < len(summaries))
    if not found:
        return None
    return (
        f"L is a poor judge of {' or '.join(found)} against none. Read LPML (rank_by='lpml'); "
        "lm.selection_rates shows how often each is right for these models."
    )


def _has_cure(scored: EndpointSummary) -> bool:
    return scored.cure and not scored.is_by_subject


def _has_frailty(scored: EndpointSummary) -> bool:
    """Integrated, or sampled for enough clusters to be found."""
    clusters = scored.unit_of_row if scored.cluster_of_row is None else scored.cluster_of_row
    is_shared = len(np.unique(clusters)) < len(clusters) and not scored.is_by_subject
    return scored.timed and (is_shared or scored.cluster_labels is not None)
