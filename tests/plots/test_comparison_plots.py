import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_lmeasure as lm
from tests.helpers import exponential_fit, exponential_study


@pytest.fixture(scope="module")
def fits():
    pairs = {
        str(prior): exponential_fit(*exponential_study(), prior=prior)
        for prior in ((2, 2), (20, 30))
    }
    return {name: lm.compute_predictive(fit, model=model) for name, (model, fit) in pairs.items()}


def test_the_table_is_consistent_with_its_parts(fits):
    table = lm.compare(fits, nu=0.3)
    best, other = (lm.l_measure(fits[name], nu=0.3) for name in table.index)
    gaps = (other.pointwise - best.pointwise).to_numpy()
    assert table["l_diff"].tolist() == pytest.approx([0, gaps.sum()]) and gaps.sum() > 0
    np.testing.assert_allclose(table["l"], table["variance"] + 0.3 * table["bias"])


def test_bars_add_up_to_l(fits):
    table, ax = lm.compare(fits), plt.subplots()[1]
    assert lm.plot_compare(table, ax=ax) is ax
    np.testing.assert_allclose(
        [bar.get_x() + bar.get_width() for bar in ax.patches[2:]], table["l"]
    )


def test_plot_nu_passes_through_the_table(fits):
    table = lm.compare(fits, nu=0.2)
    assert np.interp(0.2, *lm.plot_nu(table).lines[1].get_data()) == pytest.approx(
        table["l_diff"].iloc[1]
    )


@pytest.mark.parametrize(
    ("plot", "column", "sign"), [(lm.plot_pointwise, "l", 1), (lm.plot_cpo, "lpml", -1)]
)
def test_points_add_up_and_censored_rows_stand_apart(fits, plot, column, sign):
    table = lm.compare(fits)
    exact, censored = (c.get_offsets() for c in plot(table).collections[:2])
    assert exact[:, 1].sum() + censored[:, 1].sum() == pytest.approx(
        sign * table[column].diff().iloc[1]
    )
    np.testing.assert_array_equal(censored[:, 0], np.flatnonzero(~exponential_study()[1]))
