"""Cox's partial likelihood, against lifelines and statsmodels."""

import lifelines
import numpy as np
import pymc as pm
import pytest
from statsmodels.duration.hazard_regression import PHReg

import pymc_lmeasure as lm
from tests.helpers import fit_from


def cox_model(lung, **options):
    with pm.Model() as model:
        eta = pm.Flat("b") * lung["karno"].to_numpy()
        lm.CoxPartialLikelihood("cox", eta, time=lung["time"], event=lung["status"], **options)
    return model


def test_efron_with_strata_and_entry_matches_lifelines():
    lung = lm.datasets.load("veteran").assign(entry=lambda data: data["time"] // 3)
    columns = lung[["time", "status", "karno", "celltype", "entry"]]
    peer = lifelines.CoxPHFitter().fit(
        columns, "time", "status", strata="celltype", entry_col="entry"
    )
    model = cox_model(lung, strata=lung["celltype"], entry=lung["entry"])
    assert model.compile_logp()({"b": peer.params_.iloc[0]}) == pytest.approx(peer.log_likelihood_)


def test_breslow_matches_statsmodels_and_has_no_l_measure():
    lung = lm.datasets.load("veteran")
    model, peer = (
        cox_model(lung, ties="breslow"),
        PHReg(lung["time"], lung[["karno"]], lung["status"]),
    )
    assert model.compile_logp()({"b": -0.03}) == pytest.approx(peer.loglike(np.array([-0.03])))
    with pytest.raises(ValueError, match="partial likelihood.*no predictive distribution"):
        lm.l_measure(fit_from(b=[-0.03]), model=model)
