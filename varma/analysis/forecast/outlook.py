"""The history and the future as one path, and the law of a measure of it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from varma._checks import affordable
from varma._errors import ArgumentError
from varma._types import Array, Mask
from varma.analysis.forecast import tabulated
from varma.analysis.forecast.joint import Joint
from varma.analysis.forecast.measures import Measure
from varma.analysis.forecast.predictive import PATHS
from varma.data import dates
from varma.data.sample import Sample
from varma.models.linalg import square_root


@dataclass(frozen=True, eq=False)
class Outlook:
    """The data, and the joint law of the rows that follow and of the values that they lack."""

    past: Sample
    future: pd.Index
    logs: Mask  # the series whose law is that of their logs
    joint: Callable[[int], Joint]  # of so many last rows of the past, and the future
    reach: int  # the most such rows
    is_levels: bool
    # The aggregates, whose data are no values of single rows, and what estimates those.
    latent: Mask | bool = False
    imputed: Callable[[], tuple[Array, Array]] | None = None
    # Of a scenario: the rows of the past that it needs, and what makes a series' draws meet it.
    least: int = 0
    projected: Callable[[Array, Array, int], Array] | None = None
    _joints: dict[int, Joint] = field(default_factory=dict, init=False)
    _errors: dict[int, Array] = field(default_factory=dict, init=False)
    _reports: dict[tuple[str, ...], "Report"] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_joints": {}, "_errors": {}, "_reports": {}}

    def report(self, measure: Measure) -> "Report":
        """The same one for the same units."""
        if measure.words not in self._reports:
            self._reports[measure.words] = Report(self, measure)
        return self._reports[measure.words]

    @cached_property
    def index(self) -> pd.Index:
        """The dates of the whole path."""
        if dates.has_calendar(self.past.index) or not isinstance(self.future, pd.RangeIndex):
            return dates.joined(self.past.index, self.future)
        return pd.RangeIndex(self.future[0] - len(self.past.index), self.future[-1] + 1)

    @cached_property
    def known(self) -> Array:
        """The path, with NaN where it is uncertain."""
        past = np.where(self.latent, np.nan, self.past.values)
        return np.pad(past, [(0, len(self.future)), (0, 0)], constant_values=np.nan)

    def back(self, first: int, series: Any = slice(None)) -> int:
        """The rows of the past that a joint law needs, for a path from this row on."""
        gaps = np.argwhere(np.isnan(self.known[first : len(self.past.index), series]))
        return min(len(self.past.index) - first - gaps[0, 0], self.reach) if len(gaps) else 0

    def law(self, back: int) -> Joint:
        """`joint`, computed once."""
        if back not in self._joints:
            self._joints[back] = self.joint(back)
        return self._joints[back]

    def remember(self, back: int, joint: Joint) -> None:
        """Take this as the `law`, which then need not be computed again."""
        self._joints[back] = joint

    def errors(self, back: int) -> Array:
        """(series, rows, paths) by the shocks' own law. The seed is fixed: this is integration."""
        if back not in self._errors:
            joint = self.law(back)
            assert joint.errors is not None
            affordable("These intervals", PATHS * joint.mean.size, "Ask for fewer steps.")
            batches = joint.errors.batches(PATHS, np.random.default_rng(0), np.float32)
            self._errors[back] = np.ascontiguousarray(np.concatenate(list(batches)).T)
        return self._errors[back]

    def spliced(self, values: Array, series: int, first: int, stop: int) -> Array:
        """These rows (rows, n) of one series' path, whose last rows are `values` of its law."""
        known, begin = self.known[first:stop, series], len(self.known) - len(values)
        path = np.empty((len(known), values.shape[1]), values.dtype)
        natural = np.exp if self.logs[series] else np.positive
        with np.errstate(over="ignore"):  # a path from far out in a heavy tail
            for row, value in enumerate(known):
                if np.isnan(value) and first + row >= begin:
                    natural(values[first + row - begin], out=path[row])
                else:
                    path[row] = value
        return path


class Report:
    """A measure of an outlook, at those of its dates that end in the future."""

    def __init__(self, outlook: Outlook, measure: Measure) -> None:
        self.outlook, self.measure = outlook, measure
        self.start = int(np.searchsorted(measure.last, len(outlook.past.index)))
        self.stop = len(measure.index)
        if measure.is_ratio:
            require_levels(outlook)
        if self.start == self.stop:
            raise ArgumentError(
                f"The forecast, {dates.span(outlook.future)}, completes no value in these units: "
                f"{', '.join(measure.words)}. Raise steps, or choose a shorter period."
            )
        self.rows = measure.needs(self.start, self.stop)
        self.back = max(outlook.back(self.rows[0]), outlook.least)
        self.index = measure.index[self.start :]

    @property
    def history(self) -> Sample:
        """The measure at the earlier dates. An aggregate's single rows are estimates."""
        outlook, values = self.outlook, self.outlook.past.values
        if np.any(outlook.latent) and outlook.imputed is not None:
            mean = outlook.imputed()[0]
            mean = np.where(outlook.logs, np.exp(mean * outlook.logs), mean)
            values = np.where(outlook.latent, mean, values)
        if self.start:
            values = self.measure(values[slice(*self.measure.needs(0, self.start))], 0, self.start)
        return Sample(values[: self.start], outlook.past.names, self.measure.index[: self.start])

    def of(self, values: Array, series: int, strict: bool = False) -> Array:
        """From one series' draws (rows, paths) of the joint law."""
        if self.outlook.projected is not None:
            centre = self.outlook.law(self.back).mean[:, series]
            values = self.outlook.projected(values, centre, series)
        path = self.outlook.spliced(values, series, *self.rows)
        return self.measure(path, self.start, self.stop, strict)

    def draw(self, paths: int, rng: np.random.Generator, is_normal: bool = False) -> Array:
        """(paths, dates, series)."""
        joint = self.outlook.law(self.back)
        draws = (joint._replace(errors=None) if is_normal else joint).draw(paths, rng).T
        return np.array([self.of(one, i) for i, one in enumerate(draws)]).T

    def cov(self) -> Array:
        """At each date, across the series."""
        draws = self.draw(PATHS, np.random.default_rng(0), is_normal=True)
        errors = np.moveaxis(draws - draws.mean(axis=0), 0, 2)
        spread = np.sqrt((errors**2).sum(axis=2))
        errors *= (self.law.stderr / np.where(spread > 0, spread, np.inf))[..., None]
        return errors @ errors.swapaxes(1, 2)

    @cached_property
    def law(self) -> tabulated.Tabulated:
        """Each value on its own."""
        return tabulated.Tabulated(self._moments, self._quantiles)

    def _normal_draws(self, joint: Joint, series: int) -> Array:
        root = square_root(joint.cov[:, series, :, series])
        return joint.mean[:, [series]] + root @ tabulated.matched_normal(len(root))

    def _moments(self) -> Array:
        """As for levels, those under normal shocks of the same covariance."""
        joint, found = self.outlook.law(self.back), []
        for i, centre in enumerate(joint.mean.T[..., None]):
            central = self.of(centre, i, strict=True)
            errors = self.of(self._normal_draws(joint, i), i, strict=True) - central
            found.append([central[:, 0] + errors.mean(axis=1), errors.std(axis=1)])
        return np.stack(found, axis=2)

    def _quantiles(self) -> Array:
        """NaN where the central path has no value. Symmetric errors count with both signs."""
        joint, found = self.outlook.law(self.back), []
        for i, centre in enumerate(joint.mean.T[..., None]):
            central = self.of(centre, i, strict=True)
            if joint.errors is None:
                errors = self.of(self._normal_draws(joint, i), i) - central
                table = tabulated.controlled(errors, tabulated.matched_normal(len(centre)))
            else:
                errors = self.outlook.errors(self.back)[i]
                signs = (1, -1) if joint.errors.is_symmetric else (1,)
                sides = [self.of(centre + sign * errors, i) - central for sign in signs]
                table = tabulated.empirical(np.hstack(sides, dtype=np.float32))
            found.append(central.T + table)
        return np.stack(found, axis=2)


def require_levels(outlook: Outlook) -> None:
    """Refuse growth rates of series that are transformed already."""
    if not outlook.is_levels:
        raise ArgumentError(
            "Growth rates are those of the levels, and these series are transformed. "
            "Pass levels=True."
        )
