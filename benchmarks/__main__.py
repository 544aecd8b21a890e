"""Run every benchmark, each in a process of its own: python -m benchmarks [name ...]"""

import subprocess
import sys

NAMES = [
    "importing",
    "graphs",
    "own_code",
    "scoring",
    "prediction",
    "laws",
    "fitting",
    "extrapolation",
    "trials",
    "sampling",
    "borrowing",
    "calibration",
    "frailty",
    "joint",
    "coverage",
    "selection",
    "subsets",
    "averaging",
    "categorical_simulation",
]

for name in sys.argv[1:] or NAMES:
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
