"""Kilian's (1998) bias correction of the AR and MA coefficients.

The estimate is off by the bias, and each bootstrap draw is off from the estimate by as much again.
Plain percentiles are therefore centred twice the bias from the truth, which costs much coverage
where the series are persistent or the lags many.
"""

import numpy as np

from varma import _polynomials as polynomials
from varma._types import Array, Mask
from varma.model.parametrisation import Bilinear, Parametrisation

# A draw this many robust standard deviations from the median has run off along a ridge of the
# likelihood. If too few draws remain, no bias is estimated. Both values are judgements.
_OUTLIER_DISTANCE, _MIN_INLIER_SHARE = 5, 0.75
# The number of draws on which the correction is tried out: a judgement, of accuracy against time.
_TRIAL_DRAWS = 100
# Seven bisections find the largest admissible share of the correction to 1%, Kilian's step.
_BISECTIONS = 7


def estimate_bias(form: Parametrisation, estimate: Array, draws: Array) -> Array | None:
    """Return the mean of the draws of theta less the estimate, with zeros for sigma's parameters.

    Return None if the draws run along a ridge of the likelihood. Large coefficients then cancel
    in the responses, so their mean is uninformative, and a shift would spoil the cancellation.
    """
    if not _is_pure_ar_or_ma(form):
        centre, spread = _median_and_spread(draws)
        is_inlier = (abs(draws - centre) <= _OUTLIER_DISTANCE * spread).all(axis=1)
        if is_inlier.mean() < _MIN_INLIER_SHARE:
            return None
        draws = draws[is_inlier]
    bias = (draws.mean(axis=0) - estimate) * ~form.moves("chol")
    return bias if is_correctable(form, estimate, draws, bias) else None


def is_correctable(form: Parametrisation, truth: Array, draws: Array, bias: Array) -> bool:
    """Return whether subtracting the bias moves the draws' responses as it moves those of `truth`.

    Nine draws in ten (a judgement) must agree to within the draws' standard deviation. The first
    p + q responses determine a model only away from a ridge, so with both AR and MA terms the
    check uses twice the number of states, which fill the Hankel matrix.
    """
    if _is_pure_ar_or_ma(form):
        return True
    steps = 2 * form.m * max(form.p, form.q) if form.p and form.q else form.p + form.q

    def responses(theta: Array) -> Array:
        return form.reduced(theta).responses(steps)

    before, after = responses(draws[:_TRIAL_DRAWS]), responses(draws[:_TRIAL_DRAWS] - bias)
    expected = responses(truth - bias) - responses(truth)
    spread = _median_and_spread(before)[1]
    varies = spread > 1e-8 * abs(before).max(axis=0)
    deviations = abs(after - before - expected)[:, varies] / spread[varies]
    return bool(np.quantile(deviations.max(axis=1, initial=0), 0.9) < 1)


def subtract_bias(form: Parametrisation, thetas: Array, bias: Array) -> Array:
    """Subtract from each row as much of the bias as leaves its model stationary and invertible.

    A row that is not stationary and invertible to begin with stays as it is.
    """
    shares = np.zeros(len(thetas))
    (rows,) = np.nonzero(_is_admissible(form, thetas))
    shares[rows] = _is_admissible(form, thetas[rows] - bias)
    rows = rows[shares[rows] == 0]
    for step in 0.5 ** np.arange(1, _BISECTIONS + 1):
        trials = thetas[rows] - np.outer(shares[rows] + step, bias)
        shares[rows] += step * _is_admissible(form, trials)
    return thetas - np.outer(shares, bias)


def _is_pure_ar_or_ma(form: Parametrisation) -> bool:
    """Return whether the model has only AR or only MA terms, and no products of parameters."""
    return not (form.p and form.q) and not isinstance(form, Bilinear)


def _is_admissible(form: Parametrisation, thetas: Array) -> Mask:
    """Return which rows are invertible, and stationary apart from any imposed unit roots."""
    if not len(thetas):
        return np.zeros(0, dtype=bool)
    model = form.reduced(thetas)
    return polynomials.are_stable(model.ar, form.unit_roots or 0) & (
        polynomials.radii(-model.ma) <= 1 + 1e-6
    )


def _median_and_spread(values: Array) -> tuple[Array, Array]:
    """Return the median over the first axis, and a robust standard deviation."""
    low, centre, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
    return centre, (high - low) / 1.349  # the interquartile range of a standard normal
