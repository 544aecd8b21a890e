"""A joint model's likelihood, for any visits and outcomes of its subjects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure.data.visits import Subjects
from pymc_lmeasure.distributions.joint import visit_sums
from pymc_lmeasure.laws.joint import Joint
from pymc_lmeasure.laws.joint_likelihood import (
    Followed,
    event_terms,
    followed,
    marker_terms,
    most_nodes,
)
from pymc_lmeasure.terms.density import Data


class OpenSubjects:
    """It keeps only the law's form, and can be pickled."""

    def __init__(self, whole: Joint, count: int) -> None:
        self._form, self._count, self._room = whole.skeleton(), count, most_nodes(whole)
        nodes, width = (count * self._room,), 3 * len(whole.marker.mean)
        shapes = (count, width), (count, 4), nodes, nodes
        self.inputs = [pt.tensor(dtype="float64", shape=shape) for shape in shapes]

    def terms(self, whole: Joint) -> tuple[Variable, Variable]:
        """By subject: of the visits, and of the outcome given them."""
        sums, *seen = self.inputs
        of_events = event_terms(whole, sums, Followed(*seen), self._count)
        is_valid = pt.all([pt.all(x) for x in whole.conditions()])
        both = marker_terms(whole.marker, sums, self._count), of_events
        return pt.where(is_valid, both[0], -np.inf), pt.where(is_valid, both[1], -np.inf)

    def data(self, studies: Sequence[Subjects]) -> Data:
        """The values of ``inputs``, by study."""
        form = self._form
        each = (
            (visit_sums(form.marker, visits).table, *followed(form, ends, causes, self._room))
            for ends, causes, visits in studies
        )
        return tuple(map(np.array, zip(*each)))
