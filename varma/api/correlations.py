"""Sample correlations, and the portmanteau test of any residuals."""

from typing import Any

from varma import _checks as check
from varma._errors import ArgumentError
from varma.analysis.testing import diagnostics
from varma.analysis.testing.hypotheses import ChiSquareTest
from varma.data.sample import Sample, as_sample
from varma.data.variation import require_variation
from varma.estimation.regression.ar import moment_factor
from varma.models import moments
from varma.results.correlations import Correlations


def autocorr(y: Any, lags: int) -> Correlations:
    """Sample auto- and cross-correlations ``corr(y[t+k], y[t])``.

    Parameters
    ----------
    y
        ``(time, series)``. With gaps, each correlation comes from the pairs that are observed.
    lags
        The highest k. The first is 0.

    Returns
    -------
    Correlations

    Examples
    --------
    >>> varma.autocorr(varma.datasets.nile(), 2).values.ravel().round(2)
    array([1.  , 0.5 , 0.38])
    """
    sample = _checked(y, lags)
    return Correlations(
        diagnostics.autocorrelations(sample.values, lags), sample.names, len(sample.index)
    )


def partial_autocorr(y: Any, lags: int) -> Correlations:
    """Sample correlations of ``y[t+k]`` and ``y[t]`` given the observations between.

    Parameters
    ----------
    y
        ``(time, series)``.
    lags
        The highest k. The first is 0.

    Returns
    -------
    Correlations

    Examples
    --------
    >>> varma.partial_autocorr(varma.datasets.nile(), 2).values.ravel().round(2)
    array([1.  , 0.5 , 0.18])
    """
    sample = _checked(y, lags)
    sample.require_complete("partial_autocorr")
    check.few_states(lags * len(sample.names))
    found = diagnostics.autocorrelations(sample.values, lags)
    moment_factor(found)  # refuses series that their past predicts exactly
    return Correlations(moments.partial_correlations(found), sample.names, len(sample.index))


def portmanteau(residuals: Any, lags: int, n_params: int = 0) -> ChiSquareTest:
    """Hosking's test of residuals' auto- and cross-correlations. A fit has it as a method.

    Parameters
    ----------
    residuals
        ``(time, series)``. They are not centred.
    lags
        The highest lag.
    n_params
        How many AR and MA coefficients were fitted.

    Returns
    -------
    ChiSquareTest
        With ``m^2 lags - n_params`` degrees of freedom.

    Examples
    --------
    >>> varma.portmanteau(varma.Model(sigma=1).simulate(100, rng=0), 10).df
    10
    """
    values = _checked(residuals, check.count("lags", lags, 1)).values
    return diagnostics.portmanteau(values, lags, check.count("n_params", n_params))


def _checked(y: Any, lags: int) -> Sample:
    sample = as_sample(y)
    if check.count("lags", lags) >= len(sample.index):
        raise ArgumentError(
            f"lags is {lags}, but there are only {len(sample.index)} observations. Lower it."
        )
    check.affordable(f"lags={lags}", 4 * lags * len(sample.names) ** 2, "Ask for fewer lags.")
    require_variation(sample)
    return sample
