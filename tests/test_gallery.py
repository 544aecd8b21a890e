"""Every entry of the gallery builds, and meets the tolerances of its own table."""

import numpy as np
import pymc as pm
import pytest

import gallery

every_entry = pytest.mark.parametrize("name", gallery.names())


@every_entry
def test_builds(name):
    entry = gallery.entry(name)
    model = entry.build(entry.data())
    assert model.free_RVs and (model.observed_RVs or model.potentials)


@pytest.mark.many
@pytest.mark.slow
@pytest.mark.skipif(pm.__version__.startswith("5."), reason="one stack's time is enough")
@every_entry
def test_meets_its_tolerances(name):
    table = gallery.entry(name).check()
    figures = table.frame()
    tested = figures.dropna(subset="tolerance")
    assert len(tested) and np.isfinite(figures["ours"]).all(), figures
    assert (abs(tested["ours"] - tested["reference"]) <= tested["tolerance"]).all(), figures
    for scores in getattr(table, "comparisons", ()):
        assert np.isfinite(scores[["l", "lpml"]]).all(axis=None), scores
