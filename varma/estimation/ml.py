"""Maximum likelihood for any template: search, finish, and say what was found."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from varma._checks import listing
from varma._errors import DataError, ModelError
from varma._progress import progress
from varma._running import estimating
from varma._types import Array, Indices
from varma.data.sample import default_names
from varma.estimation import notes, summit
from varma.estimation.estimate import Data, Estimate, Note, Peak
from varma.estimation.layout import Layout
from varma.estimation.peaks import best_peak, distinct_peaks
from varma.estimation.problem import Problem
from varma.estimation.search import EFFORTS, Effort, Search
from varma.estimation.surrogate import Surrogate
from varma.models import passes
from varma.models import polynomials as poly
from varma.models.admissible import reduced_form
from varma.models.affine import Affine
from varma.models.linalg import square_root, upper_triangle
from varma.models.loglik import REACHES, Reach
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
    maxiter: int = MAXITER,
    threads: int = 1,
    names: Sequence[Hashable] | None = None,
) -> Estimate:
    """Maximise the exact or the conditional likelihood, which takes p rows as given."""
    m = template.n_series
    skip = 0 if method == "exact" else template.order[0]
    order = np.arange(m)
    if not isinstance(starts, tuple) and _is_unrestricted(template):
        order = _canonical_order(data.y)
    labels = template._names([(names or default_names(m))[i] for i in order.tolist()])
    ordered = data._replace(y=data.y[:, order])

    def within(reach: Reach) -> Estimate:
        problem = Problem(template, ordered, method, skip, reach, given=skip)
        estimate = _maximise(problem, starts, maxiter, threads, labels)
        if (order == np.arange(m)).all():
            return estimate
        peaks = tuple(_reordered(template, peak, np.argsort(order)) for peak in estimate.peaks)
        return replace(estimate, theta=peaks[0].theta, beta=peaks[0].beta, peaks=peaks)

    with estimating():
        return _first_sound(within, data) if method == "exact" else within(REACHES[0])


def _first_sound(within: Callable[[Reach], Estimate], data: Data) -> Estimate:
    """Explosive or periodic data draw a stationary model to where floats no longer hold it.

    The search then starts again within a shorter reach. If that never helps, the poles were not
    the trouble, and the first estimate stands.
    """
    estimates, errors = [], []
    for reach in REACHES:
        try:
            estimates.append(within(reach))
            if _is_sound(estimates[-1], data):
                return estimates[-1]
        except ModelError as error:
            errors.append(error)
    if not estimates:
        raise errors[0]
    return estimates[0]


def _is_sound(estimate: Estimate, data: Data) -> bool:
    """Does the Kalman filter, on which residuals and forecasts rest, confirm the likelihood?"""
    if poly.radius(reduced_form(estimate.template._form, estimate.theta)[0]) < 0.95:
        return True
    layout = Layout(estimate.template, data.constant, np.zeros(data.inputs), np.zeros((0, 0)))
    params = layout.report(estimate.theta, estimate.beta)
    w = data.y - layout.mean_path(params, data.x)
    return abs(passes.loglik(layout.system(params, w), w, 0) - estimate.loglik) < 0.01


def _is_unrestricted(template: Template) -> bool:
    m, (p, q) = template.n_series, template.order
    is_full = template.n_params == (p + q) * m * m + m * (m + 1) // 2
    return is_full and template == Template.pq(m, p, q)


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
            template,
            theta,
            beta,
            problem.loglik.method,
            loglik,
            counted,
            peaks=(peak,),
            given=problem.loglik.given,
        )

    search = _search(problem, starts, maxiter, threads)
    feasible = search.feasible.on(problem)
    best, winner = best_peak(feasible, search.peaks, maxiter)

    others = [runner for runner in search.peaks if runner.settled and runner is not winner]
    peaks = distinct_peaks(
        problem,
        feasible.peak(best.x, winner.arrivals),
        [feasible.peak(runner.x, runner.arrivals) for runner in others],
    )
    iterations = winner.steps + best.iterations
    found = [
        *notes.roots(_model(template, peaks[0].theta), rows, _sharing_equations(problem.form)),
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
        given=problem.loglik.given,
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


def _sharing_equations(form: Affine) -> int:
    """The fewest entries that any one MA parameter moves."""
    entries = np.bincount(form.owners, minlength=form.size)[form.moves(slice(form.p + 1, -1))]
    return int(entries.min()) if len(entries) else 1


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
