"""Cox's partial likelihood of repeated events, with a normal effect for each subject (book 4.1.7).

A rat is at risk of its next tumour from the day of its last. NUTS fits it, in place of the book's
Metropolis steps. With no baseline hazard there is no predictive distribution, and so no L.
"""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_lmeasure as lm
from gallery._mammary_tumours import FIRST_DAY, LAST_DAY, tumours
from gallery._modes import mode_of
from gallery._shared import Checks, draws_of, fit


def data():
    """A row for each tumour, and one for any time after a rat's last."""
    (rats, days, treated), rows = tumours(), []
    for rat, arm in enumerate(treated):
        own = days[rats == rat].tolist()
        ends = own if LAST_DAY in own else [*own, LAST_DAY]
        for k, (start, end) in enumerate(zip([FIRST_DAY, *ends], ends)):
            start = min(start, end - 0.5)  # so that a second tumour on one day is at risk
            rows.append((rat, arm, start, end, k < len(own)))
    return pd.DataFrame(rows, columns=["rat", "treated", "entry", "time", "event"])


def build(data, frailty=True):
    with pm.Model() as model:
        eta = pm.Flat("beta") * data["treated"].values
        if frailty:
            sd = pm.Gamma("precision", 1.1, 0.1) ** -0.5
            eta += sd * pm.Normal("z", shape=48)[data["rat"].values]
        lm.CoxPartialLikelihood("tumours", eta, **data[["entry", "time", "event"]])
    return model


def check():
    """Book Example 4.6: mammary tumours in 48 rats (partial likelihood: no L)"""
    rats, table = data(), Checks()
    plain = mode_of(build(rats, frailty=False))
    table.exact("beta with no frailty", "-0.82", plain["beta"])
    idata = fit(build(rats), 4000)
    table.posterior("beta", "-0.81 0.22", draws_of(idata, "beta"))
    precision = draws_of(idata, "precision")
    table.exact("precision: mean", "3.9", precision.mean(), 0.12 * 1.8)  # as for beta
    table.missed("precision: sd", "1.8", precision.std())
    table.exact("P(precision > 10)", "0.01", np.mean(precision > 10))
    return table
