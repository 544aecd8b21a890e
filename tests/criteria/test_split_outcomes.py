"""One outcome gets one scale, horizon and pairing, however it is split over variables."""

import numpy as np
import pymc as pm
import pytest

import pymc_lmeasure as lm
from pymc_lmeasure.calibration.refitter import Refitter
from pymc_lmeasure.calibration.replicates import Replicator
from tests.helpers import fit_from

pytestmark = pytest.mark.filterwarnings("ignore:.*(Pareto k|extrapolation)")
RNG = np.random.default_rng(0)
X = RNG.normal(size=80)
LATENT, LIMIT = np.exp(2 + 0.5 * X + 0.7 * RNG.normal(size=80)), RNG.uniform(5, 30, 80)
TIME, EVENT, TREATED = np.minimum(LATENT, LIMIT), LATENT <= LIMIT, np.arange(80) % 3 == 0
FIT = fit_from(a=RNG.normal(2, 0.08, 400), b=RNG.normal(0.5, 0.08, 400))
SPLITS = {
    "whole": [X == X],
    "by event": [EVENT, ~EVENT],
    "by arm": [TREATED, ~TREATED],
    "by both": [TREATED & EVENT, ~EVENT, ~TREATED & EVENT],
}


def model_of(split, time=TIME, cure=False, sigma=0.7):
    with pm.Model() as model:
        a, b = pm.Normal("a", 2, 0.2), pm.Normal("b", 0.5, 0.2)
        for number, rows in enumerate(SPLITS[split]):
            dist = pm.LogNormal.dist(a + b * X[rows], sigma)
            dist = lm.MixtureCure.dist(dist, 0.05) if cure else dist
            if not EVENT[rows].all():
                dist = pm.Censored.dist(dist, None, np.where(EVENT, np.inf, time)[rows])
            model.register_rv(dist, f"t{number}", observed=time[rows])
    return model


@pytest.mark.parametrize("options", [{}, {"horizon": 12.0}, {"cure": True}])
@pytest.mark.slow(compile=False)
def test_every_split_scores_alike_row_by_row(options):
    cure, options = "cure" in options, {} if "cure" in options else options
    models = {name: model_of(name, cure=cure) for name in SPLITS}
    table = lm.compare(dict.fromkeys(models, FIT), models=models, **options)
    assert np.ptp(table[["l", "lpml"]].to_numpy(), axis=0).max() < 1e-6 > table["dse"].max()
    assert table.attrs["transform"] == "log"
    assert table.attrs["horizon"] == (TIME.max() if cure else options.get("horizon"))


def test_a_stored_summary_keeps_the_common_horizon():
    fit = lm.compute_predictive(FIT.copy(), model=model_of("by arm", cure=True))
    assert lm.l_measure(fit).horizon == TIME.max()
    for name, rows in zip(("t0", "t1"), SPLITS["by arm"]):
        alone = lm.l_measure(fit, model=model_of("by arm", cure=True), var_names=name)
        assert alone.horizon == TIME[rows].max()


@pytest.mark.slow(compile=False)
def test_ties_across_variables_are_paired_well_and_reported():
    tied = np.where(EVENT, TIME, 20.0)
    models = {name: model_of(name, tied, sigma=s) for name, s in (("whole", 0.7), ("by arm", 0.8))}
    with pytest.warns(lm.LMeasureWarning, match="pairing between the models is doubtful"):
        table = lm.compare(dict.fromkeys(models, FIT), models=models)
    with pytest.raises(ValueError, match="tied outcomes hide which row is which"):
        lm.calibrate(dict.fromkeys(models, FIT), models=models, reference="whole")
    models["by arm"] = model_of("whole", tied, sigma=0.8)
    known = lm.compare(dict.fromkeys(models, FIT), models=models)
    np.testing.assert_allclose(table[["l_diff", "dse"]], known[["l_diff", "dse"]], rtol=0.01)


@pytest.mark.slow(compile=False)
def test_replicates_reach_the_right_rows_and_events_can_be_censored():
    models = {name: model_of(name) for name in ("by event", "whole", "by arm")}
    fit = lm.compute_predictive(FIT.copy(), model=models["whole"])
    options = {"models": models, "replicates": 4, "progressbar": False, "reference": "by event"}
    with pytest.MonkeyPatch.context() as patch:
        made, simulate = [], Replicator.__call__
        record = lambda *x: made.append(simulate(*x)) or made[-1]  # noqa: E731
        patch.setattr(Replicator, "__call__", record)
        patch.setattr(Refitter, "fast_l_of_observed", lambda *_: np.nan)
        result = lm.calibrate(dict.fromkeys(models, FIT) | {"whole": fit}, **options)
    assert np.ptp(result.replicates["l"].to_numpy(), axis=0).max() < 1e-4
    assert any(np.isinf(x.raw[1, : EVENT.sum()]).any() for x in made)


def test_groups_take_one_label_for_each_row_of_all_the_variables():
    site, order = np.arange(80) % 7, np.r_[np.flatnonzero(TREATED), np.flatnonzero(~TREATED)]
    whole = lm.cpo(FIT, model=model_of("whole"), groups=site)
    split = lm.cpo(FIT, model=model_of("by arm"), groups=site[order])
    np.testing.assert_allclose(split.pointwise, whole.pointwise)
    with pytest.raises(ValueError, match="79 labels.*80 rows"):
        lm.cpo(FIT, model=model_of("by arm"), groups=site[1:])


def test_unlike_scales_are_not_added_up_unasked():
    with model_of("whole") as model:
        pm.Normal("marker", model["b"] * X, 1, observed=X / 2)
    with pytest.warns(lm.LMeasureWarning, match=r"'t0' \(log\), 'marker' \(identity\)"):
        fit = lm.compute_predictive(FIT.copy(), model=model)
    for options in ({}, {"model": model}):
        with pytest.warns(lm.LMeasureWarning, match="different scales"):
            lm.l_measure(fit, **options)
    assert lm.l_measure(fit, var_names=["t0", "marker"]).warnings == ()


@pytest.mark.filterwarnings("ignore:.*disagree")
def test_a_few_rows_that_carry_l_or_its_difference_are_named():
    time = np.where(np.arange(80) == np.argmax(EVENT), 1e-8, TIME)
    where = rf"1 row \(position {np.argmax(EVENT)}\)"
    with pytest.warns(lm.LMeasureWarning, match=f"of L comes from {where}.*tiny number"):
        lm.l_measure(FIT, model=model_of("whole", time))
    assert lm.l_measure(FIT, model=model_of("whole", time), transform="log1p").warnings == ()
    fits = {"a": FIT, "b": fit_from(a=np.full(400, 2.05), b=np.full(400, 0.5))}
    with pytest.warns(lm.LMeasureWarning) as caught:
        lm.compare(fits, models=dict.fromkeys(fits, model_of("whole", time)))
    assert any("of its l_diff from 'a' comes from 1 row" in str(x.message) for x in caught)
