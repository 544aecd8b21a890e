"""No law or distribution escapes the contracts, and each law's formulas agree with its case."""

import importlib
import inspect
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytensor
import pytest

import pymc_lmeasure as lm
from pymc_lmeasure.distributions.as_law import law_of
from pymc_lmeasure.distributions.random_variable import LawDistribution
from pymc_lmeasure.laws.law import Law
from tests.laws.cases import CASES, build, cured, density
from tests.laws.discovery import descendants, over, recording


def without_contract(base, made):
    files = Path(__file__).parent.glob("test_*.py")
    tests = [
        x for f in files for x in vars(importlib.import_module(f"tests.laws.{f.stem}")).values()
    ]
    marked = {name for x in tests if inspect.isfunction(x) for name in getattr(x, "laws", ())}
    found = descendants(base)
    covered = made.union(*(x.__mro__ for x in found if x.__name__ in marked))
    return sorted(x.__name__ for x in found - covered)


@pytest.fixture(scope="module")
def made_by_cases():
    with recording() as made:
        for case in CASES:
            law_of(build(case, 1.3, [0.8], [0]))
    return made


@pytest.mark.parametrize("base", [Law, LawDistribution])
def test_each_has_a_contract(base, made_by_cases):
    missing = without_contract(base, made_by_cases)
    assert not missing, (
        f"No contract reaches {missing}. Add a distribution that holds it, with its survival "
        "function, to CASES in tests/laws/cases.py. If it is no lifetime's law, check it in "
        "tests/laws/test_other_laws.py, in a test marked with @makes."
    )


def test_a_new_law_is_noticed(made_by_cases, monkeypatch):
    @dataclass(frozen=True, eq=False)
    class Novel(Law):
        pass

    monkeypatch.setattr(Novel, "__module__", "pymc_lmeasure.laws.novel")
    assert "Novel" in without_contract(Law, made_by_cases)


def test_every_distribution_is_exported():
    names = {x.__name__ for x in descendants(LawDistribution) if not x.__name__.startswith("_")}
    assert names and names <= set(lm.__all__), "Export it in pymc_lmeasure/__init__.pyi."


@over(CASES, quick=["exponential", "piecewise", "mixture cure gamma"])
def test_the_formulas_in_numbers(case):
    symbolic = law_of(build(case, 1.3, [0.8], [0]))
    values = pytensor.function([], symbolic.parameters, mode="FAST_COMPILE")()
    law, t = symbolic.with_parameters(values), np.array([0.1, 0.3, 0.7, 1.5, 4.0])
    survival, f = CASES[case].survival(t, 1.3, 0.8), density(case, t, 1.3, 0.8)
    expected = {
        "cumhaz": -np.log(survival),
        "log_cumhaz": np.log(-np.log(survival)),
        "logcdf": np.log1p(-survival),
        "logpdf": np.log(f),
        "log_hazard": np.log(f / survival),
    }
    with np.errstate(all="ignore"):
        for name, values in expected.items():
            found = np.broadcast_to(getattr(law, name)(t), t.shape)
            np.testing.assert_allclose(found, values, rtol=1e-6, err_msg=name)
        np.testing.assert_allclose(law.inverse(expected["cumhaz"]), t, rtol=1e-6)
        np.testing.assert_allclose(np.exp(law.log_cure()), cured(case, 1.3, 0.8), atol=1e-9)
    assert law.cure == (cured(case, 1.3, 0.8) > 0)
