"""A fit's methods for the tests and the plot of the residuals."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from varma._errors import SmallSampleWarning, warn
from varma._immutable import Facade, inner
from varma._types import Shaped
from varma.diagnostics import plots, residual_tests
from varma.diagnostics.hypotheses import ChiSquareTest
from varma.diagnostics.residual_tests import checked_lags
from varma.reporting import panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def diagnostics(self: Facade[Any], lags: int | None = None) -> pd.DataFrame:
    """Ljung-Box, Jarque-Bera and heteroskedasticity tests of each standardised residual series.

    The last statistic is the sum of squares of the sample's last third over that of its first.
    With t errors the tests use the residuals' normal scores, so Jarque-Bera tests the fitted t.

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
    applied = inner(self)
    lags = (
        residual_tests.ljung_box_lags(int(applied.counted.sum()))
        if lags is None
        else checked_lags(applied, lags)
    )
    table = [
        residual_tests.series_tests(e, lags)
        for e in residual_tests.marginal_normal_scores(applied).T
    ]
    return pd.DataFrame(table, list(applied.dataset.sample.names), residual_tests.SERIES_TESTS)


def portmanteau(self: Facade[Any], lags: int | None = None) -> ChiSquareTest:
    """Hosking's test that the residuals have no auto- or cross-correlation.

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
    applied = inner(self)
    white, n_params = (
        residual_tests.joint_normal_scores(applied),
        applied.estimation.dynamic_parameters,
    )
    rows = int(applied.counted.sum())
    default = residual_tests.portmanteau_lags(rows, white.shape[1], n_params)
    test = residual_tests.portmanteau_test(
        white, default if lags is None else checked_lags(applied, lags), n_params
    )
    if doubt := residual_tests.portmanteau_caveat(applied, rows, test.df):
        warn(doubt, SmallSampleWarning)
    return test


def normality_test(self: Facade[Any]) -> ChiSquareTest:
    """Mardia's test that the residuals, or with t errors their normal scores, are normal.

    Returns
    -------
    ChiSquareTest
    """
    return residual_tests.mardia(residual_tests.joint_normal_scores(inner(self)))


def plot_diagnostics(
    self: Facade[Any], ax: "Sequence[Axes] | Shaped | None" = None, *, lags: int | None = None
) -> panels.Grid:
    """Plot each series' standardised residuals, with a histogram, Q-Q plot and correlogram.

    With t errors it shows the residuals' normal scores.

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
    lags = (
        min(residual_tests.ljung_box_lags(rows), 24)
        if lags is None
        else checked_lags(inner(self), lags)
    )
    tested = inner(self).dataset.sample.frame(residual_tests.marginal_normal_scores(inner(self)))
    return plots.residual_panels(tested, inner(self).distribution.tested, lags, ax)
