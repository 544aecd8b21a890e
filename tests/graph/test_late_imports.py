import subprocess
import sys

import pytest

SCRIPT = """
import numpy as np
import pymc as pm
import pymc_lmeasure as lm
from benchmarks.fits import fit_from

fit, y = fit_from(b=np.linspace(-1, 1, 50)), np.arange(4.0)
with pm.Model() as plain:
    pm.Normal("y", pm.Normal("b") * y, 1, observed=y)
first = lm.l_measure(fit, model=plain).value

import pymc.dims as pmd

with pm.Model(coords={"row": range(4)}) as model:
    seen = pmd.as_xtensor(y, dims=("row",))
    pmd.Normal("y", pmd.Deterministic("mean", pmd.Normal("b") * seen), 1, observed=seen, dims="row")
assert np.isclose(lm.l_measure(fit, model=model).value, first)
"""


@pytest.mark.slow
def test_rewrites_that_an_import_registers_after_a_first_scoring_are_used():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)
