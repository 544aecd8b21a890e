import numpy as np
import pymc as pm
import pytest

import pymc_lmeasure as lm
from tests.helpers import fit_from

pytestmark = pytest.mark.filterwarnings("ignore::pymc_lmeasure.LMeasureWarning")
RNG = np.random.default_rng(0)
TIMES = np.minimum(RNG.exponential(size=60), 2.0)
WRITE = {
    "plain": lambda rate: pm.Exponential.dist(rate),
    "narrow": lambda rate: pm.Weibull.dist(2, 1 / rate),
    "cure": lambda rate: lm.MixtureCure.dist(pm.Exponential.dist(rate), 0.05),
    "frailty": lambda rate: lm.GammaFrailty.dist(
        pm.Exponential.dist(rate), 0.1, np.arange(60) // 2
    ),
}


def compared(*names, **options):
    models, fit = {}, fit_from(rate=np.random.default_rng(0).gamma(50, 1 / 50, 400))
    for name in names:
        with pm.Model() as models[name]:
            lm.TimeToEvent("t", WRITE[name](pm.Gamma("rate", 1, 1)), time=TIMES, event=TIMES < 2)
    return lm.compare(dict.fromkeys(names, fit), models=models, **options)


def test_lpml_orders_the_same_rows():
    by_l, by_lpml = (compared("plain", "narrow", rank_by=x) for x in ("l", "lpml"))
    assert list(by_l.index) == ["narrow", "plain"] == list(by_lpml.index)[::-1]
    assert by_lpml["rank"].tolist() == [0, 1]
    numbers = by_l.columns.drop(["rank", "warning"])
    assert by_lpml[numbers].equals(by_l.loc[by_lpml.index, numbers])
    assert "disagree" in str(by_l.attrs["warnings"]) and "disagree" not in str(
        by_lpml.attrs["warnings"]
    )
    np.testing.assert_array_equal(lm.plot_compare(by_lpml).lines[-1].get_xdata(), by_lpml["lpml"])
    assert "plain" in lm.plot_cpo(by_lpml).get_title()
    with pytest.raises(ValueError, match="rank_by"):
        compared("plain", rank_by="loo")


@pytest.mark.parametrize("kind", ["cure", "frailty"])
def test_the_table_says_where_l_is_a_poor_judge(kind):
    table = compared("plain", "narrow", kind)
    for text in repr(table), repr(table.round(1)), table._repr_html_():
        assert text.count("poor judge") == 1 and "selection_rates" in text and f"a {kind}" in text
    for other in (
        compared(kind),
        compared("plain", "narrow"),
        compared("plain", kind, rank_by="lpml"),
    ):
        assert "poor judge" not in repr(other)
