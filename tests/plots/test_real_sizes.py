import numpy as np
import pytest

import pymc_lmeasure as lm
from pymc_lmeasure.plots.common import line_style, log_scale, new_axes

pytestmark = pytest.mark.filterwarnings("ignore::pymc_lmeasure.LMeasureWarning")
ARMS = {"treated": {"score": 1}, "control": {"score": 0}}


def some(count):
    pairs = [lm.example_fit(x) for x in ("weibull", "lognormal")] * 4
    fits = {f"m{i}": x[1].sel(draw=slice(30)) for i, x in enumerate(pairs[:count])}
    return fits, {name: x[0] for name, x in zip(fits, pairs)}


def test_no_two_lines_look_alike_in_grey():
    assert len({line_style(i)["linestyle"] for i in range(8)}) == 8


@pytest.mark.parametrize("limits", [(0.68, 0.74), (0.5, 1.1), (0.1, 9), (1e-5, 10)])
def test_a_ratio_has_ticks_to_read(limits):
    ax = new_axes(None)
    ax.plot(limits)
    log_scale(ax)
    ticks = [x for x in ax.get_yticks() if limits[0] <= x <= limits[1]]
    assert 3 <= len(ticks) <= 10


@pytest.mark.slow(compile=False)
def test_each_model_has_a_panel():
    (fits, models), frail = some(5), lm.datasets.load("veteran")["karno"] < 60
    axes = lm.plot_survival(fits, models=models, groups=frail).figure.axes
    assert [x.get_title() for x in axes] == list(fits)
    alone = lm.plot_survival(fits["m3"], model=models["m3"], groups=frail)
    np.testing.assert_array_equal(axes[3].lines[3].get_ydata(), alone.lines[3].get_ydata())
    gain = lm.contrast(fits, "rmst", models=models, times=[30, 60], **ARMS)
    axes = lm.plot_contrast(gain).figure.axes
    np.testing.assert_allclose(
        axes[1].lines[0].get_ydata(), gain["difference"].sel(model="m1").median(["chain", "draw"])
    )
    assert "(days)" in axes[0].figure.get_supylabel().replace("\n", " ")


@pytest.mark.slow(compile=False)
def test_a_contrast_with_no_course_in_time_is_intervals():
    fits, models = some(2)
    shares = lm.contrast(fits, "survival", models=models, times=90, **ARMS)
    ax = lm.plot_contrast(shares, "arms")
    assert [x.get_text() for x in ax.get_yticklabels()] == list(fits)
    for drawn, arm in zip(ax.containers, ARMS):
        wanted = shares[arm].median(["chain", "draw"]).squeeze()
        np.testing.assert_allclose(drawn.lines[0].get_xdata().astype(float), wanted, atol=0.003)
