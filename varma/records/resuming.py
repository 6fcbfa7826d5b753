"""Filters that go on from an earlier row, of the same data or of an older vintage."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from varma._errors import ModelError
from varma._types import Array
from varma.models.parts.specification import Specification
from varma.models.statespace import filtering, passes
from varma.models.statespace.ending import RECENT, Head, Leg
from varma.models.statespace.system import Process, Waypoint
from varma.records.base import Record


@dataclass(frozen=True, eq=False, kw_only=True)
class Resuming(Record):
    """The part of a VARMA record that keeps its dear passes over the sample."""

    @cached_property
    def spec(self) -> Specification:
        """The estimate's, for these data."""
        raise NotImplementedError

    def _shifted_path(self, rows: int) -> Array | None:
        """What the shifts add to the mean path of so many rows."""
        raise NotImplementedError

    def _waypoint(self, rows: int) -> Waypoint | None:
        """The last one within these rows."""
        if rows >= len(self.y) - RECENT and self._recent is not None:
            return self._recent
        head = self._inherited
        return head.scaled if head and head.row <= rows else None

    def _is_dear(self, rows: int) -> bool:
        """Whether gaps and changing scales make a pass over the first rows worth keeping."""
        law = self.law
        is_scaled = law.is_changing and law.dated
        return is_scaled and rows > self.given and bool(np.isnan(self.y[:rows]).any())

    @cached_property
    def _scaled(self) -> Process:
        """The sample's process, without the waypoints that refer back to this record."""
        return self.process(self.params, self.dataset.x)._replace(waypoint=None)

    @cached_property
    def _unscaled(self) -> Process:
        """The same under a constant sigma."""
        shifts = self._shifted_path(len(self.y))
        return self.spec.process(self.params, self.y, self.dataset.x, shifts=shifts)

    @cached_property
    def _recent(self) -> Waypoint | None:
        """The one before the last rows, which the latest errors and all forecasts share."""
        row, head = len(self.y) - RECENT, self._inherited
        if self._is_dear(row):
            with suppress(ModelError):  # a level that only the last rows determine
                return passes.waypoint(self._scaled, row, head.scaled if head else None)
        return None

    def following(self, older: "Resuming") -> Self:
        """This record, whose filters now go on from those of another with the same estimate.

        They do so 1, 2, 4, ... times `RECENT` rows before the other's end, so that it keeps few
        heads however many vintages follow it.
        """
        back = RECENT
        while self.given and self._is_dear(row := len(older.y) - back):
            if row <= len(self.y) - RECENT and self._begins_like(older, row):
                with suppress(ModelError):  # a level that only later rows determine
                    vars(self)["_inherited"] = older.head(row)
                break
            back *= 2
        return self

    def _begins_like(self, other: "Resuming", rows: int) -> bool:
        """Whether the filters of both do the same over these first rows."""
        ours, theirs, levels = self.dataset, other.dataset, self.dataset.lost + rows
        pairs = (
            (ours.levels.values[:levels], theirs.levels.values[:levels]),
            (self.y[:rows], other.y[:rows]),
            (ours.x[:rows], theirs.x[:rows]),
            (ours.origin, theirs.origin),
            (self.cumulated, other.cumulated),
            (self.shifts[:rows], other.shifts[:rows]),
        )
        if not all(np.array_equal(a, b, equal_nan=True) for a, b in pairs):
            return False
        # Gaps in the given rows are filled from each series' next value, which must be shared too.
        w = self.spec.observation.approximate(self.y[:rows])[self.given :]
        return not np.isnan(w).all(axis=0).any()

    @cached_property
    def _inherited(self) -> Head | None:
        """What `following` took over. It holds arrays only, and no record."""
        return None

    @cached_property
    def _heads(self) -> dict[int, Head]:
        return {}

    def head(self, row: int) -> Head | None:
        """What a record that is `following` it takes over of the rows before this one."""
        if row not in self._heads:
            leg = self._recent_leg if row == len(self.y) - RECENT else self._leg(row)
            if leg is None:
                return None
            self._heads[row] = Head(leg, passes.waypoint(self._scaled, row, self._waypoint(row)))
        return self._heads[row]

    def _leg(self, row: int) -> Leg | None:
        """That of `unscaled` up to this row. None if only later rows determine some level."""
        process, head, spec = self._unscaled, self._inherited, self.spec
        if head and head.row <= row:
            return head.unscaled.continued(process, row)
        done, system = process.past_known(row)
        found, mean, cov = filtering.advanced(system, process.deviations[done:row])
        if done:  # the rows before the first gap need no filter
            shifts = self._shifted_path(len(self.y))
            shifts = None if shifts is None else shifts[:done]
            first = spec.innovations(self.params, self.y[:done], self.dataset.x[:done], shifts)
            found = filtering.continued(first, done, found)
        is_determined = np.isfinite(cov).all()
        return Leg(spec.without_given(found), Waypoint(row, mean, cov)) if is_determined else None

    @cached_property
    def _recent_leg(self) -> Leg | None:
        """Without given rows, the errors have another start than the process, and so no legs."""
        row = len(self.y) - RECENT
        return self._leg(row) if self.given and self._is_dear(row) else None
