"""Refine the best end points of a multi-start search, and tell its maxima apart."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from varma._kernels.climb import Climb as Bfgs
from varma._kernels.status import Status
from varma._types import Array
from varma.estimation.likelihood.region import AdmissibleRegion
from varma.estimation.likelihood.search import SearchRun
from varma.estimation.likelihood.standardised import Standardised
from varma.estimation.optimise import convergence
from varma.estimation.optimise.schedule import CLOSE, NEWTON_GAIN, SAME_MAXIMUM

# Judgements that limit the time spent on refining.
_MAX_LEADERS, _MAX_FALLBACKS = 3, 6  # the runs refined at first, and if the best is unacceptable
_KALMAN_MICROSECONDS, _KALMAN_ITERATIONS = 2e6, 300  # for the Kalman filter's Hessians and BFGS
_DIVERGED_PARAMETER = 50  # standardised parameters are of order 1, so this one has left on a ridge


class EndPoint(NamedTuple):
    """A point x in standard units, its loglik in the user's, and how many starts ended there."""

    loglik: float
    x: Array
    starts: int


def best_maximum(
    region: AdmissibleRegion, maxima: list[SearchRun], maxiter: int, margin: float
) -> tuple[convergence.Optimum, SearchRun]:
    """Refine the runs within `margin` of the best loglik. Return the best optimum and its run."""
    # A close rival may overtake on the unfilled data, or be a true maximum beside a ridge.
    leaders = [run for run in maxima[:_MAX_LEADERS] if run.loglik >= maxima[0].loglik - margin]
    if len(leaders) > 1 and margin > CLOSE:  # Hessians are expensive, so compare by BFGS first
        logliks = [_quick_loglik(region.problem, run, maxiter) for run in leaders]
        leaders = list(compress(leaders, np.array(logliks) >= max(logliks) - CLOSE))
    optima = [(_refine(region.problem, run, maxiter), run) for run in leaders]
    best = max(optima, key=lambda optimum: optimum[0].loglik + SAME_MAXIMUM * optimum[0].converged)
    if region.is_acceptable(best[0].x):
        return best
    # The conditional likelihood rose into the non-invertible region. Prefer a regular maximum.
    for run in [run for run in maxima if run.has_converged][:_MAX_FALLBACKS]:
        optimum = _refine(region.problem, run, maxiter)
        if optimum.converged and region.is_acceptable(optimum.x):
            return optimum, run
    return best


def _quick_loglik(problem: Standardised, run: SearchRun, maxiter: int) -> float:
    """Return the log-likelihood that a run reaches by BFGS alone, without changing the run."""
    left, objective = max(0, maxiter - run.iterations), problem.loglik.objective
    bfgs = Bfgs(run.x.copy(), run.inverse.copy())
    return convergence.run_bfgs(bfgs, objective, left, problem.cost(), CLOSE / 10).loglik


def _refine(problem: Standardised, run: SearchRun, maxiter: int) -> convergence.Optimum:
    """Maximise precisely by the fast kernel, or by the Kalman filter if that confirms no maximum.

    An indefinite Hessian at a point from which no step rises consists of rounding errors. Those
    also stop BFGS early, so the point is not trusted.
    """
    objective, left = problem.loglik.objective, max(0, maxiter - run.iterations)
    optimum = convergence.finish(
        objective, run.x, run.inverse, left, problem.cost(), step=problem.step
    )
    if optimum.is_confirmed or not problem.loglik.has_fallback:
        return optimum
    kalman, cost = problem.loglik.kalman, problem.cost(kalman=True)
    hessians = min(int(_KALMAN_MICROSECONDS / (cost * problem.size)), convergence.MAX_HESSIANS)
    can_retry = (
        hessians and optimum.iterations < left and abs(optimum.x).max() < _DIVERGED_PARAMETER
    )
    if not can_retry or kalman.compute(optimum.x) != Status.OK:
        is_precise = problem.precise.objective.compute(optimum.x) == Status.OK
        return optimum._replace(converged=optimum.converged and is_precise)
    before = kalman.loglik
    inverse = run.inverse if optimum.hessian is None else optimum.hessian.inverse()
    left = min(left - optimum.iterations, _KALMAN_ITERATIONS)
    retry = convergence.finish(kalman, optimum.x, inverse, left, cost, hessians)
    if retry.loglik < before - NEWTON_GAIN:
        return optimum._replace(converged=False)
    iterations = optimum.iterations + retry.iterations
    return retry._replace(iterations=iterations, converged=retry.is_confirmed)


def distinct_maxima(
    region: AdmissibleRegion, best: EndPoint, others: list[EndPoint]
) -> list[EndPoint]:
    """Return the distinct maxima, highest first.

    An end point joins a higher one that is within 1 of its loglik if the likelihood has no dip
    between them.
    """
    problem, objective = region.problem, region.problem.loglik.objective

    def is_same(low: EndPoint, high: EndPoint) -> bool:
        difference = high.loglik - low.loglik
        if not SAME_MAXIMUM <= difference < 1:
            return difference < SAME_MAXIMUM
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
            if is_same(maximum, higher):
                maxima[i] = higher._replace(starts=higher.starts + maximum.starts)
                break
        else:
            maxima.append(maximum)
    return maxima
