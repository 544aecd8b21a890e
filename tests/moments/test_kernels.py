"""Each law's kernels against its own formulas and PyTensor's gradient, far into both tails."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import toposort

import pymc_lmeasure as lm
from pymc_lmeasure._graph import Program
from pymc_lmeasure._graph.shortcuts import Shortcut, without_shortcuts
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.cure import CuredShare
from pymc_lmeasure.laws.families import Exponential, LocationScale
from pymc_lmeasure.laws.frailty import GammaShared, LogNormalShared
from pymc_lmeasure.laws.likelihood import Censoring, log_likelihood
from pymc_lmeasure.laws.piecewise import Piecewise
from pymc_lmeasure.moments.likelihood import fast_log_likelihood
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.terms.model import Terms
from tests.moments.numeric_laws import LAWS, Parts


def values(law):
    return [x[0, 0] if x.shape[1] == 1 else x[0] for x in law.parameters]


def in_the_tails(p, law, has_intervals):
    """Cumulative hazards from 1e-30 to 300, where the law gets so far."""
    seen, first = p.outcome(law, True), law.take(slice(1), slice(None))
    with np.errstate(all="ignore"):
        far = first.inverse(np.resize([1e-30, 1e-9, 30, 300], (1, p.n_rows)))[0]
    is_far = (np.arange(p.n_rows) % 5 == 1) & (np.abs(np.log(np.abs(far))) < 200)
    left = np.where(is_far, far, seen.left)
    right = np.where(seen.exact, left, np.inf)
    if has_intervals:
        later = left + p.rng.uniform(0.1, 1) * np.abs(left)
        with np.errstate(all="ignore"):  # on a plateau, the formula itself has no digits to compare
            has_mass = first.cumhaz(later)[0] > (1 + 1e-5) * first.cumhaz(left)[0]
        is_wide = (np.arange(p.n_rows) % 3 == 1) & (left != 0) & has_mass
        right = np.where(is_wide, later, right)
        left = np.where(is_wide & (p.rng.random(p.n_rows) < 0.3) & bool(law.positive), 0.0, left)
    return left, right, np.minimum(seen.entry, left)


@pytest.mark.parametrize("name", [*LAWS, "cure by logit"])
@pytest.mark.parametrize(
    "is_plain", [True, pytest.param(False, marks=pytest.mark.slow(compile=False))]
)
def test_likelihood_and_derivatives(name, is_plain):
    """Rows that are not plain have intervals, delayed entry and weights."""
    make, rng = LAWS.get(name, LAWS["mixture cure"]), np.random.default_rng(0)
    skeleton = make(Parts(0, 0, 0, 1))
    inputs = [pt.tensor(shape=x.shape) for x in values(skeleton)]
    law, data = skeleton.with_parameters(inputs), [pt.tensor(shape=(60,)) for _ in range(3)]
    if name == "cure by logit":
        law = replace(law, fraction=pt.sigmoid(20 * law.fraction - 10))
    is_full = not is_plain and name != "stable"
    ends = *data[:2], data[2] if is_full else None, Censoring(True, True, is_full)
    weights = np.resize([0, 0.3, 2], 20 if hasattr(law, "codes") else 60)
    total = fast_log_likelihood(law, *ends, True, None if is_plain else weights)
    general, by_unit = log_likelihood(law, *ends), fast_log_likelihood(law, *ends)
    expected = general.sum() if is_plain else general @ weights
    assert any(isinstance(x.op, Shortcut) for x in toposort([total]))
    free = [x for x in inputs if x is not getattr(law, "offset", None)]  # which is always 0
    if name == "gamma" and pytensor.__version__.startswith("2."):
        # Its slope of gammaincc in the shape can be off by 1. tests/native checks ours by SciPy.
        free = [law.rate]
    ours = [by_unit, total, without_shortcuts(total), *pt.grad(total, free)]
    theirs = [general, expected, expected, *pt.grad(expected, free)]
    if not is_plain:
        ours, theirs = ours + pt.grad(by_unit @ weights, free), theirs + theirs[3:]
    function = Program([*inputs, *data], [as_float(x) for x in ours + theirs])
    for seed in range(8):
        p = Parts(seed, *rng.uniform([-25, -2, 0], [25, 3, 2.5]))
        numeric = make(p)
        results = function(*values(numeric), *in_the_tails(p, numeric, is_full))
        for one, other in zip(results, results[len(ours) :]):
            assert np.isfinite(one).all()
            np.testing.assert_allclose(one, other, 1e-8, 1e-9 * np.abs(other).max())


@pytest.mark.parametrize(
    "law",
    [
        lambda x: LocationScale(as_float(0), x, "extreme", True),
        lambda x: Exponential(x, as_float(0)),
        lambda x: Piecewise(pt.stack([1.0, x]), (9.0,)),
        lambda x: CuredShare(Exponential(as_float(1), as_float(0)), x),
        lambda x: GammaShared(Exponential(as_float(1), as_float(0)), x, np.arange(2), np.arange(2)),
        lambda x: LogNormalShared(Exponential(as_float(1), as_float(0)), x, *[np.arange(2)] * 2),
    ],
)
def test_an_invalid_parameter_has_no_likelihood(law):
    x, ends = pt.dscalar(), (as_float([1.0, 2.0]), as_float([np.inf, np.inf]), None)
    total = fast_log_likelihood(law(x), *ends, Censoring(True, True, False), True)
    function = Program([x], [total])
    assert np.isfinite(function(np.array(0.1))[0]) and not function(np.array(-0.1))[0] > -np.inf


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("n_draws", [3, 50])
def test_the_inverse_undoes_the_cumulative_hazard(name, n_draws):
    """The larger arrays go to a kernel, where the law has no closed inverse."""
    for seed, extreme in enumerate([(-25, 1, 1), (0, -1, 2.5), (25, 3, 0.1)]):
        law = LAWS[name](Parts(seed, *extreme, n_draws=n_draws))
        levels = np.geomspace(1e-4, 40, 60 * n_draws).reshape(60, -1).T
        with np.errstate(all="ignore"):
            times = law.inverse(levels)
            found = np.where(times < np.inf, law.cumhaz(times), levels)
        np.testing.assert_allclose(found, levels, 1e-8)
        np.testing.assert_array_equal(times == np.inf, levels >= -law.log_cure() + 0 * levels)


@pytest.mark.parametrize("kind", ["start-stop", "intervals", "entry"])
def test_every_kind_of_row_in_a_model_takes_a_kernel(kind):
    time, x = np.linspace(0.5, 3, 6), np.arange(6.0) / 6
    outcome = {
        "start-stop": {
            "entry": np.where(np.arange(6) % 2, np.roll(time, 1), 0),
            "time": time,
            "event": [0, 1, 0, 0, 0, 1],
            "subject": np.arange(6) // 2,
        },
        "intervals": {"left": time - 0.5, "right": time},
        "entry": {"entry": time / 2, "time": time, "event": np.ones(6)},
    }[kind]
    with pm.Model() as model:
        lm.TimeToEvent("t", pm.Weibull.dist(1.5, pt.exp(pm.Flat("b") * x)), **outcome)
    graph = ModelGraph(model)
    total = Terms(graph)["t"].log_density
    assert isinstance(total.owner.op, Shortcut)
    function = Program([graph.inputs["b"]], [total, pt.grad(total, graph.inputs["b"])])
    expected = model.compile_logp()({"b": 0.4}), model.compile_dlogp()({"b": 0.4})[0]
    np.testing.assert_allclose(function(np.array(0.4)), expected, 1e-9)


X = np.random.default_rng(0).normal(size=(7, 3))
PREDICTORS = {
    "product": lambda b: X @ b,
    "by column": lambda b: b[0] - b[1] * X[:, 1] / 2 + X[:, 2],
    "by level": lambda b: b[np.arange(7) % 3] * b[0],
    "not linear": lambda b: pt.tanh(X @ b),
}


@pytest.mark.parametrize("name", PREDICTORS)
def test_a_kernel_works_out_a_linear_predictor_itself(name):
    with pm.Model() as model:
        scale = pt.exp(PREDICTORS[name](pm.Flat("b", shape=3)))
        lm.TimeToEvent("t", pm.Weibull.dist(1.5, scale), time=np.exp(X[:, 0]), event=X[:, 1] < 0.5)
    graph, point = ModelGraph(model), {"b": np.array([0.4, -0.2, 0.7])}
    total = Terms(graph)["t"].log_density
    assert any(total.owner.op.formula.is_linear) == (name != "not linear")
    function = Program([graph.inputs["b"]], [total, pt.grad(total, graph.inputs["b"])])
    expected = model.compile_logp()(point), *model.compile_dlogp()(point)
    np.testing.assert_allclose(np.hstack(function(point["b"])), expected, 1e-9)
