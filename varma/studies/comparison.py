"""Compare fits to the same data, by information criteria or a likelihood-ratio test."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, overload

import numpy as np
import pandas as pd
import scipy

from varma import _checks as check
from varma import _errors
from varma import _parallel as parallel
from varma._errors import ArgumentError, ArgumentTypeError, DataError, ModelError, warn
from varma._immutable import inner
from varma._linalg import positive_inverse, square_root
from varma._types import Array, Indices, Seed
from varma.data.regressors import TRENDS
from varma.diagnostics.hypotheses import BootstrapTest, ChiSquareTest
from varma.estimation.applied import AppliedModel, AppliedVarma
from varma.estimation.covariance import central_differences
from varma.estimation.estimation import Estimation
from varma.estimation.likelihood.standardised import Standardised
from varma.estimation.likelihood.starts import GaussNewton
from varma.estimation.likelihood_estimators import is_interior
from varma.estimation.optimisation import NEW_MAXIMUM
from varma.fitting.fit import Fit
from varma.fitting.result import Result
from varma.model import restrictions
from varma.model.error_correction import ErrorCorrection
from varma.model.model import locate, reordered
from varma.structural.bootstrap import SampleSimulator

_SAME_ROWS_ADVICE = (
    "A conditional likelihood, as under t shocks, leaves out the first p observations: give every "
    "fit the same p, and set the spare lags to zero with fixed=."
)


def compare(fits: Mapping[Any, Result[Any]] | Iterable[Result[Any]]) -> pd.DataFrame:
    """Tabulate the information criteria of several fits to the same data.

    Parameters
    ----------
    fits
        A list, or a dict that names them.

    Returns
    -------
    DataFrame
        Each fit's size, log-likelihood and information criteria.

    Examples
    --------
    >>> y = varma.datasets.nile()
    >>> varma.compare({p: varma.fit(y, order=(p, 0)) for p in (1, 2)})["bic"].round().tolist()
    [1294.0, 1294.0]
    """
    if not isinstance(fits, Iterable):
        raise ArgumentTypeError("compare takes a list or a dict of fits.")
    named = dict(fits) if isinstance(fits, Mapping | pd.Series) else dict(enumerate(fits))
    if not _same_rows(list(named.values())):
        warn(
            "These fits use different observations, so their criteria cannot be compared. "
            "Fit them all with method='exact' or 'penalised', and normal shocks. "
            + _SAME_ROWS_ADVICE,
            _errors.VarmaWarning,
        )
    columns = "n_valid", "loglik", "aic", "bic", "hqic", "converged"
    rows = [
        [inner(fit).label, inner(fit).estimation.estimator.name, len(fit.params)]
        + [getattr(fit, name) for name in columns]
        for fit in named.values()
    ]
    return pd.DataFrame(rows, list(named), ["model", "method", "n_params", *columns])


@overload
def lr_test(
    restricted: Result[Any],
    unrestricted: Result[Any],
    draws: int,
    rng: Seed = None,
    *,
    n_jobs: int | None = None,
    progress: bool = True,
) -> BootstrapTest: ...
@overload
def lr_test(
    restricted: Result[Any],
    unrestricted: Result[Any],
    draws: int | None = None,
    rng: Seed = None,
    *,
    n_jobs: int | None = None,
    progress: bool = True,
) -> ChiSquareTest: ...
@check.flags
def lr_test(
    restricted: Result[Any],
    unrestricted: Result[Any],
    draws: int | None = None,
    rng: Seed = None,
    *,
    n_jobs: int | None = None,
    progress: bool = True,
) -> ChiSquareTest:
    """Test a fit against a larger fit that nests it, by their likelihood ratio.

    The chi-square distribution needs a long sample, and a larger model that is identified where the
    restrictions hold. That fails if the test lowers p and q together, or a Kronecker index, or sets
    a variance to zero. For VARMA fits a warning says when to use the bootstrap instead.

    Parameters
    ----------
    restricted, unrestricted
        Two fits to the same data, by maximum likelihood or penalised likelihood. The statistic is
        twice the difference of their `loglik`, or zero if that is negative.
    draws
        For a parametric bootstrap p-value, the number of samples, such as 499. They are simulated
        from the restricted fit, and both models are estimated on each as they were on the data.
    rng
        A seed or a ``numpy.random.Generator``.
    n_jobs, progress
        As for `monte_carlo`.

    Returns
    -------
    ChiSquareTest, or with `draws` a BootstrapTest

    Examples
    --------
    >>> y = varma.datasets.nile()
    >>> small, large = varma.fit(y, order=(1, 0)), varma.fit(y, order=(2, 0))
    >>> round(varma.lr_test(small, large).pvalue, 2)
    0.05
    >>> varma.lr_test(small, large, draws=99, rng=0).samples.shape
    (99,)
    """
    same_rows = _same_rows([restricted, unrestricted])
    if len({getattr(fit, "rank", None) for fit in (restricted, unrestricted)}) > 1:
        raise ArgumentError(
            "These fits differ in their cointegrating rank, and that likelihood ratio is not "
            "chi-square. Use varma.rank_test."
        )
    small, large = inner(restricted), inner(unrestricted)
    if small.distribution.kind != large.distribution.kind:
        raise ArgumentError(
            "These fits differ in their noise. The smaller lies on the boundary of the larger, so "
            "the likelihood ratio is not chi-square. Compare their criteria with varma.compare, "
            "and give a fit with normal shocks method='conditional', so that it uses the same rows."
        )
    methods = {small.estimation.estimator.likelihood, large.estimation.estimator.likelihood}
    if not same_rows or methods not in ({"exact"}, {"conditional"}):
        raise ArgumentError(
            "Both fits must maximise the same likelihood of the same sample. Use method='exact' or "
            "'penalised'. " + _SAME_ROWS_ADVICE
        )
    df = len(unrestricted.params) - len(restricted.params)
    if df < 1 or not _is_nested(restricted, unrestricted):
        raise ArgumentError(
            "The first fit must be a special case of the second, with fewer parameters."
        )
    statistic = max(2 * (large.loglik - small.loglik), 0.0)
    test = "Likelihood-ratio test", "the restrictions hold", statistic, df
    is_stuck = _is_at_lower_maximum(large, small)
    # A bootstrap repeats the estimation, so it allows for fits that stop short of the maximum.
    if draws is None and (is_stuck or not (restricted.converged and unrestricted.converged)):
        raise ArgumentError(
            "One of the fits is not at its maximum. Refit the larger with its template and "
            "starts=restricted, or with starts='thorough'; or both with method='penalised'. See "
            "that both have converged."
        )
    if is_stuck:
        warn(
            "The larger fit is at a local maximum: its likelihood, less any penalty, is below the "
            "smaller fit's. So the statistic is too small. Refit it with its template and "
            "starts=restricted.",
            _errors.ConvergenceWarning,
        )
    if gain := _gain_from_restart(restricted, unrestricted):
        warn(
            f"The smaller fit is at a local maximum: started from the larger, it gains {gain:.2f}. "
            "So the statistic is too large. Refit it with its template and starts=unrestricted.",
            _errors.ConvergenceWarning,
        )
    if draws is not None:
        samples = _bootstrap_ratios(restricted, unrestricted, draws, rng, n_jobs, progress)
        return BootstrapTest(*test, samples)
    _errors.warn_unused("draws", rng=rng is not None, n_jobs=n_jobs is not None)
    if doubt := _chi_square_doubt(restricted, unrestricted, df):
        warn(
            f"The chi-square p-value cannot be trusted, and is usually too small: {doubt}. Pass "
            "draws=499 for a bootstrap p-value, which is quickest with method='penalised'.",
            _errors.SmallSampleWarning,
        )
    return ChiSquareTest(*test)


def _is_at_lower_maximum(large: AppliedModel, small: AppliedModel) -> bool:
    """Tell whether the larger fit would have a higher objective at the smaller's estimate."""
    shortfall = small.loglik - large.loglik
    if isinstance(large, AppliedVarma) and isinstance(small, AppliedVarma) and large.spec.penalty:
        if small.spec.form.q and small.spec.penalty is None:
            return False  # an unpenalised estimate may lie where the penalty is infinite
        shortfall = small.estimation.estimate.objective - large.estimation.estimate.objective
    return shortfall > 5e-5  # a judgement of what an optimiser may leave short of the maximum


@parallel.estimating()
def _gain_from_restart(restricted: Result[Any], unrestricted: Result[Any]) -> float:
    """Refit the smaller model from the larger; return the gain if that finds a higher maximum."""
    if not isinstance(restricted, Fit) or not isinstance(unrestricted, Fit):
        return 0.0
    applied = inner(restricted)
    old, form = applied.estimation.estimate, applied.spec.form
    # Only an MA part gives several maxima.
    if not form.q or applied.is_on_other_data or old.imposed:
        return 0.0
    larger = inner(reordered(unrestricted.model, _series_order(unrestricted, restricted)))
    theta = np.append(restrictions.nearest(form, larger)[0], old.theta[form.size :])
    start = replace(old, theta=theta)
    try:
        with _errors.quiet():
            new = applied.estimation.estimator.reestimate(start, applied.y, applied.dataset.x)
    except _errors.VarmaError:
        return 0.0
    gain = new.objective - old.objective
    return gain if new.method == old.method and new.converged and gain > NEW_MAXIMUM else 0.0


# If the MA coefficients' joint standard error exceeds this, any MA part is within three standard
# errors of the unit circle. In simulations of 1 to 3 series, a 5% test's size passes 10% there.
_MAX_MA_STDERR = 1 / 3


def _chi_square_doubt(restricted: Result[Any], unrestricted: Result[Any], df: int) -> str:
    """Return a reason not to trust the chi-square distribution, or "" if there is none."""
    if not isinstance(restricted, Fit) or not isinstance(unrestricted, Fit):
        return ""
    small, large = inner(restricted), inner(unrestricted)
    form, rows = large.spec.form, int(large.counted.sum())
    if not all(is_interior(fit.estimation.estimate) for fit in (small, large)):
        return "an estimate has an MA root on or near the unit circle"
    # The smaller model as a theta of the larger form. There is none if the larger fit's
    # cointegrating relations are normalised on a series that the smaller leaves out.
    null = locate(form, reordered(restricted.model, _series_order(restricted, unrestricted)))
    null = large.estimation.estimate.theta if null is None else null
    has_free_ma = form.params_in("ma", *{"sma"} & set(form.layout)).any()
    if has_free_ma and _joint_ma_stderr(large, null) > _MAX_MA_STDERR:
        return (
            f"where the restrictions hold, {rows} observations hardly identify the MA part of the "
            "larger model"
        )
    # In a VAR with c regressors in each equation, the statistic is too large by the factor
    # rows / (rows - c). Object if that doubles the size of a 5% test.
    regressors = form.widest_equation + large.spec.regression.pattern.shape[1]
    if (
        scipy.special.chdtrc(df, scipy.special.chdtri(df, 0.05) * max(1 - regressors / rows, 0))
        > 0.1
    ):
        return f"there are only {rows} observations for {regressors} coefficients in an equation"
    return ""


@parallel.estimating()
def _joint_ma_stderr(large: AppliedVarma, null: Array) -> float:
    """Return the MA coefficients' joint standard error under the null: sqrt(sum of variances).

    The coefficients are chol^-1 ma chol, those of the whitened series, so units do not matter.
    """
    problem = Standardised(replace(large.spec, penalty=None), large.y, large.dataset.x)
    point = problem.units.pack(null, large.estimation.estimate.coefs)
    cov_root = square_root(positive_inverse(GaussNewton(problem).gauss_newton_matrix(point)))
    form = problem.form
    theta, chol = point[: form.size], form.reduced(point).chol

    def whitened_ma(theta: Array) -> Array:
        return np.linalg.solve(chol, form.reduced(theta).ma @ chol)

    jacobian = central_differences(whitened_ma, theta, np.eye(form.size))
    return float(np.linalg.norm((jacobian @ cov_root[: form.size]).ravel()))


def _bootstrap_ratios(
    restricted: Result[Any],
    unrestricted: Result[Any],
    draws: int,
    rng: Seed,
    n_jobs: int | None,
    progress: bool,
) -> Array:
    """Return the likelihood-ratio statistics of `draws` samples from the restricted fit."""
    small, large = inner(restricted), inner(unrestricted)
    order = np.array(_series_order(restricted, unrestricted))
    if any(
        applied.is_on_other_data or applied.estimation.estimate.imposed
        for applied in (small, large)
    ):
        raise ArgumentError(
            "A bootstrap needs both fits to be estimated on their own data. Refit them with "
            "fit.apply(y, refit=True)."
        )
    if not np.array_equal(small.y[:, order], large.y, equal_nan=True):
        raise ArgumentError(
            "Across their gaps, these fits observe different things. Give both the same y and "
            "transform."
        )
    streams = parallel.generators(rng, check.count("draws", draws, 1))
    null: Any = small.estimation
    if isinstance(small, AppliedVarma):
        simulate, expected = SampleSimulator(null).draw, parallel.NUMERICAL
    else:  # a state space model is built by a user's function, which may raise anything
        simulate, expected = null.simulate, (Exception,)
    task = partial(_draw_ratio, simulate, null, large.estimation, order)
    outcomes = parallel.run(task, streams, "Bootstrap", n_jobs, progress, expected=expected)
    if not outcomes.results:
        raise ModelError(f"Every draw failed. The commonest reason: {outcomes.reason()}")
    outcomes.report("bootstrap draws")
    return check.frozen(np.array(list(outcomes.results.values())))


def _draw_ratio(
    simulate: Callable[..., Array], small: Estimation, large: Estimation, order: Indices, rng: Seed
) -> float:
    """Return the statistic on one simulated sample y. The larger model is fit to y[:, order]."""
    y = simulate(rng)
    return max(2 * (large.refitted_loglik(y.take(order, axis=1)) - small.refitted_loglik(y)), 0.0)


def _series_order(small: Result[Any], large: Result[Any]) -> list[int]:
    """Return the position in `small` of each series of `large`: by name, if the names agree."""
    if set(small.data) != set(large.data):
        return list(range(large.data.shape[1]))
    return [list(small.data).index(name) for name in large.data]


def _same_rows(fits: list[Result[Any]]) -> bool:
    """Return whether the likelihoods sum over the same rows. Refuse priors and different data."""
    if not fits or not all(isinstance(fit, Result) for fit in fits):
        raise ArgumentTypeError("Only fits can be compared, such as those from varma.fit.")
    if any(inner(fit).estimation.estimator.has_prior for fit in fits):
        raise ArgumentError(
            "A fit with a prior is not at the likelihood's maximum, so neither criteria nor "
            "likelihood ratios hold for it. Compare by varma.backtest."
        )
    first, *others = (fit.data.sort_index(axis=1, key=lambda names: names.map(str)) for fit in fits)
    if not all(np.array_equal(first, other, equal_nan=True) for other in others):
        raise DataError(
            "The fits are to different data, so their likelihoods cannot be compared. Give all the "
            "same y and transform."
        )
    return all(np.array_equal(inner(fit).counted, inner(fits[0]).counted) for fit in fits)


def _is_nested(small: Result[Any], large: Result[Any]) -> bool:
    """Return whether `small` is a special case of `large`; True for state space fits."""
    if not isinstance(small, Fit) or not isinstance(large, Fit):
        return True
    few, many = inner(small).dataset.terms, inner(large).dataset.terms
    if not set(few.names) <= set(many.names) or (few.exog and few.in_equation != many.in_equation):
        return False
    if list(TRENDS).index(few.trend) > list(TRENDS).index(many.trend):
        return False
    order, spec = _series_order(small, large), inner(large).spec
    if not spec.is_regression_free:
        # A coefficient that the larger fit fixes must be fixed at that value in the smaller.
        pattern = inner(small).spec.regression.pattern[order]
        for name, fixed in zip(many.names, spec.regression.pattern.T, strict=True):
            in_small = pattern[:, few.names.index(name)] if name in few.names else 0.0
            if not (np.isnan(fixed) | (fixed == in_small)).all():
                return False
    smaller, form, places = inner(small).spec.form, spec.form, np.array(order)
    if isinstance(smaller, ErrorCorrection) and form.can_reorder:
        # The larger fit may be normalised on a series that the smaller leaves out of the relations.
        anchors_first = np.argsort(~smaller.anchors[places], kind="stable")
        form, places = form.in_order(anchors_first), places[anchors_first]
    return locate(form, reordered(small.model, places.tolist())) is not None
