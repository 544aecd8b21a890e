import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pymc_lmeasure as lm
from pymc_lmeasure.data.outcomes import read_outcome
from pymc_lmeasure.prediction.accuracy import CensoringWeights, brier_scores
from pymc_lmeasure.prediction.concordance import concordance
from tests.helpers import fit_from
from tests.joint.cohort import TRUTH, fitted, joint, simulate

KINDS = "current_value", "plain"


def both():
    fits, models = ({name: fitted(name)[i] for name in KINDS} for i in (0, 1))
    return {"idata_dict": fits, "models": models}


def test_the_figures_for_a_cox_model_of_pbc():
    """JMbayes2's definitions with weights for censoring, from year 5 to year 8, in sample."""
    first = lm.datasets.load("pbcseq").drop_duplicates("id")
    time, event = first["futime"].to_numpy() / 365.24, first["status"].to_numpy() > 0
    x = first[["trt", "age", "bili", "protime", "ascites"]].assign(bili=np.log(first["bili"]))
    x = (x - x.mean()).to_numpy()
    at = np.sort(time[event])
    tied, at_risk = (time == at[:, None]) & event, time >= at[:, None]
    efron = at_risk - tied * ((np.arange(len(at)) - np.searchsorted(at, at)) / tied.sum(1))[:, None]
    b = optimize.minimize(
        lambda b: np.log(efron @ np.exp(x @ b)).sum() - (x @ b)[event].sum(), np.zeros(5)
    ).x
    spent = (1 / (efron @ np.exp(x @ b)))[(at > 5) & (at <= 8)].sum()
    rows = time > 5
    survival, units = np.exp(-spent * np.exp(x @ b))[rows, None], np.arange(rows.sum())
    follow_up = CensoringWeights(read_outcome(time=time[rows], event=event[rows]))
    assert len(units) == 202
    auc = concordance(follow_up, survival, np.ones_like(survival), units, 8.0, of_states=True)[0]
    assert auc.value == pytest.approx(0.6335, abs=1e-4)
    assert brier_scores(follow_up, survival, np.array([8.0]), units)[0] == pytest.approx(
        0.1749, abs=1e-4
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_lmeasure.LMeasureWarning")
def test_censoring_leaves_the_scores_unbiased_and_the_errors_right():
    """At the true parameters, against the same scores of the uncensored times."""
    fit, found = fit_from(**{name: np.full(2, x) for name, x in TRUTH.items()}), []
    for seed in range(40):
        people, visits = simulate(500, seed, dropout=0.2)
        model = joint(people, visits)
        error = lm.prediction_error({"a": fit}, models={"a": model}, landmark=2, times=5).squeeze()
        is_in = people["time"].to_numpy() > 2
        risk, died = error["risk"].to_numpy()[is_in], people["true"].to_numpy()[is_in] <= 5
        auc = stats.mannwhitneyu(risk[died], risk[~died])[0] / died.sum() / (~died).sum()
        ours = [error[name].item() for name in ("brier", "auc", "brier_se", "auc_se")]
        found.append([*ours, np.mean((died - risk) ** 2), auc])
    ours, errors, uncensored = np.split(np.array(found), 3, axis=1)
    assert (np.abs((ours - uncensored).mean(0)) < 3 * stats.sem(ours - uncensored)).all()
    np.testing.assert_allclose(errors.mean(0), ours.std(0, ddof=1), rtol=0.3)


@pytest.mark.slow(compile=False)
def test_a_subject_is_left_out_and_its_later_visits_unused():
    error = lm.prediction_error(**both(), landmark=2, times=[1, 5])
    assert error["brier"].sel(time=1).isnull().all()
    people, visits = simulate(80)
    assert error["at_risk"] == (people["time"] > 2).sum()
    risks, (fit, model) = error["risk"].sel(model="current_value", time=5), fitted()
    in_sample = 1 - lm.predict(fit, "survival", model=model, given=2, times=5).mean(
        ["chain", "draw"]
    )
    who = int(abs(risks - in_sample.squeeze()).idxmax())
    others = joint(people.drop(who), visits.query("subject != @who"))
    own = {"visits": visits.query("subject == @who and time <= 2"), "given": 2, "times": 5}
    wanted = 1 - lm.predict(lm.fit(others, random_seed=1), "survival", model=others, **own).mean()
    assert abs(risks[who] - wanted) < 0.3 * abs(in_sample[who] - wanted)


@pytest.mark.slow(compile=False)
def test_several_landmarks():
    error = lm.prediction_error(**both(), landmark=[1, 3], window=2)
    assert error["auc"].dims == ("model", "landmark", "window")
    one = lm.prediction_error(**both(), landmark=3, times=5)
    for name in "brier", "auc_dse":
        np.testing.assert_allclose(error[name].sel(landmark=3), one[name])
    lines = lm.plot_prediction_error(error, "auc").lines
    np.testing.assert_allclose(lines[1].get_ydata(), error["auc"].sel(model="plain").squeeze())
    assert "by 5, from 3" in lm.plot_prediction_error(error.sel(landmark=3)).get_xlabel()
    with pytest.raises(ValueError, match="several landmarks"):
        lm.plot_prediction_error(error)


@pytest.mark.slow(compile=False)
def test_a_landmark_of_0_is_the_start():
    start, at_zero = (lm.prediction_error(**both(), times=3, landmark=x) for x in (None, 0))
    np.testing.assert_allclose(at_zero["brier"], start["brier"], rtol=1e-6)


@pytest.mark.slow(compile=False)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 2}, "counts from a landmark"),
        ({"landmark": 3, "times": 2}, "pass window="),
        ({"landmark": 5, "window": 2}, "nobody is followed past 6"),
        ({"landmark": -1}, "must not be negative"),
    ],
)
def test_bad_landmarks(options, message):
    with pytest.raises(ValueError, match=message):
        lm.prediction_error(**both(), **options)


@pytest.mark.slow(compile=False)
def test_the_plot_of_a_patient_is_its_prediction():
    (fit, model), visits = fitted(), simulate(80)[1]
    who = int(visits.query("time == 5")["subject"].iloc[0])
    own = visits.query("subject == @who")
    for options in {}, {"visits": own}, {"visits": own, "data": pd.DataFrame(index=[-1, who])}:
        axes = lm.plot_patient(fit, who, model=model, landmarks=[1, 3], **options)
        times, drawn = axes[1, 1].lines[0].get_data()
        wanted = lm.predict(fit, "survival", model=model, visits=own[:4], times=times)
        np.testing.assert_allclose(drawn, wanted.median(["chain", "draw"]).squeeze())
        assert len(axes[0, 0].lines[0].get_xdata()) == 2
    with pytest.raises(ValueError, match="no subject 'x'"):
        lm.plot_patient(fit, "x", model=model)


@pytest.mark.slow(compile=False)
def test_one_fit_and_its_table():
    fit, model = fitted("plain")
    table = lm.summarize(lm.prediction_error(fit, model=model, landmark=[1, 3], window=2))
    wanted = lm.prediction_error(**both(), landmark=3, times=5).sel(model="plain")
    assert len(table) == 2
    assert table.loc[("model", 3, 2), "auc"] == pytest.approx(wanted["auc"].item())
