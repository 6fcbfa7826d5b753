"""Backtests: forecast from one origin after another, then score, compare and plot the forecasts.

Forecast accuracy: the simple benchmark forecasts, and the Diebold-Mariano test.

A benchmark takes y (T, m), with NaN for what is to be forecast. It returns the means and standard
errors of the last `rows` rows, each (rows, m).

The continuous ranked probability score (CRPS), and the probability integral transform (PIT).

    CRPS(F, y) = integral of (F(x) - [y <= x])^2 dx = 2 integral of ([y < q(p)] - p) (q(p) - y) dp

for the quantiles q of F, and PIT = F(y). Normal and log-normal distributions have closed forms. For
the others, the second integral is taken over z, where p = Phi(z).
"""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr

from varma import _checks as check
from varma import _parallel as parallel
from varma._errors import (
    ArgumentError,
    ArgumentTypeError,
    ConvergenceWarning,
    DataError,
    ModelError,
    warn,
)
from varma._immutable import inner
from varma._polynomials import padded
from varma._types import Array, Indices, TableLike
from varma.data import dates, regressors
from varma.data.regressors import align_exog
from varma.data.sample import Sample, as_sample
from varma.estimation import autoregression
from varma.estimation.applied import AppliedModel
from varma.estimation.covariance import long_run_products
from varma.fitting.fit_varma import fit
from varma.fitting.result import Result
from varma.forecasting import forecasts
from varma.forecasting.marginals import Marginals
from varma.forecasting.prediction import AxesLike
from varma.model.state_space_form import extended_system
from varma.reporting import labelled, panels
from varma.statespace import kalman, smoothing

if TYPE_CHECKING:
    import xarray as xr


def random_walk(y: Array, rows: int) -> tuple[Array, Array]:
    """Forecast each series by its last observed value, as a random walk without drift."""
    mean, stderr = np.empty((2, rows, y.shape[1]))
    for i, series in enumerate(y.T):
        (seen,) = np.nonzero(~np.isnan(series))
        if len(seen) < 2:
            raise DataError("A random walk needs two observed values of each series.")
        variance = (np.diff(series[seen]) ** 2 / np.diff(seen)).mean()
        mean[:, i] = series[seen[-1]]
        stderr[:, i] = np.sqrt(
            variance * np.maximum(np.arange(len(y) - rows, len(y)) - seen[-1], 0)
        )
    return mean, stderr


def vector_autoregression(y: Array, rows: int) -> tuple[Array, Array]:
    """Forecast from all that is observed, by a least squares VAR with an intercept and BIC's order.

    The series of each frequency have a separate VAR, on the rows at which they are observed.
    """
    mean, stderr = np.full((2, *y.shape), np.nan)
    seen = [np.flatnonzero(~np.isnan(series)) for series in y.T]
    steps = np.array([max(np.gcd.reduce(np.diff(times)), 1) for times in seen])
    for step in np.unique(steps):
        (group,) = np.nonzero(steps == step)
        block = np.ix_(np.arange(seen[group[0]][:1].sum() % step, len(y), step), group)
        mean[block], stderr[block] = _fill_last_rows(y[block])
    return mean[-rows:], stderr[-rows:]


def _fill_last_rows(y: Array) -> tuple[Array, Array]:
    """Fit a VAR, and return y and its standard errors (T, m) with the last rows estimated.

    Those are the rows after the last complete one. The order is at most 12, by convention a year of
    months.
    """
    (complete,), m = np.nonzero(~np.isnan(y).any(axis=1)), y.shape[1]
    if len(complete) < autoregression.rows_needed(m, 1, True):
        raise DataError("There are too few complete observations for an autoregression.")
    centre, end = y[complete].mean(axis=0), complete[-1] + 1
    w = y[complete[0] : end] - centre
    var = autoregression.least_squares_ar(
        w, min(12, autoregression.default_max_order(len(complete), m, True)), "bic", True
    )
    system = extended_system(var.ar, var.ar[:0], var.sigma, stationary=False)[0]
    intercept = padded(var.intercept[None], len(system.transition) // m)
    system = kalman.system_after(system._replace(state_intercept=intercept[::-1].ravel()), w)
    mean, variance = y.copy(), np.zeros(y.shape)
    if end < len(y):
        mean[end:], variance[end:] = smoothing.impute(system, y[end:] - centre)
        mean[end:] += centre
    return mean, np.sqrt(np.maximum(variance, 0))


def autoregressions(y: Array, rows: int) -> tuple[Array, Array]:
    """Forecast each series by a univariate autoregression, as `vector_autoregression` does."""
    means, stderrs = zip(
        *(vector_autoregression(series[:, None], rows) for series in y.T), strict=True
    )
    return np.hstack(means), np.hstack(stderrs)


SimpleBenchmark = Literal["random_walk", "ar", "var"]
BENCHMARKS: dict[SimpleBenchmark, Callable[[Array, int], tuple[Array, Array]]] = {
    "random_walk": random_walk,
    "ar": autoregressions,
    "var": vector_autoregression,
}


def diebold_mariano(differences: Array, overlap: int) -> tuple[float, float]:
    """Test that loss differences have mean zero; return the statistic and two-sided p-value.

    Differences that are NaN are left out. Forecasts from `overlap` successive origins share errors,
    so the variance sums the autocovariances up to lag overlap - 1, with Harvey, Leybourne and
    Newbold's small-sample correction. If that sum is not positive, it takes Bartlett weights. Both
    results are NaN if there are too few differences or they do not vary.
    """
    n = int((~np.isnan(differences)).sum())
    if n <= overlap + 1:
        return np.nan, np.nan
    mean = np.nanmean(differences)
    d = np.nan_to_num(differences - mean)
    total = d @ d + 2 * sum(d[k:] @ d[:-k] for k in range(1, overlap))
    if total <= 0:
        total = long_run_products(d[:, None], overlap - 1)[0, 0]
    if total <= 0:
        return np.nan, np.nan
    statistic = mean * np.sqrt(n * (n + 1 - 2 * overlap + overlap * (overlap - 1) / n) / total)
    return float(statistic), float(2 * stdtr(n - 1, -abs(statistic)))


# The integral ends at Phi(-4) = 3e-5 and Phi(4), which keeps the score finite for the exponential
# of a t variable. The integrand has a kink at the outcome, which needs many points: with these, the
# error is about 2e-4 of the score.
_Z = np.linspace(-4, 4, 321)


def crps_and_pit(forecast: Marginals, actual: Array) -> tuple[Array, Array]:
    """Return the CRPS and the PIT, each (rows, m). A lower CRPS is a better forecast."""
    lowest = forecast.tails.quantiles(ndtr(_Z[:1]), forecast.spread.shape)
    is_normal = np.allclose(lowest, _Z[0], rtol=1e-9)
    with np.errstate(all="ignore"):  # for outcomes that are unknown, certain or impossible
        crps = (_normal_crps if is_normal else _integrated_crps)(forecast, actual)
    return np.where(forecast.spread == 0, abs(actual - forecast.median), crps), forecast.cdf(actual)


def _normal_crps(forecast: Marginals, actual: Array) -> Array:
    """Return E|X - y| - E|X - X'| / 2, for independent normal or log-normal X and X'."""
    centre, sd, logs, _ = forecast
    z = (np.where(logs, np.log(np.maximum(actual, 0)), actual) - centre) / sd
    pit, mean = ndtr(z), np.exp(centre + sd**2 / 2)
    normal = sd * (z * (2 * pit - 1) + (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi))
    log_normal = actual * (2 * pit - 1) - 2 * mean * (ndtr(z - sd) - ndtr(-sd / np.sqrt(2)))
    return np.where(logs, log_normal, normal)


def _integrated_crps(forecast: Marginals, actual: Array) -> Array:
    """Return twice the mean pinball loss of the quantiles, by quadrature on a grid of z."""
    excess, weights = forecast.quantiles(ndtr(_Z)) - actual, np.exp(-(_Z**2) / 2)
    pinball = ((excess > 0) - ndtr(_Z)[:, None, None]) * excess
    return 2 * np.tensordot(weights / weights.sum(), pinball, 1)


@dataclass(frozen=True)
class WindowForecaster:
    """The job that a backtest's workers run: forecast and score one model at some origins.

    An origin is given by `stop`, the number of rows up to and including it.
    """

    sample: Sample
    exog: Sample | None
    # By name, a function that fits the series and any regressors. Other names are benchmarks.
    models: dict[Hashable, Callable[[pd.DataFrame, pd.DataFrame | None], AppliedModel]]
    steps: int
    length: int | None  # of a rolling window; None if it expands
    delays: Indices  # each series' publication lag, in rows
    alpha: float

    def __call__(self, block: tuple[Any, list[int]]) -> tuple[list[Array], bool]:
        """Fit the named model at the first origin, and forecast from each origin of the block.

        Return each origin's `_scores`, and whether the fit converged.
        """
        name, stops = block
        if name not in self.models:
            return [self._benchmark(name, stop) for stop in stops], True
        with regressors.drop_constant_exog():
            fitted = self.models[name](*self._known_frames(stops[0]))
        scores, estimation = [self._forecast(fitted, stops[0])], fitted.estimation
        for stop in stops[1:]:
            y, x = self._known_frames(stop)
            dataset = fitted.dataset.applied(y, x if fitted.dataset.terms.exog else None)
            scores.append(self._forecast(fitted.on(dataset.timed_like(estimation.dataset)), stop))
        return scores, estimation.estimate.converged or not estimation.estimator.must_converge

    def _published(self, stop: int) -> tuple[Array, slice]:
        """Return the window's values, with NaN for those not yet published, and its rows."""
        rows = slice(0 if self.length is None else stop - self.length, stop)
        age = stop - np.arange(stop)[rows, None]
        return np.where(age > self.delays, self.sample.values[rows], np.nan), rows

    def _known_frames(self, stop: int) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """Return the series and the regressors that are known at an origin, as frames."""
        (values, rows), exog = self._published(stop), self.exog
        index = self.sample.index[rows]
        return self.sample.frame(values, index), exog and exog.frame(exog.values[rows], index)

    def _benchmark(self, name: SimpleBenchmark, stop: int) -> Array:
        """Return the `_scores` of a simple benchmark at an origin."""
        y = np.pad(self._published(stop)[0], [(0, self.steps), (0, 0)], constant_values=np.nan)
        centre, spread = BENCHMARKS[name](y, int(self.delays.max()) + self.steps)
        return self._scores(Marginals.of(centre, spread**2), self._outcomes(stop))

    def _forecast(self, applied: AppliedModel, stop: int) -> Array:
        """Return the `_scores` of a model at an origin; NaN for any series that it leaves out."""
        dataset, names, future = applied.dataset, self.sample.names, None
        if self.exog is not None and dataset.terms.exog:
            # Rows past the end of the data have no outcome, so any values will do there.
            rows = np.minimum(np.arange(stop, stop + self.steps), len(self.exog.index) - 1)
            future = self.exog.frame(self.exog.values[rows], pd.RangeIndex(self.steps))
        x = dataset.ahead(self.steps, future)[1]
        forecast = forecasts.published_levels(applied, x, int(self.delays.max()))
        known = {series: i for i, series in enumerate(dataset.sample.names)}
        if not set(known) & set(names):  # the model dropped the names, so match by position
            known = dict(zip(names, known.values(), strict=True))
        columns = np.array([known.get(series, -1) for series in names])
        actual = np.full(forecast.centre.shape, np.nan)
        actual[:, columns[columns >= 0]] = self._outcomes(stop)[:, columns >= 0]
        return np.where(columns < 0, np.nan, self._scores(forecast, actual)[..., columns])

    def _outcomes(self, stop: int) -> Array:
        """Return the actual values of the unpublished and future rows; NaN after the data end."""
        back = int(self.delays.max())
        known = self.sample.values[stop - back : stop + self.steps]
        return np.pad(known, [(0, back + self.steps - len(known)), (0, 0)], constant_values=np.nan)

    def _scores(self, distribution: Marginals, actual: Array) -> Array:
        """Return (7, rows, m): outcome, mean, lower and upper limit, log score, CRPS and PIT."""
        scores = distribution.log_density(actual), *crps_and_pit(distribution, actual)
        return np.array([actual, distribution.mean, *distribution.interval(self.alpha), *scores])


def scored(
    sample: Sample, windows: list[tuple[Any, int]], scores: list[Array], delays: Indices
) -> pd.DataFrame:
    """Return a table with a row for each forecast whose outcome is known.

    `windows` has the model's name and the origin's `stop` for each array in `scores`.
    """
    parts = np.array(scores).swapaxes(0, 1)
    horizons = np.arange(parts.shape[2]) + 1 - delays.max()
    window, step, series = known = np.nonzero(
        ~np.isnan(parts[0] + parts[1]) & (horizons[:, None] > -delays)
    )
    actual, mean, lower, upper, log_score, crps, pit = (part[known] for part in parts)
    stop = np.array([stop for _, stop in windows])[window]
    return pd.DataFrame(
        {
            "model": [windows[i][0] for i in window],
            "origin": sample.index[stop - 1],
            "horizon": horizons[step],
            "date": sample.index[stop + horizons[step] - 1],
            "series": [sample.names[i] for i in series],
            "actual": actual,
            "mean": mean,
            "lower": lower,
            "upper": upper,
            "error": actual - mean,
            "log_score": log_score,
            "covered": (lower <= actual) & (actual <= upper),
            "crps": crps,
            "pit": pit,
        }
    )


def plot(rows: pd.DataFrame, models: list[Hashable], ax: Any) -> panels.Grid:
    """Draw each model's distribution function of the PITs, with a panel for each series.

    `rows` are those of `Backtest.to_frame` at one horizon, with a further column ``overlaps``. The
    Kolmogorov-Smirnov band needs independent PITs, so it is left out where forecasts overlap.
    """
    from scipy.stats import kstwo  # which is slow to import

    groups = list(rows.groupby("series", sort=False))
    axes = panels.panel_list(ax, len(groups), wide=False)
    lines: dict[Any, Any] = {}
    band: dict[Any, Any] = {}
    for panel, (name, series) in zip(axes, groups, strict=True):
        panel.plot([0, 1], [0, 1], color=panels.GUIDE, linewidth=0.7)
        if not series["overlaps"].any():
            margin, ends = kstwo.ppf(0.95, series["origin"].nunique()), np.array([0, 1])
            band["95% if calibrated"] = panel.fill_between(
                ends, ends - margin, ends + margin, color=panels.GUIDE, alpha=0.2, linewidth=0
            )
        for model, pits in series.groupby("model", sort=False)["pit"]:
            ordered, rank = np.sort(pits.dropna()), models.index(model)
            (lines[model],) = panel.step(
                np.r_[0, ordered, 1],
                np.r_[np.linspace(0, 1, len(ordered) + 1), 1],
                where="post",
                color=f"C{rank % 10}",
                linestyle=("-", "--", "-.", ":")[rank % 4],  # for print without colour
                linewidth=1.1,
            )
        panel.set(xlim=(0, 1), ylim=(0, 1))
        panels.set_title(panel, name)
        if panel is axes[0] or panel.get_position().x0 == axes[0].get_position().x0:
            panel.set_ylabel("share of outcomes below", fontsize=8)
    panels.x_label(axes, f"quantile of the forecast, horizon {rows['horizon'].iloc[0]}")
    panels.legend(axes, ax is None, lines | band)
    return axes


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
        return plot(rows[rows["horizon"] == horizon], models, ax)

    def __repr__(self) -> str:
        lines = [
            f"{len(self._origins)} origins, {len(self.failures)} failed windows"
            + (f", {len(self.unconverged)} not converged" if len(self.unconverged) else ""),
            self.table.to_string(max_rows=60, min_rows=10),  # with every score, however wide
        ]
        if self._regressors:
            lines.insert(1, f"The future of {check.listing(self._regressors)} is taken as known.")
        return "\n".join(lines)


Benchmark = Literal[SimpleBenchmark, "minnesota"]
Estimator = Callable[..., Result[Any]]


@check.flags
def backtest(
    y: TableLike,
    models: Estimator | Mapping[Any, Estimator] = fit,
    *,
    start: Hashable,
    steps: int = 1,
    window: int | None = None,
    stride: int = 1,
    refit_every: int = 1,
    exog: TableLike | None = None,
    publication_lags: Mapping[Any, int] | None = None,
    benchmarks: Benchmark | Sequence[Benchmark] | None = tuple(BENCHMARKS),
    alpha: float = 0.05,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Backtest:
    """Refit at one origin after another, forecast, and score the forecasts against y.

    A model sees only the data up to its origin. A window that fails is recorded, and its dates
    are left out of every model's scores.

    Parameters
    ----------
    y
        The data, ``(time, series)``.
    models
        A function from a DataFrame to a fit, or a dict of several by name. By default `fit`, which
        chooses a form at each origin. A fit with a `transform` forecasts in levels.
    start
        The first date to be forecast, or its position if the index has dates; -10 is the tenth
        date from the end.
    steps
        The horizons are 1..steps.
    window
        The length of a rolling window. By default the window expands.
    stride
        The number of periods from one origin to the next.
    refit_every
        The number of origins from one fit to the next. In between, the parameters are unchanged.
    exog
        Regressors. A function that takes a second argument gets them up to the origin, and its
        forecasts then take their future values as known. A regressor that is still zero, such as a
        dummy for a later date, is left out of the fit.
    publication_lags
        By series, how many of the last values at an origin are not yet known. Those are
        forecast too, at the horizons 0, -1, ...
    benchmarks
        Any of ``"random_walk"``, ``"ar"`` and ``"var"``; the last two choose their order by BIC.
        Also ``"minnesota"``, which is ``fit(y, prior="minnesota", noise="t-garch")``.
    alpha
        The probability outside each interval: 0.05 for 95%.
    n_jobs, progress
        As for `monte_carlo`.

    Returns
    -------
    Backtest

    Examples
    --------
    >>> nile = varma.datasets.nile()
    >>> test = varma.backtest(nile, lambda y: varma.fit(y, order=(1, 1)), start=1961)
    >>> test.table["n"].tolist()
    [10, 10, 10, 10]
    """
    sample, alpha = as_sample(y), check.significance(alpha)
    first = dates.locate(sample.index, start)
    rows = len(sample.index)
    if not 0 < first < rows:
        raise DataError(
            f"start must lie after the first date of y and within it; {start!r} does not."
        )
    if window is not None and check.count("window", window, 2) > first:
        raise ArgumentError(
            f"window is {window}, but only {first} observations precede start. Start later."
        )
    steps = min(check.count("steps", steps, 0 if publication_lags else 1), rows - first)
    named: dict[Hashable, Estimator] = (
        dict(models) if isinstance(models, Mapping) else {"varma": models}
    )
    simple = [
        check.choice("A benchmark", name, get_args(Benchmark))
        for name in np.atleast_1d(() if benchmarks is None else benchmarks).tolist()
    ]
    if not all(map(callable, named.values())):
        raise ArgumentTypeError(
            "models must be functions that fit data, such as lambda y: varma.fit(y)."
        )
    if set(named) & set(simple) or not (named or simple):
        raise ArgumentError("There must be a model or a benchmark, and their names must differ.")

    if "minnesota" in simple:
        simple.remove("minnesota")
        named["minnesota"] = _minnesota_benchmark
    regressors = None
    if exog is not None:
        regressors = Sample(*align_exog(exog, sample, None, "the backtest"), sample.index)
    delays = _publication_lags(publication_lags, sample, first)
    fitters = {
        name: partial(_fit_window, model, _takes_exog(model)) for name, model in named.items()
    }
    if exog is not None and not any(map(_takes_exog, named.values())):
        raise ArgumentError(
            "exog needs a model that takes it, such as lambda y, x: varma.fit(y, exog=x)."
        )

    # An origin is given by its `stop`, the number of rows up to it. A block shares one fit.
    stops = list(range(first, rows + bool(delays.any()), check.count("stride", stride, 1)))
    every = check.count("refit_every", refit_every, 1)
    blocks = [(name, stops[i : i + every]) for name in named for i in range(0, len(stops), every)]
    blocks += [(name, [stop]) for name in simple for stop in stops]
    task = WindowForecaster(sample, regressors, dict(fitters), steps, window, delays, alpha)
    outcomes = parallel.run(task, blocks, "Backtest", n_jobs, progress)
    if not outcomes.results:
        raise ModelError(f"Every window failed. The commonest reason: {outcomes.reason()}")
    outcomes.report("windows")
    failures = [
        (blocks[i][0], sample.index[stop - 1], why)
        for i, why in outcomes.failures.items()
        for stop in blocks[i][1]
    ]
    windows, forecasts, unconverged = [], [], []
    for i, (scores, converged) in outcomes.results.items():
        name, block = blocks[i]
        windows += [(name, stop) for stop in block]
        forecasts += scores
        unconverged += [(name, sample.index[stop - 1]) for stop in block if not converged]
    if unconverged:
        warn(
            f"{len(unconverged)} of {len(windows)} windows have a fit that did not converge. They "
            "are scored as they are, and listed in the result's `unconverged`.",
            ConvergenceWarning,
        )
    return Backtest(
        scored(sample, windows, forecasts, delays),
        pd.DataFrame(failures, columns=["model", "origin", "reason"]),
        pd.DataFrame(unconverged, columns=["model", "origin"]),
        sample.index[np.array(stops) - 1],
        stride,
        () if regressors is None else regressors.names,
    )


def _minnesota_benchmark(y: pd.DataFrame) -> Result[Any]:
    return fit(y, prior="minnesota", noise="t-garch")


def _publication_lags(lags: Any, sample: Sample, first: int) -> Indices:
    """Check `publication_lags`, and return each series' lag. `first` rows precede `start`."""
    if lags is not None and not isinstance(lags, Mapping):
        raise ArgumentTypeError(f"publication_lags must be a dict of lags by series, not {lags!r}.")
    delays = np.zeros(len(sample.names), dtype=np.intp)
    for name, rows in (lags or {}).items():
        if check.count(f"The publication lag of {name!r}", rows) >= first:
            raise ArgumentError(
                f"At the first origin, nothing of {name!r} is published. Start later."
            )
        delays[check.position("series", name, sample.names)] = rows
    return delays


def _takes_exog(model: Estimator) -> str:
    """Return how a user's function takes regressors: by "keyword", by "position", or "" if not."""
    parameters = inspect.signature(model).parameters
    required = sum(
        p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters.values()
    )
    return "keyword" if "exog" in parameters else "position" if required > 1 else ""


def _fit_window(
    model: Estimator, takes: str, y: pd.DataFrame, x: pd.DataFrame | None
) -> AppliedModel:
    """Fit a window with a user's function, and pass it the regressors x as `takes` says."""
    if x is None or not takes:
        result = model(y)
    else:
        result = model(y, exog=x) if takes == "keyword" else model(y, x)
    if not isinstance(result, Result):
        raise ArgumentTypeError(f"A model must return a fit, not {type(result).__name__}.")
    return inner(result)
