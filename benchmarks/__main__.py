"""Print every speed comparison, from one run on one thread."""

import os
import warnings

from threadpoolctl import threadpool_limits

from benchmarks import core, decompositions, fits, identification, jobs, kernels, kinds
from benchmarks.timing import command

os.environ["RAYON_NUM_THREADS"] = "1"  # tsecon's
warnings.simplefilter("ignore")
with threadpool_limits(1):
    command(
        "python -m benchmarks",
        __doc__,
        (*kernels.ALL, fits.long_autoregression, kinds.growth, identification.speed_by_data),
        (core.by_series, kinds.seasonal, kinds.cointegrated, decompositions.decompositions),
        (
            core.core,
            jobs.waited_for,
            kinds.mixed_frequency,
            kinds.shrinkage,
            fits.threads,
            fits.real_problems,
            fits.levels,
        ),
        peers=("statsmodels", "drvarma", "varmapack", "bvar", "tsecon"),
    )
