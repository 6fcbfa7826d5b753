"""A fit's methods for the tests and the plot of the residuals."""

from typing import Any

import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, SmallSampleWarning, warn
from varma.analysis.testing import diagnostics as tests
from varma.analysis.testing import scores, whiteness
from varma.analysis.testing.hypotheses import ChiSquareTest
from varma.models.immutable import Facade, inner
from varma.records.base import AppliedModel
from varma.results.plots import diagnostics as plots
from varma.results.plots import panels


def diagnostics(self: Facade[Any], lags: int | None = None) -> pd.DataFrame:
    """Tests of each series' standardised residuals: Ljung-Box, Jarque-Bera and H.

    H is the sum of squares of the last third over that of the first. Under t shocks the tests
    are of the residuals' normal scores, so that Jarque-Bera tests the fitted t distribution.

    Parameters
    ----------
    lags
        The lags of Ljung-Box, which are also its degrees of freedom: by default 40, or half the
        sample if that is less. `portmanteau` allows for the fitted coefficients.

    Returns
    -------
    DataFrame
        For each series, the statistics with their p-values, the skewness and the kurtosis.

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> fit.diagnostics(8)["ljung_box"].round(1).tolist()
    [21.3, 14.2]
    """
    rows = int(inner(self).counted.sum())
    lags = tests.box_lags(rows) if lags is None else few_lags(inner(self), lags)
    found = [tests.series_tests(e, lags) for e in scores.marginal(inner(self)).T]
    return pd.DataFrame(found, list(inner(self).dataset.sample.names), tests.SERIES_TESTS)


def portmanteau(self: Facade[Any], lags: int | None = None) -> ChiSquareTest:
    """Hosking's test of the residuals' auto- and cross-correlations.

    It warns where many coefficients or unit roots make it reject a true model too often.

    Parameters
    ----------
    lags
        The highest lag: by default the square root of the sample size, or as many as the
        parameters need.

    Returns
    -------
    ChiSquareTest
        With ``m^2 lags`` degrees of freedom, less the AR and MA parameters.

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> fit.portmanteau(8).df
    24
    """
    white, spent = scores.joint(inner(self)), inner(self).estimation.dynamic_parameters
    rows = int(inner(self).counted.sum())
    default = tests.portmanteau_lags(rows, white.shape[1], spent)
    test = tests.portmanteau(white, default if lags is None else few_lags(inner(self), lags), spent)
    if doubt := whiteness.caveat(inner(self), rows, test.df):
        warn(doubt, SmallSampleWarning)
    return test


def normality_test(self: Facade[Any]) -> ChiSquareTest:
    """Mardia's test that the residuals, or under t shocks their normal scores, are normal.

    Returns
    -------
    ChiSquareTest
    """
    return tests.mardia(scores.joint(inner(self)))


def plot_diagnostics(self: Facade[Any], ax: Any = None, *, lags: int | None = None) -> panels.Grid:
    """For each series: standardised residuals, histogram, Q-Q plot and correlogram.

    Under t shocks it shows the residuals' normal scores.

    Parameters
    ----------
    ax
        Axes of the shape ``(series, 4)``. By default a new figure.
    lags
        The lags of the correlogram; at most 24 by default.

    Returns
    -------
    array of Axes

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> fit.plot_diagnostics().shape
    (2, 4)
    """
    rows = int(inner(self).counted.sum())
    lags = min(tests.box_lags(rows), 24) if lags is None else few_lags(inner(self), lags)
    tested = inner(self).dataset.sample.frame(scores.marginal(inner(self)))
    return plots.residual_panels(tested, inner(self).distribution.tested, lags, ax)


def few_lags(applied: AppliedModel, lags: int) -> int:
    """Refuse more lags than there are residuals."""
    if check.count("lags", lags, 1) >= (rows := int(applied.counted.sum())):
        raise ArgumentError(f"lags is {lags}, but there are only {rows} residuals.")
    return int(lags)
