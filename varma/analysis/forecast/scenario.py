"""Impose conditions on a forecast, by all shocks or by chosen ones.

With the path y = b + R e and the conditions C y + error = v, the scenario is
y + K (v - C y - error), where K = V C' (C V C' + S)^-1. V is the covariance that the driving shocks
give to y, and S that of the conditions' errors. If all shocks drive, that is the conditional law.
Otherwise the other shocks keep their law, and the driving ones take the least norm that meets
the conditions (Antolín-Díaz, Petrella and Rubio-Ramírez, 2021).
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from varma import _checks as check
from varma._errors import DataError
from varma._types import Array
from varma.analysis.forecast.conditions import Held
from varma.analysis.forecast.joint import Joint, cannot_occur, whitened
from varma.analysis.forecast.outlook import Outlook
from varma.analysis.forecast.views import View

# Newton's steps to conditions that are not linear, and the move at which they have converged.
_MOST_STEPS, _TOLERANCE = 100, 1e-9


class Drivers(NamedTuple):
    """The shocks that drive a scenario."""

    labels: list[Hashable]
    roots: Array  # (steps, shocks, shocks): of their covariance at each step
    responses: Array  # (steps, m, shocks), of the modelled series

    def loadings(self, view: View, centre: Array) -> Array:
        """Of the rows of `centre`, which has one before the future, on standard normal numbers."""
        steps, m, k = self.responses.shape
        found = np.zeros((steps, m, steps, k))
        for t, root in enumerate(self.roots):
            found[t:, :, t] = self.responses[: steps - t] @ root
        effects = view.effects(found.reshape(steps, m, -1), centre[-steps - 1 :])
        return np.pad(effects, [(len(centre) - steps, 0), (0, 0), (0, 0)]).reshape(centre.size, -1)


class Outcome(NamedTuple):
    """A scenario's law, and what it takes."""

    joint: Joint
    squares: float  # the squared norm of the shocks and errors, in standard deviations
    rank: int  # the conditions that do not follow from the others
    shocks: Array | None  # (steps, drivers): their expected values


@dataclass(frozen=True, eq=False)
class Scenario:
    """Conditions on an outlook."""

    view: View
    outlook: Outlook
    held: list[Held]
    drivers: Drivers | None

    @property
    def back(self) -> int:
        """The rows of the past that it needs."""
        needed = [self.outlook.back(one.needs[0], [one.series]) for one in self.held]
        return max([*needed, int(self.drivers is not None)])

    def imposed(self, joint: Joint) -> Outcome:
        """Conditions that are not linear are linearised at the path that meets them."""
        matrix, spread = joint.matrix, np.array([one.sd for one in self.held])
        loadings = self.drivers and self.drivers.loadings(self.view, joint.mean)
        point, units = joint.mean, np.sqrt(abs(np.diagonal(matrix))).reshape(joint.mean.shape)
        is_linear = all(one.is_single for one in self.held)
        for _ in range(_MOST_STEPS):
            lacking, rows = self._linearised(point)
            gap = lacking + rows @ (point - joint.mean).ravel()
            links = matrix @ rows.T
            total = rows @ links + np.diag(spread**2)
            whitener, is_possible = whitened(total, total, gap)
            if not is_possible:
                raise cannot_occur()
            if loadings is not None:
                links, needed = loadings @ (rows @ loadings).T, whitener.shape[1]
                whitener = whitened(rows @ links + np.diag(spread**2), total, gap)[0]
                self._require_reach(whitener.shape[1], needed)
            gain = links @ whitener @ whitener.T
            move = joint.mean + (gain @ gap).reshape(point.shape) - point
            if is_linear or (abs(move) <= _TOLERANCE * (units + abs(point))).all():
                break
            # The exponential's tangent holds for a change of no more than a factor of e.
            point = point + move / max(1, abs(move[:, self.outlook.logs]).max(initial=0))
        else:
            raise DataError("No path meets these conditions. Check their values and their units.")
        scores, shocks = whitener.T @ gap, None
        if self.drivers is not None and loadings is not None:
            standard = ((rows @ loadings).T @ whitener @ scores).reshape(
                len(self.drivers.roots), -1
            )
            shocks = np.einsum("tij,tj->ti", self.drivers.roots, standard)
        found = self._exactly(joint.updated(rows, gap, spread, gain))
        return Outcome(found, float(scores @ scores), len(scores), shocks)

    def projected(self, draws: Array, centre: Array, series: int) -> Array:
        """One series' draws (rows, paths), moved the least that meets its hard conditions.

        They meet the linearised ones, so a mean of levels in logs is off in the second order. The
        residuals are taken in logs, in which they are nearly linear even far from the centre.
        """
        own = [one for one in self.held if one.series == series and not one.sd]
        if not self.outlook.logs[series] or all(one.is_single for one in own):
            return draws
        origins = np.array([[-100.0 * one.measure.is_ratio] for one in own])
        targets = np.array([[one.value] for one in own]) - origins
        slopes = np.array([one.linearised(self.outlook, centre)[1] for one in own])
        slopes /= np.where([[one.is_single] for one in own], 1, targets)
        draws, left, inverse = draws.copy(), np.arange(draws.shape[1]), np.linalg.pinv(slopes)
        for _ in range(_MOST_STEPS):
            found = np.array([one.quantity(self.outlook, draws[:, left]) for one in own])
            with np.errstate(all="ignore"):
                lacking = np.nan_to_num(np.log(targets / (found - origins)), posinf=0, neginf=0)
            is_off = abs(lacking).max(axis=0) > 1e-12
            if not len(left := left[is_off]):
                break
            draws[:, left] += inverse @ lacking[:, is_off]
        return draws

    def _linearised(self, point: Array) -> tuple[Array, Array]:
        lacking, rows = np.empty(len(self.held)), np.zeros((len(self.held), *point.shape))
        for k, one in enumerate(self.held):
            lacking[k], rows[k, :, one.series] = one.linearised(self.outlook, point[:, one.series])
        if not np.isfinite(lacking).all() or not np.isfinite(rows).all():
            name = self.outlook.past.names[self.held[np.isfinite(lacking).argmin()].series]
            raise DataError(
                f"The condition on {name!r} takes growth from a value that is not positive. "
                "State it for the level."
            )
        return lacking, rows.reshape(len(rows), -1)

    def _exactly(self, joint: Joint) -> Joint:
        """Single values without the rounding errors."""
        mean = joint.mean.copy()
        for one in self.held:
            if one.is_single:
                value = np.log(one.value) if self.outlook.logs[one.series] else one.value
                mean[one.rows[0] - len(self.outlook.known), one.series] = value
        return joint._replace(mean=mean)

    def _require_reach(self, met: int, needed: int) -> None:
        assert self.drivers is not None
        if met < needed:
            raise DataError(
                f"The shocks {check.listing(self.drivers.labels)} can meet only {met} of these "
                f"{needed} conditions. A shock moves nothing before its date, nor on impact a "
                "series that is ordered before it, and meets one condition for each step. Add "
                "shocks to driven_by, drop conditions, or make them soft with Condition(sd=...)."
            )
