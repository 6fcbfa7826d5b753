"""All the data behind a fit: levels, their transforms, and regressors."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, get_args

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, DataError, DateWarning, VarmaWarning, warn, warn_unused
from varma._types import Array
from varma.data import dates, differencing, regressors
from varma.data.aggregates import Aggregate, as_aggregates, require_spacing
from varma.data.regressors import TRENDS, ExogIn, Terms
from varma.data.sample import Sample, as_frame, as_sample, default_names, dependent_columns


@dataclass(frozen=True, eq=False)
class Dataset:
    """The user's `levels`, a FRED transform code for each series, and `exog` for the same rows.

    `clock` is set on data to which an earlier fit is applied, so that its trend and seasons
    continue. It is (the season of that fit's first row, from 0; the rows elapsed since that row).
    """

    levels: Sample
    codes: tuple[int, ...]
    terms: Terms
    exog: Array
    clock: tuple[int, int] | None = None
    seasonal_diff: tuple[int, int] = (0, 0)  # how many seasonal differences, and their period
    aggregates: tuple[Aggregate, ...] = ()  # empty, or one for each series
    # Whether the likelihood uses the levels on both sides of a missing value. False for fits saved
    # in format 1, where every difference that involves the missing value is missing too.
    keeps_levels: bool = True

    @classmethod
    def of(
        cls,
        y: Any,
        trend: str = "n",
        transform: Any = None,
        seasonal: Any = False,
        exog: Any = None,
        exog_lags: int = 0,
        exog_in: str = "mean",
        *,
        cointegrated: bool = False,
        seasonal_diff: tuple[int, int] = (0, 0),
        aggregate: Any = None,
    ) -> "Dataset":
        """Check the data arguments that a user passed to an estimator, and build the dataset."""
        levels = as_sample(y)
        values, names = regressors.align_exog(exog, levels, None, "the fit")
        lags = check.count("exog_lags", exog_lags)
        if not names:
            warn_unused("exog", exog_lags=lags > 0, exog_in=exog_in == "equation")
        period, seasonal_series = regressors.seasons_of(seasonal, levels)
        terms = Terms(
            check.choice("trend", trend, TRENDS),
            period,
            names,
            lags if names else 0,
            check.choice("exog_in", exog_in, get_args(ExogIn)) == "equation" and bool(names),
            cointegrated,
            seasonal_series,
        )
        if max(terms.period, terms.lags) >= len(values):
            raise DataError(f"y has {len(values)} rows: too few for these seasons or exog_lags.")
        if trend == "drift" and not cointegrated:
            raise ArgumentError(
                "trend='drift' needs rank=, in varma.fit. Without a rank, use trend='c' and "
                "transform='diff': the mean of the differences is a drift."
            )
        codes = differencing.as_codes(transform, levels.names)
        differenced = [differencing.rows_lost(code) > 0 for code in codes]
        aggregates = as_aggregates(aggregate, levels, differenced)
        # An aggregate has no growth rate from row to row, so 'log-diff2' replaces 'growth-diff'.
        codes = tuple(6 if c == 7 and aggregates[i].span > 1 else c for i, c in enumerate(codes))
        dataset = cls(levels, codes, terms, values, None, seasonal_diff, aggregates)
        return _without_constant_exog(dataset) if names else dataset

    def __getstate__(self) -> dict[str, Any]:
        return {name: self.__dict__[name] for name in self.__dataclass_fields__}

    @cached_property
    def lost(self) -> int:
        """The number of initial rows that differencing uses up."""
        order, period = self.seasonal_diff
        return max(map(differencing.rows_lost, self.codes)) + order * period

    @property
    def is_transformed(self) -> bool:
        """Whether the model describes logs, growth rates or differences of any series."""
        return set(self.codes) != {1} or self.lost > 0

    @cached_property
    def differences(self) -> list[Array]:
        """The differencing polynomial of each series, which acts on its level, log or growth."""
        return [differencing.polynomial(code, self.seasonal_diff) for code in self.codes]

    def response_polynomial(self, series: int, levels: bool, cumulative: bool) -> Array:
        """Return d(L), where d(L) times a series' reported impulse responses gives the model's."""
        polynomial = self.differences[series] if levels else np.ones(1)
        for _ in range(self.sums(series, levels, cumulative)):
            polynomial = np.convolve(polynomial, [1, -1])
        return polynomial

    def sums(self, series: int, levels: bool, cumulative: bool) -> int:
        """Count how often a series' impulse responses are cumulated, beyond undoing `differences`.

        Once for `cumulative`, and once for `levels` of 'growth-diff', whose rates sum to a log.
        """
        return int(bool(cumulative)) + (bool(levels) and self.codes[series] == 7)

    def mean_in_words(self, series: int, mean: float) -> str:
        """Write a modelled series' mean. That of a log difference is in per cent a year."""
        per_year = dates.periods_in_year(self.levels.index)
        is_growth = self.codes[series] == 5 and not self.seasonal_diff[0]
        return f"{100 * per_year * mean:.1f}% a year" if is_growth and per_year else f"{mean:.3g}"

    @property
    def spans(self) -> list[int]:
        """For each series, the number of rows from one of its values to the next."""
        return [span for _, span in self.aggregates] or [1] * len(self.codes)

    @cached_property
    def sample(self) -> Sample:
        """The transformed series that the model describes, without the first `lost` rows."""
        if not self.is_transformed:
            return self.levels
        if self.lost >= (rows := len(self.levels.index)):
            raise DataError(f"y has {rows} rows, and the transform takes them all. Add data.")
        values = differencing.transformed(self.levels, self.codes, self.seasonal_diff, self.spans)
        kept = slice(self.lost, None)
        return Sample(check.frozen(values[kept]), self.levels.names, self.levels.index[kept])

    @cached_property
    def x(self) -> Array:
        """The (T, k) regressors of `sample`."""
        regressors.require_observed(self.exog[self.lost :], self.terms.exog, self.sample.index)
        return self._regressors(self.exog[self.lost :])

    @property
    def origin(self) -> Array:
        """What `x` subtracts from each regressor with exog_in='equation': its first value, or 0."""
        if not self.terms.inputs:
            return np.zeros(0)
        first = np.tile(self.exog[self.lost], self.terms.lags + 1)[: self.terms.inputs]
        return first * (self.terms.constant and not self.terms.cointegrated)

    def ahead(self, steps: int, exog: Any) -> tuple[pd.Index, Array]:
        """Return the `steps` dates after `sample`, and the (T + steps, k) regressors."""
        if not steps:
            return self.sample.index[:0], self.x
        self._warn_of_revised(exog)
        future = dates.following(self.levels.index, steps)
        past = self.levels.index, self.exog
        values = regressors.align_exog(exog, future, self.terms.exog, "the forecast", past)[0]
        regressors.require_observed(values, self.terms.exog, future)
        return future, self._regressors(np.concatenate([self.exog[self.lost :], values]))

    def through(self, steps: int, exog: Any) -> tuple[pd.Index, Array]:
        """Return the dates and regressors of `sample` and of the `steps` rows after it."""
        future, x = self.ahead(steps, exog)
        return (dates.joined(self.sample.index, future) if steps else self.sample.index), x

    def dated_exog(self, exog: Any) -> Any:
        """Give undated regressors the dates that follow these data, so that parts can be taken."""
        frame, names = as_frame(exog), self.terms.exog
        if exog is None or not names or not (frame is None or dates.is_positional(frame.index)):
            return exog
        rows = max(np.size(exog) // len(names), 1) if frame is None else len(frame)
        future = dates.following(self.levels.index, rows)
        values = regressors.align_exog(exog, future, names, "the news")[0]
        return pd.DataFrame(values, future, list(names))

    def require_independent_regressors(self) -> None:
        """Refuse regressors whose coefficients the data cannot tell apart."""
        names = self.terms.names
        if len(set(names)) < len(names):
            raise DataError(f"The regressors' names clash: {check.listing(names)}. Rename them.")
        if names in ([], ["mean"]):  # constant series are refused elsewhere
            return
        for i, (series, y) in enumerate(zip(self.sample.names, self.sample.values.T, strict=True)):
            is_used = self.terms.used_by(i)
            names = list(compress(self.terms.names, is_used))
            both = np.column_stack([self.x[:, is_used], y])[~np.isnan(y)]
            both[:, 1:] -= both[0, 1:] * self.terms.constant
            dependent = dependent_columns(both)
            involved = check.listing(names[j] for j in dependent if j < len(names))
            if len(names) in dependent:
                raise DataError(
                    f"Series {series!r} is an exact function of the regressors {involved}, so "
                    "nothing is left to model. Drop it, or one of them."
                )
            if dependent:
                remedy = "Drop one."
                if self.terms.period and max(dependent) < is_used[: len(self.terms.shift)].sum():
                    remedy = "Name only the other series in seasonal=[...]."
                raise DataError(
                    f"The regressors {involved} are constant or collinear on the rows where "
                    f"{series!r} is observed. {remedy}"
                )

    def applied(self, y: Any, exog: Any) -> "Dataset":
        """Return a dataset of other data, with the same transforms and terms."""
        levels = self._matching_sample(y)
        values = regressors.align_exog(exog, levels, self.terms.exog, "the new data")[0]
        require_spacing(levels, self.aggregates)
        return replace(self, levels=levels, exog=values)

    def aligned_with(self, original: "Dataset") -> "Dataset":
        """Return these data with their trend and seasons aligned by date with the original's."""
        terms, first = self.terms, original.sample.index
        if TRENDS[terms.trend] < 2 and not terms.period:
            return self
        elapsed = dates.rows_between(original.levels.index, self.levels.index)
        if elapsed is None:
            warn(
                f"The new data ({dates.span(self.levels.index)}) are not labelled like the fit's "
                f"({dates.span(original.levels.index)}), so the trend and the seasons take both to "
                "begin together. Give both the same kind of dates.",
                DateWarning,
            )
        return replace(self, clock=(dates.season(first, terms.period), elapsed or 0))

    def require_same_past_exog(self, exog: Any, has_future: bool) -> None:
        """Refuse changed in-sample regressors. `has_future` says that later dates are needed."""
        remedy = "For other regressors inside the sample, call fit.apply(y, exog=...).predict()."
        if place := regressors.first_revision(exog, self.terms.exog, self.levels.index, self.exog):
            raise ArgumentError(f"exog has another value than the fit for {place}. {remedy}")
        if exog is not None and not has_future:
            given = regressors.align_exog(exog, self.levels, self.terms.exog, "this")[0]
            if not np.array_equal(given, self.exog, equal_nan=True):
                raise ArgumentError(f"exog is for the rows after the sample. {remedy}")

    def appended(self, y_new: Any, exog: Any, revising: bool = False) -> "Dataset":
        """Return these data with later rows added. Dated rows may also fill missing values.

        If `revising`, new values may replace old values, and undated rows start at the first row.
        """
        old = self.levels
        is_continued = dates.has_calendar(old.index)
        regular = revising or not is_continued or dates.is_positional(old.index)
        name = "y" if revising else "y_new"  # the argument of `news`, or of `append`
        new, n = self._matching_sample(_as_rows(y_new, old), name, regular), len(old.index)
        # The row of each new date in the combined data.
        rows = np.arange(len(new.index)) + (0 if revising else n)
        future = dates.following(old.index, len(rows))
        if dates.are_same(future, new.index):  # the usual case, which needs no search
            rows = np.arange(n, n + len(rows))
        elif not dates.is_positional(new.index) and is_continued:
            if revising and (early := -(dates.rows_between(old.index, new.index) or 0)) > 0:
                new = Sample(new.values[early:], new.names, new.index[early:])
            rows = dates.continued_positions(old.index, new.index)
        added = max(0, int(rows.max()) + 1 - n)
        values = np.concatenate([old.values, np.full((added, len(old.names)), np.nan)])
        if not revising and (clash := abs(values[rows] - new.values) > 0).any():
            raise DataError(
                f"The new data give another value for {new.place(*np.argwhere(clash)[0])}. Append "
                "only what is new, or use fit.apply for revised data."
            )
        values[rows] = np.where(np.isnan(new.values), values[rows], new.values)
        if added != len(future):
            future = dates.following(old.index, added)
        given = np.zeros(n + added, bool)
        given[rows if new.given is None else rows[new.given]] = True
        if skipped := sorted(set(range(n, n + added)) - set(rows.tolist())):
            first, last = (dates.label(future[skipped[i] - n]) for i in (0, -1))
            text = f"{len(skipped)} dates, from {first} to {last}: they are"
            text = text if len(skipped) > 1 else f"{first}: it is"
            warn(f"The new data skip {text} treated as missing.", DateWarning)
        self._warn_of_revised(exog)
        new_exog = self.exog[:0]
        if added:
            later, past = Sample(values[n:], old.names, future, given[n:]), (old.index, self.exog)
            new_exog = regressors.align_exog(exog, later, self.terms.exog, "appending", past)[0]
        index = dates.relabelled(dates.joined(old.index, future), rows, new.index, n)
        levels = Sample(check.frozen(values), old.names, index)
        require_spacing(levels, self.aggregates)
        return replace(self, levels=levels, exog=np.concatenate([self.exog, new_exog]))

    def _warn_of_revised(self, exog: Any) -> None:
        """Warn if exog differs from the fit's regressors at a date inside the sample."""
        if place := regressors.first_revision(exog, self.terms.exog, self.levels.index, self.exog):
            warn(
                f"exog has another value than the fit for {place}, but only its later rows are "
                "used. To change the past too, use fit.apply(y, exog=...).",
                VarmaWarning,
            )

    def _matching_sample(self, y: Any, name: str = "y", regular: bool = True) -> Sample:
        """Convert y to a Sample of these series, in order; `regular` adds skipped dates as NaN.

        Columns are matched by name, or by position if one side has no names or there is one series.
        """
        names = self.levels.names
        frame = as_frame(y)
        by_position = len(names) == 1 or names == default_names(len(names))
        columns = () if frame is None else tuple(frame.columns.tolist())
        is_in_order = columns == names or (by_position and set(columns).isdisjoint(names))
        if frame is not None and not is_in_order:
            if absent := [series for series in names if series not in frame.columns]:
                raise DataError(
                    f"The new data lack the series {check.listing(absent)}. Give each series, "
                    "with NaN where it is not known."
                )
            frame = frame[list(names)]
        sample = as_sample(y if frame is None else frame, name, len(names), regular=regular)
        return replace(sample, names=names)

    def _regressors(self, exog: Array) -> Array:
        """Build the regressor matrix from rows of exog that start at the first row of `sample`."""
        clock = self.clock or (dates.season(self.sample.index, self.terms.period), 0)
        x = self.terms.matrix(exog, *clock)
        if not self.terms.inputs:
            return x
        x[:, -self.terms.inputs :] -= self.origin
        if self.terms.cointegrated:  # row 0 is conditioned on, and includes the regressors' effect
            x[0, -self.terms.inputs :] = 0
        return x


def _as_rows(y_new: Any, old: Sample) -> Any:
    """Turn a single row, given as a number, a vector or a Series by name, into a one-row table."""
    is_labelled = isinstance(y_new, pd.Series) and set(y_new.index) >= set(old.names)
    if is_labelled and (len(old.names) > 1 or len(y_new) == 1):
        return y_new.to_dict() if y_new.name is None else y_new.to_frame().T
    if as_frame(y_new) is not None:
        return y_new
    values = check.floats("y_new", y_new, finite=False, error=DataError)
    is_row = values.ndim == 0 or (values.ndim == 1 and len(old.names) > 1)
    return values.reshape(1, -1) if is_row else y_new


def _without_constant_exog(dataset: Dataset) -> Dataset:
    """Under `drop_constant_exog`, remove regressors that are zero or duplicate the constant."""
    terms, exog = dataset.terms, dataset.exog[dataset.lost :]
    kept = ~regressors.droppable_columns(exog, dataset.sample.values, terms.lags, terms.constant)
    if kept.all():
        return dataset
    names = tuple(name for name, is_kept in zip(terms.exog, kept, strict=True) if is_kept)
    if not names:
        terms = replace(terms, lags=0, in_equation=False)
    return replace(dataset, terms=replace(terms, exog=names), exog=dataset.exog[:, kept])


def without_ragged_ends(dataset: Dataset) -> Dataset:
    """Drop the incomplete rows at the start and the end of the sample.

    Do nothing if there are gaps inside, or if under half the rows (a judgement) would remain.
    """
    is_complete = ~np.isnan(dataset.sample.values).any(axis=1)
    (rows,) = np.nonzero(is_complete)
    if is_complete.all() or is_complete.mean() < 0.5 or (np.diff(rows) > 1).any():
        return dataset
    kept, levels = slice(rows[0], rows[-1] + 1 + dataset.lost), dataset.levels
    given = None if levels.given is None else levels.given[kept]
    levels = replace(levels, values=levels.values[kept], index=levels.index[kept], given=given)
    return replace(dataset, levels=levels, exog=dataset.exog[kept])
