"""All the data behind a fit: levels, their transforms, and regressors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, get_args

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, DataError, DateWarning, VarmaWarning, warn, warn_unused
from varma._types import Array
from varma.data import dates, differencing, regressors
from varma.data.aggregates import Aggregate, as_aggregates, require_spacing
from varma.data.frames import plain_index
from varma.data.regressors import TRENDS, ExogIn, Terms
from varma.data.sample import Sample, as_frame, as_sample, default_names
from varma.data.variation import dependent_columns


@dataclass(frozen=True, eq=False)
class Dataset:
    """`levels` as the user gave them, a FRED code for each series, and exog row by row.

    Data to which a fit is applied keep that fit's `clock`: the season (from 0) of its first row,
    and the rows from there to their own first row.
    """

    levels: Sample
    codes: tuple[int, ...]
    terms: Terms
    exog: Array
    clock: tuple[int, int] | None = None
    seasonal_diff: tuple[int, int] = (0, 0)  # how many seasonal differences, and their period
    aggregates: tuple[Aggregate, ...] = ()  # empty, or one for each series
    # Whether a gap costs only its own level. In files of format 1 it costs each difference with it.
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
        """Check what a user passed to an estimator."""
        levels = as_sample(y)
        values, names = regressors.aligned(exog, levels, None, "the fit")
        if not names:
            lags = check.count("exog_lags", exog_lags)
            warn_unused("exog", exog_lags=lags > 0, exog_in=exog_in == "equation")
        terms = Terms(
            check.choice("trend", trend, TRENDS),
            regressors.seasonal_period(seasonal, levels.index),
            names,
            check.count("exog_lags", exog_lags) if names else 0,
            check.choice("exog_in", exog_in, get_args(ExogIn)) == "equation" and bool(names),
            cointegrated,
        )
        if max(terms.period, terms.lags) >= len(values):
            raise DataError(f"y has {len(values)} rows: too few for these seasons or exog_lags.")
        if trend == "drift" and not cointegrated:
            raise ArgumentError(
                "trend='drift' needs rank=. Otherwise, a mean of differences is a drift."
            )
        codes = differencing.as_codes(transform, levels.names)
        differenced = [differencing.rows_lost(code) > 0 for code in codes]
        aggregates = as_aggregates(aggregate, levels, differenced)
        # An aggregate has no growth rate from row to row, so the change in its log stands in.
        codes = tuple(
            6 if code == 7 and span > 1 else code
            for code, (_, span) in zip(codes, aggregates, strict=True)
        )
        found = cls(levels, codes, terms, values, None, seasonal_diff, aggregates)
        return _without_waiting(found) if names else found

    def __getstate__(self) -> dict[str, Any]:
        return {name: self.__dict__[name] for name in self.__dataclass_fields__}

    @cached_property
    def lost(self) -> int:
        """The first rows, which differencing takes."""
        return (
            max(map(differencing.rows_lost, self.codes))
            + self.seasonal_diff[0] * self.seasonal_diff[1]
        )

    @property
    def is_transformed(self) -> bool:
        """Whether the model describes anything but the levels."""
        return set(self.codes) != {1} or self.lost > 0

    @cached_property
    def differences(self) -> list[Array]:
        """For each series, the polynomial that takes its base to what is modelled."""
        return [differencing.polynomial(code, self.seasonal_diff) for code in self.codes]

    def undone(self, series: int, levels: bool, cumulative: bool) -> Array:
        """The polynomial that takes a series' reported responses to the modelled ones."""
        polynomial = self.differences[series] if levels else np.ones(1)
        for _ in range(self.sums(series, levels, cumulative)):
            polynomial = np.convolve(polynomial, [1, -1])
        return polynomial

    def sums(self, series: int, levels: bool, cumulative: bool) -> int:
        """How often those are summed beyond `differences`: growth rates add up to a log level."""
        return int(bool(cumulative)) + (bool(levels) and self.codes[series] == 7)

    @property
    def spans(self) -> list[int]:
        """For each series, the rows from one of its values to the next."""
        return [span for _, span in self.aggregates] or [1] * len(self.codes)

    @cached_property
    def sample(self) -> Sample:
        """The series that the model describes."""
        if not self.is_transformed:
            return self.levels
        if self.lost >= len(self.levels.index):
            raise DataError(
                f"y has {len(self.levels.index)} rows, and the transform takes them all."
            )
        values = differencing.transformed(self.levels, self.codes, self.seasonal_diff, self.spans)
        values = values[self.lost :]
        return Sample(check.frozen(values), self.levels.names, self.levels.index[self.lost :])

    @cached_property
    def x(self) -> Array:
        """The regressors of `sample`."""
        regressors.require_observed(self.exog[self.lost :], self.terms.exog, self.sample.index)
        return self._regressors(self.exog[self.lost :])

    @property
    def origin(self) -> Array:
        """Where the regressors of the equation stand before the sample; x measures them from it."""
        if not self.terms.inputs:
            return np.zeros(0)
        first = np.tile(self.exog[self.lost], self.terms.lags + 1)[: self.terms.inputs]
        return first * (self.terms.constant and not self.terms.cointegrated)

    def ahead(self, steps: int, exog: Any) -> tuple[pd.Index, Array]:
        """The `steps` dates after `sample`, and the regressors of both."""
        if not steps:
            return self.sample.index[:0], self.x
        self._warn_of_revised(exog)
        future = dates.following(self.levels.index, steps)
        past = self.levels.index, self.exog
        values = regressors.aligned(exog, future, self.terms.exog, "the forecast", past)[0]
        regressors.require_observed(values, self.terms.exog, future)
        return future, self._regressors(np.concatenate([self.exog[self.lost :], values]))

    def through(self, steps: int, exog: Any) -> tuple[pd.Index, Array]:
        """`ahead`, with the dates of `sample` too."""
        future, x = self.ahead(steps, exog)
        return dates.joined(self.sample.index, future) if steps else self.sample.index, x

    def require_independent_regressors(self) -> None:
        """Refuse regressors whose coefficients the data cannot tell apart."""
        names = self.terms.names
        if len(set(names)) < len(names):
            raise DataError(f"The regressors' names clash: {check.listing(names)}. Rename them.")
        if names in ([], ["mean"]):
            return
        for series, y in zip(self.sample.names, self.sample.values.T, strict=True):
            both = np.column_stack([self.x, y])[~np.isnan(y)]
            both[:, 1:] -= both[0, 1:] * self.terms.constant
            found = dependent_columns(both)
            involved = check.listing(names[i] for i in found if i < len(names))
            if len(names) in found:
                raise DataError(
                    f"Series {series!r} is an exact function of the regressors {involved}, so "
                    "nothing is left to model. Drop it, or one of them."
                )
            if found:
                raise DataError(
                    f"The regressors {involved} are constant or collinear on the rows where "
                    f"{series!r} is observed. Drop one."
                )

    def applied(self, y: Any, exog: Any) -> "Dataset":
        """The same model terms on other data."""
        levels = self._like(y)
        values = regressors.aligned(exog, levels, self.terms.exog, "the new data")[0]
        require_spacing(levels, self.aggregates)
        return replace(self, levels=levels, exog=values)

    def timed_like(self, original: "Dataset") -> "Dataset":
        """These data with the trend and the seasons of the original, date by date."""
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

    def require_future(self, exog: Any, has_future: bool) -> None:
        """Refuse regressors for rows of the sample, unless they are its own."""
        remedy = "For other regressors inside the sample, call fit.apply(y, exog=...).predict()."
        if place := self._revised(exog):
            raise ArgumentError(f"exog has another value than the fit for {place}. {remedy}")
        if exog is not None and not has_future:
            given = regressors.aligned(exog, self.levels, self.terms.exog, "this")[0]
            if not np.array_equal(given, self.exog, equal_nan=True):
                raise ArgumentError(f"exog is for the rows after the sample. {remedy}")

    def _revised(self, exog: Any) -> str:
        """The first place at which dated regressors contradict those of the sample, if any."""
        frame = None if exog is None else as_frame(exog)
        if frame is None or dates.is_positional(frame.index):
            return ""
        if isinstance(exog, pd.Series) and exog.name is None:
            frame.columns = self.terms.exog[:1] or [None]
        rows = dates.positions(plain_index(frame.index, "exog"), self.levels.index)
        for name, own in zip(self.terms.exog, self.exog.T, strict=True):
            if name in frame and (rows >= 0).any():
                new = pd.to_numeric(frame[name], errors="coerce").to_numpy(float, na_value=np.nan)
                differs = (rows >= 0) & (abs(new[rows] - own) > 1e-9 * abs(own))
                if differs.any():
                    return f"{name!r} at {dates.label(self.levels.index[differs.argmax()])}"
        return ""

    def _warn_of_revised(self, exog: Any) -> None:
        if place := self._revised(exog):
            warn(
                f"exog has another value than the fit for {place}, but only its later rows are "
                "used. To change the past too, use fit.apply(y, exog=...).",
                VarmaWarning,
            )

    def appended(self, y_new: Any, exog: Any, revising: bool = False) -> "Dataset":
        """These data and later rows. A dated row may also fill what the last rows lack.

        If `revising`, rows may also replace old ones, and undated rows begin where the old ones do.
        """
        old = self.levels
        is_continued = dates.has_calendar(old.index)
        regular = revising or not is_continued or dates.is_positional(old.index)
        new, n = self._like(_as_rows(y_new, old), regular), len(old.index)
        rows = np.arange(len(new.index)) + (0 if revising else n)
        future = dates.following(old.index, len(rows))
        if dates.are_same(future, new.index):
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
        more = self.exog[:0]
        if added:
            later, past = Sample(values[n:], old.names, future, given[n:]), (old.index, self.exog)
            more = regressors.aligned(exog, later, self.terms.exog, "appending", past)[0]
        index = dates.relabelled(dates.joined(old.index, future), rows, new.index, n)
        levels = Sample(check.frozen(values), old.names, index)
        require_spacing(levels, self.aggregates)
        return replace(self, levels=levels, exog=np.concatenate([self.exog, more]))

    def _like(self, y: Any, regular: bool = True) -> Sample:
        """Columns are found by name; by position if one side has no names, or just one series."""
        names = self.levels.names
        frame = as_frame(y)
        by_position = len(names) == 1 or names == default_names(len(names))
        columns = () if frame is None else tuple(frame.columns.tolist())
        if frame is not None and (
            columns == names or (by_position and set(columns).isdisjoint(names))
        ):
            y = frame
        elif frame is not None:
            if absent := [name for name in names if name not in frame.columns]:
                raise DataError(
                    f"The new data lack the series {check.listing(absent)}. Give each series, "
                    "with NaN where it is not known."
                )
            y = frame[list(names)]
        sample = as_sample(y, series=len(names), regular=regular)
        return sample if sample.names == names else replace(sample, names=names)

    def _regressors(self, exog: Array) -> Array:
        clock = self.clock or (dates.season(self.sample.index, self.terms.period), 0)
        x = self.terms.matrix(exog, *clock)
        if not self.terms.inputs:
            return x
        x[:, x.shape[1] - self.terms.inputs :] -= self.origin
        if self.terms.cointegrated:  # the first row is given, with all that has acted on it
            x[0, x.shape[1] - self.terms.inputs :] = 0
        return x


def _as_rows(y_new: Any, old: Sample) -> Any:
    """One row, given as a number, a vector or a Series by name, becomes a table of one row."""
    is_labelled = isinstance(y_new, pd.Series) and set(y_new.index) >= set(old.names)
    if is_labelled and (len(old.names) > 1 or len(y_new) == 1):
        return y_new.to_dict() if y_new.name is None else y_new.to_frame().T
    if as_frame(y_new) is not None:
        return y_new
    values = check.floats("y_new", y_new, finite=False, error=DataError)
    is_row = values.ndim == 0 or (values.ndim == 1 and len(old.names) > 1)
    return values.reshape(1, -1) if is_row else y_new


def _without_waiting(dataset: Dataset) -> Dataset:
    terms, exog = dataset.terms, dataset.exog[dataset.lost :]
    kept = ~regressors.still_waiting(exog, dataset.sample.values, terms.lags, terms.constant)
    if kept.all():
        return dataset
    names = tuple(name for name, is_kept in zip(terms.exog, kept, strict=True) if is_kept)
    terms = (
        replace(terms, exog=names) if names else replace(terms, exog=(), lags=0, in_equation=False)
    )
    return replace(dataset, terms=terms, exog=dataset.exog[:, kept])
