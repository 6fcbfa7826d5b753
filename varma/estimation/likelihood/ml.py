"""Maximum likelihood for any template: search, finish, and say what was found."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from varma._checks import listing
from varma._errors import DataError, ModelError, VarmaError
from varma._progress import bars, progress
from varma._running import estimating
from varma._types import Array, Indices
from varma.data.sample import counted_rows, default_names
from varma.estimation import notes
from varma.estimation.covariance.sandwich import FLAT, LikelihoodSource
from varma.estimation.covariance.scores import row_scores
from varma.estimation.estimate import Estimate, Maximum, Note
from varma.estimation.likelihood.approximation import Approximation
from varma.estimation.likelihood.gauss_newton import approximate
from varma.estimation.likelihood.maxima import Point, best_maximum, distinct_maxima
from varma.estimation.likelihood.search import Search
from varma.estimation.likelihood.standardised import Standardised
from varma.estimation.likelihood.units import Units
from varma.estimation.optimise import convergence
from varma.estimation.optimise.convergence import Curvature
from varma.estimation.optimise.schedule import CLOSE, EFFORTS, FILLING, MAXITER, Effort
from varma.estimation.regression import johansen
from varma.estimation.regression.long_var import filled_by_ar1
from varma.estimation.unit_roots import POSSIBLE, is_on_circle, near_distance
from varma.models import polynomials as poly
from varma.models.linalg import square_root
from varma.models.parametrisation.error_correction import ErrorCorrection
from varma.models.parts.likelihood import REACHES, Reach
from varma.models.parts.specification import Specification

# "auto", "hrk", "thorough", a count, or a warm start (theta, coefs); NaN in coefs is unknown.
Starts = str | int | tuple[Array, Array]
# Rounding may explain so much curvature, in standard errors; one further below zero is not flat.
_NOISY = 1e-3
# A pole this far from the circle lies within all but the shortest reach.
_CLEAR = 1e-5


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
    """Maximise the exact or the conditional likelihood."""
    order = np.arange(spec.form.m)
    is_symmetric = (
        spec.form.can_reorder and spec.is_regression_free and not spec.observation.cumulators
    )
    if is_symmetric and not isinstance(starts, tuple):
        order = _canonical_order(spec, y, x)
    rule = None if isinstance(starts, tuple) else starts
    labels = [(names or default_names(len(order)))[i] for i in order.tolist()]

    def within(reach: Reach, starts: Starts, maxiter: int) -> Estimate:
        ordered = spec.in_order(order)
        series = y.take(order, axis=1)
        problem = Standardised(ordered, series, x, reach)
        start = starts if isinstance(starts, tuple) else None
        if _effort(starts).starts > 1:  # the plain start then stands for the regressions' own
            start = johansen.start(ordered, series, x)
        search = partial(_search, problem, starts, maxiter, threads, start=start)
        found = _maximise(problem, np.argsort(order), search, maxiter, labels)
        return replace(found, spec=spec, options=found.options | {"search": rule})

    return (
        _first_sound(within, starts, maxiter, y, x)
        if spec.presample.is_exact
        else within(REACHES[0], starts, maxiter)
    )


def likelihood_source(estimate: Estimate, y: Array, x: Array) -> LikelihoodSource:
    """The covariances, from the Hessian that verified the maximum if that was kept.

    Its axes are the climb's, which may have shrunk until rounding errors swamp their curvature.
    New axes then replace them, unless the likelihood is flat along those too.
    """
    spec, shape = estimate.spec, estimate.curvature and estimate.curvature()
    if not spec.size:
        shape = Curvature(np.zeros((0, 0)), np.zeros(0))
    elif shape is None or shape.values.min() < _NOISY:
        fresh = _curvature(estimate, y, x, None)
        if shape is None or (fresh is not None and fresh.values.min() > FLAT):
            shape = fresh
    is_noisy = shape is not None and shape.values.min(initial=0) < -_NOISY
    if is_noisy and estimate.converged and spec.presample.is_exact:
        shape = _curvature(estimate, y, x, shape)
    scores = partial(row_scores, spec, y, x, estimate.counted)
    return LikelihoodSource(estimate.params, shape, np.asarray, scores)


def _curvature(estimate: Estimate, y: Array, x: Array, rough: Curvature | None) -> Curvature | None:
    """At the estimate. A `rough` one curves upwards, which at a maximum only rounding can cause.

    Next to unit roots the fast kernel's gradient has too few digits. The Kalman filter's Hessians
    then follow, each along the axes of the last, until those are one standard error long.
    """
    problem = Standardised(estimate.spec, y, x)
    point, loglik = problem.units.pack(estimate.theta, estimate.coefs), problem.loglik
    guess, cost = approximate(problem).inverse_curvature(point), problem.cost(kalman=True)
    shape = None
    if not rough:
        shape = convergence.curvature(loglik.objective, point, guess, problem.cost(), problem.step)
    if shape is None and estimate.spec.presample.is_exact:
        for _ in range(4 if rough else 1):
            shape = convergence.curvature(loglik.kalman, point, guess, cost)
            if shape is None or (abs(np.log(abs(shape.values))) < 1).all():
                break
            guess = shape.inverse()
    if shape is None or (rough and not (abs(shape.values - 1) < 0.9).all()):
        return rough
    return _in_params(problem.units, np.arange(estimate.spec.form.m), point, shape)


def _first_sound(
    within: Callable[[Reach, Starts, int], Estimate],
    starts: Starts,
    maxiter: int,
    y: Array,
    x: Array,
) -> Estimate:
    """Explosive or periodic data draw a stationary model to where floats no longer hold it.

    The search then starts again within a shorter reach. A ridge does the same to a model whose
    poles are clear of the circle, and a shorter climb stops in time. If neither helps, the first
    estimate stands.
    """
    estimates, errors = [], []
    for reach in REACHES:
        try:
            estimates.append(found := within(reach, starts, maxiter))
            if _is_sound(found, y, x):
                return found
            if not found.converged and found.spec.form.pole_radius(found.theta) < 1 - _CLEAR:
                short = within(
                    reach, starts if isinstance(starts, tuple) else "hrk", maxiter // 10 + 1
                )
                if _is_sound(short, y, x):
                    return (
                        short
                        if short.converged
                        else replace(short, notes=notes.stopped(short.notes))
                    )
        except ModelError as error:
            errors.append(error)
    if not estimates:
        raise errors[0]
    return estimates[0]


def _is_sound(estimate: Estimate, y: Array, x: Array) -> bool:
    """Does the Kalman filter, on which residuals and forecasts rest, confirm the likelihood?"""
    spec = estimate.spec
    if spec.form.pole_radius(estimate.theta) < 0.95:
        return True
    return abs(spec.filtered_loglik(estimate.params, y, x) - estimate.loglik) < 0.01


def _canonical_order(spec: Specification, y: Array, x: Array) -> Indices:
    """Smoothest first. The search then sees the same problem however the series were listed.

    Before those come the series on which any relations are best normalised.
    """
    if y.shape[1] == 1:
        return np.arange(1)
    order, form = smoothest_first(y), spec.form
    if not isinstance(form, ErrorCorrection) or not (rank := form.rank):
        return order
    centre, changes = np.nanmean(y, axis=0), np.array([_spreads(series)[0] for series in y.T])
    levels = ((filled_by_ar1(y - centre) + centre) / changes)[:, order]
    span = None if form.span is None else (form.span * changes[:, None])[order]
    vectors = johansen.canonical(levels, x, spec.regression, form.p, span).vectors
    basis = np.linalg.qr(vectors[: len(order), :rank])[0]
    pivots = scipy.linalg.qr(basis.T, pivoting=True)[2][:rank]
    return order[np.argsort(~np.isin(np.arange(len(order)), pivots), kind="stable")]


def smoothest_first(y: Array) -> Indices:
    """Return an order of the series that depends on neither their given order nor their units."""
    changes, spreads = np.array([_spreads(series) for series in y.T]).T
    return np.argsort(changes / spreads, kind="stable")


def _spreads(series: Array) -> tuple[float, float]:
    """The standard deviations of a series' changes, and of the series."""
    seen = series[series == series]
    changes, deviations = seen[1:] - seen[:-1], seen - seen.sum() / len(seen)
    changes -= (seen[-1] - seen[0]) / len(changes)
    return (changes @ changes / len(changes)) ** 0.5, (deviations @ deviations / len(seen)) ** 0.5


def _in_params(units: Units, order: Indices, x: Array, shape: Curvature) -> Curvature:
    """The curvature at x, with its axes in the parameters that users see."""
    spec, step = units.natural, 1e-4
    points = x + step * np.vstack([shape.axes.T, -shape.axes.T])
    params = spec.in_order(order).report(*spec.reordered(order, *units.unpack(points)))
    high, low = np.split(params, 2)
    return shape._replace(axes=(high - low).T / (2 * step))


def _maximise(
    problem: Standardised,
    order: Indices,
    run: Callable[[], Search],
    maxiter: int,
    names: Sequence[Hashable],
) -> Estimate:
    spec, rows = problem.natural, len(problem.y)
    method = "exact" if spec.presample.is_exact else "conditional"
    counted = (
        counted_rows(problem.y, spec.presample.skip) if problem.counted is None else problem.counted
    )
    if problem.size == 0:
        theta, coefs = problem.units.unpack(np.zeros(0))
        return Estimate(spec, theta, coefs, method, problem.value(theta), counted)

    search = run()
    region = search.region.on(problem)
    best, winner = best_maximum(
        region, search.maxima, maxiter, FILLING if problem.has_few_gaps else CLOSE
    )
    others = [one for one in search.maxima if one is not winner and search.is_maximum(one)]
    top = region.normalised(best.x)
    distinct = distinct_maxima(
        region,
        Point(problem.value(top), top, winner.arrivals),
        [Point(problem.value(runner.x), runner.x, runner.arrivals) for runner in others],
    )
    thetas, coefs = spec.reordered(
        order, *problem.units.unpack(np.array([one.x for one in distinct]))
    )
    spec = spec.in_order(order)
    maxima = [
        Maximum(one.loglik, thetas[i], coefs[i], one.starts) for i, one in enumerate(distinct)
    ]
    loglik, theta, coefs, _ = maxima[0]
    if not spec.is_likelihood_alone:
        loglik = problem.likelihood(top)
    _require_shocks(spec.form.blocks(theta).chol)
    iterations = winner.steps + best.iterations
    found = (
        *notes.roots(spec, theta, rows),
        *_ridge(search.approximation, best, names),
        *notes.heavy_tails(theta[spec.form.size :][:1]),
        *notes.size(problem.size * (spec.prior is None), problem.n_values),
        *(() if best.converged else _why_unfinished(spec, theta, rows, iterations, maxiter)),
    )
    shape = best.curvature if best.converged and top is best.x else None
    return Estimate(
        spec,
        theta,
        coefs,
        method,
        loglik,
        counted,
        best.converged,
        iterations,
        found,
        tuple(maxima),
        {"starts": search.started},
        curvature=shape and partial(_in_params, problem.units, order, best.x, shape),
    )


def _why_unfinished(
    spec: Specification, theta: Array, rows: int, iterations: int, maxiter: int
) -> Iterator[Note]:
    """Advise more iterations only where they can help: not on the likelihood's spurious peaks."""
    is_exhausted = iterations >= maxiter
    if spec.form.q and spec.penalty is None:
        was_cut_short = is_exhausted and maxiter < MAXITER
        if not was_cut_short or is_on_circle(spec.form.reduced(theta).zero_radius, rows):
            return iter([notes.runaway()])
    remedy = "Lower the orders. If the series trend, difference them or use rank=."
    return notes.unfinished(False, is_exhausted, maxiter, remedy)


def _effort(starts: Starts) -> Effort:
    if isinstance(starts, str) and starts in EFFORTS:
        return EFFORTS[starts]
    return Effort(starts if isinstance(starts, int) else 1, np.inf, np.inf)


def _search(
    problem: Standardised,
    starts: Starts,
    maxiter: int,
    threads: int,
    start: tuple[Array, Array] | None = None,
) -> Search:
    """The first runner begins at `start`, as (theta, coefs), or else at the regressions'."""
    effort = _effort(starts)
    # A race amplifies rounding errors, and those change with the data's units. On data rounded far
    # below their noise, but far above those errors, it takes the same course in any units.
    raced = problem.filled() if problem.has_few_gaps and not isinstance(starts, tuple) else problem
    pool = ThreadPoolExecutor(threads) if threads > 1 else None
    with progress("varma.fit", None, " starts") as bar, pool or nullcontext():
        approximation = approximate(raced.rounded() if effort.starts > 1 else raced)
        search = Search(approximation, maxiter, bar, pool)
        try:
            if start is not None:
                first = problem.units.pack(*start)
                guess = approximation.completed(
                    approximation.params(problem.form.fill(first[None]))[0]
                )
                first = np.where(np.isnan(first), guess, first)
            else:
                first = approximation.first()
            nested = None if isinstance(starts, tuple) else _nested_start(approximation, maxiter)
            search.run(first, effort, nested)
        finally:
            search.cancelled.set()
    return search


def _nested_start(approximation: Approximation, maxiter: int) -> Array | None:
    """For data with roots near the unit circle, the maximum of the same form without an MA part.

    The other starts take their AR parts from a grid of frequencies, which blurs such roots. They
    can then lie so far down that no climb reaches even the autoregression that the form nests.
    """
    problem, form = approximation.problem, approximation.form
    if not (form.p and form.q):
        return None
    clear = 1 - near_distance(len(problem.y), POSSIBLE)
    is_clear = poly.radii(approximation.long_var.ar[None], clear)[0] <= clear
    if is_clear or (inner := form.without_ma()) is None:
        return None
    with suppress(VarmaError), bars(False):
        found = _search(problem.with_form(inner), "hrk", maxiter, 1).maxima[0].x
        return np.insert(found, np.cumsum(~form.moves("ma"))[form.moves("ma")], 0)
    return None


def _require_shocks(chol: Array) -> None:
    if (np.diagonal(chol) ** 2 < 1e-14 * (chol**2).sum(axis=1)).any():
        raise DataError(
            "The likelihood has no maximum: the model predicts some combination of the series "
            "exactly. Drop a series that is built from the others or their lags, or add data."
        )


def _ridge(
    approximation: Approximation, top: convergence.Ascent, series: Sequence[Hashable]
) -> Iterator[Note]:
    """Name the coefficients whose standard error, between whitened series, exceeds 5."""
    n, rows = approximation.form.size, len(approximation.w)
    metric, direction = approximation.white_information / rows, None
    if top.curvature is not None and n:
        axes = top.curvature.axes[:n] / np.sqrt(np.maximum(abs(top.curvature.values), 1e-12))
        if np.vdot(pulled := metric @ axes, axes) > 25:
            variances, turns = np.linalg.eigh(axes.T @ pulled)
            direction = axes @ turns[:, -1] if variances[-1] > 25 else None
    if direction is None and not top.converged:
        direction = (
            top.x[:n] if abs(square_root(metric).T @ top.x[:n]).max(initial=0) > 20 else None
        )
    if direction is not None:
        largest, labels = np.argsort(-abs(direction))[:4], approximation.form.names(series)
        yield notes.ridge(
            listing(labels[i] for i in largest if abs(direction[i]) > 0.2 * abs(direction).max())
        )
