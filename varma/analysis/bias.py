"""Take the estimator's bias out of bootstrap draws, after Kilian (1998).

The estimate is off by the bias b, and each draw is off from the estimate by b again. Plain
percentiles are therefore centred 2 b from the truth, which costs much coverage where the series are
persistent. The correction moves the draws' parameters, not their responses, so that the bands keep
the skew of a power of the AR part.
"""

import numpy as np

from varma._types import Array
from varma.models import polynomials as poly
from varma.models.admissible import reduced_form
from varma.models.affine import Affine

# Fewer draws than this say too little of the bias.
_FEWEST = 30
# A draw this many robust standard deviations from the median has run off along a ridge.
_OUTLYING = 5
# The draws on which the correction is tried out.
_TRIALS = 100


def corrected(form: Affine, estimate: Array, draws: Array) -> Array | None:
    """The draws of theta (draws, size) less twice their bias; None where that cannot be trusted."""
    if len(draws) < _FEWEST or not _is_stationary(form, estimate):
        return None
    centre, spread = _centre_and_spread(draws)
    usual = draws[(abs(draws - centre) <= _OUTLYING * spread).all(axis=1)]
    if len(usual) < 0.75 * len(draws):
        return None
    shift = 2 * (estimate - usual.mean(axis=0))
    if not _acts_linearly(form, estimate, usual[:_TRIALS], shift):
        return None
    return np.array([_shifted(form, draw, shift) for draw in draws])


def _centre_and_spread(values: Array) -> tuple[Array, Array]:
    """The median over the first axis, and a standard deviation from the quartiles."""
    low, centre, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
    return centre, (high - low) / 1.349


def _is_stationary(form: Affine, theta: Array) -> bool:
    return poly.is_stable(reduced_form(form, theta)[0])


def _acts_linearly(form: Affine, estimate: Array, draws: Array, shift: Array) -> bool:
    """Does the shift move the first responses of nearly all draws as it moves the estimate's?

    Along a ridge it does not: large coefficients cancel there, and any shift upsets that.
    """

    def responses(theta: Array) -> Array:
        return poly.impulse_responses(*reduced_form(form, theta), form.p + form.q)

    before = np.array([responses(draw) for draw in draws])
    after = np.array([responses(draw + shift) for draw in draws])
    expected = responses(estimate + shift) - responses(estimate)
    spread = _centre_and_spread(before)[1]
    varies = spread > 1e-8 * abs(before).max(axis=0)
    surprises = abs(after - before - expected)[:, varies] / spread[varies]
    return bool(np.quantile(surprises.max(axis=1, initial=0), 0.9) < 1)


def _shifted(form: Affine, draw: Array, shift: Array) -> Array:
    """With as much of the shift as leaves the draw stationary."""
    for share in np.linspace(1, 0.1, 10):
        if _is_stationary(form, draw + share * shift):
            return draw + share * shift
    return draw
