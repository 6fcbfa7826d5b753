"""Backtests: forecast from one origin after another, then score, compare and plot the forecasts.

An origin is given by `stop`, the number of rows up to and including it. A simple benchmark takes y
(T, m), with NaN where it is to forecast, and returns the last `rows` means and standard errors.
"""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd
import scipy

from varma import _checks as check
from varma import _errors
from varma import _parallel as parallel
from varma._errors import ArgumentError, ArgumentTypeError, DataError, ModelError
from varma._immutable import inner
from varma._polynomials import padded
from varma._types import Array, Indices, TableLike
from varma.data import dates, regressors
from varma.data.sample import Sample, as_sample
from varma.estimation import autoregression
from varma.estimation.applied import AppliedModel
from varma.estimation.covariance import long_run_products
from varma.fitting.fit_varma import fit
from varma.fitting.result import Result
from varma.forecasting import forecasts
from varma.forecasting.marginals import Marginals
from varma.model.state_space_form import extended_system
from varma.reporting import labelled, panels
from varma.statespace import kalman, smoothing

if TYPE_CHECKING:
    import xarray as xr


SimpleBenchmark = Literal["random_walk", "ar", "var"]
Benchmark = Literal[SimpleBenchmark, "minnesota"]
Loss = Literal["squared", "absolute", "log_score", "crps"]
Score = Literal["rmse", "mae", "log_score", "coverage", "n", "crps"]
FitFunction = Callable[..., Result[Any]]


def random_walk(y: Array, rows: int) -> tuple[Array, Array]:
    """Forecast each series by its last observed value, as a random walk without drift."""
    mean, stderr = np.empty((2, rows, y.shape[1]))
    for i, series in enumerate(y.T):
        (seen,) = np.nonzero(~np.isnan(series))
        if len(seen) < 2:
            raise DataError("A random walk needs two observed values of each series.")
        variance = (np.diff(series[seen]) ** 2 / np.diff(seen)).mean()
        mean[:, i] = series[seen[-1]]
        horizons = np.maximum(np.arange(len(y) - rows, len(y)) - seen[-1], 0)
        stderr[:, i] = np.sqrt(variance * horizons)
    return mean, stderr


def _vector_autoregression(y: Array, rows: int) -> tuple[Array, Array]:
    """Forecast by a least squares VAR with an intercept, whose order is chosen by BIC.

    The series of each frequency have a separate VAR, on the rows at which they are observed.
    """
    mean, stderr = np.full((2, *y.shape), np.nan)
    seen = [np.flatnonzero(~np.isnan(series)) for series in y.T]
    steps = np.array([max(np.gcd.reduce(np.diff(times)), 1) for times in seen])
    for step in np.unique(steps):
        (group,) = np.nonzero(steps == step)
        block = np.ix_(np.arange(seen[group[0]][:1].sum() % step, len(y), step), group)
        mean[block], stderr[block] = _var_forecast(y[block])
    return mean[-rows:], stderr[-rows:]


def _var_forecast(y: Array) -> tuple[Array, Array]:
    """Return y (T, m) with a VAR's estimates after its last complete row, and standard errors."""
    (complete,), m = np.nonzero(~np.isnan(y).any(axis=1)), y.shape[1]
    if len(complete) < autoregression.rows_needed(m, 1, True):
        raise DataError("There are too few complete observations for an autoregression.")
    centre, end = y[complete].mean(axis=0), complete[-1] + 1
    w = y[complete[0] : end] - centre
    p_max = min(12, autoregression.default_max_order(len(complete), m, True))  # a year of months
    p_max = autoregression.max_order_with_gaps(w, p_max)
    var = autoregression.least_squares_ar(w, p_max, "bic", True)
    system = extended_system(var.ar, var.ar[:0], var.sigma, stationary=False)[0]
    intercept = padded(var.intercept[None], len(system.transition) // m)
    system = kalman.system_after(system._replace(state_intercept=intercept[::-1].ravel()), w)
    mean, variance = y.copy(), np.zeros(y.shape)
    if end < len(y):
        mean[end:], variance[end:] = smoothing.impute(system, y[end:] - centre)
        mean[end:] += centre
    return mean, np.sqrt(np.maximum(variance, 0))


def _autoregressions(y: Array, rows: int) -> tuple[Array, Array]:
    """Forecast each series by a univariate autoregression, as `_vector_autoregression` does."""
    mean, stderr = np.dstack([_vector_autoregression(series[:, None], rows) for series in y.T])
    return mean, stderr


_BENCHMARKS: dict[SimpleBenchmark, Callable[[Array, int], tuple[Array, Array]]] = {
    "random_walk": random_walk,
    "ar": _autoregressions,
    "var": _vector_autoregression,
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
    return float(statistic), float(2 * scipy.special.stdtr(n - 1, -abs(statistic)))


# The grid of the CRPS integral. Ending at Phi(-4) = 3e-5 and Phi(4) keeps it finite for the
# exponential of a t variable. A kink at the outcome needs many points: these leave a relative error
# of about 2e-4.
_Z = np.linspace(-4, 4, 321)


def crps_and_pit(forecast: Marginals, actual: Array) -> tuple[Array, Array]:
    """Return the continuous ranked probability score and probability integral transform, (rows, m).

    PIT = F(y), and CRPS = 2 integral of ([y < q(p)] - p) (q(p) - y) dp for the quantiles q of F.
    Unless F is normal or log-normal, the integral is taken numerically over z, where p = Phi(z).
    """
    lowest = forecast.tails.quantiles(scipy.special.ndtr(_Z[:1]), forecast.spread.shape)
    with np.errstate(all="ignore"):  # for outcomes that are unknown, certain or impossible
        if np.allclose(lowest, _Z[0], rtol=1e-9):  # the tails are normal
            crps = _normal_crps(forecast, actual)
        else:
            excess, weights = (
                forecast.quantiles(scipy.special.ndtr(_Z)) - actual,
                np.exp(-(_Z**2) / 2),
            )
            pinball = ((excess > 0) - scipy.special.ndtr(_Z)[:, None, None]) * excess
            crps = 2 * np.tensordot(weights / weights.sum(), pinball, 1)
    return np.where(forecast.spread == 0, abs(actual - forecast.median), crps), forecast.cdf(actual)


def _normal_crps(forecast: Marginals, actual: Array) -> Array:
    """Return the CRPS E|X - y| - E|X - X'| / 2, for independent (log-)normal draws X and X'."""
    centre, sd, logs, _ = forecast
    z = (np.where(logs, np.log(np.maximum(actual, 0)), actual) - centre) / sd
    pit, mean = scipy.special.ndtr(z), np.exp(centre + sd**2 / 2)
    normal = sd * (z * (2 * pit - 1) + (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi))
    log_normal = actual * (2 * pit - 1) - 2 * mean * (
        scipy.special.ndtr(z - sd) - scipy.special.ndtr(-sd / np.sqrt(2))
    )
    return np.where(logs, log_normal, normal)


@dataclass(frozen=True)
class _WindowForecaster:
    """The job that a backtest's workers run: forecast and score one model at some origins."""

    sample: Sample
    exog: Sample | None
    models: dict[Hashable, FitFunction]  # any other name is a simple benchmark's
    steps: int
    length: int | None  # of a rolling window; None if it expands
    delays: Indices  # each series' publication lag, in rows
    alpha: float  # the probability outside each interval

    def __call__(self, block: tuple[Any, list[int]]) -> tuple[list[Array], bool, list[Hashable]]:
        """Fit the named model at the first origin, and forecast from each origin of the block.

        Return each origin's `_scores`, whether the fit converged, and the series whose values the
        model's function replaced.
        """
        name, stops = block
        if name not in self.models:
            return [self._benchmark(name, stop) for stop in stops], True, []
        with regressors.drop_constant_exog():
            y, x = self._known_frames(stops[0])
            fitted = _fit_window(self.models[name], y.copy(), x)
        names, sources = fitted.dataset.levels.names, _source_columns(fitted.dataset.levels, y)
        renamed = {y.columns[i]: names[j] for j, i in enumerate(sources) if i >= 0}
        pairs = zip(sources, fitted.dataset.levels.values.T, strict=True)
        altered = [y.columns[i] for i, ours in pairs if i >= 0 and _is_altered(ours, y.iloc[:, i])]
        scores, estimation = [], fitted.estimation
        for stop in stops:
            applied, (y, x) = fitted, self._known_frames(stop)
            # A function may drop the last rows, as dropna() does. The origin stays where it is.
            if stop > stops[0] or fitted.dataset.levels.index[-1] in y.index[:-1]:
                y = y.rename(columns=renamed)
                dataset = fitted.dataset.applied(y, x if fitted.dataset.terms.exog else None)
                applied = fitted.on(dataset.aligned_with(estimation.dataset))
            scores.append(self._forecast(applied, stop, sources))
        converged = estimation.estimate.converged or not estimation.estimator.must_converge
        return scores, converged, altered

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
        centre, spread = _BENCHMARKS[name](y, int(self.delays.max()) + self.steps)
        return self._scores(Marginals.of(centre, spread**2), self._outcomes(stop))

    def _forecast(self, applied: AppliedModel, stop: int, sources: list[int]) -> Array:
        """Return the `_scores` of a model at an origin; NaN for any series that it leaves out."""
        dataset, names, future = applied.dataset, self.sample.names, None
        if self.exog is not None and dataset.terms.exog:
            # Rows past the end of the data have no outcome, so any values will do there.
            rows = np.minimum(np.arange(stop, stop + self.steps), len(self.exog.index) - 1)
            future = self.exog.frame(self.exog.values[rows], pd.RangeIndex(self.steps))
        x = dataset.ahead(self.steps, future)[1]
        forecast = forecasts.published_levels(applied, x, int(self.delays.max()))
        columns = np.array([sources.index(i) if i in sources else -1 for i in range(len(names))])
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


def _source_columns(fitted: Sample, y: pd.DataFrame) -> list[int]:
    """Return the column of y that each fitted series is, or -1 for a series of the model's own.

    If the model dropped or changed the names, the series are known by their last values. Only if it
    changed those too are they matched by position.
    """
    columns = list(y.columns)
    if set(fitted.names) & set(columns):
        return [columns.index(name) if name in columns else -1 for name in fitted.names]
    sources = []
    for series in fitted.values.T:
        ours = series[~np.isnan(series)]
        theirs = (column[~np.isnan(column)][-len(ours) :] for column in y.to_numpy().T)
        sources += [i for i, values in enumerate(theirs) if np.array_equal(values, ours)][:1]
    if len(set(sources)) == len(fitted.names):
        return sources
    if len(fitted.names) != len(columns):
        raise DataError(
            f"The fit's series {check.listing(fitted.names)} are none of y's. Keep the names of y."
        )
    return list(range(len(columns)))


@np.errstate(over="ignore")
def _is_altered(fitted: Array, given: pd.Series) -> bool:
    """Tell whether most of a fitted series' values are not among those that it was given."""
    # Single precision, so that a change of type does not count.
    seen = fitted[~np.isnan(fitted)].astype(np.float32)
    return bool(np.isin(seen, given.to_numpy(np.float32)).mean() < 0.5)


def _score_table(
    sample: Sample, windows: list[tuple[Any, int]], scores: list[Array], delays: Indices
) -> pd.DataFrame:
    """Return a table with a row for each forecast whose outcome is known.

    `windows` has the model's name and the origin's `stop` for each array in `scores`.
    """
    parts = np.array(scores).swapaxes(0, 1)
    horizons = np.arange(parts.shape[2]) + 1 - delays.max()
    known = np.nonzero(~np.isnan(parts[0] + parts[1]) & (horizons[:, None] > -delays))
    window, step, series = known
    actual, mean, lower, upper, log_score, crps, pit = (part[known] for part in parts)
    stop = np.array([stop for _, stop in windows])[window]
    columns = {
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
    return pd.DataFrame(columns)


@dataclass(frozen=True, eq=False)
class Backtest:
    """The result of `varma.backtest`.

    Attributes
    ----------
    failures
        The model, origin and reason of each window that failed.
    unconverged
        The model and origin of each window whose fit did not converge. These are still scored.
    """

    _forecasts: pd.DataFrame
    failures: pd.DataFrame
    unconverged: pd.DataFrame
    _origins: pd.Index
    _stride: int  # the number of periods from one origin to the next
    _regressors: tuple[Hashable, ...]  # the names of those whose future is taken as known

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
            By ``model``, ``origin``, ``horizon`` and ``series``; NaN where there is no forecast or
            no outcome. ``covered`` is 1, 0 or NaN. A mean over ``origin`` uses all of a model's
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
        rows, models = self._forecasts, list(self._forecasts["model"].unique())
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

    def plot(self, ax: panels.AxesLike | None = None, *, score: Score = "rmse") -> panels.Grid:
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
        models, lines = list(scores.index.unique("model")), {}
        for panel, (name, series) in zip(axes, groups, strict=True):
            for model, line in series.groupby(level="model", sort=False):
                x, rank = line.index.get_level_values("horizon").to_numpy(), models.index(model)
                style = f"C{rank % 10}{'os^vDx'[rank % 6]}-"  # markers suit grey print
                (lines[model],) = panel.plot(x, line.to_numpy(), style, linewidth=1.1, markersize=3)
            panels.time_axis(panel, x)
            panels.set_title(panel, name)
        y_label = score.upper() if score in ("rmse", "mae", "crps") else score.replace("_", " ")
        return _label_chart(axes, "horizon", y_label, lines, ax is None)

    def plot_calibration(
        self, ax: panels.AxesLike | None = None, *, horizon: int | None = None
    ) -> panels.Grid:
        """Draw how often the outcomes fell below each forecast quantile, on the dates of `table`.

        This is the empirical distribution of the probability integral transforms, with a panel for
        each series and a line for each model. Calibrated forecasts follow the diagonal. A line that
        is steeper in the middle shows intervals that are too wide, and a line above the
        diagonal shows forecasts that are too high. Where forecasts do not overlap, a calibrated
        line stays in the grey band with probability 0.95 (Kolmogorov and Smirnov).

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
        from scipy.stats import kstwo  # which is slow to import

        rows = self._common()
        horizons = np.unique(rows["horizon"]).tolist()
        if horizon is None:
            horizon = min(horizons, key=lambda h: abs(h - 1), default=1)
        if check.number("horizon", horizon) not in horizons:
            raise ArgumentError(
                f"No forecast has the horizon {horizon}. Choose from {check.listing(horizons)}."
            )
        # The band needs independent PITs, so no outcome may be unpublished at the next origin.
        first = rows.groupby("series", sort=False)["horizon"].transform("min").clip(upper=1)
        rows = rows.assign(overlaps=rows["horizon"] - first >= self._stride)
        models = list(rows["model"].unique())
        groups = list(rows[rows["horizon"] == horizon].groupby("series", sort=False))
        axes = panels.panel_list(ax, len(groups), wide=False)
        lines, band, ends = {}, {}, np.array([0, 1])
        for panel, (name, series) in zip(axes, groups, strict=True):
            panel.plot(ends, ends, color=panels.GUIDE, linewidth=0.7)
            if not series["overlaps"].any():
                margin = kstwo.ppf(0.95, series["origin"].nunique())
                band["95% if calibrated"] = panel.fill_between(
                    ends, ends - margin, ends + margin, color=panels.GUIDE, alpha=0.2, linewidth=0
                )
            for model, pits in series.groupby("model", sort=False)["pit"]:
                ordered, rank = np.sort(pits.dropna()), models.index(model)
                x, share = np.r_[0, ordered, 1], np.r_[np.linspace(0, 1, len(ordered) + 1), 1]
                style = f"C{rank % 10}" + ("-", "--", "-.", ":")[rank % 4]  # dashes suit grey print
                (lines[model],) = panel.step(x, share, style, where="post", linewidth=1.1)
            panel.set(xlim=(0, 1), ylim=(0, 1))
            panels.set_title(panel, name)
        x_label = f"quantile of the forecast, horizon {int(horizon)}"
        return _label_chart(axes, x_label, "share of outcomes below", lines | band, ax is None)

    def __repr__(self) -> str:
        text = f"{len(self._origins)} origins, {len(self.failures)} failed windows"
        if len(self.unconverged):
            text += f", {len(self.unconverged)} not converged"
        if self._regressors:
            text += f"\nThe future of {check.listing(self._regressors)} is taken as known."
        return f"{text}\n{self.table.to_string(max_rows=60, min_rows=10)}"  # with every column


def _label_chart(axes: panels.Grid, x: str, y: str, legend: Any, is_new: bool) -> panels.Grid:
    """Name the axes along a chart's edges, and add the `legend`; above the figure if `is_new`."""
    for panel in axes:
        if panel.get_position().x0 == axes[0].get_position().x0:
            panel.set_ylabel(y, fontsize=8)
    panels.x_label(axes, x)
    panels.legend(axes, is_new, legend)
    return axes


@check.flags
def backtest(
    y: TableLike,
    models: FitFunction | Mapping[Any, FitFunction] = fit,
    *,
    start: Hashable,
    steps: int = 1,
    window: int | None = None,
    stride: int = 1,
    refit_every: int = 1,
    exog: TableLike | None = None,
    publication_lags: Mapping[Any, int] | None = None,
    benchmarks: Benchmark | Sequence[Benchmark] | None = tuple(_BENCHMARKS),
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
    first, rows = dates.locate(sample.index, start), len(sample.index)
    if not 0 < first < rows:
        raise DataError(f"start must lie after the first date of y and within it, not {start!r}.")
    if window is not None and check.count("window", window, 2) > first:
        raise ArgumentError(
            f"window is {window}, but only {first} observations precede start. Shorten it, or "
            "start later."
        )
    steps = min(check.count("steps", steps, 0 if publication_lags else 1), rows - first)
    named: dict[Any, FitFunction] = (
        dict(models) if isinstance(models, Mapping) else {"varma": models}
    )
    requested = np.atleast_1d(() if benchmarks is None else benchmarks).tolist()
    simple = [check.choice("A benchmark", name, get_args(Benchmark)) for name in requested]
    if not all(map(callable, named.values())):
        raise ArgumentTypeError(
            "models must be functions that fit data, such as lambda y: varma.fit(y)."
        )
    if set(named) & set(simple) or not (named or simple):
        raise ArgumentError("There must be a model or a benchmark, and their names must differ.")

    if "minnesota" in simple:
        simple.remove("minnesota")
        named["minnesota"] = _minnesota_benchmark
    x = None
    if exog is not None:
        x = Sample(*regressors.align_exog(exog, sample, None, "the backtest"), sample.index)
    delays = _publication_lags(publication_lags, sample, first)
    if exog is not None and not any(map(_takes_exog, named.values())):
        raise ArgumentError(
            "exog needs a model that takes it, such as lambda y, x: varma.fit(y, exog=x)."
        )

    # The origins of a block share one fit.
    stops = list(range(first, rows + bool(delays.any()), check.count("stride", stride, 1)))
    every = check.count("refit_every", refit_every, 1)
    # Each forecast has 7 scores and 14 columns in the table, and these are copied once or twice.
    size = 50 * len(stops) * (len(named) + len(simple)) * (steps + int(delays.max())) * len(delays)
    check.affordable("This backtest", size, "Start later, ask for fewer steps, or raise stride.")
    blocks = [(name, stops[i : i + every]) for name in named for i in range(0, len(stops), every)]
    blocks += [(name, [stop]) for name in simple for stop in stops]
    task = _WindowForecaster(sample, x, named, steps, window, delays, alpha)
    outcomes = parallel.run(task, blocks, "Backtest", n_jobs, progress)
    if not outcomes.results:
        raise ModelError(f"Every window failed. The commonest reason: {outcomes.reason()}")
    outcomes.report("windows")
    failures = [
        (blocks[i][0], sample.index[stop - 1], why)
        for i, why in outcomes.failures.items()
        for stop in blocks[i][1]
    ]
    windows, scores, unconverged, altered = [], [], [], {}
    for i, (of_block, converged, series) in outcomes.results.items():
        name, block = blocks[i]
        if series:
            altered[name] = series
        windows += [(name, stop) for stop in block]
        scores += of_block
        unconverged += [(name, sample.index[stop - 1]) for stop in block if not converged]
    for name, series in altered.items():
        _errors.warn(
            f"The model {name!r} is fitted to other values of {check.listing(series)} than those "
            "of y, but its forecasts are scored against y. For logs or growth rates, give the fit "
            "transform=, or transform y before the backtest.",
            _errors.VarmaWarning,
        )
    if unconverged:
        _errors.warn(
            f"{len(unconverged)} of {len(windows)} windows have a fit that did not converge. They "
            "are scored as they are, and listed in the result's `unconverged`.",
            _errors.ConvergenceWarning,
        )
    return Backtest(
        _score_table(sample, windows, scores, delays),
        pd.DataFrame(failures, columns=["model", "origin", "reason"]),
        pd.DataFrame(unconverged, columns=["model", "origin"]),
        sample.index[np.array(stops) - 1],
        stride,
        () if x is None else x.names,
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
                f"At the first origin, nothing of {name!r} is published. Shorten its lag, which "
                "counts rows, or start later."
            )
        delays[check.position("series", name, sample.names)] = rows
    return delays


def _takes_exog(model: FitFunction) -> str:
    """Return how a user's function takes regressors: by "keyword", by "position", or "" if not."""
    parameters = inspect.signature(model).parameters
    required = sum(
        p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters.values()
    )
    return "keyword" if "exog" in parameters else "position" if required > 1 else ""


def _fit_window(model: FitFunction, y: pd.DataFrame, x: pd.DataFrame | None) -> AppliedModel:
    """Fit a window with a user's function, and pass it the regressors x if it takes them."""
    if x is None or not (takes := _takes_exog(model)):
        result = model(y)
    else:
        result = model(y, exog=x) if takes == "keyword" else model(y, x)
    if not isinstance(result, Result):
        raise ArgumentTypeError(f"A model must return a fit, not {type(result).__name__}.")
    return inner(result)
