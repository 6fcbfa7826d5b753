"""Take the estimator's bias out of the lags' coefficients, as Kilian (1998) does.

The estimate is off by the bias, and each bootstrap draw is off from the estimate by as much again.
Plain percentiles are therefore centred twice the bias from the truth, which costs much coverage
where the series are persistent or the lags many.
"""

import numpy as np

from varma._types import Array, Mask
from varma.models import polynomials as poly
from varma.models.parametrisation.affine import Parametrisation
from varma.models.parametrisation.bilinear import Bilinear

# A draw this many robust standard deviations from the median has run off along a ridge.
_OUTLYING = 5
# The draws on which the correction is tried out.
_TRIALS = 100
# These find the longest correction to within 1%, which is Kilian's step.
_BISECTIONS = 7


def estimated(form: Parametrisation, estimate: Array, draws: Array) -> Array | None:
    """The mean error of draws of theta, but none for sigma. None if they run along a ridge.

    Where the responses are products of parameters, large coefficients can cancel. Their mean says
    nothing then, and any shift upsets them.
    """
    usual = draws
    if not _is_linear(form):
        centre, spread = _centre_and_spread(draws)
        usual = draws[(abs(draws - centre) <= _OUTLYING * spread).all(axis=1)]
        if len(usual) < 0.75 * len(draws):
            return None
    bias = (usual.mean(axis=0) - estimate) * ~form.moves("chol")
    return bias if applies(form, estimate, usual, bias) else None


def applies(form: Parametrisation, truth: Array, draws: Array, bias: Array) -> bool:
    """Whether the bias can be taken out of these draws from this truth without upsetting them."""
    return _is_linear(form) or _acts_linearly(form, truth, draws[:_TRIALS], -bias)


def corrected(form: Parametrisation, thetas: Array, bias: Array) -> Array:
    """Each row less the bias, or less as much of it as keeps it stationary and invertible.

    A row that is not so to begin with stays as it is.
    """
    shares = np.zeros(len(thetas))
    (rows,) = np.nonzero(_is_admissible(form, thetas))
    shares[rows] = _is_admissible(form, thetas[rows] - bias)
    rows = rows[shares[rows] == 0]
    for step in 0.5 ** np.arange(1, _BISECTIONS + 1):
        trials = thetas[rows] - np.outer(shares[rows] + step, bias)
        shares[rows] += step * _is_admissible(form, trials)
    return thetas - np.outer(shares, bias)


def _is_linear(form: Parametrisation) -> bool:
    return not (form.p and form.q) and not isinstance(form, Bilinear)


def _is_admissible(form: Parametrisation, thetas: Array) -> Mask:
    if not len(thetas):
        return np.zeros(0, dtype=bool)
    model = form.reduced(thetas)
    return poly.are_stable(model.ar, form.unit_roots or 0) & (poly.radii(-model.ma) <= 1 + 1e-6)


def _centre_and_spread(values: Array) -> tuple[Array, Array]:
    """The median over the first axis, and a standard deviation from the quartiles."""
    low, centre, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
    return centre, (high - low) / 1.349


def _acts_linearly(form: Parametrisation, estimate: Array, draws: Array, shift: Array) -> bool:
    """Does the shift move the responses of nearly all draws as it moves the estimate's?

    It looks at those that determine the model. With both an AR and an MA part, p + q do so only
    away from a ridge. Twice the number of states always do: they fill the Hankel matrix.
    """
    steps = 2 * form.m * max(form.p, form.q) if form.p and form.q else form.p + form.q

    def responses(theta: Array) -> Array:
        return form.reduced(theta).responses(steps)

    before, after = responses(draws), responses(draws + shift)
    expected = responses(estimate + shift) - responses(estimate)
    spread = _centre_and_spread(before)[1]
    varies = spread > 1e-8 * abs(before).max(axis=0)
    surprises = abs(after - before - expected)[:, varies] / spread[varies]
    return bool(np.quantile(surprises.max(axis=1, initial=0), 0.9) < 1)
