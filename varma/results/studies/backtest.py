"""The outcome of a backtest."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from varma import _checks as check
from varma.analysis.forecast.accuracy import diebold_mariano
from varma.results.plots import panels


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
        """The forecasts with their errors and scores.

        Returns
        -------
        DataFrame
            One row for each model, origin, horizon and series whose outcome is known.
        """
        return self._forecasts.copy()

    @property
    def table(self) -> pd.DataFrame:
        """RMSE, MAE, mean log score (higher is better) and coverage by model, series and horizon.

        The models of a series are compared on the ``n`` dates that they all have forecast.
        """
        rows = self._common()
        rows = rows.assign(square=rows["error"] ** 2, size=abs(rows["error"]))
        table = rows.groupby(["model", "series", "horizon"], sort=False).agg(
            rmse=("square", "mean"),
            mae=("size", "mean"),
            log_score=("log_score", "mean"),
            coverage=("covered", "mean"),
            n=("error", "size"),
        )
        return table.assign(rmse=table["rmse"] ** 0.5)

    def _common(self) -> pd.DataFrame:
        rows, keys = self._forecasts, ["series", "horizon"]
        rivals = rows.groupby(keys, sort=False)["model"].transform("nunique")
        return rows[
            rows.groupby([*keys, "origin"], sort=False)["model"].transform("size") == rivals
        ]

    def diebold_mariano(
        self, model: Hashable, against: Hashable, loss: str = "squared"
    ) -> pd.DataFrame:
        """Test equal accuracy, by series and horizon, on the origins that both models have.

        Parameters
        ----------
        model, against
            The names of the two models, as in `table`.
        loss
            ``"squared"``, ``"absolute"`` or ``"log_score"``.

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
        }
        rows = rows.assign(loss=losses[check.choice("loss", loss, losses)])
        first, second = (models[check.position("model", name, models)] for name in (model, against))
        found = {}
        for key, group in rows.groupby(["series", "horizon"], sort=False):
            wide = group.pivot(index="origin", columns="model", values="loss")
            wide = wide.reindex(self._origins, columns=models)
            gaps = wide[first] - wide[second]
            overlap = max(1, -(-key[1] // self._stride))
            found[key] = (gaps.mean(), *diebold_mariano(gaps.to_numpy(), overlap), gaps.count())
        index = pd.MultiIndex.from_tuples(list(found), names=["series", "horizon"])
        return pd.DataFrame(list(found.values()), index, ["difference", "statistic", "pvalue", "n"])

    def plot(self, ax: Any = None, *, score: str = "rmse") -> panels.Grid:
        """A score by horizon, with a panel for each series and a line for each model.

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
        axes = panels.each(ax, len(groups), wide=False)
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
            panels.title(panel, name)
            if panel is axes[0] or panel.get_position().x0 == axes[0].get_position().x0:
                label = score.upper() if score in ("rmse", "mae") else score.replace("_", " ")
                panel.set_ylabel(label, fontsize=8)
        panels.x_label(axes, "horizon")
        panels.legend(axes, ax is None, handles)
        return axes

    def __repr__(self) -> str:
        lines = [
            f"{len(self._origins)} origins, {len(self.failures)} failed windows"
            + (f", {len(self.unconverged)} not converged" if len(self.unconverged) else ""),
            str(self.table),
        ]
        if self._regressors:
            lines.insert(1, f"The future of {check.listing(self._regressors)} is taken as known.")
        return "\n".join(lines)
