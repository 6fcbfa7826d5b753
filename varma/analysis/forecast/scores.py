"""The continuous ranked probability score, and the probability integral transform.

    CRPS(F, y) = integral of (F(x) - [y <= x])^2 dx = 2 integral of ([y < q(p)] - p) (q(p) - y) dp

for the quantiles q of F, and PIT = F(y). Normal and log-normal laws have closed forms. For the
others, the second integral is taken over z, where p = Phi(z).
"""

from functools import cache

import numpy as np
from scipy.special import ndtr

from varma._types import Array
from varma.analysis.forecast.predictive import Predictive

# Simulated paths tell no quantile beyond Phi(-4) = 3e-5, so the law ends there. That also keeps the
# score finite for the exponential of a t variable.
_REACH = 4.0
# Quantiles are dear and smooth in z, so they are computed at few nodes. The integrand has a kink at
# the outcome, which needs many points: with these, its error is about 2e-4 of the score.
_NODES = np.linspace(0, _REACH, 17)
_POINTS = np.linspace(-_REACH, _REACH, 321)


def crps_and_pit(law: Predictive, actual: Array) -> tuple[Array, Array]:
    """Each (rows, m). The score has the outcomes' units, and lower is better."""
    with np.errstate(all="ignore"):  # for outcomes that are unknown, certain or impossible
        modelled = np.where(law.logs, np.log(np.maximum(actual, 0)), actual)
        errors = (modelled - law.centre) / law.spread
        is_normal = np.allclose(_standard_quantile(law, _REACH), _REACH, rtol=1e-9)
        crps, pit = (_normal if is_normal else _integrated)(law, actual, errors)
        return np.where(law.spread == 0, abs(actual - law.natural(law.centre)), crps), pit


def _standard_quantile(law: Predictive, z: float) -> Array:
    """At Phi(z) > 1/2, in standard deviations from the centre."""
    return law.tails.half_width(2 * ndtr(-z), np.ones(law.spread.shape))


def _normal(law: Predictive, actual: Array, z: Array) -> tuple[Array, Array]:
    """From CRPS = E|X - y| - E|X - X'| / 2, for independent X and X' with this law."""
    sd, pit = law.spread, ndtr(z)
    normal = sd * (z * (2 * pit - 1) + (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi))
    mean = np.exp(law.centre + sd**2 / 2)
    log_normal = actual * (2 * pit - 1) - 2 * mean * (ndtr(z - sd) - ndtr(-sd / np.sqrt(2)))
    return np.where(law.logs, log_normal, normal), pit


def _integrated(law: Predictive, actual: Array, errors: Array) -> tuple[Array, Array]:
    """By the trapezoidal rule on the pinball loss."""
    # The arcsinh tames a heavy tail, which a spline then follows.
    nodes = np.arcsinh([_standard_quantile(law, z) for z in _NODES[1:]])
    standard = np.sinh(np.tensordot(_spline(), nodes, 1))  # (points, rows, m)
    misses = law.natural(law.centre + law.spread * standard) - actual
    weights = np.exp(-(_POINTS**2) / 2)
    pinball = ((misses > 0) - ndtr(_POINTS)[:, None, None]) * misses
    crps = 2 * np.tensordot(weights / weights.sum(), pinball, 1)

    below = np.clip((standard <= errors).sum(axis=0) - 1, 0, len(_POINTS) - 2)
    low, high = np.take_along_axis(standard, np.array([below, below + 1]), axis=0)
    share = np.clip((errors - low) / (high - low), 0, 1)
    return crps, ndtr(_POINTS[below] + share * (_POINTS[1] - _POINTS[0]))


@cache
def _spline() -> Array:
    """The map from an odd function's values at the positive nodes to those at the points."""

    def basis(z: Array) -> Array:
        """Of odd cubic splines, with no knot at the last node but one."""
        cubes = np.maximum(abs(z)[:, None] - _NODES[:-2], 0) ** 3
        return np.column_stack([z, np.sign(z)[:, None] * cubes])

    return basis(_POINTS) @ np.linalg.inv(basis(_NODES[1:]))
