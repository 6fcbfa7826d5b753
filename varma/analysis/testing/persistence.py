"""Detect regressors that would change the limit distributions of the rank statistics.

Those distributions are functionals of random walks, less their projection on the regressors. The
projection vanishes for stationary regressors and impulse dummies, but not for steps, broken trends
or other random walks. The limit then also depends on the regressors' unknown coefficients.
"""

from collections.abc import Hashable

import numpy as np

from varma._types import Array
from varma.data.dataset import Dataset
from varma.data.regressors import Terms
from varma.estimation import notes
from varma.estimation.least_squares import least_squares

# T times `_random_walk_share` has the mean 1 for white noise, and (1 + rho) / (1 - rho) for an
# AR(1). This is that mean at rho = 0.9.
_MAX_LONG_RUN_RATIO = 19.0
# A regressor that explains a smaller share of a random walk counts as harmless: a judgement.
_MIN_WALK_SHARE = 0.03


def persistent_regressors(dataset: Dataset) -> list[Hashable]:
    """Return the names of regressors that are not clearly stationary around a mean or trend."""
    terms, exog = dataset.terms, dataset.exog[dataset.lost :]
    if not terms.exog:
        return []
    # Under "drift" the equation has no trend that could absorb a regressor's trend.
    has_trend = terms.trend == "ct"
    deterministic = Terms("ct" if has_trend else "c", terms.period).matrix(exog[:, :0], 0, 0)
    exog = exog - exog.mean(axis=0)
    detrended = exog - deterministic @ least_squares(deterministic, exog)[0]
    columns = zip(terms.exog, detrended.T, strict=True)
    return [name for name, x in columns if _is_persistent(x, has_trend)]


def _is_persistent(x: Array, has_trend: bool) -> bool:
    """Return whether x may have a unit root, or has large partial sums like a noisy walk."""
    rows, share = len(x), _random_walk_share(x, has_trend)
    changes = np.diff(x)
    distance = changes @ changes / (2 * x @ x)  # 1 - rho, by Durbin and Watson's ratio
    has_root = notes.is_near(distance, rows, notes.POSSIBLE_WITH_TREND)
    return bool(share > _MIN_WALK_SHARE and (has_root or rows * share > _MAX_LONG_RUN_RATIO))


def _random_walk_share(x: Array, has_trend: bool) -> float:
    """Return the share of a random walk's expected sum of squares that x explains.

    That sum is T^2 / 6 around a mean, and T^2 / 15 around a trend.
    """
    sums, total = x.cumsum(), len(x) ** 2 / (15 if has_trend else 6)
    return float(sums @ sums / (x @ x) / total)
