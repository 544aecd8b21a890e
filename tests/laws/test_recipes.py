"""The instructions for adding a law, in Law's docstring and in the manual, work as written."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_lmeasure as lm
from pymc_lmeasure.distributions.random_variable import LawDistribution
from pymc_lmeasure.laws.backend import Array
from pymc_lmeasure.laws.families import Gamma, LocationScale
from pymc_lmeasure.laws.law import Law
from tests.helpers import fit_from, quadrature_l
from tests.laws import (
    test_distribution_contract,
    test_every_law,
    test_prediction_contract,
    test_refit_contract,
    test_scoring_contract,
)
from tests.laws.cases import CASES, Case
from tests.laws.discovery import SLOW

pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolation")
ROOT = Path(__file__).parents[2]


@dataclass(frozen=True, eq=False)
class OnlyCumhaz(Law):
    """The hazard is ``level + 2 * growth * t``."""

    level: Array
    growth: Array

    def cumhaz(self, t):
        return self.level * t + self.growth * t**2


class WithLogHazard(OnlyCumhaz):
    def log_hazard(self, t):
        return self.xp.log(self.level + 2 * self.growth * t)


class WithLogpdf(OnlyCumhaz):
    def logpdf(self, t):
        return self.xp.log(self.level + 2 * self.growth * t) - self.cumhaz(t)


@pytest.mark.parametrize("law", [WithLogHazard, WithLogpdf])
@pytest.mark.parametrize(
    "contract",
    [
        test_every_law.test_the_formulas_in_numbers,
        test_distribution_contract.test_density_cdf_and_draws,
        pytest.param(test_distribution_contract.test_l_matches_quadrature, marks=SLOW),
        pytest.param(test_scoring_contract.test_residuals, marks=SLOW),
        pytest.param(test_refit_contract.test_simulate_trials, marks=SLOW),
        pytest.param(
            lambda case: test_prediction_contract.test_the_kinds_agree(case, "given", False),
            marks=SLOW,
            id="test_the_kinds_agree",
        ),
    ],
)
def test_two_methods_make_a_law(law, contract, monkeypatch):
    case = Case(
        lambda a, r: LawDistribution.from_law(law(r / 4, a / 8)),
        lambda t, a, r: np.exp(-r * t / 4 - a * t**2 / 8),
    )
    monkeypatch.setitem(CASES, law.__name__, case)
    contract(law.__name__)


@pytest.mark.parametrize("method", ["logpdf", "log_hazard"])
def test_a_law_without_a_density_is_told_so(method):
    with pytest.raises(NotImplementedError, match="OnlyCumhaz must define logpdf or log_hazard"):
        getattr(OnlyCumhaz(1.0, 1.0), method)(np.ones(2))


@pytest.mark.parametrize("method", ["cumhaz", "log_cumhaz", "logcdf", "logpdf", "inverse"])
def test_a_law_without_a_cumulative_hazard_is_told_so(method):
    class OnlyHazard(Law):
        def log_hazard(self, t):
            return 0 * t

    with pytest.raises(NotImplementedError, match="OnlyHazard must define cumhaz"):
        getattr(OnlyHazard(), method)(np.ones(2))


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        (WithLogHazard(2.0, 1.0), np.log(2e-200)),
        (Gamma(3.0, 1.0), 3 * np.log(1e-200) - np.log(6)),
        (LocationScale(0.0, 0.25, "extreme", True), 4 * np.log(1e-200)),
    ],
    ids=["from cumhaz", "from logcdf", "from log_cumhaz"],
)
def test_the_left_tail_keeps_its_digits(law, expected):
    t = np.array([1e-200])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose([law.log_cumhaz(t), law.logcdf(t)], expected, rtol=1e-12)


def manuals_section():
    page = (ROOT / "docs" / "development.md").read_text(encoding="utf-8")
    return page.split("## Adding a distribution")[1].split("\n## ")[0]


def test_the_manuals_example(monkeypatch):
    """It runs as printed, on given draws in place of a sampler's."""
    [code] = re.findall(r"```python\n(.*?)```", manuals_section(), re.DOTALL)
    rates, results, l_measure = np.array([0.4, 0.7, 1.2]), [], lm.l_measure
    monkeypatch.setattr(pm, "sample", lambda **_: fit_from(rate=rates))
    monkeypatch.setattr(lm, "l_measure", lambda fit: results.append(l_measure(fit)))
    exec(code, {"__name__": __name__})
    expected = quadrature_l(
        lambda t, _: 0.8 * (rates + t / 2) * np.exp(-rates * t - t**2 / 4),
        [0.4, 1.1, 0.7, 2.0],
        [0.4, 1.1, 0.7, np.inf],
        g=np.log,
        horizon=2.0,
        cured=lambda _: np.full(3, 0.2),
    )
    assert [x.value for x in results] == [pytest.approx(expected, rel=2e-4)]


def test_the_manual_names_files_that_exist():
    paths = re.findall(r"`(tests/.*?)`", manuals_section())
    assert paths and all((ROOT / x).exists() for x in paths)
