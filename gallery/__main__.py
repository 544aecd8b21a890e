"""Fit, score and check entries of the gallery: python -m gallery [name ...]"""

import argparse

import gallery
from benchmarks.common import heading
from gallery._shared import report

parser = argparse.ArgumentParser(prog="python -m gallery", description=__doc__.partition(":")[0])
parser.add_argument("names", nargs="*", metavar="name", help=", ".join(gallery.names()))
chosen = parser.parse_args().names
if unknown := sorted(set(chosen) - set(gallery.names())):
    parser.error(f"no entry {', '.join(unknown)}; choose from {', '.join(gallery.names())}")

for name in chosen or gallery.names():
    check = gallery.entry(name).check
    heading(check.__doc__)
    print(report(check()), flush=True)
