"""The result of a Monte Carlo study: the draws' estimates, their summary and their histograms."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd
from scipy.special import ndtri

from varma import _checks as check
from varma.diagnostics.plots import normal_histogram
from varma.forecasting.prediction import AxesLike
from varma.reporting import labelled, panels

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class MonteCarlo:
    """The result of `varma.monte_carlo`. The frames have a row for each draw that succeeded.

    Attributes
    ----------
    truth, estimates, stderr
        The parameters' true values (NaN if the model gives none), estimates and standard errors.
    statistics
        What the `statistics` function returned.
    failures
        The reason for each failed draw.
    alpha
        The significance level of the confidence intervals whose coverage `table` reports.
    forms
        The form that each draw fitted. A lag that it dropped has the estimate zero and no standard
        error. The coefficients of another kind of form are NaN in its row.
    """

    truth: pd.Series
    estimates: pd.DataFrame
    stderr: pd.DataFrame
    statistics: pd.DataFrame
    failures: pd.Series
    alpha: float
    forms: pd.Series

    @property
    def tstats(self) -> pd.DataFrame:
        """``(estimates - truth) / stderr``, which should be standard normal."""
        return (self.estimates - self.truth) / self.stderr

    @property
    def table(self) -> pd.DataFrame:
        """For each parameter: bias, RMSE, the t-statistics' moments and the intervals' coverage.

        Each row rests on the draws that estimate that parameter. An estimate without a standard
        error counts as covering only if it equals the true value, as a correctly dropped lag is.
        """
        errors, t = self.estimates - self.truth, self.tstats
        is_covered = (abs(t) <= ndtri(1 - self.alpha / 2)) | (errors == 0)
        covering = is_covered.sum() / self.estimates.count()
        return pd.DataFrame(
            {
                "truth": self.truth,
                "bias": errors.mean(),
                "rmse": (errors**2).mean() ** 0.5,
                "mean_stderr": self.stderr.mean(),
                "t_mean": t.mean(),
                "t_std": t.std(),
                "coverage": covering.where(self.truth.notna()),
            }
        )

    def to_xarray(self) -> "xr.Dataset":
        """Return the draws as an xarray Dataset. This needs ``pip install xarray``.

        Returns
        -------
        Dataset
            ``estimates``, ``stderr`` and ``tstats`` by ``draw`` and ``parameter``; the ``truth`` by
            ``parameter``; and any ``statistics`` by ``draw`` and ``statistic``.

        Examples
        --------
        >>> model = varma.Model(ar=0.5)
        >>> study = varma.monte_carlo(model, lambda y: varma.hrk(y, order=(1, 0)), 100, 20, rng=0)
        >>> study.to_xarray()["estimates"].sel(parameter="ar1[y1,y1]").shape
        (20,)
        """
        names = self.estimates.columns
        axes = {"draw": self.estimates.index, "parameter": names}
        parts: dict[str, Any] = {
            name: (("draw", "parameter"), getattr(self, name).reindex(columns=names))
            for name in ("estimates", "stderr", "tstats")
        }
        parts["truth"] = ("parameter",), self.truth.reindex(names)
        if len(self.statistics.columns):
            axes["statistic"] = self.statistics.columns
            parts["statistics"] = ("draw", "statistic"), self.statistics
        return labelled.xarray_dataset(axes, parts)

    def plot(
        self, ax: AxesLike | None = None, *, params: Hashable | Iterable[Hashable] = None
    ) -> panels.Grid:
        """Draw histograms of the t-statistics, against the standard normal density.

        Parameters
        ----------
        ax
            One axes for each parameter. By default a new figure.
        params
            The names of the parameters to show; by default all that have a true value.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> model = varma.Model(ar=0.5)
        >>> study = varma.monte_carlo(model, lambda y: varma.hrk(y, order=(1, 0)), 100, 20, rng=0)
        >>> study.plot(params="ar1[y1,y1]").shape
        (1,)
        """
        shown = check.positions("parameter", params, list(self.truth.index))
        t = self.tstats.iloc[:, shown].dropna(axis=1, how="all")
        count = check.count("The number of parameters with a true value", t.shape[1], 1)
        axes = panels.panel_list(ax, count, wide=False)
        for panel, (name, values) in zip(axes, t.items(), strict=True):
            # The limit is a judgement, so that a wild draw does not squash the histogram.
            normal_histogram(panel, values.dropna().clip(-6, 6).to_numpy())
            panels.set_title(panel, name)
        panels.x_label(axes, "t-statistic")
        return axes

    def __repr__(self) -> str:
        return f"{len(self.estimates)} draws, {len(self.failures)} failed\n{self.table}"
