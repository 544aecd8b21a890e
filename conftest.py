"""What the docstring examples take for granted, and how the tests are kept quick."""

import gc
import re
from collections import defaultdict
from contextlib import nullcontext
from itertools import count

import matplotlib
import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_lmeasure as lm
from benchmarks.fits import MissingData
from tests.helpers import IN_PYTHON

matplotlib.use("Agg")
_FITS = re.compile(r"example_fit|lm\.fit\(")


@pytest.fixture(autouse=True)
def _examples_and_figures(doctest_namespace):
    doctest_namespace.update(lm=lm, np=np, pm=pm)
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(autouse=True)
def _long_but_uncompiled(request):
    """``slow(compile=False)`` is for a test that is long without needing compiled graphs."""
    marker = request.node.get_closest_marker("slow")
    is_uncompiled = marker is not None and not marker.kwargs.get("compile", True)
    with pytensor.config.change_flags(mode=IN_PYTHON) if is_uncompiled else nullcontext():
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except MissingData as error:
        pytest.skip(str(error))


def pytest_addoption(parser):
    parser.addoption("--compile", action="store_true", help="let PyTensor compile every graph")
    parser.addoption("--one-in", type=int, default=1, help="of the cases of a test marked many")


def pytest_configure(config):
    gc.set_threshold(100_000, 20, 20)  # graphs are many small objects, which the default rescans
    if not config.getoption("--compile"):
        run_graphs_in_python()


def run_graphs_in_python():
    """A test's graph runs a few times, so compiling it would take nearly all of the test's time.

    PyTensor still rewrites it as usual, and then runs it in Python. Samplers do compile.
    """
    usual, sample = pytensor.config.mode, pm.sample
    pytensor.config.mode = IN_PYTHON
    pm.sample = pytensor.config.change_flags(mode=usual)(sample)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """One worker for each file, which shares fits, and one for all the docstrings.

    Slow tests, such as the examples that sample, go to whichever worker is free.
    """
    cases, step = defaultdict(count), config.getoption("--one-in")
    for item in items:
        is_long = item.get_closest_marker("many") and item.get_closest_marker("slow")
        if is_long and next(cases[item.originalname]) % step:
            item.add_marker(pytest.mark.skip(reason="left out by --one-in"))
        if isinstance(item, pytest.DoctestItem) and "pm.sample(" in item.dtest.docstring:
            item.add_marker(pytest.mark.slow)
        elif isinstance(item, pytest.DoctestItem) and _FITS.search(item.dtest.docstring):
            item.add_marker(pytest.mark.slow(compile=False))
            item.add_marker(pytest.mark.xdist_group("example fits"))
    for item in (x for x in items if not x.get_closest_marker("slow")):
        is_example = isinstance(item, pytest.DoctestItem)
        item.add_marker(pytest.mark.xdist_group("examples" if is_example else item.path.name))
