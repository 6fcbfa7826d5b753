"""`varma.fit` as a forecaster for sktime."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import wraps
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd

from varma._checks import listing
from varma._errors import DataError, VarmaWarning, quiet, warn
from varma._immutable import inner
from varma._optional import optional
from varma._types import Array, Indices, Mask, Shaped, TableLike
from varma.data import dates, differencing
from varma.data.regressors import ExogIn, Seasons, Trend
from varma.data.sample import dependent_columns
from varma.estimation.minnesota import Minnesota
from varma.fitting import fit_varma
from varma.fitting.arguments import RankRule, Search
from varma.fitting.cointegration import Relations
from varma.fitting.fit import Fit
from varma.forecasting.levels import forecast_units
from varma.forecasting.marginals import Marginals
from varma.forecasting.prediction import Prediction
from varma.model.distributions import NoiseName
from varma.model.model import Model
from varma.model.template import Template

optional("sktime", "varma.sktime")

from sktime.forecasting.base import BaseForecaster, ForecastingHorizon  # noqa: E402

__all__ = ["VarmaForecaster"]

# varma continues dates but not durations, so durations count from this date.
_EPOCH = pd.Timestamp("1970-01-01")


def _all_or_nothing(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a method of sktime's, so that an error leaves the forecaster as it was.

    sktime moves the cutoff and stores the data before the forecaster can refuse them.
    """

    @wraps(method)
    def wrapped(self: Any, *args: Any, **kwargs: Any) -> Any:
        # For a panel, sktime keeps one forecaster for each member.
        members = self.forecasters_.to_numpy().flat if hasattr(self, "forecasters_") else ()
        states = [(one, vars(one).copy()) for one in (self, *members)]
        for _, state in states:  # sktime changes its dicts in place
            state.update({key: copy(part) for key, part in state.items() if type(part) is dict})
        try:
            return method(self, *args, **kwargs)
        except BaseException:
            for one, state in states:
                one.__dict__ = state
            raise

    return wrapped


class VarmaForecaster(BaseForecaster):  # type: ignore[misc]
    """`varma.fit` as a forecaster for sktime. It needs ``pip install sktime``.

    Forecasts are those of ``Fit.forecast(steps, levels=True)``: always in the units of y, and
    `predict` gives their mean. Inside the sample they are one step ahead, and NaN for the first
    rows if the model conditions on them. y may have missing values.

    X is `exog`. A forecast reads its rows after the cutoff. It may skip the dates that the horizon
    skips, unless X acts on later dates: by `exog_lags`, differencing or ``exog_in="equation"``.
    The tag ``capability:non_contiguous_X`` says which holds.

    `update` adds or revises rows, and forecasts then start from the last of them. With
    ``update_params=True`` it calls `varma.fit` again on all rows up to there; otherwise the
    parameters stay. An update that is refused changes nothing.

    `varma.fit` refuses a series that is constant, or an exact linear function of X. Here such a
    series stays out of the model, with a warning, and is forecast without error.

    Parameters
    ----------
    order, kronecker, template, seasonal_order, rank, relations, fixed
        The orders and restrictions, as in `varma.fit`. By default they are chosen from the data.
    trend, seasonal, exog_lags, exog_in, transform
        The deterministic terms, how X enters, and the transform of y, as in `varma.fit`.
    prior, noise, method, starts, maxiter, n_jobs, progress
        The estimator, as in `varma.fit`.

    Attributes
    ----------
    fit_
        The `varma.Fit` on the data up to the cutoff; also ``get_fitted_params()["fit"]``. None
        if no series is left to model.

    Examples
    --------
    >>> import varma
    >>> y = varma.datasets.us_macro()[["infl", "unemp"]]
    >>> forecaster = varma.sktime.VarmaForecaster(order=(2, 0)).fit(y)
    >>> forecaster.predict(fh=[1, 4])["unemp"].round(1).tolist()
    [9.7, 9.0]
    """

    _tags: ClassVar[dict[str, Any]] = {
        "authors": "the varma developers",
        "maintainers": "the varma developers",
        "y_inner_mtype": "pd.DataFrame",
        "X_inner_mtype": "pd.DataFrame",
        "requires-fh-in-fit": False,
        "capability:multivariate": True,
        "capability:exogenous": True,
        "capability:categorical_in_X": False,
        "capability:non_contiguous_X": False,  # but see `__dynamic_tags__`
        "capability:missing_values": True,
        "capability:insample": True,
        "capability:pred_int": True,
        "capability:pred_int:insample": True,
        "capability:update": True,
    }

    def __init__(
        self,
        order: Sequence[int] | None = None,
        *,
        kronecker: Sequence[int] | None = None,
        template: Template | None = None,
        seasonal_order: Sequence[int] | None = None,
        rank: int | RankRule | None = None,
        relations: Relations | TableLike | None = None,
        prior: Literal["minnesota"] | Minnesota | None = None,
        noise: NoiseName = "normal",
        method: fit_varma.Method | None = None,
        trend: Trend = "c",
        seasonal: Seasons = False,
        exog_lags: int = 0,
        exog_in: ExogIn | None = None,
        transform: differencing.Transforms = None,
        fixed: Mapping[str, float] | None = None,
        starts: Search | int | Model | Fit | Shaped = "auto",
        maxiter: int | None = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> None:
        self.order = order
        self.kronecker = kronecker
        self.template = template
        self.seasonal_order = seasonal_order
        self.rank = rank
        self.relations = relations
        self.prior = prior
        self.noise = noise
        self.method = method
        self.trend = trend
        self.seasonal = seasonal
        self.exog_lags = exog_lags
        self.exog_in = exog_in
        self.transform = transform
        self.fixed = fixed
        self.starts = starts
        self.maxiter = maxiter
        self.n_jobs = n_jobs
        self.progress = progress
        super().__init__()

    update = _all_or_nothing(BaseForecaster.update)
    update_predict = _all_or_nothing(BaseForecaster.update_predict)
    update_predict_single = _all_or_nothing(BaseForecaster.update_predict_single)

    def __dynamic_tags__(self) -> None:
        """Declare that X may skip dates only if these options give it no effect on later dates."""
        options = self.get_params(deep=False)
        transform, lags = options.pop("transform"), options.pop("exog_lags")
        del options["trend"], options["seasonal"], options["progress"]  # no part of a plan
        if isinstance(transform, Mapping):
            transform = list(transform.values())
        try:
            each = np.array(transform, dtype=object).ravel()
            codes = differencing.as_codes(each, range(len(each)))
            plan = fit_varma.Plan.of(**options)
            is_differenced = any(map(differencing.rows_lost, codes)) or plan.structure.seasons[1]
            may_skip = not (lags or is_differenced or plan.exog_in == "equation")
        except (TypeError, ValueError):  # bad options are for `fit` to report
            may_skip = False
        self.set_tags(**{"capability:non_contiguous_X": may_skip})

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """The settings with which sktime's `check_estimator` tests the class.

        Parameters
        ----------
        parameter_set
            The name of a set of tests. All get the same settings.

        Returns
        -------
        list of dict
        """
        return [{}, {"order": (1, 1)}]

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: ForecastingHorizon) -> Self:
        """Keep copies of y and X, and estimate the model. The horizon `fh` is not used."""
        self._series = _dated(y)
        self._regressors = None if X is None else _dated(X)
        self._estimate()
        return self

    def _update(
        self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> Self:
        """Merge in new or revised rows, and estimate again if `update_params`."""
        if self._y_metadata["mtype"] == "np.ndarray":
            raise DataError(
                "An array does not say where its rows belong, and sktime numbers them from 0. Give "
                "update a Series or a DataFrame whose index continues that of the data."
            )
        series = _merged(self._series, _dated(y), "y")
        self._series, self._regressors = series, self._with_regressors(X)
        if update_params:
            self._estimate()
        else:
            self.fit_, self._last_date = self._fit_at_cutoff(), self._origin
        return self

    def _update_predict_single(
        self,
        y: pd.DataFrame,
        fh: ForecastingHorizon,
        X: pd.DataFrame | None = None,
        update_params: bool = True,
    ) -> pd.DataFrame:
        """Update and predict. The base method would forget that y was given as a Series."""
        return self._update(y, X, update_params)._predict(fh, X)  # noqa: SLF001

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        """Return the predictive mean of each series at the horizon's dates."""
        return self._table(fh, X, lambda distribution: distribution.mean, self._series.columns)

    def _predict_var(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None = None, cov: bool = False
    ) -> pd.DataFrame:
        """Return the predictive variance of each series at the horizon's dates."""
        if cov:
            raise NotImplementedError(
                "VarmaForecaster gives no covariances across dates. Take them from the paths of "
                "fit_.forecast(steps, levels=True).simulate(paths), with exog=X if there is an X."
            )
        return self._table(fh, X, lambda distribution: distribution.stderr**2, self._series.columns)

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float]
    ) -> pd.DataFrame:
        """Return the quantiles at the probabilities `alpha`, in columns (series, alpha)."""

        def by_series(distribution: Prediction) -> Array:
            return np.dstack([distribution.quantile(share) for share in alpha])

        return self._table(fh, X, by_series, self._get_columns("predict_quantiles", alpha=alpha))

    def _predict_proba(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, marginal: bool = True
    ) -> Any:
        """Return a normal predictive distribution, and warn if the model's is not normal."""
        applied = None if self.fit_ is None else inner(self.fit_)
        has_logs = applied is not None and forecast_units(applied, levels=True).logs.any()
        if has_logs or (applied is not None and not applied.distribution.is_gaussian):
            warn(
                "predict_proba gives a normal distribution, but with logs or t shocks the forecast "
                "is not normal. Only the mean and variance match. Use predict_quantiles.",
                VarmaWarning,
            )
        return super()._predict_proba(fh=fh, X=X, marginal=marginal)

    def _get_varnames(self) -> pd.Index:
        """Return the series' names in the order of `fit`, not that of the last update."""
        return self._series.columns

    @property
    def _origin(self) -> Any:
        """The last date that a forecast may use."""
        return _as_dates(self.cutoff)[0]

    def _data_to_cutoff(self) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """Return y and X up to the cutoff, which an update with earlier dates moves back."""
        y = self._series.loc[: self._origin]
        if self._origin not in y.index:
            y = y.reindex(y.index.union(_as_dates(self.cutoff)))
        return y, None if self._regressors is None else self._regressors.reindex(y.index)

    def _estimate(self) -> None:
        """Fit on the data up to the cutoff, without the series that a constant and X explain."""
        (y, exog), options = self._data_to_cutoff(), self.get_params(deep=False)
        try:
            fit: Fit | None = fit_varma.fit(y, exog=exog, **options)
            exact_fits = pd.DataFrame()
        except DataError:
            exact_fits = _find_exact_fits(y, exog)
            if exact_fits.empty:
                raise
            kept = ~y.columns.isin(exact_fits.columns)
            codes = np.array(differencing.as_codes(self.transform, tuple(y.columns)))
            options["transform"] = codes[kept].tolist()
            fit = fit_varma.fit(y.loc[:, kept], exog=exog, **options) if kept.any() else None
            warn(
                f"The series {listing(exact_fits.columns)} are constant, or exact functions of X. "
                "They stay out of the model, and are forecast without error. If X has them by "
                "mistake, drop them from it.",
                VarmaWarning,
            )
        self.fit_, self._exact_fits, self._last_date = fit, exact_fits, self._origin

    def _fit_at_cutoff(self) -> Fit | None:
        """Apply the fitted parameters to the data up to the cutoff."""
        y, exog = self._data_to_cutoff()
        exact = y.columns.isin(self._exact_fits.columns)
        if exact.any() and _find_exact_fits(y.loc[:, exact], exog).shape[1] < exact.sum():
            raise DataError(
                f"The series {listing(y.columns[exact])} were constant, or exact functions of X, "
                "but not all are so in the new data. Update with update_params=True."
            )
        return None if self.fit_ is None else self.fit_.apply(y.loc[:, ~exact], exog=exog)

    def _with_regressors(self, X: pd.DataFrame | None) -> pd.DataFrame | None:
        """Merge X into all rows of X that were given before. New values replace old values."""
        if X is None:
            return self._regressors
        if self._regressors is None:
            raise DataError("X was given, but fit had none. Give it to both, or to neither.")
        return _merged(self._regressors, _dated(X), "X")

    def _table(
        self,
        fh: ForecastingHorizon,
        X: pd.DataFrame | None,
        quantity: Callable[[Prediction], Any],
        columns: pd.Index,
    ) -> pd.DataFrame:
        """Tabulate `quantity(prediction)`, whose first axis is time, at the horizon's dates."""
        # `update_predict` moves the cutoff without an update.
        fit = self.fit_ if self._last_date == self._origin else self._fit_at_cutoff()
        y, past = self._data_to_cutoff()
        with quiet():  # the fit has warned of missing dates
            calendar = dates.complete(y.index)
        n, m = len(calendar), y.shape[1]
        rows, index = _horizon_rows(fh, calendar)
        steps = max(rows[-1] + 1 - n, 0)
        ahead = self._future_regressors(X, calendar, rows[rows >= n] - n) if steps else None
        values = np.full((n + steps, m, len(columns) // m), np.nan)
        exact = y.columns.isin(self._exact_fits.columns)

        def fill_rows(distribution: Prediction, stop: int, series: Mask) -> None:
            part = np.atleast_3d(quantity(distribution))
            values[stop - len(part) : stop, series] = part

        if fit is not None and rows[0] < n:
            fill_rows(fit.predict(levels=True), n, ~exact)
        if fit is not None and steps:
            fill_rows(fit.forecast(steps, exog=ahead, levels=True), n + steps, ~exact)
        if exact.any():
            x = np.zeros((n + steps, 0))
            if past is not None:
                x = pd.concat([past.reindex(calendar), ahead]).to_numpy(float)
            coefs, names = self._exact_fits.to_numpy(), self._exact_fits.columns
            mean = coefs[0] + x @ coefs[1:]
            certain = Marginals.of(mean, np.zeros_like(mean))
            fill_rows(Prediction(certain, names, pd.RangeIndex(len(x)), None), n + steps, exact)
        if isinstance(self.cutoff, pd.TimedeltaIndex):
            index = index - _EPOCH
        table = values[rows].reshape(len(rows), -1)
        return pd.DataFrame(table, index.rename(y.index.name), columns.copy())

    def _future_regressors(
        self, X: pd.DataFrame | None, calendar: pd.Index, wanted: Indices
    ) -> pd.DataFrame | None:
        """Return X from the cutoff to the last `wanted` future row, with 0 where none is needed."""
        future = dates.following(calendar, wanted[-1] + 1)
        if X is not None and dates.is_positional(X.index) and len(X) in (len(future), len(wanted)):
            # An array, whose rows sktime has numbered.
            X = X.set_axis(future if len(X) == len(future) else future[wanted])
        regressors = self._with_regressors(X)
        if regressors is None:
            return None
        ahead = regressors.reindex(future).astype(float)
        needed = ahead.iloc[wanted]
        if self.fit_ is not None:
            dataset = inner(self.fit_).dataset
            if dataset.terms.lags or dataset.terms.in_equation or dataset.lost:
                needed = ahead  # the regressors at one date affect the levels at later dates
        if (missing := needed.isna().any(axis=1)).any():
            raise DataError(
                f"X has no value for {dates.label(missing.idxmax())}. This forecast needs the "
                f"regressors at {len(needed)} dates, {dates.span(needed.index)}."
            )
        return ahead.fillna(0)


def _find_exact_fits(y: pd.DataFrame, exog: pd.DataFrame | None) -> pd.DataFrame:
    """Return a column of coefficients for each series that a constant and exog explain exactly."""
    x = np.ones((len(y), 1))
    if exog is not None:
        x = np.column_stack([x, exog.to_numpy(float)])
    by_series, k = {}, x.shape[1]
    for name, series in y.items():
        both = np.column_stack([x, series.to_numpy(float)])
        both = both[np.isfinite(both).all(axis=1)]
        if len(both) <= k:  # k regressors fit any k rows exactly
            continue
        first = both[0, 1:].copy()
        both[:, 1:] -= first
        if k in dependent_columns(both):
            coefs = np.linalg.lstsq(both[:, :k], both[:, k], rcond=None)[0]
            coefs[0] += first[-1] - first[:-1] @ coefs[1:]
            by_series[name] = coefs
    return pd.DataFrame(by_series)


def _as_dates(index: pd.Index) -> pd.Index:
    """Convert durations to dates, and leave other labels as they are."""
    return _EPOCH + index if isinstance(index, pd.TimedeltaIndex) else index


def _dated(frame: pd.DataFrame) -> pd.DataFrame:
    """Copy a frame, with an index that varma can continue."""
    return frame.copy().set_axis(_as_dates(frame.index))


def _merged(old: pd.DataFrame, new: pd.DataFrame, name: str) -> pd.DataFrame:
    """Combine the rows of two frames. A new value replaces an old value, unless it is missing."""
    if set(new.columns) != set(old.columns):
        raise DataError(
            f"{name} has the columns {list(new.columns)}, but fit had {list(old.columns)}. "
            "Give the same ones."
        )
    index = old.index.union(new.index).rename(old.index.name)
    latest = new.reindex(index, columns=old.columns).astype(float)
    return latest.where(latest.notna(), old.reindex(index).astype(float))


def _horizon_rows(fh: ForecastingHorizon, index: pd.Index) -> tuple[Indices, pd.Index]:
    """Return the horizon's rows, counted from the start of the data's calendar, and their dates."""
    wanted = fh.to_pandas()
    if fh.is_relative and wanted.dtype.kind in "iu":
        rows = len(index) - 1 + wanted.to_numpy()
        if rows[0] < 0:
            raise DataError(f"fh reaches {-wanted[0]} rows back, but y has only {len(index)}.")
        return rows, dates.joined(index, dates.following(index, max(wanted[-1], 1)))[rows]
    if fh.is_relative:
        wanted = pd.Index([index[-1] + duration for duration in wanted])
    last = dates.locate(index, wanted[-1])
    calendar = dates.joined(index, dates.following(index, max(last + 1 - len(index), 1)))
    rows = dates.positions(calendar, wanted)
    if (rows < 0).any():
        raise DataError(
            f"fh has the date {dates.label(wanted[rows.argmin()])}, which is not on the calendar "
            f"of y ({dates.span(index)}). Give dates like those of y, or numbers of steps."
        )
    return rows, wanted
