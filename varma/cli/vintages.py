"""Compare a newer data file with a fit's data, and decompose the change in the forecast."""

from argparse import Namespace
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import scipy

from varma._errors import ArgumentError, DataError, VarmaError
from varma._immutable import inner
from varma.cli.options import reader_keywords
from varma.cli.units import ReportUnits
from varma.data import calendars, dates
from varma.data.dataset import Dataset
from varma.data.sample import Sample
from varma.fitting.fit import Fit
from varma.forecasting.levels import forecast_units
from varma.io.readers import table

_PERIOD_NAMES = {"Y": "year", "Q": "quarter", "M": "month"}


@dataclass(frozen=True)
class Vintage:
    """A fit's `data` merged with a newer file, and tables of the new and the revised values."""

    data: pd.DataFrame
    releases: pd.DataFrame
    revisions: pd.DataFrame


def read_vintage(options: Namespace, dataset: Dataset) -> Vintage:
    """Read the fit's series from the file, merge them into its data, and list the differences."""
    known = dataset.levels
    y = _rows_until(_read_series(options, known.names, known.index), options.end)
    if _years_as_periods(known.index) is not None and isinstance(y.index, pd.PeriodIndex):
        years = y.index.year + (y.index.asfreq("M", "start").month - 1) / 12
        y = y.set_axis(years.astype(known.index.dtype))
    if dates.is_positional(y.index) and not options.append:
        y = _from_first_row(y, known)
    elif not dates.has_calendar(known.index) and not options.append:
        y = _from_first_label(y, known.index)
    if not dates.is_positional(y.index) and dates.has_calendar(known.index):
        _require_overlap_or_later(y.index, known.index)
    merged = dataset.appended(y, None, revising=not options.append).levels
    if not dates.has_calendar(known.index) and not dates.is_positional(y.index):
        # `appended` numbers rows that have no calendar, but the next update matches their labels.
        merged = replace(merged, index=known.index.append(y.index) if options.append else y.index)

    old = np.full(merged.values.shape, np.nan)
    old[: len(known.values)] = known.values
    # A spreadsheet keeps 15 digits, and the loss of the others is not a revision.
    new = np.where(np.isclose(merged.values, old, rtol=1e-14, atol=0), old, merged.values)

    def table_of(mask: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
        """Return a table with the date, series and `columns` of each True in a (T, m) mask."""
        rows, series = np.nonzero(mask)
        labels = {"date": merged.index[rows], "series": [known.names[i] for i in series]}
        return pd.DataFrame(labels | {name: values[mask] for name, values in columns.items()})

    return Vintage(
        merged.frame(new),
        table_of(np.isnan(old) & ~np.isnan(new), value=new),
        table_of(abs(new - old) > 0, previous=old, revised=new, change=new - old),
    )


def _read_series(options: Namespace, names: tuple[Hashable, ...], index: pd.Index) -> pd.DataFrame:
    """Read the series `names` from the file, on dates at the frequency of the fit's `index`."""
    frequency = _frequency_of(index)
    keywords, columns = reader_keywords(options), list(map(str, names))
    read = partial(table.parse_file, options.file, columns=columns, continues=frequency, **keywords)
    y = read().frame
    if frequency and dates.is_positional(y.index) and not options.append:
        with suppress(VarmaError):  # one or two years, under no heading such as "date"
            y = read(date=0).frame
    found = _frequency_of(y.index)
    if frequency in _PERIOD_NAMES and found in _PERIOD_NAMES and found != frequency:
        ours, theirs = _PERIOD_NAMES[frequency], _PERIOD_NAMES[found]
        raise DataError(
            f"The file's dates ({dates.span(y.index)}) are {theirs}s, but the fit's are {ours}s. "
            f"Give one row for each {ours}, with empty cells where nothing is new."
        )
    return y.set_axis(list(names), axis=1)


def _years_as_periods(index: pd.Index) -> pd.PeriodIndex | None:
    """Return an index of whole or decimal years as periods, and None for any other."""
    return calendars.years_as_periods(index) if dates.has_calendar(index) else None


def _frequency_of(index: pd.Index) -> str:
    """Return the frequency of dates as `Sheet.continues` takes it, or "" if they have none."""
    if (years := _years_as_periods(index)) is not None:
        index = years
    elif isinstance(index, pd.PeriodIndex) and index.freqstr[0] in _PERIOD_NAMES:
        return str(index.freqstr[0])
    if not isinstance(index, dates.DATED) or not dates.has_calendar(index):
        return ""
    if months := dates.months_apart(index):
        return "Y" if months % 12 == 0 else "Q" if months % 3 == 0 else "M"
    return "T" if calendars.spacing(index) < 1 else "D"


def _rows_until(y: pd.DataFrame, end: str | None) -> pd.DataFrame:
    """Return the rows up to --end, without empty rows at the end."""
    kept = y.iloc[: dates.between(y.index, None, end).stop]
    if end is not None and kept.empty:
        raise DataError(
            f"--end selects no data. The file runs from {dates.span(y.index)}: write it like that."
        )
    if kept.isna().all(axis=None):
        raise DataError("The file has no values of the fit's series. Give a newer one.")
    return kept.loc[: kept.last_valid_index()]


def _require_overlap_or_later(given: pd.Index, index: pd.Index) -> None:
    """Raise an error if the file's dates cannot revise or continue the fit's `index`."""
    if isinstance(given, dates.DATED) and not isinstance(index, dates.DATED):
        raise DataError(
            f"The fit's rows are numbered ({dates.span(index)}), but the file's are dated. Remove "
            "its dates, or fit the dated file anew."
        )
    if (dates.rows_between(index, given[-1:]) or 0) < 0:
        raise DataError(
            f"The file's rows ({dates.span(given)}) end before the fit's ({dates.span(index)}). "
            "Give a newer file."
        )


def _from_first_label(y: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """Return the rows from the first label of a fit's `index` on; y must repeat it in order."""
    first = int(np.argmax(y.index == index[0]))
    if list(y.index[first : first + len(index)]) != list(index):
        raise ArgumentError(
            f"The fit's rows ({dates.span(index)}) follow no calendar, so the file must repeat "
            "them all. Add --append if its rows all follow those."
        )
    return y.iloc[first:]


def _from_first_row(y: pd.DataFrame, known: Sample) -> pd.DataFrame:
    """Return an undated file's rows from the fit's first on.

    That is the file's first row if they have the same values, and else the one with its number.
    """
    index = known.index
    first = index[0] if index.dtype.kind in "iu" else -1
    if first > 0 and np.array_equal(y.iloc[0], known.values[0]):
        first = 0
    if first < 0 or len(y) < first + len(index):
        remedy = "give it dates" if _frequency_of(index) else "repeat the fit's rows above them"
        raise ArgumentError(
            f"The file has no dates, so its {len(y)} rows cannot be placed in the fit's "
            f"({dates.span(index)}). Add --append if they all follow those, or {remedy}."
        )
    return y.iloc[first:].reset_index(drop=True)


@dataclass(frozen=True)
class ForecastChanges:
    """The change in a forecast, decomposed.

    `totals` has a row for each date and series, and `causes` one for each date, series and cause.
    `has_medians` says that some series are modelled in logs, so that their forecasts are medians.
    """

    totals: pd.DataFrame
    causes: pd.DataFrame
    has_medians: bool


def forecast_changes(
    old: Fit, refitted: Fit | None, data: pd.DataFrame, span: pd.Index, units: ReportUnits
) -> ForecastChanges:
    """Decompose the change from the `old` fit's forecast to that given the newer `data`.

    `span` has the forecast's dates. The parts are due to revisions, releases, volatility (unless
    the errors are normal) and, if there is a `refitted` fit, its new parameters.
    """
    start, end = dates.label(span[0]), dates.label(span[-1])
    if span.dtype.kind == "f" and (years := calendars.years_as_periods(span)) is not None:
        start, end = str(years[0]), str(years[-1])  # decimal years are rounded
    elif span.dtype.kind in "iuf":
        start, end = span[0], span[-1]
    news = units.convert(old.news(data, start, end, levels=True))
    previous, updated = news.previous, news.updated
    parts = {"revisions": news.revisions, "releases": news.releases}
    if not inner(old).distribution.is_gaussian:
        parts["volatility"] = news.volatility
    if refitted is not None:
        final = units.convert(refitted.news(data, start, end, levels=True)).updated
        parts["parameters"], updated = final - updated, final

    # For a series in logs with the new forecast a and the old b, the parts sum to log a - log b.
    # Multiplied by the logarithmic mean (a - b) / (log a - log b), they sum to a - b.
    in_logs = forecast_units(inner(old), True).logs & units.are_levels
    scale = np.ones(previous.shape)
    before, after = previous.to_numpy(copy=True), updated.to_numpy(copy=True)
    scale[:, in_logs] = np.exp(before[:, in_logs]) * scipy.special.exprel(
        after[:, in_logs] - before[:, in_logs]
    )
    before[:, in_logs], after[:, in_logs] = np.exp(before[:, in_logs]), np.exp(after[:, in_logs])

    index, names = previous.axes
    columns = {name: part.to_numpy() * scale for name, part in parts.items()}
    columns = {"previous": before, **columns, "updated": after, "change": after - before}
    labels = {"date": index.repeat(len(names)), "series": list(names) * len(index)}
    totals = pd.DataFrame(labels | {name: values.ravel() for name, values in columns.items()})
    causes = news.to_frame()
    factors = scale[index.get_indexer(causes["date"]), names.get_indexer(causes["series"])]
    causes = causes.assign(weight=causes["weight"] * factors, impact=causes["impact"] * factors)
    return ForecastChanges(totals.dropna(subset="updated"), causes, bool(in_logs.any()))
