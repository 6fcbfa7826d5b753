"""From the end of a race to the estimate: finish the leaders, and tell the peaks apart."""

from varma._kernels.status import Status
from varma.estimation import summit
from varma.estimation.estimate import Peak
from varma.estimation.feasible import Feasible
from varma.estimation.problem import Problem
from varma.estimation.search import SAME_PEAK, Runner


def best_peak(
    feasible: Feasible, peaks: list[Runner], maxiter: int
) -> tuple[summit.Summit, Runner]:
    """Finish the leaders, and choose among them."""
    # A close rival may overtake on the unrounded data, or be a true peak beside a ridge.
    leaders = [runner for runner in peaks[:3] if runner.loglik >= peaks[0].loglik - 0.01]
    tops = [(_finish(feasible, runner, maxiter), runner) for runner in leaders]
    best = max(tops, key=lambda top: top[0].loglik + SAME_PEAK * top[0].converged)
    if feasible.acceptable(best[0].x):
        return best
    # The conditional likelihood rose on into the explosive region. A regular peak is worth more.
    for runner in [runner for runner in peaks if runner.settled][:6]:
        top = _finish(feasible, runner, maxiter)
        if top.converged and feasible.acceptable(top.x):
            return top, runner
    return best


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


def distinct_peaks(problem: Problem, best: Peak, others: list[Peak]) -> list[Peak]:
    """Highest first. An end point with no dip on the way to a higher one is a shoulder of that."""
    objective = problem.loglik.objective

    def is_shoulder(low: Peak, high: Peak) -> bool:
        gap = high.loglik - low.loglik
        if not SAME_PEAK <= gap < 1:
            return gap < SAME_PEAK
        start, end = problem.pack(low.theta, low.beta), problem.pack(high.theta, high.beta)
        return all(
            objective.compute(start + share * (end - start)) == Status.OK
            and objective.loglik + problem.jacobian > low.loglik - SAME_PEAK
            for share in (0.5, 0.25, 0.1)
        )

    peaks = [best]
    for peak in sorted(others, key=lambda peak: -peak.loglik):
        if peak.loglik > best.loglik + SAME_PEAK:
            continue
        for i, higher in enumerate(peaks):
            if is_shoulder(peak, higher):
                peaks[i] = higher._replace(starts=higher.starts + peak.starts)
                break
        else:
            peaks.append(peak)
    return peaks
