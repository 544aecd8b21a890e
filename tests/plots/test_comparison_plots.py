import warnings

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_lmeasure as lm
from pymc_lmeasure._compat import set_group
from tests.helpers import exponential_fit, exponential_study, fit_from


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


@pytest.mark.parametrize("plot", [lm.plot_pointwise, lm.plot_cpo])
@pytest.mark.parametrize("labels", [np.arange(60) * 3 + 101, [f"p{i}" for i in range(60)]])
def test_rows_are_shown_by_the_models_own_coordinates(plot, labels):
    (time, event), fits = exponential_study(), {}
    for shape in (2, 20):
        with pm.Model(coords={"patient": labels}) as model:
            dist = pm.Exponential.dist(pm.Gamma("rate", shape, 2))
            lm.TimeToEvent("t", dist, time=time, event=event, dims="patient")
        rates = np.random.default_rng(0).gamma(shape + event.sum(), 1 / (2 + time.sum()), 2000)
        fits[shape] = fit_from(rate=rates)
        observed = xr.Dataset({"t": ("patient", time)}, {"patient": labels})
        set_group(fits[shape], "observed_data", observed)
        lm.compute_predictive(fits[shape], model=model)
    with warnings.catch_warnings(action="ignore", category=lm.LMeasureWarning):
        ax = plot(lm.compare(fits))
        criterion = lm.cpo if plot is lm.plot_cpo else lm.l_measure
        gaps = criterion(fits[2]).pointwise - criterion(fits[20]).pointwise
    furthest = labels[abs(gaps - gaps.median()).to_numpy().argmax()]
    assert ax.get_xlabel() == "patient" and ax.texts[0].get_text() == str(furthest)
    if isinstance(labels, list):
        assert all(x.get_text() == labels[x.get_position()[0]] for x in ax.get_xticklabels())
    else:
        np.testing.assert_array_equal(ax.collections[0].get_offsets()[:, 0], labels[event])


def test_clusters_are_shown_by_their_labels():
    (time, event), centres = exponential_study(), np.arange(60) % 30 * 10 + 5
    with pm.Model() as model:
        dist = lm.GammaFrailty.dist(pm.Exponential.dist(pm.Gamma("rate", 2, 2)), 0.1, centres)
        lm.TimeToEvent("t", dist, time=time, event=event)
    fit = fit_from(rate=np.random.default_rng(0).gamma(50, 0.01, 1000))
    computed = lm.cpo(fit, model=model)
    lm.compute_predictive(fit, model=model)
    for result in (computed, lm.cpo(fit), lm.compare({"frailty": fit})):
        ax = lm.plot_cpo(result)
        assert ax.get_xlabel() == "cluster"
        np.testing.assert_array_equal(ax.collections[0].get_offsets()[:, 0], centres[:30])
