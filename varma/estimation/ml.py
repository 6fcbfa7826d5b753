"""Maximum likelihood for any template: search, finish, and say what was found."""

from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from varma._checks import listing
from varma._errors import DataError
from varma._progress import progress
from varma._running import estimating
from varma._types import Array, Indices
from varma.data.sample import default_names
from varma.estimation import notes, summit
from varma.estimation.estimate import Data, Estimate, Note, Peak
from varma.estimation.feasible import Feasible
from varma.estimation.problem import Problem
from varma.estimation.search import EFFORTS, SAME_PEAK, Effort, Runner, Search
from varma.estimation.surrogate import Surrogate
from varma.models.linalg import square_root, upper_triangle
from varma.models.model import Model
from varma.models.template import Template

MAXITER = 3000
# "auto", "hrk", "thorough", a count, or the (theta, beta) of a warm start; beta may be None.
Starts = str | int | tuple[Array, Array | None]


def rows_needed(template: Template, regressors: int) -> int:
    """With fewer rows, some equation could fit exactly."""
    widest = int(template._free[:-1].sum(axis=(0, 2)).max())
    return widest + regressors + template.n_series + max(template.order)


def estimate_ml(
    template: Template,
    data: Data,
    method: str,
    starts: Starts = "auto",
    *,
    skip: int | None = None,
    maxiter: int = MAXITER,
    threads: int = 1,
    names: Sequence[Hashable] | None = None,
) -> Estimate:
    """Maximise the exact or the conditional likelihood, which by default skips p rows."""
    m = template.n_series
    skip = (0 if method == "exact" else template.order[0]) if skip is None else skip
    order = np.arange(m)
    if not isinstance(starts, tuple) and template == Template.pq(m, *template.order):
        order = _canonical_order(data.y)
    labels = template._names([(names or default_names(m))[i] for i in order.tolist()])
    with estimating():
        problem = Problem(template, data._replace(y=data.y[:, order]), method, skip)
        estimate = _maximise(problem, starts, maxiter, threads, labels)
    if (order != np.arange(m)).any():
        peaks = tuple(_reordered(template, peak, np.argsort(order)) for peak in estimate.peaks)
        estimate = replace(estimate, theta=peaks[0].theta, beta=peaks[0].beta, peaks=peaks)
    return estimate


def _canonical_order(y: Array) -> Indices:
    """Smoothest first. The search then sees the same problem however the series were listed."""
    if y.shape[1] == 1:
        return np.arange(1)
    seen = [series[~np.isnan(series)] for series in y.T]
    return np.argsort([np.diff(series).std() / series.std() for series in seen], kind="stable")


def _reordered(template: Template, peak: Peak, order: Indices) -> Peak:
    stack = template._form.fill(peak.theta)
    stack[:-1] = stack[:-1, order][:, :, order]
    triangle = upper_triangle(stack[-1, order].T)
    stack[-1] = triangle.T * np.sign(np.diagonal(triangle))
    return peak._replace(theta=stack.ravel()[template._form.entries], beta=peak.beta[order])


def _maximise(
    problem: Problem, starts: Starts, maxiter: int, threads: int, labels: Sequence[str]
) -> Estimate:
    template, rows = problem.template, len(problem.y)
    counted = (np.arange(rows) >= problem.loglik.skip) & ~np.isnan(problem.y).all(axis=1)
    if problem.size == 0:
        theta, beta = problem.unpack(np.zeros(0))
        loglik = problem.value(theta)
        peak = Peak(loglik, theta, beta, 1)
        return Estimate(
            template, theta, beta, problem.loglik.method, loglik, counted, peaks=(peak,)
        )

    search = _search(problem, starts, maxiter, threads)
    feasible = search.feasible.on(problem)
    tops = [(_finish(feasible, search.peaks[0], maxiter), search.peaks[0])]
    # A close rival may overtake on the unrounded data, or be a true peak beside a ridge.
    for runner in search.peaks[1:3]:
        if runner.loglik > search.peaks[0].loglik - 0.01:
            tops.append((_finish(feasible, runner, maxiter), runner))
    best, winner = max(tops, key=lambda top: top[0].loglik + SAME_PEAK * top[0].converged)

    peaks = [feasible.peak(best.x, winner.arrivals)]
    others = [feasible.peak(r.x, r.arrivals) for r in search.peaks if r.settled and r is not winner]
    for peak in sorted(others, key=lambda peak: -peak.loglik):
        if peak.loglik < peaks[-1].loglik - SAME_PEAK:
            peaks.append(peak)
    iterations = winner.steps + best.iterations
    form = problem.form
    shared = np.bincount(form.owners, minlength=form.size)[form.moves(slice(form.p + 1, -1))]
    found = [
        *notes.roots(
            _model(template, peaks[0].theta), rows, int(shared.min()) if len(shared) else 1
        ),
        *_ridge(search.surrogate, best, labels),
        *notes.size(problem.size, problem.n_values),
        *notes.unfinished(
            best.converged,
            iterations >= maxiter,
            maxiter,
            "See fit.optima for regular peaks, or lower the orders.",
        ),
    ]
    return Estimate(
        template,
        peaks[0].theta,
        peaks[0].beta,
        problem.loglik.method,
        peaks[0].loglik,
        counted,
        best.converged,
        iterations,
        tuple(found),
        tuple(peaks),
        {"starts": search.started},
    )


def _search(problem: Problem, starts: Starts, maxiter: int, threads: int) -> Search:
    if isinstance(starts, str) and starts in EFFORTS:
        effort = EFFORTS[starts]
    else:
        effort = Effort(starts if isinstance(starts, int) else 1, np.inf, np.inf)
    # A race amplifies rounding errors, and those change with the data's units. On data rounded far
    # below their noise, but far above those errors, it takes the same course in any units.
    surrogate = Surrogate(problem.rounded() if effort.starts > 1 else problem)
    pool = ThreadPoolExecutor(threads) if threads > 1 else None
    with progress("varma.fit", None, " starts") as bar, pool or nullcontext():
        search = Search(surrogate, maxiter, bar, pool)
        try:
            if isinstance(starts, tuple):
                first = problem.pack(starts[0], problem.centre if starts[1] is None else starts[1])
            else:
                first = surrogate.hrk()
            search.run(first, effort)
        finally:
            search.cancelled.set()
    return search


def _finish(feasible: Feasible, runner: Runner, maxiter: int) -> summit.Summit:
    """On the fast kernel if it can, and by the Kalman filter where that declines."""
    problem = feasible.problem
    left = max(0, maxiter - runner.steps)
    top = summit.finish(problem.loglik.objective, runner.x, runner.inverse, left, problem.cost())
    if top.converged or not feasible.exact or problem.loglik.filtered or top.iterations >= left:
        return top
    cost = problem.cost(kalman=True)
    if cost * problem.size < 2e6 and abs(top.x).max() < 50:
        inverse = runner.inverse if top.curvature is None else top.curvature.inverse()
        again = summit.finish(
            problem.loglik.kalman, top.x, inverse, min(left - top.iterations, 300), cost
        )
        if again.loglik > top.loglik - 1e-6:
            return again._replace(iterations=top.iterations + again.iterations)
    return top


def _model(template: Template, theta: Array) -> Model:
    chol = template._form.fill(theta)[-1]
    if (np.diagonal(chol) ** 2 < 1e-14 * (chol**2).sum(axis=1)).any():
        raise DataError(
            "The likelihood has no maximum: the model predicts some combination of the series "
            "exactly. Drop a series that is built from the others or their lags, or add rows."
        )
    return template._model(theta)


def _ridge(surrogate: Surrogate, top: summit.Summit, labels: Sequence[str]) -> Iterator[Note]:
    """Name the coefficients whose standard error, between whitened series, exceeds 5."""
    n, rows = len(labels), len(surrogate.w)
    root = square_root(surrogate.white_information / rows).T
    direction = None
    if top.curvature is not None and n:
        axes = top.curvature.axes[:n] / np.sqrt(np.maximum(abs(top.curvature.values), 1e-12))
        spread = root @ axes
        if (spread**2).sum() > 25:
            _, lengths, turns = np.linalg.svd(spread, full_matrices=False)
            direction = axes @ turns[0] if lengths[0] > 5 else None
    if direction is None and not top.converged and abs(root @ top.x[:n]).max(initial=0) > 20:
        direction = top.x[:n]
    if direction is not None:
        largest = np.argsort(-abs(direction))[:4]
        yield notes.ridge(
            listing(labels[i] for i in largest if abs(direction[i]) > 0.2 * abs(direction).max())
        )
