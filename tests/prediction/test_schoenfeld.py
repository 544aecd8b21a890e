import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_lmeasure as lm
from benchmarks.fits import TRIAL_DATA
from tests.helpers import fit_from

LUNG = lm.datasets.load("veteran")
OUTCOME = {"time": LUNG["time"], "event": LUNG["status"]}


def test_cox_against_r():
    """survival 3.8's resid(fit, "schoenfeld") and cox.zph, which use Efron's ties."""
    with pm.Model() as model:
        lm.CoxPartialLikelihood("t", pm.Normal("b") * pm.Data("karno", LUNG["karno"]), **OUTCOME)
    fit = fit_from(b=np.full(2, -0.03342374591))
    found = lm.residuals(fit, "schoenfeld", model=model, covariate="karno")
    np.testing.assert_allclose(found[0, 0, :4], [-24.833754, 5.166246, -5.205128, -15.263498], 1e-6)
    assert stats.chi2.isf(found.attrs["p_value"], 1) == pytest.approx(12.9727, rel=1e-4)
    assert "p < 0.001" in lm.plot_residuals(found).get_title()


@pytest.mark.parametrize("family", ["weibull", "lognormal"])
def test_any_law_against_scipy(family):
    x, entry = (LUNG["karno"].to_numpy() - 60) / 20, LUNG["time"].to_numpy() // 3
    with pm.Model() as model:
        mu = 4.5 + pm.Normal("b") * x
        dist = pm.Weibull.dist(1.2, np.e**mu) if family == "weibull" else pm.LogNormal.dist(mu, 1.2)
        lm.TimeToEvent("days", dist, entry=entry, **OUTCOME)
    found = lm.residuals(fit_from(b=np.array([0.6, 0.2])), "schoenfeld", model=model, covariate=x)
    law = {"weibull": stats.weibull_min, "lognormal": stats.lognorm}[family]
    law, t = law(1.2, scale=np.exp(4.5 + 0.6 * x)), found["time"].to_numpy()[:, None]
    weights = np.exp(law.logpdf(t) - law.logsf(t)) * (entry < t) * (t <= LUNG["time"].to_numpy())
    wanted = x[found["subject"]] - weights @ x / weights.sum(axis=1)
    np.testing.assert_allclose(found[0, 0], wanted, atol=1e-9)
    assert lm.plot_residuals(found).get_xlabel() == "time (days)"


@pytest.mark.skipif(not TRIAL_DATA.exists(), reason="the data are not in the repository")
def test_e1690_flags_nodes():
    """cox.zph gives 0.038 for nodes, and 0.27 to 0.36 for the others."""
    trial = pd.read_csv(TRIAL_DATA / "e1690.csv").query("failtime > 0")
    names, outcome = (
        ["trt", "age", "sex", "nodes"],
        {"time": trial["failtime"], "event": trial["rfscens"]},
    )
    x, cuts = (trial[names] - trial[names].mean()).to_numpy(), lm.hazards.event_cuts(6, **outcome)
    with pm.Model() as model:
        base = lm.PiecewiseExponential.dist(pm.LogNormal("rates", -1, 2, shape=6), cuts)
        lm.TimeToEvent(
            "t", lm.ProportionalHazards.dist(base, x @ pm.Normal("b", shape=4)), **outcome
        )
    fit = lm.fit(model, draws=400)
    found = [lm.residuals(fit, "schoenfeld", model=model, covariate=trial[x]) for x in names]
    np.testing.assert_allclose([x.p_value for x in found], [0.312, 0.267, 0.355, 0.038], rtol=0.3)


@pytest.mark.parametrize(
    ("kind", "covariate", "message"),
    [
        ("schoenfeld", None, "which needs it"),
        ("normal", LUNG["age"], "goes with"),
        ("schoenfeld", "age", "is no pm.Data"),
        ("schoenfeld", LUNG["celltype"], "one at a time"),
        ("schoenfeld", np.ones(137), "same for everyone"),
        ("schoenfeld", [1, 2], "each of the 137"),
    ],
)
def test_bad_covariates(kind, covariate, message):
    with pm.Model() as model:
        lm.TimeToEvent("t", pm.Exponential.dist(pm.LogNormal("rate")), **OUTCOME)
    fit = fit_from(rate=np.array([0.01, 0.02]))
    with pytest.raises(ValueError, match=message):
        lm.residuals(fit, kind, model=model, covariate=covariate)
