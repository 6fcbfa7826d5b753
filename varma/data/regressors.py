"""Deterministic terms and a user's regressors."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, DataError
from varma._types import Array
from varma.data import dates
from varma.data.sample import as_frame, as_sample

# How many of a constant and a linear trend each has. "drift" is for cointegrated models.
TRENDS = {"n": 0, "c": 1, "drift": 2, "ct": 2}


@dataclass(frozen=True)
class Terms:
    """Which regressors a model has, in the order: constant, trend, seasons, each lag of exog."""

    trend: str = "n"
    period: int = 0
    exog: tuple[Hashable, ...] = ()
    lags: int = 0
    in_equation: bool = False
    cointegrated: bool = False

    @property
    def constant(self) -> bool:
        """Whether the first regressor is all ones."""
        return self.trend != "n"

    @property
    def inputs(self) -> int:
        """How many of the last regressors enter the difference equation."""
        return len(self.exog) * (self.lags + 1) * self.in_equation

    @property
    def names(self) -> list[str]:
        """One for each regressor."""
        names = ["mean", "trend"][: TRENDS[self.trend]]
        names += [f"season{season}" for season in range(2, self.period + 1)]
        for lag in range(self.lags + 1):
            names += [f"{name}.L{lag}" if lag else str(name) for name in self.exog]
        return names

    @cached_property
    def shift(self) -> Array:
        """S with d[t-1] = S d[t], for the constant, the trend and the seasons."""
        if TRENDS[self.trend] < 2 and not self.period:
            return np.eye(int(self.constant))
        rows = np.zeros((self.period + 4, 0))
        d = Terms(self.trend, self.period).matrix(rows, 0, 0)
        return np.round(np.linalg.pinv(d[1:]) @ d[:-1]).T

    def matrix(self, exog: Array, season: int, elapsed: int) -> Array:
        """The regressors of len(exog) rows, which begin `elapsed` rows after one in `season`.

        Seasonal effects add up to zero over a year, so that the constant stays the mean. Before
        the sample, exog stands at its first row.
        """
        time = np.arange(len(exog))
        columns = [np.ones(len(exog)), time + elapsed + 1.0][: TRENDS[self.trend]]
        seasons = (time + elapsed + season) % max(self.period, 1)
        columns += [(seasons == s) - 1.0 * (seasons == 0) for s in range(1, self.period)]
        lags = [exog[np.maximum(time - lag, 0)] for lag in range(self.lags + 1)]
        return np.ascontiguousarray(np.column_stack([*columns, *lags]))


def seasonal_period(seasonal: Any, index: pd.Index) -> int:
    """False is no seasons; True takes the period from the dates."""
    if not isinstance(seasonal, bool | np.bool_):
        return check.count("seasonal", seasonal, 2)
    if seasonal and not dates.per_year(index):
        raise ArgumentError(
            "seasonal=True needs monthly or quarterly dates. Give the period, such as seasonal=4."
        )
    return dates.per_year(index) if seasonal else 0


def aligned(
    exog: Any, index: pd.Index, names: Sequence[Hashable] | None, purpose: str
) -> tuple[Array, tuple[Hashable, ...]]:
    """Regressors for these dates, and their names. Frames are matched by date and by name."""
    span = dates.span(index)
    if exog is None:
        if names:
            raise DataError(
                f"The model has the regressors {check.listing(names)}, so {purpose} needs exog= "
                f"with the shape ({len(index)}, {len(names)}), for {span}."
            )
        return np.zeros((len(index), 0)), ()
    if names is not None and not names:
        raise DataError("exog was given, but the model has no regressors. Leave it out.")
    if isinstance(exog, pd.Series) and names and len(index) == 1 and set(exog.index) >= set(names):
        exog = exog.to_dict()  # one row, by name
    elif isinstance(exog, pd.Series) and exog.name is None:
        exog = exog.rename(names[0] if names else "x1")
    frame = as_frame(exog)
    if isinstance(exog, int | float):
        exog = [exog]
    sample = as_sample(exog if frame is None else frame, "exog")
    values, found = sample.values, sample.names
    if names and frame is not None:
        if absent := [name for name in names if name not in found]:
            raise DataError(
                f"exog lacks the columns {check.listing(absent)}; it has {check.listing(found)}."
            )
        values = values[:, [found.index(name) for name in names]]
        found = tuple(names)
    if not dates.is_positional(sample.index) and not dates.is_positional(index):
        rows = dates.positions(sample.index, index)
        if (rows < 0).any():
            raise DataError(
                f"exog has no row for {dates.label(index[rows.argmin()])}. {purpose.capitalize()} "
                f"needs {len(index)} rows, for {span}."
            )
        values = values[rows]
    wanted = (len(index), len(names or found))
    if values.shape == wanted[::-1] and values.shape[1] == 1 and np.ndim(exog) == 1:
        values = values.T
    if values.shape != wanted:
        raise DataError(
            f"exog has the shape {values.shape}, but {purpose} needs {wanted}: a row for each of "
            f"{span}, and a column for each regressor."
        )
    return values, tuple(names or found)


def require_observed(exog: Array, names: Sequence[Hashable], index: pd.Index) -> None:
    """Regressors may have no gaps."""
    for row, column in np.argwhere(np.isnan(exog))[:1]:
        raise DataError(
            f"The regressor {names[column]!r} is missing at {dates.label(index[row])}. "
            "Fill it, or cut the sample."
        )
