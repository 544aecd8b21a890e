"""Running a model's graph as NumPy calls, against having PyTensor compile it.

Each case has a process of its own, which first scores another model. So the package's passes and
PyTensor's own start-up are paid for, and the model at hand is new, as every model once is.
"""

import json
import os
import subprocess
import sys
import tempfile

import numpy as np
import pymc as pm
import pytensor

import pymc_lmeasure as lm
from benchmarks.common import heading, report, timed
from benchmarks.fits import fit_from
from benchmarks.lung import model_of
from pymc_lmeasure._graph import batching


class Compiled:
    """Stands in for ``Program``."""

    def __init__(self, inputs, outputs):
        self.inputs, self.outputs, self.function = inputs, outputs, None

    def first(self, count):
        return Compiled(self.inputs, self.outputs[:count])

    def __call__(self, *values):
        if self.function is None:
            self.function = pytensor.function(self.inputs, self.outputs, on_unused_input="ignore")
        return self.function(*values)


def scoring(kind):
    noise = np.random.default_rng(0).normal(0, 0.02, (4000, 5))
    draws = {"shape": 1 + noise[:, 0], "log_scale": noise[:, 1] - 1, "a": noise[:, 2]}
    fit = fit_from(4, **draws, b=noise[:, 3:] - [0.6, 0])
    return timed(lm.compute_predictive, fit, model=model_of(kind, 2000))[0]


def in_this_process(how):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # compiled functions take no threads
    if how == "compiled":
        batched = batching.Batched.__init__

        def compiling(*arguments, **keywords):
            program, batching.Program = batching.Program, Compiled
            batched(*arguments, **keywords)
            batching.Program = program

        batching.Batched.__init__ = compiling
    scoring("weibull")
    return scoring("mixture cure"), scoring("mixture cure")


def main():
    heading(f"Scoring a mixture cure model on one core, by PyMC {pm.__version__}'s default backend")
    seconds = {}
    for how in ("numpy", "compiled"):
        with tempfile.TemporaryDirectory() as empty:
            flags = {"PYTENSOR_FLAGS": f"base_compiledir={empty}"}
            command = [sys.executable, "-m", "benchmarks.graphs", how]
            seconds[how] = json.loads(subprocess.check_output(command, env=os.environ | flags))
    for label, own, other in zip(("a new model", "the same again"), *seconds.values()):
        report(f"{label}: compiled ({other:.2f} s) over NumPy calls ({own:.2f} s)", other / own)


if __name__ == "__main__":
    print(json.dumps(in_this_process(sys.argv[1]))) if sys.argv[1:] else main()
