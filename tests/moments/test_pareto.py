"""Our Pareto smoothing equals ArviZ's, in one piece or streamed."""

import arviz as az
import numpy as np
import pytest
from scipy.special import logsumexp

from pymc_lmeasure._compat import ARVIZ_0
from pymc_lmeasure.moments.compiled.pareto import smooth_log_weights
from pymc_lmeasure.summary.leave_one_out import LeaveOutStream


def by_arviz(log_weights):
    if ARVIZ_0:
        return az.psislw(log_weights.copy())
    from arviz_stats.base import array_stats

    return array_stats.psislw(-log_weights)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("n_draws", [27, 128, 226, 4000])
@pytest.mark.parametrize("order", ["random", "rising", "falling", "tied"])
def test_against_arviz(n_draws, order):
    rng = np.random.default_rng(0)
    ratios = rng.standard_t(5, (30, n_draws)) * np.logspace(-4, 1, 30)[:, None] + 900
    if order == "tied":  # as when a Metropolis step is rejected
        ratios[:, 1::2] = ratios[:, : n_draws - 1 : 2]
    elif order != "random":
        ratios = np.sort(ratios)[:, :: 1 if order == "rising" else -1]
    smoothed, pareto_k = by_arviz(ratios)
    ours = smooth_log_weights(ratios)
    np.testing.assert_allclose(np.sort(ours[0]), np.sort(smoothed), atol=1e-8)
    np.testing.assert_allclose(
        ours[1], np.nan_to_num(pareto_k, nan=np.inf, posinf=np.inf), atol=1e-8
    )
    stream = LeaveOutStream(30, n_draws)
    for start in range(0, n_draws, 50):
        stream.add(-ratios[:, start : start + 50].T)
    psis, harmonic, streamed_k = stream.result()
    np.testing.assert_allclose(psis, logsumexp(smoothed - ratios, axis=1), atol=1e-8)
    np.testing.assert_allclose(harmonic, np.log(n_draws) - logsumexp(ratios, axis=1), atol=1e-8)
    np.testing.assert_allclose(streamed_k, ours[1], atol=1e-8)


@pytest.mark.parametrize("n_draws", [1, 3, 19, 500])
def test_constant_terms_and_short_chains(n_draws):
    stream = LeaveOutStream(2, n_draws)
    stream.add(np.column_stack([np.full(n_draws, -3.0), np.linspace(-1, -2, n_draws)]))
    psis, harmonic, pareto_k = stream.result()
    assert psis[0] == pytest.approx(-3) and psis[1] == pytest.approx(harmonic[1], abs=0.01)
    assert np.isinf(pareto_k).all() == (n_draws < 25)


def test_streamed_weights_give_the_sums_of_whole_ones_where_draws_repeat():
    terms = -(np.random.default_rng(0).normal(size=(400, 5)) ** 2).repeat(2, axis=0) / 3
    stream = LeaveOutStream(5, len(terms))
    for part in np.split(terms, 8):
        stream.add(part)
    weigh, pareto_k = stream.weigher()
    weights, (whole, expected_k) = weigh(terms), smooth_log_weights(-terms.T)
    found = (weights * terms).sum(axis=0) / weights.sum(axis=0)
    np.testing.assert_allclose(found, (np.exp(whole) * terms.T).sum(axis=1), 1e-4)
    np.testing.assert_allclose(pareto_k, expected_k)
