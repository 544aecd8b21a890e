"""Seeded property tests of each compiled pass against the general route, extremes included."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from pymc_lmeasure.data.scales import IDENTITY, LOG
from pymc_lmeasure.moments.time_grid import PilotGrid
from pymc_lmeasure.summary import quadratic
from pymc_lmeasure.summary.means import PosteriorMeans
from pymc_lmeasure.summary.quadratic import QuadraticLoss
from tests.moments.numeric_laws import LAWS, Parts

quick = settings(max_examples=5, deadline=None, derandomize=True, database=None)
# A seed; the log of the unit of time; the log of the shape; the spread of the linear predictor.
extremes = st.tuples(
    st.integers(0, 10_000),
    st.sampled_from([-25.0, 0.0, 25.0]),
    st.sampled_from([-2.0, 0.0, 3.0]),
    st.sampled_from([0.1, 1.0, 2.5]),
)


def loss_for(law, outcome):
    middle = float(np.quantile(outcome.left, 0.8))
    horizons = (middle, outcome.last_follow_up) if law.cure else (np.inf, middle)
    return QuadraticLoss(LOG if law.positive else IDENTITY, horizons)


@pytest.mark.parametrize("name", LAWS)
@quick
@given(extremes, st.booleans(), st.sampled_from([(5, 1), (3, 4), (41, 1)]))
def test_moments(name, extreme, entry, draws):
    p = Parts(*extreme, n_draws=draws[0] * draws[1])
    law = LAWS[name](p)
    outcome, weights = p.outcome(law, entry), p.rng.dirichlet(np.ones(draws[0]), 2)
    loss = loss_for(law, outcome)
    with np.errstate(all="ignore"), pytest.MonkeyPatch.context() as patch:
        is_steep = ("lognormal" in name and "hazards" in name) or name == "generalized gamma"
        if is_steep and p.spread > 1:
            # Under hazard ratios of 5,000 the grid may decline, for want of panels or of range.
            assume(loss.compiled_sums(law, outcome, weights[None], np.empty(0), draws[1]))
        slopes = PosteriorMeans.of(loss, outcome, law, None, weights, draws[1]).slopes()
        assert loss.compiled_sums(law, outcome, weights[None], slopes, draws[1]) is not None
        fast = PosteriorMeans.of(loss, outcome, law, slopes, weights, draws[1])
        patch.setattr(quadratic, "has_pass", lambda *_: False)
        general = PosteriorMeans.of(loss, outcome, law, slopes, weights, draws[1])
    if p.shape < 1 < p.spread:  # times can pass 1e200, and the general route then declines
        assume(np.isfinite(general.parts()).all())
    typical = general.parts().sum(axis=2).mean(axis=2)[..., None, None]
    np.testing.assert_allclose(fast.parts() / typical, general.parts() / typical, 1e-5, 1e-5)
    size = np.abs(general.influences).max()
    np.testing.assert_allclose(fast.influences, general.influences, 0, 1e-5 * size)


@pytest.mark.parametrize("name", ["weibull", "piecewise", "mixture cure", "promotion", "frailty"])
@quick
@given(extremes)
def test_studies_that_share_a_pass_do_not_mix(name, extreme):
    p = Parts(*extreme, n_draws=20 * 6)
    law = LAWS[name](p)
    laws = [law.take(slice(i, i + 6), slice(None)) for i in range(0, 120, 6)]
    outcomes, weights = [p.outcome(x, False) for x in laws], p.rng.dirichlet(np.ones(6), 20)
    loss = loss_for(law, outcomes[0])
    with np.errstate(all="ignore"):
        together = PosteriorMeans.of_studies(loss, outcomes, law, weights)
        for means, *own, w in zip(together, outcomes, laws, weights):
            alone = PosteriorMeans.of(loss, *own, None, w[None], 1).parts()
            np.testing.assert_allclose(means.parts(), alone, 1e-5, 1e-5 * alone.mean())


def test_a_pilots_grid_that_does_not_suit_changes_no_result():
    grid = PilotGrid()

    def parts(p, start):
        law = LAWS["frailty"](p)
        outcome = p.outcome(law, False)
        weights, loss = np.full((1, 5), 0.2), QuadraticLoss(LOG, (np.inf,))
        with np.errstate(all="ignore"):
            return PosteriorMeans.of(loss, outcome, law, None, weights, 1, start).parts()

    parts(Parts(0, 0, 3, 0.1), grid)
    assert grid.edges is not None
    for unlike in ((1, 25, 0, 1), (2, -25, 3, 1), (3, 0, -1, 2.5)):
        alone = parts(Parts(*unlike), None)
        found = parts(Parts(*unlike), replace(grid, is_closed=True))
        np.testing.assert_allclose(found, alone, 1e-5, 1e-5 * alone.mean())
