"""Identification by a change in the shocks' variances at a known date."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
import scipy

from varma._errors import ArgumentError, ConvergenceWarning, warn
from varma._polynomials import radius
from varma._types import Array
from varma.data import dates
from varma.estimation.applied import AppliedVarma
from varma.estimation.autoregression import ols_is_maximum
from varma.estimation.least_squares import lagged
from varma.model.specification import in_equation, in_mean
from varma.structural.by_data import TEST_LEVEL, ByData, StructuralEstimates
from varma.structural.conditional_residuals import solve_normal_equations
from varma.structural.draws import Draws, wild_multipliers

# GLS stops when a round gains less log-likelihood than this. Both values are judgements.
_TOLERANCE, _MAX_ROUNDS = 1e-8, 500


@dataclass(frozen=True)
class VolatilityChange:
    """Identify all shocks by a change in their variances, while their effects stay the same.

    Parameters
    ----------
    date
        The first date of the second regime. A whole number that is no year is a row's position.

    Notes
    -----
    The errors have the covariance B B' before the date, and B L B' from it on, for a diagonal L.
    That determines B if the relative variances in L all differ. The Gaussian likelihood, given the
    first p rows, is maximised over B, L and the coefficients, so the responses have coefficients by
    generalised least squares. A fit with a prior, or from `Fit.at`, keeps its own.

    A shock is one standard deviation of the first regime, or of the regime of ``volatility=``.
    `Fit.identify` shows the estimate and tests that the relative variances differ.

    References
    ----------
    - Lanne, M. and H. Lütkepohl (2008). Identifying monetary policy shocks via changes in
      volatility. *Journal of Money, Credit and Banking* 40(6), 1131-1149.
    - Rigobon, R. (2003). Identification through heteroskedasticity. *Review of Economics and
      Statistics* 85(4), 777-792.

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "tbilrate"]][1:], p_max=2)
    >>> fit.irf(8, varma.VolatilityChange("1985Q1")).shape
    (9, 2, 2)
    """

    date: Hashable


def _factored(first: Array, second: Array) -> tuple[Array, Array]:
    """Return B and the diagonal of L, with first = B B' and second = B L B', for n pairs."""
    chol = np.linalg.cholesky(first)
    whitener = np.linalg.inv(chol)
    ratios, rotation = np.linalg.eigh(whitener @ second @ whitener.swapaxes(-1, -2))
    return chol @ rotation, ratios


def _loglik(sigmas: Array, sizes: Array) -> Array:
    """Return the log-likelihood of two regimes with sample covariances (2, ..., m, m)."""
    constant = sigmas.shape[-1] * (1 + np.log(2 * np.pi))
    return -0.5 * (sizes * (constant + np.linalg.slogdet(sigmas)[1])).sum(axis=0)


class TwoRegimes(ByData):
    """The scheme for a `VolatilityChange`."""

    parameter, resampling = "relative variance", ("residual", "wild")
    takes_volatility = True

    def __init__(self, applied: AppliedVarma, shocks: VolatilityChange, order: list[int]) -> None:
        super().__init__(applied, shocks, order)
        index = self.sample.dataset.sample.index
        if not 0 < (row := dates.locate(index, shocks.date)) < len(index):
            raise ArgumentError(
                f"The change in volatility must lie within the sample, {dates.span(index)}, and "
                f"not at {shocks.date!r}. For a date among appended rows, pass refit=True."
            )
        self.date, self.regimes = index[row], (slice(row), slice(row, None))
        self.phrase = f"identified by a change in volatility in {dates.label(self.date)}"
        estimation = applied.estimation
        self.revises = not (estimation.estimator.has_prior or estimation.estimate.imposed)
        self.sizes = np.array([self.counted[regime].sum() for regime in self.regimes])
        # With fewer rows GLS could fit a shock exactly, and the likelihood would have no maximum.
        if self.sizes.min() <= (needed := len(self.labels) + self.revises * self.per_equation):
            raise ArgumentError(
                f"The two regimes have {self.sizes[0]} and {self.sizes[1]} rows with all values "
                f"and lags, but each needs more than {needed}. Move the date, or use fewer lags."
            )

    @property
    def _is_sized_by_second(self) -> bool:
        row, index = self.shock_size.row, self.applied.dataset.sample.index
        return row is not None and bool(index[row] >= self.date)

    @property
    def volatility_phrase(self) -> str:
        when = "from" if self._is_sized_by_second else "before"
        return f"The volatility is that {when} {dates.label(self.date)}."

    def as_draws(self, structure: StructuralEstimates) -> Draws:
        if self._is_sized_by_second:
            impact = structure.impact * np.sqrt(structure.of_shocks)[:, None]
            structure = structure._replace(impact=impact)
        return super().as_draws(structure)

    def _products(self, left: Array, right: Array, weights: Array) -> Array:
        """Return each regime's weighted sum of left[t] right[t]', (2, ..., i, j)."""
        weighted = (left * weights[..., None]).swapaxes(-1, -2)
        return np.array([weighted[..., rows] @ right[..., rows, :] for rows in self.regimes])

    def _covariances(self, errors: Array, weights: Array) -> tuple[Array, Array]:
        """Return the regimes' covariances (2, ..., m, m), and their sums of weights (2, ...)."""
        sizes = np.array([weights[..., rows].sum(axis=-1) for rows in self.regimes])
        return self._products(errors, errors, weights) / sizes[..., None, None], sizes

    def maximise(
        self, params: Array, series: Array, weights: Array, is_draw: bool
    ) -> StructuralEstimates:
        spec = self.residuals.spec
        if self.revises and len(self.residuals.steps):
            if ols_is_maximum(spec):
                params = self._gls_of_var(params, series, weights)
            else:
                params = np.array([*map(self._gls, params, series, weights)])
        sigmas, sizes = self._covariances(self.residuals(params, series), weights)
        return StructuralEstimates(
            params, spec.form.reduced(params).ma, *_factored(*sigmas), _loglik(sigmas, sizes)
        )

    def _gls(self, params: Array, series: Array, weights: Array) -> Array:
        """Maximise one sample's likelihood, less any penalty of the fit, by Gauss-Newton steps."""
        form, penalty, steps = (
            self.residuals.spec.form,
            self.applied.spec.penalty,
            self.residuals.steps,
        )
        limit = max(1, form.reduced(params).zero_radius)

        def evaluated(params: Array) -> tuple[float, Array, Array]:
            ma = form.reduced(params).ma
            if radius(-ma) > limit:
                return -np.inf, ma, ma
            errors = self.residuals(params[None], series)[0]
            sigmas, sizes = self._covariances(errors, weights)
            return (
                float(_loglik(sigmas, sizes)) - (penalty.value(ma) if penalty else 0),
                errors,
                sigmas,
            )

        value, errors, sigmas = evaluated(params)
        for _ in range(_MAX_ROUNDS):
            paths = np.concatenate([errors[None], self.residuals.jacobian(params, series)])
            for rows, whitener in zip(
                self.regimes, np.linalg.inv(np.linalg.cholesky(sigmas)), strict=True
            ):
                paths[:, rows] = paths[:, rows] @ whitener.T
            paths = (paths * np.sqrt(weights)[:, None]).reshape(len(paths), -1)
            gradient = -paths[1:] @ paths[0]
            if penalty:
                for i, (up, down) in enumerate(
                    zip(*(form.reduced(params + move).ma for move in (steps, -steps)), strict=True)
                ):
                    if (up != down).any():
                        gradient[i] -= (penalty.value(up) - penalty.value(down)) / 2
            step = solve_normal_equations(paths[1:], gradient[:, None])[:, 0] @ steps
            for length in 0.5 ** np.arange(20):
                if (trial := evaluated(params + length * step))[0] > value:
                    break
            else:
                return params
            params, gain, (value, errors, sigmas) = params + length * step, trial[0] - value, trial
            if gain < _TOLERANCE:
                return params
        _warn_of_rounds()
        return params

    def _regressors(self, series: Array) -> Array:
        """Return a VAR's lags and other regressors, (n, T, k), for samples (n, T, m)."""
        p, x = self.residuals.spec.form.p, self.residuals.x
        return np.array([np.hstack([lagged(y, p), x]) for y in series])

    @cached_property
    def _conditioner(self) -> Array:
        """The matrix that makes the data's regressors orthonormal, and a draw's nearly so."""
        regressors = self._regressors(self.residuals.series[None])[0, self.counted]
        return np.linalg.inv(np.linalg.qr(regressors, mode="r"))

    def _gls_of_var(self, params: Array, series: Array, weights: Array) -> Array:
        """Do the same for n samples of an unrestricted VAR, in which GLS has a closed form.

        Given B and L, each shock's equation is a weighted regression. In the basis of regressors
        that are orthogonal in both regimes, that is a division.
        """
        spec, errors = self.residuals.spec, self.residuals(params, series)
        regressors = self._regressors(series) @ self._conditioner
        first, second = self._products(regressors, regressors, weights)
        root, shares = _factored(first + second, second)
        basis, shares = np.linalg.inv(root), np.array([1 - shares, shares])[..., None]
        cross = basis @ self._products(regressors, errors, weights)
        before, sizes = self._covariances(errors, weights)
        sigmas, value = before, _loglik(before, sizes)
        for _ in range(_MAX_ROUNDS):
            impact, ratios = _factored(*sigmas)
            precisions = np.array([np.ones(ratios.shape), 1 / ratios])[:, :, None]
            by_shock = (cross @ np.linalg.inv(impact).swapaxes(1, 2) * precisions).sum(axis=0)
            change = by_shock / (shares * precisions).sum(axis=0) @ impact.swapaxes(1, 2)
            half = change.swapaxes(1, 2) @ (shares * change / 2 - cross)
            sigmas = before + (half + half.swapaxes(2, 3)) / sizes[..., None, None]
            value, last = _loglik(sigmas, sizes), value
            if (value - last).max() < _TOLERANCE:
                break
        else:
            _warn_of_rounds()
        change = change.swapaxes(1, 2) @ basis @ self._conditioner.T  # (n, m, regressors)

        form, shift, stack, coefs = (
            spec.form,
            spec.regression.shift,
            spec.form.fill(params),
            spec.coefs(params),
        )
        blocks, terms, lags = form.split(stack), np.s_[..., : len(shift)], form.p * form.m
        coefs[terms] = in_equation(blocks, shift, coefs[terms])
        coefs += change[..., lags:]
        blocks.ar[:] += (
            change[..., :lags].reshape(len(params), form.m, form.p, form.m).swapaxes(1, 2)
        )
        coefs[terms] = in_mean(blocks, shift, coefs[terms])
        return spec.report(form.coordinates(stack), coefs)

    def resampled(self, count: int, method: str, rng: np.random.Generator) -> Array:
        """Draw whole rows of shocks within each regime, or keep their dates with random weights."""
        shocks = np.empty((count, *self.found_shocks.shape))
        for rows in self.regimes:
            counted, part = self.counted[rows], shocks[:, rows]
            pool = self.found_shocks[rows][counted]
            part[:] = (pool - pool.mean(axis=0))[rng.integers(len(pool), size=part.shape[:2])]
            if method == "wild":
                part[:, counted] = pool * wild_multipliers((count, len(pool)), rng)[..., None]
        return shocks

    def tests(self) -> pd.DataFrame:
        """Test each pair of neighbouring relative variances for equality.

        This is the test of Lütkepohl, Meitz, Netšunajev and Saikkonen (2021). It allows for fat
        tails, and has two degrees of freedom, since equal variances leave a rotation open.
        """
        ratios, shocks, rows = self.found.of_shocks[0], self.found_shocks, {}
        pools = [shocks[regime][self.counted[regime]] for regime in self.regimes]
        kurtosis = np.array([(e**4).mean(axis=0) / (e**2).mean(axis=0) ** 2 for e in pools])
        sizes = self.sizes * (1 - self.per_equation / self.sizes.sum())
        for pair in map(sorted, pairwise(ratios.argsort().tolist())):
            variance = (kurtosis[:, pair].mean(axis=1) / 3 / sizes).sum()
            statistic = (2 * np.log(ratios[pair].mean()) - np.log(ratios[pair]).sum()) / variance
            name = " and ".join(str(self.labels[i]) for i in pair)
            rows[f"{name} have the same relative variance"] = (
                statistic,
                scipy.special.chdtrc(2, statistic),
            )
        return pd.DataFrame.from_dict(rows, "index", columns=["statistic", "pvalue"])

    def doubts(self) -> list[str]:
        return [
            f"The data do not reject that the shocks {null} (p = {p:.2f}). If they have, the "
            "change in volatility does not tell them apart, and their responses mean little."
            for null, p in self.tests()["pvalue"].items()
            if p > TEST_LEVEL
        ]


def _warn_of_rounds() -> None:
    warn(
        f"Generalised least squares has not converged in {_MAX_ROUNDS} rounds. Fit a smaller "
        "model, or with an MA part use method='penalised'.",
        ConvergenceWarning,
    )
