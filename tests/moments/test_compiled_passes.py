"""Seeded property tests of each compiled pass against the general route, extremes included."""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.special import expit

from pymc_lmeasure._graph import Program
from pymc_lmeasure._graph.elementary import log_product
from pymc_lmeasure._graph.jit import compiled
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.scales import IDENTITY, LOG
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.combinations import Mixture
from pymc_lmeasure.laws.cure import CuredShare, Promotion
from pymc_lmeasure.laws.families import Exponential, LocationScale
from pymc_lmeasure.laws.frailty import GammaShared, LogNormalShared, StableShared
from pymc_lmeasure.laws.hazard_operations import Earliest, Proportional
from pymc_lmeasure.laws.likelihood import Censoring, log_likelihood
from pymc_lmeasure.laws.piecewise import Piecewise
from pymc_lmeasure.laws.splines import LinkSpline, MSpline
from pymc_lmeasure.moments.likelihood import fast_log_likelihood, without_passes
from pymc_lmeasure.moments.time_grid import PilotGrid
from pymc_lmeasure.summary import quadratic
from pymc_lmeasure.summary.means import PosteriorMeans
from pymc_lmeasure.summary.quadratic import QuadraticLoss

quick = settings(max_examples=5, deadline=None, derandomize=True, database=None)
# A seed; the log of the unit of time; the log of the shape; the spread of the linear predictor.
extremes = st.tuples(
    st.integers(0, 10_000),
    st.sampled_from([-25.0, 0.0, 25.0]),
    st.sampled_from([-2.0, 0.0, 3.0]),
    st.sampled_from([0.1, 1.0, 2.5]),
)


class Parts:
    """Makes the parts of a numeric law, by (draw, row)."""

    def __init__(self, seed, log_unit, log_shape, spread, n_draws=5, n_rows=60):
        self.rng, self.unit, self.spread = np.random.default_rng(seed), np.exp(log_unit), spread
        self.shape, self.n_draws, self.n_rows = np.exp(log_shape), n_draws, n_rows
        self.codes = np.arange(n_rows) // 3

    def near(self, value, *core):
        return value * self.rng.lognormal(0, 0.1, (self.n_draws, 1, *core))

    def eta(self):
        return self.near(self.spread) * self.rng.uniform(-1.7, 1.7, self.n_rows)

    def family(self, error, by_row=False):
        location = np.log(self.near(self.unit)) + (self.eta() / self.shape if by_row else 0)
        return LocationScale(location, self.near(1 / self.shape), error, True)

    def piecewise(self, by_row=False):
        hazards = self.near(self.rng.lognormal(0, 1.5, 4) / self.unit, 4)
        hazards = (
            hazards * np.exp(np.stack([self.eta() for _ in range(4)], -1)) if by_row else hazards
        )
        return Piecewise(hazards, tuple(self.unit * np.array([0.01, 0.5, 2.0])))

    def m_spline(self):
        weights = self.near(self.rng.lognormal(0, 1, 6), 6)
        return MSpline(weights, tuple(self.unit * np.array([0, 0.05, 0.5, 2.0])))

    def link_spline(self, error):
        weights = self.near(self.shape, 3) * [0, 1, 0.02]
        weights[..., 0] = -weights[..., 1] * np.log(self.unit)
        return LinkSpline(weights, tuple(self.unit * np.array([0.1, 1, 3.0])), self.eta(), error)

    def frailty(self, kind, base, strength):
        return kind(base, self.near(strength), self.codes, np.unique(self.codes))

    def outcome(self, law, entry):
        """Drawn from the law's first draw; one row is censored at time 0."""
        level = self.rng.exponential(size=(1, self.n_rows))
        with np.errstate(all="ignore"):
            times = law.take(slice(1), slice(None)).inverse(level)[0]
        limits = self.rng.choice(times[np.isfinite(times) & (times != 0)], self.n_rows)
        left = np.minimum(times, limits)
        left[0] = left[0] * (not law.positive)
        start = left - self.rng.random(self.n_rows).round(1) * np.abs(left) if entry else None
        seen = (times < limits) & (np.arange(self.n_rows) > 0)
        return Outcome(left, np.where(seen, left, np.inf), start)


def hazards(p, base):
    return Proportional(base, p.eta())


WITH_LIKELIHOOD = {
    "weibull": lambda p: p.family("extreme", True),
    "lognormal": lambda p: p.family("normal", True),
    "log-logistic": lambda p: p.family("logistic", True),
    "normal": lambda p: replace(p.family("normal", True), log_time=False),
    "scale by row": lambda p: replace(p.family("extreme"), scale=np.exp(p.eta() / 4) / p.shape),
    "exponential": lambda p: Exponential(np.exp(p.eta()) / p.unit, np.zeros((1, 1))),
    "piecewise": lambda p: hazards(p, p.piecewise()),
    "piecewise by row": lambda p: p.piecewise(True),
    "hazards lognormal": lambda p: hazards(p, p.family("normal")),
    "mixture cure": lambda p: CuredShare(p.family("extreme", True), expit(p.eta() - 1)),
    "cure piecewise": lambda p: CuredShare(hazards(p, p.piecewise()), p.near(0.3)),
    "promotion": lambda p: Promotion(p.family("extreme"), np.exp(p.eta())),
    "promotion by row": lambda p: Promotion(hazards(p, p.family("logistic")), np.exp(p.eta())),
    "promotion piecewise": lambda p: hazards(p, Promotion(p.piecewise(), p.near(2.0))),
    "frailty": lambda p: p.frailty(GammaShared, hazards(p, p.family("extreme")), 1.5),
    "normal frailty": lambda p: p.frailty(LogNormalShared, hazards(p, p.piecewise()), 1.5),
    "frailty cure": lambda p: p.frailty(
        GammaShared, Promotion(p.family("extreme"), np.exp(p.eta())), 0.01
    ),
}
LAWS = WITH_LIKELIHOOD | {
    "m-spline": lambda p: hazards(p, p.m_spline()),
    "spline odds": lambda p: p.link_spline("logistic"),
    "two arms": lambda p: Promotion(p.family("extreme"), p.near(2.0) ** (p.codes % 2)),
    "no covariate": lambda p: p.frailty(GammaShared, p.piecewise(), 0.5),
    "stable": lambda p: p.frailty(StableShared, hazards(p, p.piecewise()), 0.6),
    "competing": lambda p: Earliest((p.family("logistic", True), p.piecewise())),
    "mixture": lambda p: Mixture(
        np.full((1, 1, 2), 0.5), (p.family("extreme", True), p.family("normal"))
    ),
    "cured lognormal hazards": lambda p: CuredShare(hazards(p, p.family("normal")), p.near(0.2)),
}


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
        if "lognormal" in name and "hazards" in name and p.spread > 1:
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


@pytest.mark.parametrize("name", [*WITH_LIKELIHOOD, "cure by logit"])
@pytest.mark.parametrize("entry", [False, True])
def test_likelihood_and_derivatives(name, entry):
    make, rng = LAWS.get(name, LAWS["mixture cure"]), np.random.default_rng(0)

    def values(law):
        return [x[0, 0] if x.shape[1] == 1 else x[0] for x in law.parameters]

    skeleton = make(Parts(0, 0, 0, 1))
    inputs = [pt.tensor(shape=x.shape) for x in values(skeleton)]
    law, data = skeleton.with_parameters(inputs), [pt.tensor(shape=(60,)) for _ in range(3)]
    if name == "cure by logit":
        law = replace(law, fraction=pt.sigmoid(20 * law.fraction - 10))
    ends, kinds = (*data[:2], data[2] if entry else None), Censoring(True, True, False)
    general, total = log_likelihood(law, *ends, kinds), fast_log_likelihood(law, *ends, kinds, True)
    assert without_passes(total) is not total
    free = [x for x in inputs if x is not getattr(law, "offset", None)]
    ours = [fast_log_likelihood(law, *ends, kinds), total, without_passes(total)]
    theirs = [general, general.sum(), general.sum()]
    both = [*ours, *pt.grad(total, free), *theirs, *pt.grad(general.sum(), free)]
    function = Program([*inputs, *data], [as_float(x) for x in both])
    for seed in range(12):
        p = Parts(seed, *rng.uniform([-25, -2, 0], [25, 3, 2.5]))
        numeric = make(p)
        seen = p.outcome(numeric, True)
        results = function(*values(numeric), seen.left, seen.right, seen.entry)
        for one, other in zip(results, results[len(both) // 2 :]):
            np.testing.assert_allclose(one, other, 1e-8, 1e-9 * np.abs(other).max())


@pytest.mark.parametrize(
    "law",
    [
        lambda x: LocationScale(as_float(0), x, "extreme", True),
        lambda x: Exponential(x, as_float(0)),
        lambda x: Piecewise(pt.stack([1.0, x]), (9.0,)),
        lambda x: CuredShare(Exponential(as_float(1), as_float(0)), x),
        lambda x: GammaShared(Exponential(as_float(1), as_float(0)), x, np.arange(2), np.arange(2)),
        lambda x: LogNormalShared(Exponential(as_float(1), as_float(0)), x, *[np.arange(2)] * 2),
    ],
)
def test_an_invalid_parameter_has_no_likelihood(law):
    x, ends = pt.dscalar(), (as_float([1.0, 2.0]), as_float([np.inf, np.inf]), None)
    function = Program(
        [x], [fast_log_likelihood(law(x), *ends, Censoring(True, True, False), True)]
    )
    assert np.isfinite(function(np.array(0.1))[0]) and np.isnan(function(np.array(-0.1))[0])


@pytest.mark.parametrize("unusual", [1.0, 0.0, 1e-320, -1.0, np.inf, np.nan])
def test_the_log_of_a_long_product(unusual):
    values = np.append(10 ** np.random.default_rng(0).uniform(-300, 300, 2500), unusual)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(_log_product(values), np.log(values).sum(), 1e-12)


@compiled
def _log_product(values):
    return log_product(values)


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
