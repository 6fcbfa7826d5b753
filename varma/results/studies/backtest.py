"""The result of a backtest: its forecasts, their scores, tests of accuracy, and charts."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError
from varma.analysis.forecast.accuracy import diebold_mariano
from varma.forecasting.prediction import AxesLike
from varma.reporting import labelled, panels
from varma.results.plots import calibration

if TYPE_CHECKING:
    import xarray as xr

Loss = Literal["squared", "absolute", "log_score", "crps"]
Score = Literal["rmse", "mae", "log_score", "coverage", "n", "crps"]


@dataclass(frozen=True, eq=False)
class Backtest:
    """The result of `varma.backtest`.

    Attributes
    ----------
    failures
        The model, origin and reason of each window that failed.
    unconverged
        The model and origin of each window whose fit did not converge. They are scored.
    """

    _forecasts: pd.DataFrame
    failures: pd.DataFrame
    unconverged: pd.DataFrame
    _origins: pd.Index
    _stride: int
    _regressors: tuple[Hashable, ...]

    def to_frame(self) -> pd.DataFrame:
        """Return the forecasts with their errors and scores.

        Returns
        -------
        DataFrame
            One row for each model, origin, horizon and series whose outcome is known. ``pit`` is
            the probability that the forecast gave to values up to the outcome.
        """
        return self._forecasts.copy()

    def to_xarray(self) -> "xr.Dataset":
        """Return the numbers of `to_frame` as an xarray Dataset. This needs ``pip install xarray``.

        Returns
        -------
        Dataset
            By ``model``, ``origin``, ``horizon`` and ``series``. NaN where there is no forecast or
            no outcome, so ``covered`` is 1 or 0. A mean over ``origin`` uses all of a model's
            origins, whereas `table` uses only those that all models share.

        Examples
        --------
        >>> test = varma.backtest(varma.datasets.nile(), varma.fit_ar, start=1961, steps=2)
        >>> test.to_xarray()["error"].sel(model="ar").shape
        (10, 2, 1)
        """
        rows, axes, places = self._forecasts, {}, []
        for name in ("model", "origin", "horizon", "series"):
            codes, axes[name] = pd.factorize(rows[name], sort=name in ("origin", "horizon"))
            places.append(codes)
        parts: dict[str, Any] = {}
        for name in rows.columns.drop([*axes, "date"]):
            parts[name] = np.full([len(axis) for axis in axes.values()], np.nan)
            parts[name][tuple(places)] = rows[name]
        return labelled.xarray_dataset(axes, parts)

    @property
    def table(self) -> pd.DataFrame:
        """RMSE, MAE, mean log score, coverage and mean CRPS by model, series and horizon.

        A higher log score is better, and a lower CRPS, which has the units of the series. The
        models of a series are compared on the ``n`` dates that they all have forecast.
        """
        rows = self._common()
        rows = rows.assign(square=rows["error"] ** 2, size=abs(rows["error"]))
        table = rows.groupby(["model", "series", "horizon"], sort=False).agg(
            rmse=("square", "mean"),
            mae=("size", "mean"),
            log_score=("log_score", "mean"),
            coverage=("covered", "mean"),
            n=("error", "size"),
            crps=("crps", "mean"),
        )
        return table.assign(rmse=table["rmse"] ** 0.5)

    def _common(self) -> pd.DataFrame:
        """Return the forecasts at the origins that all models of a series and horizon share."""
        rows, keys = self._forecasts, ["series", "horizon"]
        models = rows.groupby(keys, sort=False)["model"].transform("nunique")
        present = rows.groupby([*keys, "origin"], sort=False)["model"].transform("size")
        return rows[present == models]

    def diebold_mariano(
        self, model: Hashable, against: Hashable, loss: Loss = "squared"
    ) -> pd.DataFrame:
        """Test equal accuracy, by series and horizon, on the origins that both models have.

        Parameters
        ----------
        model, against
            The names of the two models, as in `table`.
        loss
            ``"squared"``, ``"absolute"``, ``"log_score"`` or ``"crps"``.

        Returns
        -------
        DataFrame
            A negative ``difference`` and ``statistic`` favour `model`. The p-value is two-sided.

        Examples
        --------
        >>> test = varma.backtest(varma.datasets.nile(), varma.fit_ar, start=1961, steps=2)
        >>> list(test.diebold_mariano("ar", "random_walk"))
        ['difference', 'statistic', 'pvalue', 'n']
        """
        rows = self._forecasts
        models = list(self._forecasts["model"].unique())
        losses = {
            "squared": rows["error"] ** 2,
            "absolute": abs(rows["error"]),
            "log_score": -rows["log_score"],
            "crps": rows["crps"],
        }
        rows = rows.assign(loss=losses[check.choice("loss", loss, losses)])
        first, second = (models[check.position("model", name, models)] for name in (model, against))
        tests = {}
        for (series, horizon), group in rows.groupby(["series", "horizon"], sort=False):
            wide = group.pivot(index="origin", columns="model", values="loss")
            wide = wide.reindex(self._origins, columns=models)
            difference = wide[first] - wide[second]
            test = diebold_mariano(difference.to_numpy(), max(1, -(-horizon // self._stride)))
            tests[series, horizon] = difference.mean(), *test, difference.count()
        index = pd.MultiIndex.from_tuples(list(tests), names=["series", "horizon"])
        return pd.DataFrame(list(tests.values()), index, ["difference", "statistic", "pvalue", "n"])

    def plot(self, ax: AxesLike | None = None, *, score: Score = "rmse") -> panels.Grid:
        """Draw a score by horizon, with a panel for each series and a line for each model.

        Parameters
        ----------
        ax
            One axes for each series. By default a new figure.
        score
            A column of `table`.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> test = varma.backtest(varma.datasets.nile(), varma.fit_ar, start=1961, steps=2)
        >>> test.plot(score="mae").shape
        (1,)
        """
        table = self.table
        scores = table[check.choice("score", score, table.columns)]
        groups = list(scores.groupby(level="series", sort=False))
        axes = panels.panel_list(ax, len(groups), wide=False)
        models, handles = list(scores.index.unique("model")), {}
        for panel, (name, series) in zip(axes, groups, strict=True):
            for model, line in series.groupby(level="model", sort=False):
                horizons = line.index.get_level_values("horizon").to_numpy()
                rank = models.index(model)
                # Markers tell the models apart in print without colour.
                style = f"C{rank % 10}{'os^vDx'[rank % 6]}-"
                (handles[model],) = panel.plot(
                    horizons, line.to_numpy(), style, linewidth=1.1, markersize=3
                )
            panels.time_axis(panel, horizons)
            panels.set_title(panel, name)
            if panel is axes[0] or panel.get_position().x0 == axes[0].get_position().x0:
                is_acronym = score in ("rmse", "mae", "crps")
                panel.set_ylabel(score.upper() if is_acronym else score.replace("_", " "), size=8)
        panels.x_label(axes, "horizon")
        panels.legend(axes, ax is None, handles)
        return axes

    def plot_calibration(
        self, ax: AxesLike | None = None, *, horizon: int | None = None
    ) -> panels.Grid:
        """Draw how often the outcomes fell below each forecast quantile, on the dates of `table`.

        This is the empirical distribution of the probability integral transforms, with a panel for
        each series and a line for each model. Calibrated forecasts follow the diagonal. A line that
        is steeper in the middle shows intervals that are too wide, and one above the diagonal
        forecasts that are too high. Where forecasts do not overlap, a calibrated line stays in the
        grey band with the probability 0.95 (Kolmogorov and Smirnov).

        Parameters
        ----------
        ax
            One axes for each series that has this horizon. By default a new figure.
        horizon
            One of those in `table`. By default 1, or 0 for a backtest of nowcasts alone.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> test = varma.backtest(varma.datasets.nile(), varma.fit_ar, start=1941, steps=2)
        >>> test.plot_calibration(horizon=2).shape
        (1,)
        """
        rows = self._common()
        horizons = np.unique(rows["horizon"]).tolist()
        if horizon is None:
            horizon = min(horizons, key=lambda h: abs(h - 1), default=1)
        if check.number("horizon", horizon) not in horizons:
            raise ArgumentError(
                f"No forecast has the horizon {horizon}. Choose from {check.listing(horizons)}."
            )
        # Forecasts overlap if an outcome is not yet published at the next origin.
        first = rows.groupby("series", sort=False)["horizon"].transform("min").clip(upper=1)
        rows = rows.assign(overlaps=rows["horizon"] - first >= self._stride)
        models = list(rows["model"].unique())
        return calibration.plot(rows[rows["horizon"] == horizon], models, ax)

    def __repr__(self) -> str:
        lines = [
            f"{len(self._origins)} origins, {len(self.failures)} failed windows"
            + (f", {len(self.unconverged)} not converged" if len(self.unconverged) else ""),
            self.table.to_string(max_rows=60, min_rows=10),  # with every score, however wide
        ]
        if self._regressors:
            lines.insert(1, f"The future of {check.listing(self._regressors)} is taken as known.")
        return "\n".join(lines)
