"""Print every speed comparison, from one run on one thread."""

import argparse
import warnings
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import fits, kernels, problems
from benchmarks.timing import machine

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("fred", nargs="*", type=Path, help="a FRED-MD and a FRED-QD file, for the fits")
parser.add_argument("--only", nargs="+", metavar="NAME", help="run only these functions")
options = parser.parse_args()
if len(options.fred) not in (0, 2):
    parser.error("give both files, or neither")

warnings.simplefilter("ignore")
print(machine("statsmodels", "drvarma", "varmapack"))
with threadpool_limits(1):
    for benchmark in (*kernels.ALL, fits.long_autoregression, fits.scaling):
        if benchmark.__name__ in (options.only or [benchmark.__name__]):
            benchmark()
    for on_files in (fits.threads, fits.real_problems) if options.fred else ():
        if on_files.__name__ in (options.only or [on_files.__name__]):
            on_files(problems.load(*options.fred))
if not options.fred:
    print("\nThe fits to real data need the files: make bench FRED_MD=... FRED_QD=...")
