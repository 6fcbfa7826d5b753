"""Take the estimator's bias out of bootstrap draws, after Kilian (1998).

The estimate is off by the bias b, and each draw is off from the estimate by b again. Plain
percentiles are therefore centred 2 b from the truth, which costs much coverage where the series are
persistent or the lags many. The correction moves the draws' coefficients, not their responses, so
that the bands keep the skew of a power of the AR part. The bias of sigma is a factor.
"""

from collections.abc import Sequence

import numpy as np

from varma._types import Array
from varma.models import polynomials as poly
from varma.models.parametrisation.admissible import shrunk
from varma.models.parametrisation.affine import Parametrisation
from varma.models.parametrisation.bilinear import Bilinear
from varma.models.reduced import Reduced

# A draw this many robust standard deviations from the median has run off along a ridge.
_OUTLYING = 5
# The draws on which the correction is tried out.
_TRIALS = 100


def corrected_sigmas(
    estimate: Array, truth: Array, draws: Array, ordering: Sequence[int] | None
) -> tuple[Array, Array]:
    """The estimate of sigma less its bias, and draws around that; they were made from `truth`.

    Each draw's Cholesky factor is that of `truth` times a triangle R, whose mean is the bias.
    Without an `ordering`, it is sigma itself that is made unbiased.
    """
    order = np.arange(len(truth)) if ordering is None else np.array(ordering)
    chol, true, factors = (
        np.linalg.cholesky(sigma[..., order, :][..., order]) for sigma in (estimate, truth, draws)
    )
    errors = np.linalg.solve(true, factors)
    bias = errors.mean(axis=0)
    if ordering is None:
        bias = np.linalg.cholesky((errors @ errors.swapaxes(1, 2)).mean(axis=0))
    undo = np.linalg.inv(bias)
    centre = (chol @ undo)[np.argsort(order)]
    moved = centre @ undo @ errors
    return centre @ centre.T, moved @ moved.swapaxes(1, 2)


def corrected_lags(form: Parametrisation, estimate: Array, draws: Array) -> Reduced | None:
    """The reduced forms of the draws of theta, less twice their bias; None along a ridge."""
    usual, has_products = draws, bool(form.p and form.q) or isinstance(form, Bilinear)
    if has_products:
        centre, spread = _centre_and_spread(draws)
        usual = draws[(abs(draws - centre) <= _OUTLYING * spread).all(axis=1)]
        if len(usual) < 0.75 * len(draws):
            return None
    shift = 2 * (estimate - usual.mean(axis=0))
    if has_products and not _acts_linearly(form, estimate, usual[:_TRIALS], shift):
        return None
    limit = max(1 - 1e-6, form.radii(estimate)[0])
    return _shifted(form, draws, shift, limit)


def _centre_and_spread(values: Array) -> tuple[Array, Array]:
    """The median over the first axis, and a standard deviation from the quartiles."""
    low, centre, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
    return centre, (high - low) / 1.349


def _acts_linearly(form: Parametrisation, estimate: Array, draws: Array, shift: Array) -> bool:
    """Does the shift move the first responses of nearly all draws as it moves the estimate's?

    Along a ridge it does not: large coefficients cancel there, and any shift upsets that.
    """

    def responses(theta: Array) -> Array:
        return form.reduced(theta).responses(form.p + form.q)

    before, after = responses(draws), responses(draws + shift)
    expected = responses(estimate + shift) - responses(estimate)
    spread = _centre_and_spread(before)[1]
    varies = spread > 1e-8 * abs(before).max(axis=0)
    surprises = abs(after - before - expected)[:, varies] / spread[varies]
    return bool(np.quantile(surprises.max(axis=1, initial=0), 0.9) < 1)


def _shifted(form: Parametrisation, draws: Array, shift: Array, limit: float) -> Reduced:
    """Poles that the shift takes past the limit are pulled back to it."""

    def shortened(draw: Array) -> Array:
        trials = shrunk(draw + shift, draw, (1, 0.75, 0.5, 0.25))
        return next((one for one in trials if form.pole_radius(one) <= limit), draw)

    if form.rank is not None:  # damping would take its unit roots with it
        return form.reduced(np.array([shortened(draw) for draw in draws]))
    models = form.reduced(draws + shift)
    factors = limit / np.maximum(poly.radii(models.ar), limit)
    return models._replace(ar=poly.damped(models.ar, factors), ma=poly.damped(models.ma, factors))
