"""Which regressors would change the limit distributions of the rank statistics.

Those laws are functionals of random walks, less their projection on the regressors. The projection
vanishes for stationary regressors and impulses, but not for steps, broken trends or other walks.
The law then also depends on the regressors' unknown coefficients.
"""

from collections.abc import Hashable

import numpy as np

from varma._types import Array
from varma.data.dataset import Dataset
from varma.data.regressors import Terms
from varma.estimation import unit_roots
from varma.estimation.regression.least_squares import least_squares

# The rows times `_walk_share` has the mean 1 for white noise, and (1 + rho) / (1 - rho) for an
# AR(1). This is that mean at rho = 0.9.
_MOST_LONG_RUN_RATIO = 19.0
# In a long sample, a regressor that explains less of a walk than this does no harm.
_LEAST_SHARE = 0.03


def persistent_regressors(dataset: Dataset) -> list[Hashable]:
    """Those that are not plainly stationary around the model's deterministic terms."""
    terms, exog = dataset.terms, dataset.exog[dataset.lost :]
    if not terms.exog:
        return []
    # Under "drift" the equation has no trend that could take up a regressor's.
    has_trend = terms.trend == "ct"
    own = Terms("ct" if has_trend else "c", terms.period).matrix(exog[:, :0], 0, 0)
    exog = exog - exog.mean(axis=0)
    rest = exog - own @ least_squares(own, exog)[0]
    return [
        name for name, x in zip(terms.exog, rest.T, strict=True) if _is_persistent(x, has_trend)
    ]


def _is_persistent(x: Array, has_trend: bool) -> bool:
    """A unit root cannot be ruled out; or noise hides it, but the partial sums show it."""
    rows, share = len(x), _walk_share(x, has_trend)
    changes = np.diff(x)
    distance = changes @ changes / (2 * x @ x)  # 1 - rho, by Durbin and Watson's ratio
    has_root = unit_roots.is_near(distance, rows, unit_roots.POSSIBLE_WITH_TREND)
    return bool(share > _LEAST_SHARE and (has_root or rows * share > _MOST_LONG_RUN_RATIO))


def _walk_share(x: Array, has_trend: bool) -> float:
    """The share of a random walk's expected sum of squares that x explains.

    That sum is T^2 / 6 around a mean, and T^2 / 15 around a trend.
    """
    sums, whole = x.cumsum(), len(x) ** 2 / (15 if has_trend else 6)
    return float(sums @ sums / (x @ x) / whole)
