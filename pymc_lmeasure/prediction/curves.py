"""Posterior survival curves of groups of rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.laws.likelihood import cumhaz_from_start
from pymc_lmeasure.reading.laws_by_draw import chunks
from pymc_lmeasure.summary.analysis import Analysis
from pymc_lmeasure.summary.predictive import ModelPredictive, seed_from

_DRAWS, _TIMES = 400, 81  # for a plot: ten draws beyond each end of a 95% band, and 80 steps


@dataclass(frozen=True, eq=False)
class Curves:
    outcome: Outcome
    times: np.ndarray
    survival: np.ndarray  # (draw, group, time), averaged over each group's rows


def survival_curves(analysis: Analysis, codes: np.ndarray | None) -> Curves:
    """With delayed entry a group's curve starts at its first entry, as Kaplan-Meier's does."""
    if (
        len(analysis.endpoints) != 1
        or analysis.endpoints[0].law is None
        or analysis.endpoints[0].law.discrete
    ):
        raise ValueError("survival curves need one continuous response. Name it with var_names=.")
    outcome, posterior = analysis.endpoints[0].outcome, analysis.posterior
    codes = np.zeros(len(outcome), int) if codes is None else codes
    if len(codes) != len(outcome):
        raise ValueError(f"groups has {len(codes)} labels for {len(outcome)} rows.")
    members = (codes[:, None] == np.arange(codes.max() + 1)) / np.bincount(codes)
    times = np.linspace(min(0.0, outcome.last_seen.min()), outcome.last_follow_up, _TIMES)
    starts = np.full(members.shape[1], -np.inf)
    if outcome.entry is not None:
        starts = np.array([outcome.entry[rows > 0].min() for rows in members.T])
    predictive, seed = ModelPredictive(analysis), seed_from(analysis.options.random_seed)
    blocks, picks = [], posterior.spread_out(_DRAWS)
    for chunk in chunks(len(picks), predictive.repeats * len(outcome)):
        at = picks[chunk]
        [law], _ = predictive(posterior.draws, at, seed, False)
        shape = (len(at) * predictive.repeats, len(outcome))
        with np.errstate(all="ignore"):
            rows = (cumhaz_from_start(law, t) for t in [starts[codes], *times[:, None]])
            means = np.stack([np.broadcast_to(np.exp(-x), shape) @ members for x in rows], axis=-1)
        means = means.reshape(len(at), -1, *means.shape[1:]).mean(axis=1)
        blocks.append(np.minimum(means[..., 1:] / means[..., :1], 1.0))
    return Curves(outcome, times, np.concatenate(blocks))
