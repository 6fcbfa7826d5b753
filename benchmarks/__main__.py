"""Print every speed comparison, from one run on one thread."""

import warnings

from threadpoolctl import threadpool_limits

from benchmarks import fits, kernels, kinds, release
from benchmarks.timing import command

warnings.simplefilter("ignore")
with threadpool_limits(1):
    command(
        "python -m benchmarks",
        __doc__,
        (*kernels.ALL, fits.long_autoregression, fits.scaling, kinds.growth),
        (release.whole_calls, kinds.seasonal, kinds.cointegrated),
        (kinds.mixed_frequency, kinds.shrinkage, fits.threads, fits.real_problems, fits.levels),
        peers=("statsmodels", "drvarma", "varmapack", "bvar"),
    )
