"""What importing the package adds to importing PyMC."""

import statistics
import subprocess
import sys

from benchmarks.common import heading, report

PROGRAM = """
import time
start = time.perf_counter()
import pymc
middle = time.perf_counter()
import pymc_lmeasure
end = time.perf_counter()
from pymc_lmeasure import *
print(middle - start, end - middle, time.perf_counter() - middle)
"""


def main():
    heading("Import time, the median of 7 new processes")
    runs = [subprocess.check_output([sys.executable, "-c", PROGRAM]).split() for _ in range(7)]
    peer, ours, whole = (statistics.median(map(float, column)) for column in zip(*runs))
    report(f"seconds added to PyMC's {peer:.2f}", ours, at_most=0.5)
    report("seconds with every public name loaded", whole)


if __name__ == "__main__":
    main()
