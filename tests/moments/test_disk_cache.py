"""A second process compiles nothing, and one that can write nowhere still works."""

import subprocess
import sys

import numpy as np
import pytest

from pymc_lmeasure.moments.compiled.pareto import smooth_log_weights

SMOOTH = """
import numpy as np
from pymc_lmeasure.moments.compiled.pareto import smooth_log_weights
print(smooth_log_weights(np.linspace(0, 3, 200))[1])
"""
NO_COMPILING = "import pymc, numba.core.compiler as compiler; compiler.compile_extra = None"
NO_WRITING = """
import pymc, tempfile
def refuse(*arguments, **keywords):
    raise PermissionError
tempfile.TemporaryFile = refuse
"""


@pytest.mark.slow
def test_in_other_processes():
    expected = smooth_log_weights(np.linspace(0, 3, 200))[1]
    for setting in (NO_COMPILING, NO_WRITING):
        printed = subprocess.check_output([sys.executable, "-c", setting + SMOOTH])
        assert float(printed) == expected
