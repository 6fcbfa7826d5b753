"""Sample auto- and cross-correlations, and the portmanteau test of any residuals."""

from collections.abc import Hashable, Sequence

import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError
from varma._types import Array, TableLike
from varma.data.sample import Sample, as_sample, require_variation
from varma.diagnostics import residual_tests
from varma.diagnostics.hypotheses import ChiSquareTest
from varma.diagnostics.plots import correlograms
from varma.estimation.autoregression import moment_factor
from varma.model import moments
from varma.reporting import panels
from varma.reporting.labelled import LabelledArray


class Correlations(LabelledArray):
    """Correlations ``[lag, series, lagged]`` of ``series`` at t + lag with ``lagged`` at t."""

    _rows: int  # the sample size, which sets the width of the plot's band

    def __init__(self, values: Array, names: Sequence[Hashable], rows: int) -> None:
        axes = {"lag": pd.RangeIndex(len(values)), "series": names, "lagged": names}
        super().__init__(values, axes, "correlation")
        self._set(_rows=rows)

    def plot(self, ax: panels.AxesLike | None = None) -> panels.Grid:
        """Plot a correlogram for each pair of series, with the 95% band of white noise.

        Parameters
        ----------
        ax
            Axes of the shape ``(series, series)``. By default a new figure.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> varma.autocorr(varma.datasets.nile(), 10).plot().shape
        (1, 1)
        """
        return correlograms(self.values, self._axes["series"], self._rows, ax)


def autocorr(y: TableLike, lags: int) -> Correlations:
    """Sample auto- and cross-correlations ``corr(y[t+k], y[t])``.

    Parameters
    ----------
    y
        ``(time, series)``. With missing values, each correlation uses the observed pairs.
    lags
        The highest lag k. The result starts at lag 0.

    Returns
    -------
    Correlations

    Examples
    --------
    >>> varma.autocorr(varma.datasets.nile(), 2).values.ravel().round(2)
    array([1.  , 0.5 , 0.38])
    """
    sample = _sample_for_lags(y, lags)
    values = residual_tests.autocorrelations(sample.values, lags)
    return Correlations(values, sample.names, len(sample.index))


def partial_autocorr(y: TableLike, lags: int) -> Correlations:
    """Sample partial correlations of ``y[t+k]`` and ``y[t]``, given the observations between.

    Parameters
    ----------
    y
        ``(time, series)``, without missing values.
    lags
        The highest lag k. The result starts at lag 0.

    Returns
    -------
    Correlations

    Examples
    --------
    >>> varma.partial_autocorr(varma.datasets.nile(), 2).values.ravel().round(2)
    array([1.  , 0.5 , 0.18])
    """
    sample = _sample_for_lags(y, lags)
    sample.require_complete("partial_autocorr")
    check.require_few_states(lags * len(sample.names))
    values = residual_tests.autocorrelations(sample.values, lags)
    moment_factor(values)  # refuses series that their past predicts exactly
    return Correlations(moments.partial_correlations(values), sample.names, len(sample.index))


def portmanteau(residuals: TableLike, lags: int, n_params: int = 0) -> ChiSquareTest:
    """Hosking's test that residuals have no auto- or cross-correlation. See `Fit.portmanteau`.

    Parameters
    ----------
    residuals
        ``(time, series)``. Their mean is not subtracted.
    lags
        The highest lag.
    n_params
        How many AR and MA coefficients were fitted.

    Returns
    -------
    ChiSquareTest
        With ``m^2 lags - n_params`` degrees of freedom, for m series.

    Examples
    --------
    >>> varma.portmanteau(varma.Model(sigma=1).simulate(100, rng=0), 10).df
    10
    """
    values = _sample_for_lags(residuals, check.count("lags", lags, 1)).values
    return residual_tests.portmanteau_test(values, lags, check.count("n_params", n_params))


def _sample_for_lags(y: TableLike, lags: int) -> Sample:
    """Convert y to a sample, and check that it varies and is long enough for `lags`."""
    sample = as_sample(y)
    if check.count("lags", lags) >= len(sample.index):
        raise ArgumentError(
            f"lags is {lags}, but there are only {len(sample.index)} observations. Lower it."
        )
    check.affordable(f"lags={lags}", 4 * lags * len(sample.names) ** 2, "Ask for fewer lags.")
    require_variation(sample)
    return sample
