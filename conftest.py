"""Names that the docstring examples take for granted, and a screenless Matplotlib."""

import matplotlib
import numpy as np
import pymc as pm
import pytest

import pymc_lmeasure as lm
from benchmarks.fits import MissingData

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _examples_and_figures(doctest_namespace):
    doctest_namespace.update(lm=lm, np=np, pm=pm)
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except MissingData as error:
        pytest.skip(str(error))
