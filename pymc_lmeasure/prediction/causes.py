"""Recognize variables that are competing causes of one event, and those that nearly are."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymc_lmeasure._messages import some_rows
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.times import same, tied
from pymc_lmeasure.terms.endpoint import Endpoint

_NEARLY = 0.9  # of the rows


def compete(endpoints: Sequence[Endpoint]) -> bool:
    """The same subjects and times, where no subject has two events."""
    first, *others = outcomes = [x.outcome for x in endpoints]
    if not all(x.timed and len(x.outcome) == len(first) for x in endpoints):
        return False
    n_events = np.sum([~x.right_censored for x in outcomes], axis=0)
    return n_events.max() == 1 and not any(_differ(first, x).any() for x in others)


def near_miss(chosen: Endpoint, other: Endpoint) -> str | None:
    """Why two variables that look like competing causes are not."""
    own, theirs = chosen.outcome, other.outcome
    if not (chosen.timed and other.timed) or compete([chosen, other]):
        return None
    if len(own) == len(theirs) and (differ := _differ(own, theirs)).mean() <= 1 - _NEARLY:
        if differ.any():
            return f"their times differ in {some_rows(differ)}"
        both = ~own.right_censored & ~theirs.right_censored
        return f"both events happen in {some_rows(both)}" if both.any() else None
    times, codes = np.unique(np.hstack(tied(own.left, theirs.left)), return_inverse=True)
    counts = [np.bincount(x, minlength=len(times)) for x in np.split(codes, [len(own)])]
    shared = np.minimum(*counts)
    if (counts[0] == counts[1]).all():
        return "their rows have the same times in different orders"
    # A few coarse times would match by chance, as in two arms.
    if shared.sum() >= _NEARLY * max(len(own), len(theirs)) and 3 * len(times) > len(own):
        return f"their {len(own)} and {len(theirs)} rows share only {shared.sum()} times"
    if len(own) == len(theirs) and same(own.left, theirs.left).mean() > 0.25 < len(times) / len(
        own
    ):
        return "some subjects are followed for the one after they had the other"
    return None


def _differ(first: Outcome, second: Outcome) -> np.ndarray:
    entries = (0.0 if x.entry is None else x.entry for x in (first, second))
    return ~(same(first.left, second.left) & same(*entries))
