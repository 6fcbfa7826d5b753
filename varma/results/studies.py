"""The outcomes of a Monte Carlo study and of a backtest."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import pandas as pd
from scipy.special import ndtri

from varma import _checks as check
from varma.analysis.accuracy import diebold_mariano
from varma.results import canvas
from varma.results.model_plots import normal_histogram
from varma.results.responses import chosen


@dataclass(frozen=True, eq=False)
class MonteCarlo:
    """The result of `varma.monte_carlo`. The frames have a row for each draw that succeeded.

    Attributes
    ----------
    truth, estimates, stderr
        The parameters; `truth` is NaN where the model gives a parameter no true value.
    statistics
        What the `statistics` function returned.
    failures
        The reason for each failed draw.
    alpha
        The share that the intervals behind `table` leave out.
    """

    truth: pd.Series
    estimates: pd.DataFrame
    stderr: pd.DataFrame
    statistics: pd.DataFrame
    failures: pd.Series
    alpha: float

    @property
    def tstats(self) -> pd.DataFrame:
        """``(estimates - truth) / stderr``, which should be standard normal."""
        return (self.estimates - self.truth) / self.stderr

    @property
    def table(self) -> pd.DataFrame:
        """For each parameter: bias, RMSE, the t-statistics' moments and the intervals' coverage.

        A draw without a standard error counts as not covering.
        """
        errors, t = self.estimates - self.truth, self.tstats
        return pd.DataFrame(
            {
                "truth": self.truth,
                "bias": errors.mean(),
                "rmse": (errors**2).mean() ** 0.5,
                "mean_stderr": self.stderr.mean(),
                "t_mean": t.mean(),
                "t_std": t.std(),
                "coverage": (abs(t) <= ndtri(1 - self.alpha / 2)).mean().where(self.truth.notna()),
            }
        )

    def plot(self, ax: Any = None, *, params: Any = None) -> canvas.Grid:
        """The t-statistics of all or the named parameters against the normal. Returns the axes."""
        t = self.tstats.iloc[:, chosen("parameter", params, list(self.truth.index))].dropna(
            axis=1, how="all"
        )
        count = check.count("The number of parameters with a true value", t.shape[1], 1)
        columns = count if ax is not None else min(count, 4)
        axes = canvas.grid(ax, -(-count // columns), columns, (2.6, 2.0)).ravel()
        for panel, (name, values) in zip(axes, t.items(), strict=False):
            normal_histogram(panel, values.dropna().clip(-6, 6).to_numpy())
            canvas.title(panel, name)
        for panel in axes[count:]:
            panel.set_visible(False)
        return axes[:count]

    def __repr__(self) -> str:
        return f"{len(self.estimates)} draws, {len(self.failures)} failed\n{self.table}"


@dataclass(frozen=True, eq=False)
class Backtest:
    """The result of `varma.backtest`.

    Attributes
    ----------
    failures
        The model, origin and reason of each window that failed.
    """

    _forecasts: pd.DataFrame
    failures: pd.DataFrame
    _origins: pd.Index
    _stride: int

    def to_frame(self) -> pd.DataFrame:
        """One row for each model, origin, horizon and series whose outcome is known."""
        return self._forecasts.copy()

    @property
    def table(self) -> pd.DataFrame:
        """RMSE, MAE, mean log score (higher is better) and coverage by model, series and horizon.

        ``n`` counts the forecasts, and is lower for a model that failed in some windows.
        """
        errors = self._forecasts["error"]
        rows = self._forecasts.assign(square=errors**2, size=abs(errors))
        table = rows.groupby(["model", "series", "horizon"], sort=False).agg(
            rmse=("square", "mean"),
            mae=("size", "mean"),
            log_score=("log_score", "mean"),
            coverage=("covered", "mean"),
            n=("error", "size"),
        )
        return table.assign(rmse=table["rmse"] ** 0.5)

    def diebold_mariano(
        self, model: Hashable, against: Hashable, loss: str = "squared"
    ) -> pd.DataFrame:
        """Test equal accuracy, by series and horizon, on the origins that both models have.

        `loss` is ``"squared"``, ``"absolute"`` or ``"log_score"``. A negative ``difference`` and
        ``statistic`` favour `model`; the p-value is two-sided.
        """
        rows, models = self._forecasts, list(self._forecasts["model"].unique())
        losses = {
            "squared": rows["error"] ** 2,
            "absolute": abs(rows["error"]),
            "log_score": -rows["log_score"],
        }
        rows = rows.assign(loss=losses[check.choice("loss", loss, losses)])
        first, second = (models[check.position("model", name, models)] for name in (model, against))
        found = {}
        for key, group in rows.groupby(["series", "horizon"], sort=False):
            wide = group.pivot(index="origin", columns="model", values="loss").reindex(
                self._origins, columns=models
            )
            gaps = wide[first] - wide[second]
            overlap = -(-key[1] // self._stride)
            found[key] = (gaps.mean(), *diebold_mariano(gaps.to_numpy(), overlap), gaps.count())
        index = pd.MultiIndex.from_tuples(list(found), names=["series", "horizon"])
        return pd.DataFrame(list(found.values()), index, ["difference", "statistic", "pvalue", "n"])

    def plot(self, ax: Any = None, *, score: str = "rmse") -> canvas.Grid:
        """One column of `table` by horizon, with a panel for each series. Returns the axes."""
        table = self.table
        scores = table[check.choice("score", score, table.columns)]
        groups = list(scores.groupby(level="series", sort=False))
        axes = canvas.grid(ax, 1, len(groups), (3.4, 2.7))[0]
        for panel, (name, series) in zip(axes, groups, strict=True):
            handles = {}
            for model, line in series.groupby(level="model", sort=False):
                horizons = line.index.get_level_values("horizon").to_numpy()
                (handles[model],) = panel.plot(horizons, line.to_numpy(), ".-", linewidth=1.1)
            canvas.time_axis(panel, horizons)
            canvas.title(panel, name)
            panel.set_xlabel("horizon", fontsize=9)
        axes[0].set_ylabel(score.upper() if score in ("rmse", "mae") else score, fontsize=9)
        canvas.legend(axes[0], handles, inside=True)
        return axes

    def __repr__(self) -> str:
        return f"{len(self._origins)} origins, {len(self.failures)} failed windows\n{self.table}"
