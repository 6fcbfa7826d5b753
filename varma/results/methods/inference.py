"""A fit's methods for intervals, tests and the summary."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from varma import _checks as check
from varma._immutable import Facade, inner
from varma._types import Numbers
from varma.diagnostics import hypotheses
from varma.diagnostics.hypotheses import ChiSquareTest
from varma.model.restrictions import linear_system
from varma.reporting.tables import Summary
from varma.results.summary import contents


def conf_int(self: Facade[Any], alpha: float = 0.05) -> pd.DataFrame:
    """Normal confidence intervals for `params`; after `sample`, posterior quantiles.

    The intervals of ``nu``, ``garch_a`` and ``garch_b`` are normal on a log or logit scale, so they
    stay within the parameter's range.

    Parameters
    ----------
    alpha
        The probability outside each interval: 0.05 for 95%.

    Returns
    -------
    DataFrame
        ``lower`` and ``upper`` for each parameter.

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> fit.conf_int(0.1).loc["ar1[infl,infl]"].round(2).tolist()
    [0.33, 0.55]
    """
    return to_frame(self, alpha)[["lower", "upper"]].rename_axis(None)


def to_frame(self: Facade[Any], alpha: float = 0.05) -> pd.DataFrame:
    """The table of parameter estimates, with their standard errors, tests and intervals.

    Parameters
    ----------
    alpha
        The probability outside each interval: 0.05 for 95%.

    Returns
    -------
    DataFrame
        Each parameter's estimate, standard error, z statistic, p-value and interval. ``nu``,
        ``garch_a`` and ``garch_b`` have no test against zero, so their z and p-value are NaN. After
        `sample` the p-value is twice the posterior probability of the less likely sign, and the
        columns ``median``, ``r_hat`` and ``ess`` are added.

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> list(fit.to_frame())
    ['estimate', 'stderr', 'z', 'pvalue', 'lower', 'upper']
    """
    applied = inner(self)
    estimation, stderr = applied.estimation, applied.estimation.stderr
    table = pd.DataFrame({"estimate": applied.params, "stderr": stderr}, estimation.names)
    z = table["estimate"] / table["stderr"]
    width = ndtri(1 - check.significance(alpha) / 2) * stderr
    limits = applied.params + np.outer([-1, 1], width)
    last = slice(len(table) - applied.distribution.size, None)  # nu, garch_a and garch_b
    limits[:, last] = applied.distribution.intervals(applied.params[last], width[last])
    z.iloc[last] = np.nan  # zero is outside their range, or on its edge
    table = table.assign(z=z, pvalue=2 * ndtr(-abs(z)), lower=limits[0], upper=limits[1])
    if chains := estimation.chains:
        draws = chains.pooled
        below = (draws < 0).mean(axis=0)
        table["pvalue"] = np.where(z.isna(), np.nan, 2 * np.minimum(below, 1 - below))
        table[["lower", "upper"]] = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0).T
        table = table.assign(median=np.median(draws, axis=0), r_hat=chains.r_hat, ess=chains.ess)
    return table.rename_axis("parameter")


def wald_test(
    self: Facade[Any], weights: str | Mapping[str, float] | Numbers, values: Numbers = 0.0
) -> ChiSquareTest:
    """Wald test of the linear restrictions ``weights @ params = values``.

    Parameters
    ----------
    weights
        A matrix with a column for each parameter; or a parameter's name, a dict of names and
        weights, or a list of those, one for each restriction.
    values
        The right-hand sides: one number for all, or one for each.

    Returns
    -------
    ChiSquareTest

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> fit.wald_test(["ar2[infl,unemp]", "ar2[unemp,infl]"]).df
    2
    """
    applied, names = inner(self), inner(self).estimation.names
    matrix, targets = linear_system(weights, values, names)
    statistic = hypotheses.wald_statistic(applied.params, applied.estimation.cov, matrix, targets)
    equations = [
        " ".join(f"{row[i]:+g} {names[i]}" for i in np.flatnonzero(row)) + f" = {target:g}"
        for row, target in zip(matrix, targets, strict=True)
    ]
    return ChiSquareTest("Wald test", "; ".join(equations), statistic, len(matrix))


@check.flags
def summary(self: Facade[Any], alpha: float = 0.05, *, full: bool = False) -> Summary:
    """A printable summary of the model, its estimates, roots and diagnostics.

    Parameters
    ----------
    alpha
        The probability outside each interval: 0.05 for 95%.
    full
        List all parameters and roots. By default only the roots of smallest modulus are listed, and
        a model with over 60 parameters shows only each series' own first lag.

    Returns
    -------
    Summary
        Text to print, which also exports to HTML and LaTeX.

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> fit.summary().splitlines()[0]
    'VAR(2) for infl, unemp'
    """
    return contents.compose_summary(inner(self), to_frame(self, alpha), alpha, full)
