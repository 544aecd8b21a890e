"""Finds the package's laws and distributions, and which of them a piece of code makes."""

import importlib
import pkgutil
from contextlib import ExitStack, contextmanager
from functools import cache, wraps
from unittest.mock import patch

import pytest

import pymc_lmeasure as lm
from pymc_lmeasure.distributions.as_law import law_of
from pymc_lmeasure.distributions.random_variable import LawDistribution
from pymc_lmeasure.laws.law import Law
from tests.laws.cases import CASES, build

SLOW = pytest.mark.slow(compile=False)


def descendants(base):
    """Those that the package defines, in any of its modules."""
    for module in pkgutil.walk_packages(lm.__path__, "pymc_lmeasure."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    found, waiting = set(), [base]
    while waiting:
        waiting += (children := waiting.pop().__subclasses__())
        found |= {x for x in children if x.__module__.startswith("pymc_lmeasure.")}
    return found


@contextmanager
def recording():
    """Gives a set that fills with the classes, and their bases, of what is made meanwhile."""
    made, from_law = set(), LawDistribution.from_law.__func__

    def noting(function, class_of):
        return lambda x, *args, **kw: made.update(class_of(x).__mro__) or function(x, *args, **kw)

    patches = [
        patch.object(LawDistribution, "from_law", classmethod(noting(from_law, lambda x: x)))
    ]
    patches += [patch.object(x, "__init__", noting(x.__init__, type)) for x in descendants(Law)]
    with ExitStack() as stack:
        for one in patches:
            stack.enter_context(one)
        yield made


def variants(law):
    """Each class inside a law, with the words that choose its formulas, such as "logistic"."""
    words = tuple(x for key, x in vars(law).items() if isinstance(x, str) and key != "name")
    return {(type(law), words)}.union(*map(variants, law.parts))


@cache
def covering_cases(by_variant=True):
    """A few cases that hold every variant of every law between them, for the costly calls."""
    holds = {case: variants(law_of(build(case, 1.3, [0.8], [0]))) for case in CASES}
    if not by_variant:
        holds = {case: {kind for kind, _ in own} for case, own in holds.items()}
    missing, chosen = set().union(*holds.values()), []
    while missing:
        chosen.append(max(holds, key=lambda case: len(holds[case] & missing)))
        missing -= holds[chosen[-1]]
    return chosen


# The compiled passes take these whole, where the covering cases may hold them only as parts.
COMPILED = [
    "hazards weibull",
    "hazards lognormal",
    "log-logistic",
    "exponential",
    "mixture cure",
    "hazards piecewise",
    "promotion piecewise",
    "gamma frailty piecewise",
]


def over(cases, quick):
    """Parametrize a test by case. All but the ``quick`` ones are left to the slow suite."""
    cases = dict.fromkeys([*quick, *cases])
    return pytest.mark.parametrize(
        "case", [pytest.param(x, marks=[SLOW] * (x not in quick)) for x in cases]
    )


def makes(*names):
    """Mark a test as the contract of laws that no case holds. It fails unless it makes them."""

    def decorate(test):
        @wraps(test)
        def checked(*args, **kwargs):
            with recording() as made:
                test(*args, **kwargs)
            assert set(names) <= {x.__name__ for x in made}

        checked.laws = names
        return checked

    return decorate
