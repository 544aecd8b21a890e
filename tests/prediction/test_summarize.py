"""The table of a prediction."""

import numpy as np
import pytest
import xarray as xr

import pymc_lmeasure as lm

DRAWS = xr.DataArray(
    np.random.default_rng(0).normal(size=(2, 101, 2)) + np.array([0, 10]),
    {"chain": [0, 1], "draw": range(101), "time": [5, 20], "extrapolated": ("time", [False, True])},
    ["chain", "draw", "time"],
)


def test_times_are_never_pooled():
    table = lm.summarize(xr.Dataset({"a": DRAWS, "b": 2 * DRAWS}), prob=0.9)
    expected = np.quantile(2 * DRAWS, [0.5, 0.05, 0.95], axis=(0, 1)).T
    np.testing.assert_allclose(table.loc["b", ["median", "lower", "upper"]], expected)
    assert table.loc["a", "extrapolated"].to_dict() == {5: False, 20: True}
    assert lm.summarize(DRAWS.sel(time=5))["median"].item() == np.median(DRAWS[..., 0])


def test_a_shorter_fit_counts_its_own_draws():
    both = xr.concat([DRAWS, DRAWS[:, :50]], "model", join="outer").assign_coords(model=["a", "b"])
    assert lm.summarize(both).loc["b"].equals(lm.summarize(DRAWS[:, :50]))


def test_mixed_models_are_one_row():
    mixed = DRAWS.assign_coords(model=(("chain", "draw"), np.full((2, 101), "a")))
    assert lm.summarize(mixed).equals(lm.summarize(DRAWS))


def test_infinite_draws_count_and_undefined_ones_widen_the_interval():
    table = lm.summarize(DRAWS.where(DRAWS["draw"] < 90, np.inf))
    assert (table["upper"] == np.inf).all() and np.isfinite(table[["median", "lower"]]).all(
        axis=None
    )
    with pytest.warns(lm.LMeasureWarning, match="10.9% of the draws have no value"):
        table = lm.summarize(DRAWS.where(DRAWS["draw"] < 90))
    assert (table["lower"] == -np.inf).all() and (table["upper"] == np.inf).all()
    np.testing.assert_allclose(table["median"], np.median(DRAWS[:, :90], axis=(0, 1)))
