"""Maximum likelihood for a VARMA model: search from many starts, refine the best, add warnings."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from varma import _polynomials as polynomials
from varma._checks import listing
from varma._errors import DataError, ModelError, VarmaError
from varma._kernels.climb import Climb as Bfgs
from varma._kernels.climb import Stage
from varma._linalg import square_root
from varma._parallel import estimating
from varma._progress import HIDDEN, Progress, progress
from varma._types import Array, Indices
from varma.data.sample import counted_rows, default_names
from varma.estimation import johansen, notes, optimisation
from varma.estimation.autoregression import filled_by_ar1
from varma.estimation.covariance import FLAT, LikelihoodSource, row_scores
from varma.estimation.estimate import Estimate, Maximum, Note
from varma.estimation.likelihood import search
from varma.estimation.likelihood.search import EndPoint, MultiStartSearch
from varma.estimation.likelihood.standardised import Standardised, UnitConversion, std_of_changes
from varma.estimation.likelihood.starts import AdmissibleRegion, Approximation, approximate
from varma.estimation.optimisation import MAXITER, Hessian, Optimum, numerical_hessian
from varma.model.error_correction import ErrorCorrection
from varma.model.likelihood import STATIONARITY_BOUNDS, StationarityBound
from varma.model.parametrisation import Parametrisation
from varma.model.specification import Specification

# A search from many starts ("auto", "thorough" or their count), one start from regressions ("hrk"),
# or a warm start (theta, coefs), in which NaN marks an unknown entry of coefs.
Starts = str | int | tuple[Array, Array]
# These thresholds are judgements. `Hessian.values` are eigenvalues, scaled to be about 1.
_EIGENVALUE_NOISE = 1e-3  # rounding can move one by this much
_UNSETTLED_EIGENVALUE = 0.9  # one this far from 1 shows that successive Hessians disagree
_INSIDE_BOUNDS = 1e-5  # an AR root this far from the circle is inside all but the tightest bound
_ACCURATE_RADIUS = 0.95  # inverse AR roots below this lose no digits, and so need no check
_CANDIDATE_GAIN = 1e-8  # puts a candidate's criterion within about 0.001 of that at its maximum
_FILTER_TOLERANCE = 0.01  # a difference of log-likelihoods too small to affect any test
# Whitened series have coefficients of order 1. Larger variances or values show a likelihood ridge.
_RIDGE_VARIANCE, _RIDGE_COEFFICIENT = 25, 20


@estimating()
def estimate_ml(
    spec: Specification,
    y: Array,
    x: Array,
    starts: Starts = "auto",
    *,
    maxiter: int = MAXITER,
    threads: int = 1,
    names: Sequence[Hashable] | None = None,
) -> Estimate:
    """Maximise the exact or the conditional likelihood of y (T, m), given regressors x (T, k)."""
    form, rule = spec.form, None if isinstance(starts, tuple) else starts
    if rule == "auto" and type(form) is Parametrisation and form.is_unrestricted and not form.q:
        starts = "hrk"  # a VAR's other start is least squares too
    order = np.arange(form.m)
    # Under the penalty, one start reaches the same maximum in any order of the series.
    needs_order = rule is not None and not (spec.penalty and rule == "hrk" and form.rank is None)
    if needs_order and form.can_reorder and spec.is_regression_free:
        order = order if spec.observation.cumulators else _canonical_order(spec, y, x)
    labels = [(names or default_names(len(order)))[i] for i in order.tolist()]

    def fit_within(bound: StationarityBound, starts: Starts, maxiter: int) -> Estimate:
        ordered, series = spec.in_order(order), y.take(order, axis=1)
        problem = Standardised(ordered, series, x, bound)
        start = starts if isinstance(starts, tuple) else None
        if search.search_budget(starts).starts > 1:  # Johansen's estimate, with ma = 0, goes first
            start = johansen.johansen_start(ordered, series, x)
        result = (
            _run_search(problem, starts, maxiter, threads, start, bar) if problem.size else None
        )
        bar.advance(0, "verifying the maximum")
        estimate = _final_estimate(problem, result, np.argsort(order), maxiter, labels)
        return replace(estimate, spec=spec, options=estimate.options | {"search": rule})

    with progress("varma.fit", None, " starts") as bar:
        if spec.presample.is_exact:
            return _first_confirmed(fit_within, starts, maxiter, y, x)
        return fit_within(STATIONARITY_BOUNDS[0], starts, maxiter)


@estimating()
def estimate_candidate(problem: Standardised) -> Estimate | None:
    """Maximise a penalised likelihood from one start, as far as a model selection needs it.

    The estimate gets neither a Hessian nor notes. Return None unless BFGS settles away from an AR
    unit root, since only `estimate_ml` can then tell whether it has found a maximum.
    """
    spec, objective = problem.user_spec, problem.loglik.objective
    run = _run_search(problem, "hrk", MAXITER).maxima[0]
    x, bfgs = run.x, Bfgs(run.x, run.inverse)
    left = MAXITER - run.iterations
    optimisation.run_bfgs(bfgs, objective, left, problem.cost(), _CANDIDATE_GAIN)
    has_unit_root = notes.is_on_circle(problem.form.pole_radius(x), len(problem.y))
    if bfgs.stage != Stage.SETTLED or has_unit_root:
        return None
    loglik = bfgs.loglik - problem.log_prior(x) + problem.log_jacobian
    counted = counted_rows(problem.y, spec.presample.skip)
    return Estimate(spec, *problem.units.unpack(x), "exact", loglik, counted)


def likelihood_source(estimate: Estimate, y: Array, x: Array) -> LikelihoodSource:
    """Return the Hessian and scores for standard errors, reusing the estimate's Hessian.

    That Hessian's difference steps came from BFGS, and may be so small that rounding errors
    dominate. If it is nearly singular, a new Hessian replaces it, unless that is singular too.
    """
    spec, hessian = estimate.spec, estimate.hessian and estimate.hessian()
    if not spec.size:
        hessian = Hessian(np.zeros((0, 0)), np.zeros(0))
    elif hessian is None or hessian.values.min() < _EIGENVALUE_NOISE:
        fresh = _new_hessian(estimate, y, x, None)
        if hessian is None or (fresh is not None and fresh.values.min() > FLAT):
            hessian = fresh
    is_noisy = hessian is not None and hessian.values.min(initial=0) < -_EIGENVALUE_NOISE
    if is_noisy and estimate.converged and spec.presample.is_exact:
        hessian = _new_hessian(estimate, y, x, hessian)
    scores = partial(row_scores, spec, y, x, estimate.counted)
    return LikelihoodSource(estimate.params, hessian, np.asarray, scores)


def _new_hessian(estimate: Estimate, y: Array, x: Array, noisy: Hessian | None) -> Hessian | None:
    """Compute the Hessian at the estimate, or try to improve a `noisy` one that is indefinite.

    Near unit roots the usual gradient has too few digits, so the Kalman filter's is differenced.
    Each round takes its steps from the last Hessian, until the two roughly agree.
    """
    problem = Standardised(estimate.spec, y, x)
    point, loglik = problem.units.pack(estimate.theta, estimate.coefs), problem.loglik
    guess, hessian = approximate(problem).inverse_hessian(point), None
    if not noisy:
        hessian = numerical_hessian(loglik.objective, point, guess, problem.cost(), problem.step)
    if hessian is None and estimate.spec.presample.is_exact:
        for _ in range(4 if noisy else 1):
            hessian = numerical_hessian(loglik.kalman, point, guess, problem.cost(kalman=True))
            if hessian is None or (abs(np.log(abs(hessian.values))) < 1).all():
                break
            guess = hessian.inverse()
    if hessian is None or (noisy and not (abs(hessian.values - 1) < _UNSETTLED_EIGENVALUE).all()):
        return noisy
    return _in_user_params(problem.units, np.arange(estimate.spec.form.m), point, hessian)


def _first_confirmed(
    fit_within: Callable[[StationarityBound, Starts, int], Estimate],
    starts: Starts,
    maxiter: int,
    y: Array,
    x: Array,
) -> Estimate:
    """Return the first fit whose log-likelihood the Kalman filter confirms, or else the first.

    Explosive or periodic data draw the AR roots so near the unit circle that the likelihood loses
    its digits, so the fit is repeated within tighter stationarity bounds. Diverging along a ridge
    loses digits too, and there fewer iterations help.
    """
    estimates, errors = [], []
    for bound in STATIONARITY_BOUNDS:
        try:
            estimates.append(estimate := fit_within(bound, starts, maxiter))
            if _filter_confirms(estimate, y, x):
                return estimate
            radius = estimate.spec.form.pole_radius(estimate.theta)
            if not estimate.converged and radius < 1 - _INSIDE_BOUNDS:
                start = starts if isinstance(starts, tuple) else "hrk"
                short = fit_within(bound, start, maxiter // 10 + 1)
                if not short.converged:
                    short = replace(short, notes=notes.stopped(short.notes))
                if _filter_confirms(short, y, x):
                    return short
        except ModelError as error:
            errors.append(error)
    if not estimates:
        raise errors[0]
    return estimates[0]


def _filter_confirms(estimate: Estimate, y: Array, x: Array) -> bool:
    """Return whether the Kalman filter, which gives the forecasts, reproduces the loglik."""
    spec = estimate.spec
    if spec.form.pole_radius(estimate.theta) < _ACCURATE_RADIUS:
        return True
    return abs(spec.filtered_loglik(estimate.params, y, x) - estimate.loglik) < _FILTER_TOLERANCE


def _canonical_order(spec: Specification, y: Array, x: Array) -> Indices:
    """Return an order of the series that makes the search independent of the user's order.

    The smoothest come first, but after the series on which any cointegration relations are best
    normalised.
    """
    if y.shape[1] == 1:
        return np.arange(1)
    order, form = smoothest_first(y), spec.form
    if not isinstance(form, ErrorCorrection) or not (rank := form.rank):
        return order
    centre, changes = np.nanmean(y, axis=0), std_of_changes(y)
    levels = ((filled_by_ar1(y - centre) + centre) / changes)[:, order]
    span = None if form.span is None else (form.span * changes[:, None])[order]
    vectors = johansen.canonical_correlations(levels, x, spec.regression, form.p, span).vectors
    basis = np.linalg.qr(vectors[: len(order), :rank])[0]
    pivots = scipy.linalg.qr(basis.T, pivoting=True)[2][:rank]
    return order[np.argsort(~np.isin(np.arange(len(order)), pivots), kind="stable")]


def smoothest_first(y: Array) -> Indices:
    """Order the series by std(changes) / std(levels), which does not depend on their units."""
    return np.argsort(std_of_changes(y) / np.nanstd(y, axis=0), kind="stable")


def _in_user_params(units: UnitConversion, order: Indices, x: Array, hessian: Hessian) -> Hessian:
    """Convert the Hessian at the standardised point x to the user's parameters and `order`."""
    spec, step = units.user_spec, optimisation.SHORT_STEP
    points = x + step * np.vstack([hessian.axes.T, -hessian.axes.T])
    params = spec.in_order(order).report(*spec.reordered(order, *units.unpack(points)))
    high, low = np.split(params, 2)
    return hessian._replace(axes=(high - low).T / (2 * step))


def _final_estimate(
    problem: Standardised,
    result: MultiStartSearch | None,
    order: Indices,
    maxiter: int,
    names: Sequence[Hashable],
) -> Estimate:
    """Refine a search's result, and return the estimate in the user's units and `order` of series.

    `result` is None if no parameter is free.
    """
    spec, rows = problem.user_spec, len(problem.y)
    method = "exact" if spec.presample.is_exact else "conditional"
    counted = problem.counted
    if counted is None:
        counted = counted_rows(problem.y, spec.presample.skip)
    if result is None:
        theta, coefs = problem.units.unpack(np.zeros(0))
        return Estimate(spec, theta, coefs, method, problem.likelihood(theta), counted)

    region = AdmissibleRegion(result.approximation, problem)
    best, winner = search.best_maximum(region, result.maxima, maxiter)
    others = [run for run in result.maxima if run is not winner and result.is_maximum(run)]
    if best.hessian and best.hessian.values[0] < FLAT and _is_far_out(result.approximation, best.x):
        # A singular Hessian cannot tell a maximum from a curved ridge that is still rising.
        best = best._replace(converged=False)
    x = region.normalised(best.x)
    loglik = problem.likelihood(x)
    highest = EndPoint(loglik + problem.log_prior(x), x, winner.starts)
    lower = [
        EndPoint(problem.likelihood(run.x) + problem.log_prior(run.x), run.x, run.starts)
        for run in others
    ]
    logliks, points, counts = zip(*search.distinct_maxima(region, highest, lower), strict=True)
    thetas, coefs = spec.reordered(order, *problem.units.unpack(np.array(points)))
    spec, maxima = spec.in_order(order), tuple(map(Maximum, logliks, thetas, coefs, counts))
    _, theta, coefs, _ = maxima[0]
    chol = spec.form.blocks(theta).chol
    if (np.diagonal(chol) ** 2 < 1e-14 * (chol**2).sum(axis=1)).any():  # zero but for rounding
        raise DataError(
            "The likelihood has no maximum: the model predicts some combination of the series "
            "exactly. Drop a series that is built from the others or their lags, or add data."
        )
    iterations = winner.iterations + best.iterations
    remarks = (
        *notes.roots(spec, theta, rows),
        *_ridge_notes(spec, result.approximation, best, names),
        *notes.heavy_tails(theta[spec.form.size :][:1]),
        *notes.size(problem.size * (spec.prior is None), problem.n_values),
        *(() if best.converged else _unconverged_notes(spec, theta, rows, iterations, maxiter)),
    )
    hessian = best.hessian if best.converged and x is best.x else None
    return replace(
        Estimate(spec, theta, coefs, method, loglik, counted, best.converged, iterations, remarks),
        maxima=maxima,
        options={"starts": result.started},
        hessian=hessian and partial(_in_user_params, problem.units, order, best.x, hessian),
    )


def _unconverged_notes(
    spec: Specification, theta: Array, rows: int, iterations: int, maxiter: int
) -> Iterator[Note]:
    """Explain a failure to converge. Advise more iterations only where they can help."""
    is_exhausted = iterations >= maxiter
    if spec.form.q and spec.penalty is None:
        was_cut_short = is_exhausted and maxiter < MAXITER
        if not was_cut_short or notes.is_on_circle(spec.form.reduced(theta).zero_radius, rows):
            return iter([notes.runaway()])
    remedy = "Lower the orders or the rank."
    if spec.form.rank is None:
        remedy = "Lower the orders. If the series trend, difference them or use rank=."
    return notes.unfinished(False, is_exhausted, maxiter, remedy)


def _run_search(
    problem: Standardised,
    starts: Starts,
    maxiter: int,
    threads: int = 1,
    start: tuple[Array, Array] | None = None,
    bar: Progress = HIDDEN,
) -> MultiStartSearch:
    """Run the search. Its first start is `start`, as (theta, coefs), or else from regressions."""
    budget, is_warm = search.search_budget(starts), isinstance(starts, tuple)
    searched = problem.filled() if problem.has_few_gaps and not is_warm else problem
    pool = ThreadPoolExecutor(threads) if threads > 1 else None
    with pool or nullcontext():
        # The search amplifies rounding errors, and those change with the units. On data rounded far
        # below their noise, but far above those errors, it takes the same course in any units.
        approximation = approximate(searched.rounded() if budget.starts > 1 else searched)
        result = MultiStartSearch(approximation, maxiter, bar, pool)
        try:
            if start is None:
                first = approximation.first_start()
            else:
                first = problem.units.pack(*start)
                guess = approximation.params(problem.form.fill(first[None]))[0]
                first = np.where(np.isnan(first), approximation.with_distribution(guess), first)
            result.run(first, budget, None if is_warm else _nested_start(approximation, maxiter))
        finally:
            result.cancelled.set()
    return result


def _nested_start(approximation: Approximation, maxiter: int) -> Array | None:
    """Return the nested VAR's estimate as a start if the data have near-unit roots, else None.

    The other starts take their AR parts from a grid of frequencies, which blurs such roots. They
    can then be so poor that no run reaches even the nested VAR's likelihood.
    """
    problem, form = approximation.problem, approximation.form
    if not (form.p and form.q):
        return None
    limit = 1 - notes.near_distance(len(problem.y), notes.DF_CRITICAL)
    is_stable = polynomials.radii(approximation.long_var.ar[None], limit)[0] <= limit
    if is_stable or (inner := form.without_ma()) is None:
        return None
    with suppress(VarmaError):
        x = _run_search(problem.with_form(inner), "hrk", maxiter).maxima[0].x
        return np.insert(x, np.cumsum(~form.params_in("ma"))[form.params_in("ma")], 0)
    return None


def _is_far_out(approximation: Approximation, x: Array) -> bool:
    """Tell whether the coefficients of the whitened series are as large as only a ridge allows."""
    root = square_root(approximation.white_information / len(approximation.w))
    return bool(abs(root.T @ x[: approximation.form.size]).max(initial=0) > _RIDGE_COEFFICIENT)


def _ridge_notes(
    spec: Specification, approximation: Approximation, optimum: Optimum, series: Sequence[Hashable]
) -> Iterator[Note]:
    """Yield a warning that names the main coefficients in a direction of flat likelihood."""
    n, rows = approximation.form.size, len(approximation.w)
    metric, direction = approximation.white_information / rows, None
    if optimum.hessian is not None and n:
        axes = optimum.hessian.axes[:n] / np.sqrt(np.maximum(abs(optimum.hessian.values), 1e-12))
        if np.vdot(weighted := metric @ axes, axes) > _RIDGE_VARIANCE:
            variances, vectors = np.linalg.eigh(axes.T @ weighted)
            direction = axes @ vectors[:, -1] if variances[-1] > _RIDGE_VARIANCE else None
    if direction is None and not optimum.converged and _is_far_out(approximation, optimum.x):
        direction = optimum.x[:n]
    if direction is not None:
        sizes, labels = abs(direction), approximation.form.names(series)
        largest = np.argsort(-sizes)[:4]
        yield notes.ridge(spec, listing(labels[i] for i in largest if sizes[i] > 0.2 * sizes.max()))
