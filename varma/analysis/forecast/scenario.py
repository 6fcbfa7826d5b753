"""Impose conditions on a forecast, through all shocks or through chosen structural ones.

With the path y = b + R e and the conditions C y + error = v, the scenario is y + K (v - C y -
error), where K = V C' (C V C' + S)^-1. V is the covariance that the driving shocks give to y, and S
that of the conditions' errors. If all shocks drive, that is the conditional distribution. Otherwise
the other shocks keep their distribution, and the driving ones take the least norm that meets the
conditions (Antolín-Díaz, Petrella and Rubio-Ramírez, 2021).
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from varma import _checks as check
from varma._errors import DataError
from varma._types import Array
from varma.analysis.forecast.conditions import Constraint
from varma.analysis.forecast.joint import JointForecast, cannot_occur, whitened
from varma.analysis.forecast.outlook import PathDistribution
from varma.analysis.forecast.views import ForecastUnits

# Conventional limits for Newton's method on nonlinear constraints: the number of iterations, and
# the relative step at which it has converged.
_MAX_ITERATIONS, _TOLERANCE = 100, 1e-9


class Drivers(NamedTuple):
    """The structural shocks through which a scenario's conditions are met."""

    labels: list[Hashable]
    roots: Array  # (steps, shocks, shocks): Cholesky factors of their covariance at each step
    responses: Array  # (steps, m, shocks), of the modelled series

    def loadings(self, units: ForecastUnits, centre: Array) -> Array:
        """Return the path's responses (rows * m, steps * shocks) to the standardised shocks.

        `centre` is the mean path (rows, m), which must begin at least one row before the future.
        """
        steps, m, k = self.responses.shape
        responses = np.zeros((steps, m, steps, k))
        for t, root in enumerate(self.roots):
            responses[t:, :, t] = self.responses[: steps - t] @ root
        effects = units.effects(responses.reshape(steps, m, -1), centre[-steps - 1 :])
        return np.pad(effects, [(len(centre) - steps, 0), (0, 0), (0, 0)]).reshape(centre.size, -1)


class ImposedScenario(NamedTuple):
    """A scenario's joint distribution, and the size of the shocks that it needs."""

    joint: JointForecast
    squares: float  # the squared norm of the shocks and errors, in standard deviations
    rank: int  # the number of conditions that do not follow from the others
    shocks: Array | None  # (steps, drivers): the expected values of the driving shocks


@dataclass(frozen=True, eq=False)
class Scenario:
    """Constraints on a forecast, to be met by the `drivers` or, if None, by all shocks."""

    units: ForecastUnits
    predictive: PathDistribution
    constraints: list[Constraint]
    drivers: Drivers | None

    @property
    def back(self) -> int:
        """The number of last rows of the past that the joint distribution must include."""
        needed = [self.predictive.back(c.needs[0], [c.series]) for c in self.constraints]
        return max([*needed, int(self.drivers is not None)])

    def imposed(self, joint: JointForecast) -> ImposedScenario:
        """Impose the constraints on a joint distribution.

        Nonlinear constraints are linearised at the path that meets them, which Newton's method
        finds.
        """
        cov, error_sd = joint.matrix, np.array([constraint.sd for constraint in self.constraints])
        loadings = self.drivers and self.drivers.loadings(self.units, joint.mean)
        point, sd = joint.mean, np.sqrt(abs(np.diagonal(cov))).reshape(joint.mean.shape)
        is_linear = all(constraint.is_single for constraint in self.constraints)
        for _ in range(_MAX_ITERATIONS):
            residuals, jacobian = self._linearised(point)
            deviation = residuals + jacobian @ (point - joint.mean).ravel()
            cross_cov = cov @ jacobian.T
            deviation_cov = jacobian @ cross_cov + np.diag(error_sd**2)
            whitener, is_possible = whitened(deviation_cov, deviation_cov, deviation)
            if not is_possible:
                raise cannot_occur()
            if loadings is not None:
                cross_cov, needed = loadings @ (jacobian @ loadings).T, whitener.shape[1]
                driven_cov = jacobian @ cross_cov + np.diag(error_sd**2)
                whitener = whitened(driven_cov, deviation_cov, deviation)[0]
                self._require_enough_shocks(whitener.shape[1], needed)
            gain = cross_cov @ whitener @ whitener.T
            move = joint.mean + (gain @ deviation).reshape(point.shape) - point
            if is_linear or (abs(move) <= _TOLERANCE * (sd + abs(point))).all():
                break
            # Damp the step to at most 1 in logs, beyond which the exponential is far from linear.
            point = point + move / max(1, abs(move[:, self.predictive.logs]).max(initial=0))
        else:
            raise DataError("No path meets these conditions. Check their values and their units.")
        z, shocks = whitener.T @ deviation, None
        if self.drivers is not None and loadings is not None:
            roots = self.drivers.roots
            standardised = ((jacobian @ loadings).T @ whitener @ z).reshape(len(roots), -1)
            shocks = np.einsum("tij,tj->ti", roots, standardised)
        updated = self._with_exact_targets(joint.updated(jacobian, deviation, error_sd, gain))
        return ImposedScenario(updated, float(z @ z), len(z), shocks)

    def projected(self, draws: Array, centre: Array, series: int) -> Array:
        """Move one series' draws (rows, paths) by the least that meets its hard constraints.

        The draws meet the constraints as linearised at the mean path `centre`, so a mean of levels
        that are modelled in logs is off in the second order. The residuals are taken in logs, in
        which they are nearly linear even far from the centre.
        """
        hard = [c for c in self.constraints if c.series == series and not c.sd]
        if not self.predictive.logs[series] or all(c.is_single for c in hard):
            return draws
        # A growth rate is measured from -100%, so that it has a log.
        origins = np.array([[-100.0 * c.measure.is_ratio] for c in hard])
        targets = np.array([[c.value] for c in hard]) - origins
        jacobian = np.array([c.linearised(self.predictive, centre)[1] for c in hard])
        jacobian /= np.where([[c.is_single] for c in hard], 1, targets)
        draws, pending, inverse = draws.copy(), np.arange(draws.shape[1]), np.linalg.pinv(jacobian)
        for _ in range(_MAX_ITERATIONS):
            quantities = np.array([c.quantity(self.predictive, draws[:, pending]) for c in hard])
            with np.errstate(all="ignore"):
                residuals = np.log(targets / (quantities - origins))
            residuals = np.nan_to_num(residuals, posinf=0, neginf=0)
            is_off = abs(residuals).max(axis=0) > 1e-12  # more than a rounding error
            if not len(pending := pending[is_off]):
                break
            draws[:, pending] += inverse @ residuals[:, is_off]
        return draws

    def _linearised(self, point: Array) -> tuple[Array, Array]:
        """Return the n constraints' residuals at a path (rows, m), and C as (n, rows * m)."""
        series = [constraint.series for constraint in self.constraints]
        residuals, jacobian = np.empty(len(series)), np.zeros((len(series), *point.shape))
        for k, (i, constraint) in enumerate(zip(series, self.constraints, strict=True)):
            residuals[k], jacobian[k, :, i] = constraint.linearised(self.predictive, point[:, i])
        if not np.isfinite(residuals).all() or not np.isfinite(jacobian).all():
            name = self.predictive.past.names[series[np.isfinite(residuals).argmin()]]
            raise DataError(
                f"The condition on {name!r} takes growth from a value that is not positive. "
                "State it for the level."
            )
        return residuals, jacobian.reshape(len(jacobian), -1)

    def _with_exact_targets(self, joint: JointForecast) -> JointForecast:
        """Set the mean of each value that a constraint fixes to its target, free of rounding."""
        mean = joint.mean.copy()
        for constraint in self.constraints:
            if constraint.is_single:
                in_logs = self.predictive.logs[constraint.series]
                value = np.log(constraint.value) if in_logs else constraint.value
                mean[constraint.rows[0] - len(self.predictive.known), constraint.series] = value
        return joint._replace(mean=mean)

    def _require_enough_shocks(self, met: int, needed: int) -> None:
        """Raise an error if the driving shocks can meet fewer constraints than are `needed`."""
        assert self.drivers is not None
        if met < needed:
            raise DataError(
                f"The shocks {check.listing(self.drivers.labels)} can meet only {met} of these "
                f"{needed} conditions. A shock moves nothing before its date, nor on impact a "
                "series that is ordered before it, and meets one condition for each step. Add "
                "shocks to driven_by, drop conditions, or make them soft with Condition(sd=...)."
            )
