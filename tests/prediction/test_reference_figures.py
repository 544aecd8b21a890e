"""Figures from R's survival, flexsurv, survextrap and scikit-survival, each to its tolerance."""

import pytest

from benchmarks.figures import predictions, time_varying

QUICK = predictions.new_patient, predictions.incidence


@pytest.mark.parametrize(
    "figure",
    [
        pytest.param(x, id=x.__name__, marks=() if x in QUICK else pytest.mark.slow)
        for x in predictions.FIGURES + time_varying.FIGURES
    ],
)
def test_figure(figure):
    table = figure()
    is_close = (table["ours"] - table["reference"]).abs() <= table["tolerance"]
    assert len(table) > 2 and is_close.all(), table[~is_close].to_string()
