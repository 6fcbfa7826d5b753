"""The arithmetic of a historical decomposition: what each shock and regressor adds to the data."""

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from varma._errors import ArgumentError, IdentificationWarning, ModelError, warn
from varma._polynomials import padded, undifferenced
from varma._types import Array
from varma.data import dates
from varma.estimation.applied import AppliedVarma
from varma.forecasting.levels import ForecastUnits, forecast_units
from varma.model.distributions import SHIFT_BOUND
from varma.model.reduced_form import Reduced
from varma.model.specification import require_digits
from varma.structural.draws import Draws, errors_without_filter, smoothed_errors
from varma.structural.schemes import Scheme

# Up to this many missing values, a regression on them is faster than the smoother: a judgement.
_FEW_GAPS = 30


def baseline_path(applied: AppliedVarma) -> Array:
    """Return the (T, m) data, imputed where missing, less the effect of all the sample's errors."""
    effect = applied.reduced.driven_by(np.nan_to_num(smoothed_errors(applied)))
    _require_digits(applied.reduced, effect[-1])
    return ForecastUnits(applied).imputed()[0] - effect


def _keeps_digits(model: Reduced, effects: Array) -> np.ndarray:
    """Mark the effects (..., m) that can be subtracted from the data.

    An explosive effect of 1e8 standard deviations loses half the digits of a float.
    """
    return abs(effects) <= 1e8 * model.scale


def _require_digits(model: Reduced, effects: Array) -> None:
    require_digits(_keeps_digits(model, effects), model.ar, "the sample's shocks")


class _Past(NamedTuple):
    """The data and errors of one draw or many at the decomposed dates, each (..., rows, m)."""

    series: Array  # the data in the decomposition's units, imputed where missing
    errors: Array  # those that belong to the shocks; zero in the presample
    shifts: Array  # the parts of outlying errors that do not propagate


class HistoryOutput:
    """A function from draws to their historical decompositions, (..., rows, m, components).

    The components are the identified shocks, any other shocks together, the shifts of `outliers`
    and the `regressors` on request, and the baseline. They add up to the data from the row `first`
    on, imputed where missing.
    """

    is_vectorised, is_share = True, False  # it takes a batch of draws, and gives no variance shares

    def __init__(
        self, scheme: Scheme, start: Hashable, levels: bool, regressors: bool, outliers: bool
    ) -> None:
        if scheme.is_correlated:
            raise ArgumentError(
                "Generalised shocks overlap (they are correlated), so their effects do not add up "
                "to the data. Use uncorrelated shocks, such as shocks='cholesky'."
            )
        self.scheme, self.applied, dataset = scheme, scheme.applied, scheme.applied.dataset
        index, m = dataset.sample.index, len(dataset.sample.names)
        lost = dataset.levels.index[: dataset.lost]  # the dates that differencing uses up
        is_lost = not isinstance(start, int | None) and len(dates.rows_of(lost, start))
        self.first = 0 if start is None or is_lost else dates.locate(index, start)
        if not 0 <= self.first < len(index):
            raise ArgumentError(f"start must be a date from {dates.span(index)}, not {start!r}.")
        self.levels, self.is_partial = levels, len(scheme.labels) < m
        self.differences = [dataset.response_polynomial(i, levels, False) for i in range(m)]
        # The data at the estimate, with any earlier rows, from which growth rates start.
        self.data = forecast_units(self.applied, levels).imputed()[0]
        self.rows = len(index) - self.first
        self.regressors = list(dataset.terms.exog) if regressors else []
        self.has_outliers = outliers
        others = ["other shocks"] * self.is_partial + ["outliers"] * outliers
        taken = {*scheme.labels, *others, "baseline"}
        exog = [f"{name} (regressor)" if name in taken else name for name in self.regressors]
        self.labels: list[Hashable] = [*scheme.labels, *others, *exog, "baseline"]

    def __call__(self, draw: Draws) -> Array:
        """Decompose one draw or a batch. In a batch, a draw that cannot be decomposed is NaN."""
        is_single = draw.params.ndim == 1
        batch = draw.part(None) if is_single else draw
        past, shocks = self._past(batch, is_single), len(self.scheme.labels) + self.is_partial
        # Each shock's part of the errors, (n, shocks, rows, m).
        errors = np.empty((batch.n, shocks, *past.errors.shape[1:]))
        identified = errors[:, : len(self.scheme.labels)]
        sizes = self.scheme.shocks(batch, past.errors).swapaxes(1, 2)
        np.matmul(sizes[..., None], batch.impact.swapaxes(1, 2)[:, :, None], out=identified)
        if self.is_partial:
            errors[:, -1] = past.errors - identified.sum(axis=1)

        parts = np.empty((batch.n, len(self.labels), *past.errors.shape[1:]))
        for i, model in enumerate(map(Reduced, *batch.model)):
            params, shifts = batch.params[i], past.shifts[i]
            if self.has_outliers:
                applied = self.applied.at(params)
                parts[i, :shocks] = model.driven_by(errors[i])
                parts[i, shocks] = applied.distribution.spread(applied.reduced, shifts)
            else:
                parts[i, :shocks] = self._of_shocks(model, params, errors[i], shifts)
            for j, x in enumerate(self._regressors_alone, shocks + self.has_outliers):
                parts[i, j] = self.applied.spec.mean_path(params, x)
        last = parts[:, :shocks, -1].swapaxes(0, 1)
        if is_single:
            _require_digits(draw.model, last)
        parts[~_keeps_digits(batch.model, last).all(axis=(0, 2))] = np.nan
        undifferenced(np.moveaxis(parts[:, :-1], 1, -1), self.differences)
        np.subtract(past.series, parts[:, :-1].sum(axis=1), out=parts[:, -1])
        values = parts.transpose(0, 2, 3, 1)
        return values[0] if is_single else values

    def warn_of_large_shifts(self) -> None:
        """Warn if the shocks are given a shift that is itself an outlier of an average date."""
        shifts = self.applied.shifts[self.first :]
        if self.has_outliers or not shifts.any():
            return
        sizes = abs(shifts) / self.scheme.estimate().model.scale
        if sizes.max() > SHIFT_BOUND:
            (row, i), sample = np.argwhere(sizes == sizes.max())[0], self.applied.dataset.sample
            warn(
                f"The shocks include an outlier of {sizes.max():.0f} standard deviations, in "
                f"{sample.place(self.first + row, i)}. Shocks with their usual impacts may explain "
                "it only by being huge and offsetting each other in the other series, whose levels "
                "then keep those parts. Pass outliers=True to give such shifts a part of their "
                "own, or start after them.",
                IdentificationWarning,
            )

    def _past(self, draws: Draws, must_succeed: bool) -> _Past:
        """Return the data and their errors. The rotations of one model share a single filter."""
        # Without set identification, the same parameters may have other MA roots.
        is_new = draws.is_new_model | (not self.scheme.is_set)
        models = draws.part(np.flatnonzero(is_new))
        past = np.zeros((3, models.n, self.rows, self.data.shape[1]))
        series, errors, shifts = past
        series[:] = self.data[-self.rows :]
        if (plain := self._by_recursion(models)) is not None:
            errors[:] = np.nan_to_num(plain[0])
            series += plain[1]
        else:
            for i in range(models.n):
                try:
                    series[i], errors[i], shifts[i] = self._by_filter(models.part(i))
                except ModelError:
                    if must_succeed:
                        raise
                    series[i] = np.nan
        return _Past(*(past if is_new.all() else past[:, is_new.cumsum() - 1]))

    def _by_filter(self, draw: Draws) -> _Past:
        """Filter the data at one draw's parameters."""
        applied, rows, series = self.applied.at(draw.params), slice(-self.rows, None), self.data
        errors = np.nan_to_num(self.scheme.errors(applied, draw))
        if self.has_outliers:
            errors -= applied.shift_impacts
        if np.isnan(self.applied.y).any() and not self.scheme.has_own_errors:
            series = forecast_units(applied, self.levels).imputed()[0]
        return _Past(series[rows], errors[rows], applied.shifts[rows])

    def _by_recursion(self, draws: Draws) -> tuple[Array, Array | float] | None:
        """Return the draws' errors, and their changes to the imputed data, without a Kalman filter.

        The errors are linear in the missing values. So the expectations of those are the GLS
        estimates that make the errors smallest, which is far faster than a smoother for each draw.
        Return None if that does not apply.
        """
        applied, pulses = self.applied, self._missing_value_pulses
        if self.scheme.has_own_errors or pulses is None:
            return None
        gap = len(applied.y) - pulses.shape[1]
        rows = slice(min(self.first, gap), None)
        errors = errors_without_filter(applied, draws.params, rows, self._imputed)
        if errors is None or not len(pulses):
            return None if errors is None else (errors, 0.0)
        effects = np.array([model.residuals(pulses) for model in map(Reduced, *draws.model)])
        whitener = np.linalg.inv(draws.model.chol).swapaxes(1, 2)
        later = errors[:, gap - rows.start :]
        design = (effects @ whitener[:, None]).reshape(draws.n, len(pulses), -1)
        moments = design @ (later @ whitener).reshape(draws.n, -1, 1)
        moves = -np.linalg.solve(design @ design.swapaxes(1, 2), moments)[..., 0]
        later += np.einsum("nk,nkti->nti", moves, effects)
        changes: Array = np.zeros((*errors.shape, 1))
        changes[:, gap - rows.start :, :, 0] = np.tensordot(moves, pulses, 1)
        changes = undifferenced(changes, self.differences)[..., 0]
        return errors[:, -self.rows :], changes[:, -self.rows :]

    @cached_property
    def _imputed(self) -> Array:
        """The modelled series (T, m), imputed at the estimate."""
        return ForecastUnits(self.applied).imputed()[0]

    @cached_property
    def _missing_value_pulses(self) -> Array | None:
        """Each missing value's effect on the modelled series from the first gap on, (k, rows, m).

        None if only the Kalman smoother will do, as for many gaps or a changing volatility.
        """
        applied, dataset = self.applied, self.applied.dataset
        gaps, (rows, m) = np.argwhere(np.isnan(applied.y)), applied.y.shape
        if not len(gaps):
            return np.zeros((0, 0, m))
        first = gaps[0, 0]
        is_plain = applied.distribution.is_gaussian and max(dataset.spans) == 1
        # Without these, a gap loses differences, although the levels after it are known.
        uses_levels = dataset.keeps_levels and 7 not in dataset.codes
        if (
            not (is_plain and uses_levels)
            or len(gaps) > _FEW_GAPS
            or first <= applied.spec.form.p + dataset.lost
        ):
            return None
        pulses = np.zeros((len(gaps), rows - first, m))
        for pulse, (row, i) in zip(pulses, gaps, strict=True):
            polynomial = dataset.differences[i] if i in applied.cumulated else np.ones(1)
            pulse[row - first :, i] = padded(polynomial, rows - row)
        return pulses

    def _of_shocks(self, model: Reduced, params: Array, errors: Array, shifts: Array) -> Array:
        """Return the effects of each shock's part of the errors, (shocks, rows, m).

        Of an outlying error, the share `shifts` / error moves its series once and does not
        propagate. The same share of each shock's part in that error does so.
        """
        if not shifts.any():
            return model.driven_by(errors)
        applied = self.applied.at(params)
        distribution, reduced = applied.distribution, applied.reduced
        shifted = errors * np.divide(shifts, errors.sum(axis=0), out=0 * shifts, where=shifts != 0)
        bounded = errors - shifted @ distribution.unmixed(reduced.sigma)[0].T
        return model.driven_by(bounded) + distribution.spread(reduced, shifted)

    @cached_property
    def _regressors_alone(self) -> Array:
        """The regressor matrices (regressors, rows, k) that have just one regressor, and its lags.

        Its values before the row `first` count as zero.
        """
        dataset, count = self.applied.dataset, len(self.regressors)
        exog, terms = dataset.exog[-self.rows :], len(dataset.terms.shift)
        x = np.zeros((count, self.rows, dataset.x.shape[1]))
        for j, lag in np.ndindex(count, min(dataset.terms.lags + 1, self.rows)):
            x[j, lag:, terms + lag * count + j] = exog[: self.rows - lag, j]
        return x
