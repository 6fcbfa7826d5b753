"""Likelihood-ratio tests of the cointegrating rank: the maxima at each rank, and p-values.

Johansen's (1995) limit distributions also hold with an MA part (Yap and Reinsel 1995).
"""

from contextlib import suppress
from functools import cache
from importlib import resources
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from varma._errors import ArgumentError, VarmaError, quiet
from varma._parallel import estimating
from varma._types import Array
from varma.data.dataset import Dataset
from varma.estimation import johansen
from varma.estimation.estimate import Estimate
from varma.estimation.least_squares import concentrated_loglik, least_squares
from varma.estimation.likelihood.maximise import estimate_ml, smoothest_first
from varma.estimation.likelihood_estimators import estimate_penalised, is_interior
from varma.estimation.notes import POSSIBLE
from varma.estimation.optimisation import SAME_MAXIMUM
from varma.estimation.registry import ESTIMATORS
from varma.model import restrictions
from varma.model.error_correction import ErrorCorrection, normalised_on_first
from varma.model.parametrisation import Parametrisation
from varma.model.specification import Specification

_MAX_TRENDS = 12  # the most common trends in rank_quantiles.csv


class RankMaxima(NamedTuple):
    """The log-likelihood at each rank from 0 to m, and the status of each estimate."""

    logliks: Array
    status: list[str]
    method: str

    @classmethod
    def of(cls, fits: list[Estimate], method: str) -> "RankMaxima":
        """Summarise an estimate for each rank."""
        return cls(np.array([fit.loglik for fit in fits]), [fit.status for fit in fits], method)


@cache
def _rank_quantiles() -> pd.DataFrame:
    """Read the quantiles of the limit distributions, which benchmarks/rank_limits.py simulates."""
    with resources.files(__package__).joinpath("rank_quantiles.csv").open() as file:
        return pd.read_csv(file, index_col=[0, 1, 2])


def _limit_quantiles(statistic: str, trend: str, trends: int) -> tuple[Array, Array]:
    """Return the cube roots of the quantiles and the matching normal quantiles: nearly a line."""
    row = _rank_quantiles().loc[statistic, trend, trends]
    return np.cbrt(row.to_numpy()), ndtri(row.index.astype(float))


def _extrapolated(at: float, x: Array, y: Array) -> float:
    """Interpolate y(x) linearly. Extrapolate through the outermost point and the third one."""
    low, high = (0, 2) if at < x[0] else (-1, -3)
    if x[0] <= at <= x[-1]:
        return float(np.interp(at, x, y))
    return float(y[low] + (at - x[low]) * (y[high] - y[low]) / (x[high] - x[low]))


def rank_pvalue(statistic: str, trend: str, trends: int, value: float) -> float:
    """Return the p-value of "trace" or "max_eigenvalue", under the null of `trends` unit roots."""
    return float(ndtr(-_extrapolated(np.cbrt(value), *_limit_quantiles(statistic, trend, trends))))


def rank_critical_value(statistic: str, trend: str, trends: int, alpha: float) -> float:
    """Return the value of the statistic at which `rank_pvalue` equals alpha."""
    return _extrapolated(ndtri(1 - alpha), *_limit_quantiles(statistic, trend, trends)[::-1]) ** 3


@estimating()
def maxima_by_rank(levels: Parametrisation, dataset: Dataset) -> list[RankMaxima]:
    """Estimate the model at each rank. Return the maxima for the test, then any for a cross-check.

    The likelihood is the conditional one for complete data, and otherwise the exact one. With an MA
    part, penalised estimates are computed too. They serve as the cross-check if all estimates of
    both sets have MA roots clear of the unit circle, and otherwise for the test itself. They use
    the exact likelihood, since near the circle a zero presample distorts the conditional one.
    """
    m, y, x = levels.m, dataset.sample.values, dataset.x
    if m > _MAX_TRENDS:
        raise ArgumentError(
            f"The rank test's tables cover {_MAX_TRENDS} series, and y has {m}. Choose rank= "
            "yourself."
        )
    estimator = ESTIMATORS["exact" if np.isnan(y).any() else "conditional"]
    forms = [ErrorCorrection.around(levels, normalised_on_first(m, rank)) for rank in range(m + 1)]
    specs = [estimator.specification(form, dataset) for form in forms]
    estimator.require_estimable(specs[-1], dataset)
    if johansen.johansen_applies(specs[0]):
        centre = y.mean(axis=0) * dataset.terms.constant
        reduced = johansen.canonical_correlations(y - centre, x, specs[0].regression, levels.p)
        short_run = least_squares(reduced.others, reduced.changes)[0]
        residuals = reduced.changes - reduced.others @ short_run
        rows = len(y) - levels.p
        gains = -rows / 2 * np.log1p(-reduced.correlations[:m]).cumsum()
        logliks = concentrated_loglik(residuals.T @ residuals / rows, rows) + np.append(0, gains)
        return [RankMaxima(logliks, ["converged"] * (m + 1), estimator.name)]
    if levels.is_unrestricted:
        # The relations are normalised on the first series, so put the series in a fixed order.
        y = y[:, smoothest_first(y)]
    with quiet():
        if not levels.q:
            fits = _refit_from_neighbours([estimate_ml(spec, y, x) for spec in specs], y, x)
            return [RankMaxima.of(fits, estimator.name)]
        exact = (ESTIMATORS["exact"].specification(form, dataset) for form in forms)
        fits = _refit_from_neighbours([estimate_penalised(spec, y, x) for spec in exact], y, x)
        penalised = RankMaxima.of(fits, "penalised")
        if all(map(_is_clear, fits)) and (fits := _clear_maxima(specs, y, x)):
            return [RankMaxima.of(fits, estimator.name), penalised]
    return [penalised]


def _is_clear(fit: Estimate) -> bool:
    """Return whether the fit has converged, and a unit root can be rejected for its MA part."""
    return is_interior(fit, POSSIBLE)


def _clear_maxima(specs: list[Specification], y: Array, x: Array) -> list[Estimate]:
    """Return the ML estimate at each rank if all pass `_is_clear`, and otherwise an empty list.

    A superfluous relation often cancels an MA root on the unit circle, so the full rank goes first.
    """
    fits = list(takewhile(_is_clear, (estimate_ml(spec, y, x) for spec in reversed(specs))))
    if len(fits) < len(specs):
        return []
    fits = _refit_from_neighbours(fits[::-1], y, x)
    return fits if all(map(_is_clear, fits)) else []


def _refit_from_neighbours(fits: list[Estimate], y: Array, x: Array) -> list[Estimate]:
    """Refit each rank from the estimates at the adjacent ranks, and keep the highest maxima."""
    fits, ranks = fits.copy(), range(len(fits) - 1)
    for rank, other in [*((r, r + 1) for r in ranks[::-1]), *((r + 1, r) for r in ranks)]:
        spec = fits[rank].spec
        with suppress(VarmaError):
            start = _start_from_neighbour(fits[rank], fits[other]), spec.regression.pattern
            refit = estimate_ml(spec, y, x, start)
            if refit.objective > fits[rank].objective + SAME_MAXIMUM:
                fits[rank] = refit
    return fits


def _start_from_neighbour(target: Estimate, neighbour: Estimate) -> Array:
    """Return starting values of the target's rank, from the estimate at an adjacent rank.

    The neighbour's alpha beta' is truncated by an SVD. A small share of the target's (2%, a
    judgement) is mixed in first, which supplies a weak relation if the neighbour has one too few.
    """
    form, model = target.spec.form, neighbour.spec.form.blocks(neighbour.theta)
    scale = np.linalg.norm(model.chol, axis=1)
    mixed = 0.98 * model.level + 0.02 * form.blocks(target.theta).level
    left, singular, right = np.linalg.svd(mixed * scale / scale[:, None])
    level = (left * singular)[:, : form.rank] @ right[: form.rank] * scale[:, None] / scale
    model.ar[0] += model.level - level
    return restrictions.project(form, form.factored(model))[0]
