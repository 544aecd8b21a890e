"""Seeded property tests of what must not change L."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_lmeasure as lm
from pymc_lmeasure.reading import laws_by_draw as kernel
from pymc_lmeasure.summary import means
from tests.helpers import fit_from

quick = settings(max_examples=6, deadline=None, derandomize=True, database=None)
seeds, families = st.integers(0, 10_000), st.sampled_from(["weibull", "gamma"])
pytestmark = pytest.mark.filterwarnings("ignore:.*(Pareto k|extrapolation)")


def study(seed, n=150):
    rng = np.random.default_rng(seed)
    left = rng.weibull(1.5, n) + 0.01
    right = np.choose(rng.integers(3, size=n), [left, left + rng.random(n), np.inf])
    draws = fit_from(shape=rng.uniform(1.2, 1.8, 40), slope=rng.normal(0, 0.1, 40))
    return rng.normal(size=n), left, right, draws


def model_of(family, x, left, right, unit=1.0):
    with pm.Model() as model:
        shape, scale = pm.HalfNormal("shape"), unit * pm.math.exp(pm.Normal("slope") * x)
        dist = (
            pm.Weibull.dist(shape, scale)
            if family == "weibull"
            else pm.Gamma.dist(shape, 1 / scale)
        )
        lm.TimeToEvent("t", dist, left=left * unit, right=right * unit)
    return model


@pytest.mark.slow(compile=False)
@quick
@given(seeds, families)
def test_row_order(seed, family):
    x, left, right, fit = study(seed)
    order = np.random.default_rng(seed).permutation(len(x))
    first = lm.l_measure(fit, model=model_of(family, x, left, right))
    second = lm.l_measure(fit, model=model_of(family, x[order], left[order], right[order]))
    np.testing.assert_allclose(second.pointwise, first.pointwise[order], rtol=1e-6)


@quick
@given(seeds, families, st.integers(1, 30))
@pytest.mark.slow(compile=False)
def test_chunk_size(seed, family, size):
    *data, fit = study(seed)
    model = model_of(family, *data)
    first = lm.compare({"m": fit}, models={"m": model})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernel, "MAX_CHUNK_DRAWS", size)
        patch.setattr(means, "BLOCK_ELEMENTS", 64)
        second = lm.compare({"m": fit}, models={"m": model})
    columns = ["l", "mcse", "variance", "bias", "lpml"]
    np.testing.assert_allclose(second[columns], first[columns], rtol=1e-6)


@quick
@given(seeds, families, st.floats(-12, 12))
def test_time_unit(seed, family, log_unit):
    *data, fit = study(seed)
    first = lm.l_measure(fit, model=model_of(family, *data))
    second = lm.l_measure(fit, model=model_of(family, *data, unit=np.exp(log_unit)))
    assert second.value == pytest.approx(first.value, rel=1e-6)


@pytest.mark.slow(compile=False)
@quick
@given(seeds, families)
def test_a_shrinking_interval_tends_to_the_exact_time(seed, family):
    x, left, _, fit = study(seed, 20)
    exact = lm.l_measure(fit, model=model_of(family, x, left, left)).value
    for width in (1e-2, 1e-5, 1e-8):
        value = lm.l_measure(fit, model=model_of(family, x, left, left * (1 + width))).value
        assert value == pytest.approx(exact, rel=width + 1e-8)
