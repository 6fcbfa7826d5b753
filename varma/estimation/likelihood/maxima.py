"""From the end of a race to the estimate: finish the leaders, and tell the maxima apart."""

from typing import NamedTuple

from varma._kernels.status import Status
from varma._types import Array
from varma.estimation.likelihood.region import Region
from varma.estimation.likelihood.search import Runner
from varma.estimation.likelihood.standardised import Standardised
from varma.estimation.optimise import convergence
from varma.estimation.optimise.schedule import CLOSE, DEAR_HESSIAN, NEWTON_GAIN, SAME_MAXIMUM


class Point(NamedTuple):
    """Where some starts ended, in standard units, with the log-likelihood in natural ones."""

    loglik: float
    x: Array
    starts: int


def best_maximum(
    region: Region, maxima: list[Runner], maxiter: int, margin: float
) -> tuple[convergence.Ascent, Runner]:
    """Finish those within `margin` of the leader, and choose among them."""
    # A close rival may overtake on the true data, or be a true maximum beside a ridge.
    leaders = [runner for runner in maxima[:3] if runner.loglik >= maxima[0].loglik - margin]
    if len(leaders) > 1 and margin > CLOSE:  # a Hessian is dear, so they climb without one first
        heights = [_height(region.problem, runner, maxiter) for runner in leaders]
        leaders = [
            one for one, h in zip(leaders, heights, strict=True) if h >= max(heights) - CLOSE
        ]
    tops = [(_finish(region, runner, maxiter), runner) for runner in leaders]
    best = max(tops, key=lambda top: top[0].loglik + SAME_MAXIMUM * top[0].converged)
    if region.acceptable(best[0].x):
        return best
    # The conditional likelihood rose on into the explosive region. A regular maximum is worth more.
    for runner in [runner for runner in maxima if runner.settled][:6]:
        top = _finish(region, runner, maxiter)
        if top.converged and region.acceptable(top.x):
            return top, runner
    return best


def _height(problem: Standardised, runner: Runner, maxiter: int) -> float:
    left, objective = max(0, maxiter - runner.steps), problem.loglik.objective
    x, inverse = runner.x.copy(), runner.inverse.copy()
    return convergence.ascend(objective, x, inverse, left, problem.cost(), CLOSE / 10).loglik


def _finish(region: Region, runner: Runner, maxiter: int) -> convergence.Ascent:
    """On the fast kernel if it can, and by the Kalman filter where that declines or is noisy.

    A Hessian that curves upwards where no step rises is made of rounding errors. Those also stop
    a climb early, so they confirm no maximum.
    """
    problem = region.problem
    left = max(0, maxiter - runner.steps)
    top = convergence.finish(
        problem.loglik.objective, runner.x, runner.inverse, left, problem.cost(), step=problem.step
    )
    if top.is_confirmed or not problem.loglik.has_fallback:
        return top
    kalman, cost = problem.loglik.kalman, problem.cost(kalman=True)
    hessians = min(int(DEAR_HESSIAN / (cost * problem.size)), 8)
    is_open = hessians and top.iterations < left and abs(top.x).max() < 50
    if not is_open or kalman.compute(top.x) != Status.OK:
        is_precise = problem.precise.objective.compute(top.x) == Status.OK
        return top._replace(converged=top.converged and is_precise)
    before = kalman.loglik
    inverse = runner.inverse if top.curvature is None else top.curvature.inverse()
    again = convergence.finish(
        kalman, top.x, inverse, min(left - top.iterations, 300), cost, hessians
    )
    if again.loglik < before - NEWTON_GAIN:
        return top._replace(converged=False)
    iterations = top.iterations + again.iterations
    return again._replace(iterations=iterations, converged=again.is_confirmed)


def distinct_maxima(region: Region, best: Point, others: list[Point]) -> list[Point]:
    """Highest first. An end point with no dip on the way to a higher one is a shoulder of that."""
    problem, objective = region.problem, region.problem.loglik.objective

    def is_shoulder(low: Point, high: Point) -> bool:
        gap = high.loglik - low.loglik
        if not SAME_MAXIMUM <= gap < 1:
            return gap < SAME_MAXIMUM
        return all(
            objective.compute(low.x + share * (high.x - low.x)) == Status.OK
            and objective.loglik + problem.jacobian > low.loglik - SAME_MAXIMUM
            for share in (0.5, 0.25, 0.1)
        )

    maxima = [best]
    for maximum in sorted(others, key=lambda maximum: -maximum.loglik):
        if maximum.loglik > best.loglik + SAME_MAXIMUM:
            continue
        maximum = maximum._replace(x=region.normalised(maximum.x))
        for i, higher in enumerate(maxima):
            if is_shoulder(maximum, higher):
                maxima[i] = higher._replace(starts=higher.starts + maximum.starts)
                break
        else:
            maxima.append(maximum)
    return maxima
