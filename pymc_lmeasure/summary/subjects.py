"""Leave out whole subjects, where one variable's terms are given another's values."""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt

from pymc_lmeasure.reading.laws_by_draw import LawsByDraw, chunks
from pymc_lmeasure.reading.posterior import Posterior
from pymc_lmeasure.summary.leave_one_out import LeaveOutStream, LeftOut
from pymc_lmeasure.terms.endpoint import Endpoint


def left_out_with_dependents(posterior: Posterior, endpoint: Endpoint) -> LeftOut:
    """The whole subject's CPO over that of the terms which read this one's values.

    Leaving out its own term alone would keep those values in.
    """
    given = pt.add(*(x.subject_terms for x in endpoint.dependents), 0.0)
    by_draw = LawsByDraw(posterior.graph, [], [endpoint.subject_terms, given])
    count = endpoint.unit_of_row(endpoint.n_rows).max() + 1
    streams = [LeaveOutStream(count, posterior.n_draws) for _ in range(2)]
    for chunk in chunks(posterior.n_draws, endpoint.n_rows):
        draws = {name: values[chunk] for name, values in posterior.draws.items()}
        shape = chunk.stop - chunk.start, count
        own, others = (np.broadcast_to(x[:, :count], shape) for x in by_draw(draws)[1])
        streams[0].add(own + others)
        streams[1].add(others)
    whole, alone = (stream.result() for stream in streams)
    worst = np.fmax(whole.pareto_k, alone.pareto_k)
    return LeftOut(whole.psis - alone.psis, whole.harmonic - alone.harmonic, worst)
