"""Left-out scores against conjugate closed forms, and their errors against the jackknife."""

import tracemalloc
from functools import partial

import numpy as np
import pymc as pm
import pytest
from lifelines.utils import concordance_index

import pymc_lmeasure as lm
from pymc_lmeasure.data.outcomes import read_outcome
from pymc_lmeasure.prediction.accuracy import CensoringWeights, brier_scores
from pymc_lmeasure.prediction.concordance import concordance
from tests.helpers import exponential_fit, fit_from

RNG, ARM = np.random.default_rng(0), np.arange(120) % 3
TRUE, LIMIT = RNG.exponential(2.0**ARM), RNG.uniform(0, 12, 120).clip(max=6)
TIME, EVENT = np.minimum(TRUE, LIMIT), TRUE <= LIMIT


def by_arm(order=slice(None), limit=LIMIT):
    time, event = np.minimum(TRUE, limit), limit >= TRUE
    with pm.Model() as model:
        dist = pm.Exponential.dist(pm.Gamma("rate", 2, 2, shape=3)[ARM[order]])
        lm.TimeToEvent("t", dist, time=time[order], event=event[order])
    shape, rate = 2 + np.bincount(ARM, event), 2 + np.bincount(ARM, time)
    return model, fit_from(rate=np.random.default_rng(1).gamma(shape, 1 / rate, (4000, 3)))


def errors(options=None, **pairs):
    fits, models = ({name: x[i] for name, x in pairs.items()} for i in (1, 0))
    return lm.prediction_error(fits, models=models, **{"times": [1, 2, 3]} | (options or {}))


@pytest.mark.parametrize("groups", [np.arange(120), np.arange(120) // 4], ids=["rows", "groups"])
def test_risks_are_those_of_exact_refits_and_no_covariate_ranks_by_chance(groups):
    found = errors({"groups": groups}, arms=by_arm(), none=exponential_fit(TIME, EVENT))
    kept = (ARM[:, None] == ARM) & (groups[:, None] != groups)
    shape, rate = 2 + kept @ EVENT.astype(float), 2 + kept @ TIME
    exact = 1 - (rate[:, None] / (rate[:, None] + [1, 2, 3])) ** shape[:, None]
    np.testing.assert_allclose(found["risk"].sel(model="arms"), exact, atol=0.006)
    assert found["integrated_brier_diff"][0] == 0 < found["integrated_brier_diff"][1]
    if groups.max() == 119:
        assert found["concordance"][1] == 0.5 and found["concordance_dse"][1] > 0
    ax = lm.plot_prediction_error(found.sel(model=["arms"]))
    assert len(ax.containers[0][0].get_xdata()) == 3  # an arm is never parted by its outcomes
    np.testing.assert_allclose(
        lm.plot_prediction_error(found, "brier").lines[0].get_ydata(), found["brier"][0]
    )


def scores(time, event, survival, t=3.0):
    follow_up, column = CensoringWeights(read_outcome(time=time, event=event)), survival[:, None]
    ranking = concordance(follow_up, column, 1 + 0 * column, np.arange(len(time)), t)[0]
    return brier_scores(follow_up, column, np.array([t]), np.arange(len(time)))[2], ranking


def test_without_censoring_concordance_is_harrell_s():
    survival = (0.2 * ARM + RNG.random(120)).round(1)
    ours = scores(TRUE.round(1), np.ones(120), survival, np.inf)[1].value
    assert ours == pytest.approx(concordance_index(TRUE.round(1), survival))


def test_weights_undo_censoring_and_errors_are_the_jackknife_s():
    rng = np.random.default_rng(1)
    rates = rng.lognormal(-1, 0.8, 2000)
    true, limit = np.ceil(4 * rng.exponential([1 / rates, 4 + 0 * rates])) / 4  # with many ties
    columns = np.minimum(true, limit), true <= limit, np.exp(-3 * rates)
    for censored, whole in zip(scores(*columns), scores(true, true > 0, columns[2])):
        assert abs(censored.value - whole.value) < 3 * np.linalg.norm(
            censored.influence - whole.influence
        )
    columns = [x[:200] for x in columns]
    without = [scores(*(np.delete(x, i) for x in columns)) for i in range(200)]
    for k, own in enumerate(scores(*columns)):
        moves = np.ravel([own.value - x[k].value for x in without])
        assert np.linalg.norm(moves - own.influence) < 0.06 * np.linalg.norm(moves)


def test_rows_in_another_order_are_paired_and_other_rows_refused():
    with pytest.warns(lm.LMeasureWarning, match="another order"):
        found = errors(first=by_arm(), second=by_arm(slice(None, None, -1)))
    np.testing.assert_allclose(found["brier"][0], found["brier"][1])
    with pytest.raises(ValueError, match="'second': its times or events are not"):
        errors(first=by_arm(), second=by_arm(limit=LIMIT / 2))
    with pytest.raises(ValueError, match="nobody is followed past 6"):
        errors({"times": [7]}, first=by_arm())


def test_censoring_that_goes_with_risk_is_warned_of():
    with pytest.warns(lm.LMeasureWarning, match="low risk are censored sooner"):
        errors(arms=by_arm(limit=np.where(ARM == 2, LIMIT / 10, 6)))


def test_a_frailty_leaves_whole_clusters_out_and_late_entry_is_refused():
    def build(**extra):
        with pm.Model() as model:
            base = pm.Exponential.dist(pm.HalfNormal("rate"))
            dist = lm.GammaFrailty.dist(base, 0.5, np.arange(120) // 4)
            lm.TimeToEvent("t", dist, time=TIME, event=EVENT, **extra)
        return model, fit_from(rate=RNG.gamma(60, 0.01, 1000))

    risks = errors(frailty=build())["risk"].to_numpy().reshape(30, 4, 3)
    assert np.ptp(risks, axis=1).max() < 1e-12 < np.ptp(risks, axis=0).min()
    with pytest.raises(ValueError, match="use LPML"):
        errors(late=build(entry=TIME / 2))


def test_a_sampled_effect_beside_an_integrated_one_is_warned_of():
    site = np.arange(120) // 4
    with pm.Model() as sampled:
        dist = pm.Exponential.dist(pm.HalfNormal("rate") * pm.Gamma("w", 99, 99, shape=30)[site])
        lm.TimeToEvent("t", dist, time=TIME, event=EVENT)
    with pm.Model() as integrated:
        dist = lm.GammaFrailty.dist(pm.Exponential.dist(pm.HalfNormal("rate")), 1 / 99, site)
        lm.TimeToEvent("t", dist, time=TIME, event=EVENT)
    rng = np.random.default_rng(0)
    fit = fit_from(rate=rng.normal(0.4, 0.01, 1000), w=rng.gamma(99, 1 / 99, (1000, 30)))
    with pytest.warns(lm.LMeasureWarning, match="own cluster and some for a new one"):
        errors(sampled=(sampled, fit), integrated=(integrated, fit))


@pytest.mark.parametrize("effect", [0.0, 0.05, 1.0])
def test_ranking_by_neighbours_gives_what_all_pairs_give(effect, monkeypatch):
    rng, count = np.random.default_rng(0), 900
    x = rng.normal(size=count).round(2)
    time, event = rng.exponential(np.exp(-effect * x)).round(2), rng.random(count) < 0.7
    a, b = rng.normal([[0], [effect]], np.array([[1], [effect > 0]]) / count**0.5, (2, 300))
    rates = np.exp(a + b * x[:, None])
    weights = np.exp(rates * time[:, None]) / rates ** event[:, None]
    follow_up = CensoringWeights(read_outcome(time=time, event=event))
    given = follow_up, np.exp(-rates), weights / weights.sum(axis=1)[:, None], np.arange(count), 1.0
    whole, ranks = concordance(*given)
    monkeypatch.setattr("pymc_lmeasure.prediction.concordance.ALL_PAIRS_UP_TO", 0)
    monkeypatch.setattr("pymc_lmeasure.prediction.concordance._NEIGHBOURS", 200)
    near, near_ranks = concordance(*given)
    assert near.value == pytest.approx(whole.value, abs=1e-4)
    np.testing.assert_allclose(near.influence, whole.influence, atol=1e-5)
    np.testing.assert_allclose(near_ranks, ranks, atol=0.005)


@pytest.mark.slow(compile=False)
def test_many_times_take_little_memory_and_too_many_are_refused():
    time = np.random.default_rng(0).exponential(size=400)
    with pm.Model() as model:
        pm.Exponential("t", pm.Gamma("rate", 1, 1), observed=time)
    fit = fit_from(rate=np.random.default_rng(0).gamma(401, 1 / (1 + time.sum()), 500))
    score = partial(lm.prediction_error, {"m": fit}, models={"m": model})
    few = score(times=[0.1, 1])
    tracemalloc.start()
    many, peak = score(times=np.linspace(0.1, 1, 300)), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6  # all the draws at all the times would take 480 MB
    np.testing.assert_allclose(many["brier"][0, [0, -1]], few["brier"][0])
    with pytest.raises(ValueError, match="fewer times"):
        score(times=np.linspace(0.1, 1, 10**7))
