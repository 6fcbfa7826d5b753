"""Tests of the cointegrating rank. Johansen's limits hold with an MA part (Yap and Reinsel)."""

from contextlib import suppress
from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from varma._errors import ArgumentError, VarmaError, quiet
from varma._running import estimating
from varma._types import Array, Mask
from varma.data.dataset import Dataset
from varma.estimation.estimate import Estimate
from varma.estimation.estimators import ESTIMATORS
from varma.estimation.likelihood.ml import estimate_ml
from varma.estimation.regression import johansen
from varma.estimation.regression.least_squares import concentrated_loglik, least_squares
from varma.models.parametrisation import restrictions
from varma.models.parametrisation.affine import Parametrisation
from varma.models.parametrisation.error_correction import ErrorCorrection, normalised_on_first
from varma.models.parts.specification import Specification

MOST_TRENDS = 12


class Maxima(NamedTuple):
    """The log-likelihood at each rank from 0 to m, and whether each is a verified maximum."""

    logliks: Array
    converged: Mask


@cache
def _quantiles() -> pd.DataFrame:
    """Made by benchmarks/rank_limits.py."""
    with resources.files(__package__).joinpath("rank_quantiles.csv").open() as file:
        return pd.read_csv(file, index_col=[0, 1, 2])


def _limit(statistic: str, trend: str, trends: int) -> tuple[Array, Array]:
    """Cube roots of quantiles, and normal ones: the line through them is all but straight."""
    row = _quantiles().loc[statistic, trend, trends]
    return np.cbrt(row.to_numpy()), ndtri(row.index.astype(float))


def _extrapolated(at: float, x: Array, y: Array) -> float:
    """Linear between the points, and beyond them along the three outermost."""
    low, high = (0, 2) if at < x[0] else (-1, -3)
    if x[0] <= at <= x[-1]:
        return float(np.interp(at, x, y))
    return float(y[low] + (at - x[low]) * (y[high] - y[low]) / (x[high] - x[low]))


def pvalue(statistic: str, trend: str, trends: int, value: float) -> float:
    """For "trace" or "max_eigenvalue", with this many common trends under the null hypothesis."""
    return float(ndtr(-_extrapolated(np.cbrt(value), *_limit(statistic, trend, trends))))


def critical_value(statistic: str, trend: str, trends: int, alpha: float) -> float:
    """The inverse of `pvalue`."""
    return _extrapolated(ndtri(1 - alpha), *_limit(statistic, trend, trends)[::-1]) ** 3


@estimating()
def maxima(levels: Parametrisation, dataset: Dataset) -> Maxima:
    """Conditional likelihoods of complete data, and otherwise exact ones."""
    m, y = levels.m, dataset.sample.values
    if m > MOST_TRENDS:
        raise ArgumentError(
            f"The rank test's tables reach {MOST_TRENDS} series, and y has {m}. Choose rank= "
            "yourself."
        )
    estimator = ESTIMATORS["exact" if np.isnan(y).any() else "conditional"]
    forms = [ErrorCorrection.around(levels, normalised_on_first(m, rank)) for rank in range(m + 1)]
    specs = [estimator.specification(form, dataset) for form in forms]
    estimator.require_estimable(specs[-1], dataset)
    if johansen.applies(specs[0]):
        centre = y.mean(axis=0) * dataset.terms.constant
        found = johansen.canonical(y - centre, dataset.x, specs[0].regression, levels.p)
        residuals = found.changes - found.others @ least_squares(found.others, found.changes)[0]
        rows = len(y) - levels.p
        gains = -rows / 2 * np.log1p(-found.correlations[:m]).cumsum()
        none = concentrated_loglik(residuals.T @ residuals / rows, rows)
        return Maxima(none + np.append(0, gains), np.ones(m + 1, dtype=bool))
    with quiet():
        fits = _nested_fits(specs, y, dataset.x)
    return Maxima(np.array([fit.loglik for fit in fits]), np.array([fit.converged for fit in fits]))


def _nested_fits(specs: list[Specification], y: Array, x: Array) -> list[Estimate]:
    """At each rank, the best of the climbs from HRK's start and from the neighbouring ranks.

    A wide search would reward the narrow maxima at which a superfluous relation cancels a zero.
    """
    fits = [estimate_ml(spec, y, x, "hrk") for spec in specs]
    ranks = range(len(specs) - 1)
    for rank, other in [*((r, r + 1) for r in ranks[::-1]), *((r + 1, r) for r in ranks)]:
        if other < rank and fits[rank].loglik >= fits[other].loglik:
            continue
        with suppress(VarmaError):
            start = _of_rank(fits[rank], fits[other]), specs[rank].regression.pattern
            found = estimate_ml(specs[rank], y, x, start)
            fits[rank] = max(fits[rank], found, key=lambda fit: fit.loglik)
    return fits


def _of_rank(own: Estimate, other: Estimate) -> Array:
    """The theta of a model like the other, with a relation fewer or a faint one more."""
    form, model = own.spec.form, other.spec.form.blocks(other.theta)
    scale = np.linalg.norm(model.chol, axis=1)
    wanted = 0.98 * model.level + 0.02 * form.blocks(own.theta).level
    left, singular, right = np.linalg.svd(wanted * scale / scale[:, None])
    level = (left * singular)[:, : form.rank] @ right[: form.rank] * scale[:, None] / scale
    model.ar[0] += model.level - level
    return restrictions.project(form, form.factored(model))[0]
