"""`rank_test`: likelihood-ratio tests of the cointegrating rank.

Johansen's (1995) limit distributions also hold with an MA part (Yap and Reinsel 1995).
"""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import resources
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from varma import _checks as check
from varma import _errors as errors
from varma._errors import ArgumentError, VarmaError, quiet, warn
from varma._parallel import estimating
from varma._types import Array, BySeries, TableLike
from varma.data.dataset import Dataset, without_ragged_ends
from varma.data.differencing import Transforms
from varma.data.regressors import ExogIn, Seasons, Terms, Trend
from varma.estimation import johansen, notes
from varma.estimation.estimate import Estimate
from varma.estimation.least_squares import concentrated_loglik, least_squares
from varma.estimation.likelihood.maximise import estimate_ml, smoothest_first
from varma.estimation.likelihood_estimators import estimate_penalised, is_interior
from varma.estimation.optimisation import SAME_MAXIMUM
from varma.estimation.registry import ESTIMATORS
from varma.fitting.cointegration import levels_form
from varma.fitting.forms import as_form
from varma.model import restrictions
from varma.model.error_correction import ErrorCorrection, normalised_on_first
from varma.model.parametrisation import Parametrisation
from varma.model.specification import Specification

_MAX_TRENDS = 12  # the largest number of common trends in rank_quantiles.csv
# In a regression of a random walk on an AR(1), T times the explained share has the mean
# (1 + rho) / (1 - rho). This is its value at rho = 0.9.
_MAX_LONG_RUN_RATIO = 19.0
# A regressor that explains a smaller share of a random walk counts as harmless: a judgement.
_MIN_WALK_SHARE = 0.03


@dataclass(frozen=True, eq=False)
class RankTest:
    """The result of `varma.rank_test`.

    Attributes
    ----------
    rank
        The first rank that the trace test does not reject; the number of series if it rejects all.
    table
        A row for each rank under the null hypothesis: its ``loglik``, and for ``trace`` and
        ``max_eigenvalue`` the statistic, its ``_critical`` value and its ``_pvalue``.
    alpha
        The level of the tests.
    method
        The estimates behind ``loglik``: the maxima of the "conditional" likelihood or, with missing
        values, of the "exact" one; or "penalised" estimates, which use the exact likelihood.
    status
        For each rank from 0 to the number of series: "converged", "not converged" or "on the unit
        circle".
    """

    rank: int
    table: pd.DataFrame
    alpha: float
    method: str
    status: pd.Series

    def __repr__(self) -> str:
        table = self.table.round(3).rename(columns=lambda name: name.replace("_eigenvalue", ""))
        title = f"Rank {self.rank}, by the trace test at {100 * self.alpha:g}%"
        if self.method == "penalised":
            title += ", from penalised estimates"
        problems = self.status[self.status != "converged"]
        remarks = [f"The fit at rank {rank} is {status}." for rank, status in problems.items()]
        return "\n".join([title, table.to_string(), *remarks])


def rank_test(
    y: TableLike,
    *,
    order: Sequence[int] | None = None,
    kronecker: BySeries | None = None,
    trend: Trend = "c",
    seasonal: Seasons = False,
    exog: TableLike | None = None,
    exog_lags: int = 0,
    exog_in: ExogIn = "equation",
    transform: Transforms = None,
    alpha: float = 0.05,
) -> RankTest:
    """Test how many cointegrating relations the series have.

    Parameters
    ----------
    y
        The levels, ``(time, series)``. If only the ends have gaps, those rows are left out.
    order, kronecker
        As for `fit` with `rank`: p counts the lags of the levels. By default, a VAR chosen by BIC.
    trend
        ``"n"`` for no deterministic terms, ``"c"`` for a mean in the relations, ``"drift"`` for
        trending levels, ``"ct"`` for a trend in the relations too.
    seasonal, exog, exog_lags, exog_in, transform
        As for `fit`. The p-values take regressors to be stationary, and a warning names those
        that do not look stationary, such as a step dummy.
    alpha
        The level at which a rank is rejected.

    Returns
    -------
    RankTest

    Notes
    -----
    The trace test compares the rank r with the full rank, and the maximum eigenvalue test compares
    it with r + 1. The chosen rank is the first, from 0 up, that the trace test does not reject.

    Without an MA part these are Johansen's tests. Otherwise they are the likelihood ratios of the
    VARMA model at each rank, which have the same limit distributions. They are taken at the maxima
    that `fit` finds. If one of those has not converged, or has an MA root on or near the unit
    circle, all ranks are estimated as by ``method="penalised"`` instead.

    References
    ----------
    - Johansen, S. (1995). *Likelihood-Based Inference in Cointegrated Vector Autoregressive
      Models*. Oxford University Press.
    - Yap, S. F. and G. C. Reinsel (1995). Estimation and testing for unit roots in a partially
      nonstationary vector autoregressive moving average model. *Journal of the American Statistical
      Association* 90(429), 253-267.

    Examples
    --------
    >>> y = varma.datasets.us_macro()[["realcons", "realdpi", "realinv"]]
    >>> varma.rank_test(y, order=(2, 0), transform="log", trend="drift").table.shape
    (3, 7)
    """
    exog_in = "mean" if exog is None else exog_in
    dataset = Dataset.of(y, trend, transform, seasonal, exog, exog_lags, exog_in, cointegrated=True)
    form = levels_form(dataset, as_form(dataset.sample, None, order, kronecker))
    return rank_table(form, dataset, check.significance(alpha))


def rank_table(levels: Parametrisation, dataset: Dataset, alpha: float = 0.05) -> RankTest:
    """Run `rank_test` on a checked dataset. `levels` is the form of the model in levels."""
    dataset = without_ragged_ends(dataset)
    maxima, *cross_checks = _maxima_by_rank(levels, dataset)
    table, chosen = _test_table(maxima.logliks, dataset.terms.trend, alpha)
    irregular = [f"{r} ({state})" for r, state in enumerate(maxima.status) if state != "converged"]
    if irregular:
        warn(
            f"The fits at the ranks {', '.join(irregular)} are not regular maxima, so the test "
            "statistics are unreliable. Lower the orders, or use kronecker=.",
            errors.ConvergenceWarning,
        )
    for penalised in cross_checks:
        if (other := _test_table(penalised.logliks, dataset.terms.trend, alpha)[1]) != chosen:
            warn(
                f"The likelihood's maxima give rank {chosen}, but the penalised estimates give "
                f"{other}, so the choice is not robust. Lower the orders, or compare the fits at "
                "both ranks.",
                errors.IdentificationWarning,
            )
    if persistent := _persistent_regressors(dataset):
        warn(
            "The rank test's p-values hold for stationary regressors, impulses and seasons, but "
            f"these look like steps, trends or random walks: {check.listing(persistent)}. It may "
            "then find too many relations, or too few. Put a trending regressor among the series "
            "or pass its differences, test each side of a break alone, or choose rank= yourself.",
            errors.VarmaWarning,
        )
    status = pd.Series(maxima.status, name="status").rename_axis("rank")
    return RankTest(chosen, table, alpha, maxima.method, status)


def _test_table(logliks: Array, trend: str, alpha: float) -> tuple[pd.DataFrame, int]:
    """From the `logliks` of the ranks 0..m, return both tests' table and the chosen rank."""
    m, table = len(logliks) - 1, {"loglik": logliks[:-1]}
    gains = {"trace": logliks[-1] - logliks[:-1], "max_eigenvalue": np.diff(logliks)}
    for name, gain in gains.items():
        table[name] = values = 2 * np.maximum(gain, 0)
        quantiles = [_limit_quantiles(name, trend, m - r) for r in range(m)]
        critical = [
            _interpolate(scipy.special.ndtri(1 - alpha), z, cbrt) ** 3 for cbrt, z in quantiles
        ]
        table[f"{name}_critical"] = np.array(critical)
        pvalues = [rank_pvalue(name, trend, m - r, values[r]) for r in range(m)]
        table[f"{name}_pvalue"] = np.array(pvalues)
    chosen = int(np.append(table["trace_pvalue"] > alpha, True).argmax())
    return pd.DataFrame(table).rename_axis("rank"), chosen


@cache
def _rank_quantiles() -> pd.DataFrame:
    """Read the quantiles of the limit distributions, which benchmarks/rank_limits.py simulates."""
    with resources.files(__package__).joinpath("rank_quantiles.csv").open() as file:
        return pd.read_csv(file, index_col=[0, 1, 2])


def _limit_quantiles(statistic: str, trend: str, trends: int) -> tuple[Array, Array]:
    """Return cube roots of the tabulated quantiles, and normal quantiles nearly linear in them."""
    row = _rank_quantiles().loc[statistic, trend, trends]
    return np.cbrt(row.to_numpy()), scipy.special.ndtri(row.index.astype(float))


def _interpolate(at: float, x: Array, y: Array) -> float:
    """Interpolate y(x) linearly. Outside x, use the first and third points from that end."""
    low, high = (0, 2) if at < x[0] else (-1, -3)
    if x[0] <= at <= x[-1]:
        return float(np.interp(at, x, y))
    return float(y[low] + (at - x[low]) * (y[high] - y[low]) / (x[high] - x[low]))


def rank_pvalue(statistic: str, trend: str, trends: int, value: float) -> float:
    """Return the p-value of "trace" or "max_eigenvalue", under the null of `trends` unit roots."""
    return float(
        scipy.special.ndtr(
            -_interpolate(np.cbrt(value), *_limit_quantiles(statistic, trend, trends))
        )
    )


class _RankMaxima(NamedTuple):
    """The log-likelihood at each rank from 0 to m, and the status of each estimate."""

    logliks: Array
    status: list[str]
    method: str  # "conditional", "exact" or "penalised"

    @classmethod
    def of(cls, fits: list[Estimate], method: str) -> "_RankMaxima":
        return cls(np.array([fit.loglik for fit in fits]), [fit.status for fit in fits], method)


@estimating()
def _maxima_by_rank(levels: Parametrisation, dataset: Dataset) -> list[_RankMaxima]:
    """Estimate the model at each rank. Return the maxima for the test, then any for a cross-check.

    The likelihood is the conditional one for complete data, and otherwise the exact one. With an MA
    part, penalised estimates are computed too. They are the cross-check if all fits of both sets
    converge with MA roots clear of the unit circle, and otherwise the test itself uses them. Their
    likelihood is exact, since near the circle a zero presample distorts the conditional one.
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
        return [_RankMaxima(logliks, ["converged"] * (m + 1), estimator.name)]
    if levels.is_unrestricted:
        # The relations are normalised on the first series, so put the series in a fixed order.
        y = y[:, smoothest_first(y)]
    with quiet():
        if not levels.q:
            fits = _refit_from_neighbours([estimate_ml(spec, y, x) for spec in specs], y, x)
            return [_RankMaxima.of(fits, estimator.name)]
        exact = (ESTIMATORS["exact"].specification(form, dataset) for form in forms)
        fits = _refit_from_neighbours([estimate_penalised(spec, y, x) for spec in exact], y, x)
        penalised = _RankMaxima.of(fits, "penalised")
        if all(map(_is_regular, fits)) and (fits := _regular_maxima(specs, y, x)):
            return [_RankMaxima.of(fits, estimator.name), penalised]
    return [penalised]


def _is_regular(fit: Estimate) -> bool:
    """Return whether the fit has converged, and a unit root can be rejected for its MA part."""
    return is_interior(fit, notes.DF_CRITICAL)


def _regular_maxima(specs: list[Specification], y: Array, x: Array) -> list[Estimate]:
    """Return the ML estimate at each rank if all pass `_is_regular`, and otherwise an empty list.

    A superfluous relation often cancels an MA root on the unit circle, so the full rank goes first.
    """
    fits = list(takewhile(_is_regular, (estimate_ml(spec, y, x) for spec in reversed(specs))))
    if len(fits) < len(specs):
        return []
    fits = _refit_from_neighbours(fits[::-1], y, x)
    return fits if all(map(_is_regular, fits)) else []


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
    # `ar_at_one`, `mixed` and `level` are all values of a(1) = -alpha beta'.
    mixed = 0.98 * model.ar_at_one + 0.02 * form.blocks(target.theta).ar_at_one
    left, singular, right = np.linalg.svd(mixed * scale / scale[:, None])
    level = (left * singular)[:, : form.rank] @ right[: form.rank] * scale[:, None] / scale
    model.ar[0] += model.ar_at_one - level
    return restrictions.project(form, form.factored(model))[0]


def _persistent_regressors(dataset: Dataset) -> list[Hashable]:
    """Return the names of regressors that are not clearly stationary around a mean or trend.

    The limit distributions are functionals of random walks, less their projection on the
    regressors. That projection vanishes for stationary regressors and impulse dummies, but not
    for steps, broken trends or other random walks.
    """
    terms, exog = dataset.terms, dataset.exog[dataset.lost :]
    if not terms.exog:
        return []
    # Under "drift" the equation has no trend that could absorb a regressor's trend.
    has_trend = terms.trend == "ct"
    deterministic = Terms("ct" if has_trend else "c", terms.period).matrix(exog[:, :0], 0, 0)
    exog = exog - exog.mean(axis=0)
    detrended = exog - deterministic @ least_squares(deterministic, exog)[0]
    columns = zip(terms.exog, detrended.T, strict=True)
    return [name for name, x in columns if _is_persistent(x, has_trend)]


def _is_persistent(x: Array, has_trend: bool) -> bool:
    """Return whether x may have a unit root, or large partial sums like a walk plus noise."""
    rows, sums, changes = len(x), x.cumsum(), np.diff(x)
    # x explains this share of a random walk's expected sum of squares, which is T^2 / 6 around a
    # mean and T^2 / 15 around a trend.
    share = sums @ sums / (x @ x) / (rows**2 / (15 if has_trend else 6))
    distance = changes @ changes / (2 * x @ x)  # 1 - rho, by Durbin and Watson's ratio
    has_root = notes.is_near(distance, rows, notes.DF_CRITICAL_WITH_TREND)
    return bool(share > _MIN_WALK_SHARE and (has_root or rows * share > _MAX_LONG_RUN_RATIO))
