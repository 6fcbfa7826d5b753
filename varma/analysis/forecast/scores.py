"""The continuous ranked probability score (CRPS), and the probability integral transform (PIT).

    CRPS(F, y) = integral of (F(x) - [y <= x])^2 dx = 2 integral of ([y < q(p)] - p) (q(p) - y) dp

for the quantiles q of F, and PIT = F(y). Normal and log-normal distributions have closed forms. For
the others, the second integral is taken over z, where p = Phi(z).
"""

import numpy as np
from scipy.special import ndtr

from varma._types import Array
from varma.forecasting.marginals import Marginals

# The integral ends at Phi(-4) = 3e-5 and Phi(4), which keeps the score finite for the exponential
# of a t variable. The integrand has a kink at the outcome, which needs many points: with these, the
# error is about 2e-4 of the score.
_Z = np.linspace(-4, 4, 321)


def crps_and_pit(forecast: Marginals, actual: Array) -> tuple[Array, Array]:
    """Return the CRPS and the PIT, each (rows, m). A lower CRPS is a better forecast."""
    lowest = forecast.tails.quantiles(ndtr(_Z[:1]), forecast.spread.shape)
    is_normal = np.allclose(lowest, _Z[0], rtol=1e-9)
    with np.errstate(all="ignore"):  # for outcomes that are unknown, certain or impossible
        crps = (_normal_crps if is_normal else _integrated_crps)(forecast, actual)
    return np.where(forecast.spread == 0, abs(actual - forecast.median), crps), forecast.cdf(actual)


def _normal_crps(forecast: Marginals, actual: Array) -> Array:
    """Return E|X - y| - E|X - X'| / 2, for independent normal or log-normal X and X'."""
    centre, sd, logs, _ = forecast
    z = (np.where(logs, np.log(np.maximum(actual, 0)), actual) - centre) / sd
    pit, mean = ndtr(z), np.exp(centre + sd**2 / 2)
    normal = sd * (z * (2 * pit - 1) + (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi))
    log_normal = actual * (2 * pit - 1) - 2 * mean * (ndtr(z - sd) - ndtr(-sd / np.sqrt(2)))
    return np.where(logs, log_normal, normal)


def _integrated_crps(forecast: Marginals, actual: Array) -> Array:
    """Return twice the mean pinball loss of the quantiles, by quadrature on a grid of z."""
    excess, weights = forecast.quantiles(ndtr(_Z)) - actual, np.exp(-(_Z**2) / 2)
    pinball = ((excess > 0) - ndtr(_Z)[:, None, None]) * excess
    return 2 * np.tensordot(weights / weights.sum(), pinball, 1)
