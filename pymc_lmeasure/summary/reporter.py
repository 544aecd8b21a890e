"""What the user is told while a fit is scored, which for stuck chains can take many minutes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from pymc_lmeasure._messages import warn


@dataclass(frozen=True)
class Reporter:
    """For one model. ``progressbar=None`` shows a bar once the work has proved to be long."""

    name: object = None
    progressbar: bool | None = False
    _told: set[str] = field(default_factory=set, init=False)

    def warn(self, doubts: Iterable[str], is_urgent: bool = False) -> None:
        """Of each doubt once only, so that it can be told as soon as it is known."""
        for doubt in doubts:
            if doubt not in self._told:
                self._told.add(doubt)
                warn(doubt, self.name, is_urgent)
