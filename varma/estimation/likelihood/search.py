"""The multi-start search for the highest maximum of the likelihood, and its final refinement.

Starts come in batches called generations. Their BFGS runs advance in rounds, and the weaker half
drops out after each. Later generations vary the MA roots of the best maxima so far.
"""

import itertools
import queue
import threading
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from varma._errors import ModelError
from varma._kernels.climb import Climb as Bfgs
from varma._kernels.climb import Stage
from varma._kernels.objective import Objective
from varma._kernels.status import Status
from varma._progress import Progress
from varma._types import Array
from varma.estimation import optimisation
from varma.estimation.likelihood import starts
from varma.estimation.likelihood.starts import AdmissibleRegion, Approximation
from varma.estimation.notes import is_on_circle
from varma.estimation.optimisation import SAME_MAXIMUM

# These are all judgements, which trade time against the risk of dropping the best start.
_SEARCH_GAIN = 2e-5  # a run stops at this predicted gain of log-likelihood; the best is refined
_CLOSE = 0.01  # a small gain: a run that predicts less has almost converged; a rival may overtake
_FILLING_ERROR = 1.0  # filling missing values can reorder maxima that are this close
_GENERATION_SIZE = 12
_FIRST_FINALISTS = 3  # halving leaves this many of the first generation, and one of the others
_CATCH_UP_ROUNDS = 3  # a run is dropped if this many gains like its last would not make it the best
_PROTECTED_ROUNDS = 8  # for the first start, so that a search ends no lower than that start alone
_FINISHING_ROUNDS = 3  # for runs that have almost converged, so that lower maxima are recorded too
_STALLED_ITERATIONS = 200  # a stalled run that has almost converged may go on until this count
_MAX_REFLECTIONS = 3  # of the MA roots in one run, which could otherwise cycle
_CONVERGED_GAIN = 50 * _SEARCH_GAIN  # looser than the stopping rule, which a stalled run may miss
_BOUNDARY_RADIUS = 0.99  # an inverse MA root beyond this counts as on the unit circle
_SEARCH_CALL_ITERATIONS = 50  # the most between two updates of the progress bar
_BATCH_FLOATS = 2_000_000  # starts are prepared together if they fit in this many floats (16 MB)


class SearchBudget(NamedTuple):
    """The limits of a multi-start search."""

    starts: int
    patience: float  # stop after this many generations without a gain; sooner with few maxima
    microseconds: float  # no generation begins after this much work, by `Standardised.cost`


def search_budget(rule: object) -> SearchBudget:
    """Return the budget for "auto", "thorough" or a count of starts. Other rules get one start."""
    named = {"auto": SearchBudget(400, 10, 1.5e6), "thorough": SearchBudget(4000, 60, 4e7)}
    if isinstance(rule, str) and rule in named:
        return named[rule]
    return SearchBudget(rule if isinstance(rule, int) else 1, np.inf, np.inf)


class SearchRun:
    """The optimisation from one start. BFGS updates x and the inverse Hessian in place."""

    def __init__(self, x: Array, inverse: Array) -> None:
        self.x, self.inverse, self.bfgs = x, inverse, Bfgs(x, inverse)
        self.restarts = self._earlier_iterations = 0
        self.last_gain = np.inf  # of log-likelihood, in the last round
        self.starts = 1  # the number of starts that ended at its maximum

    @property
    def loglik(self) -> float:
        return self.bfgs.loglik

    @property
    def iterations(self) -> int:
        return self._earlier_iterations + self.bfgs.iterations

    @property
    def has_converged(self) -> bool:
        """Whether the gain that BFGS still predicts is negligible."""
        return self.bfgs.gain < _CONVERGED_GAIN

    def restart(self, x: Array, inverse: Array) -> None:
        """Continue from x with a new inverse Hessian."""
        self._earlier_iterations = self.iterations
        self.restarts += 1
        self.x, self.inverse, self.bfgs = x, inverse, Bfgs(x, inverse)


class MultiStartSearch:
    """A search that collects distinct `maxima`, best first. Threads do not change the result."""

    def __init__(
        self, approximation: Approximation, maxiter: int, bar: Progress, pool: Executor | None
    ) -> None:
        self.approximation, self.problem = approximation, approximation.problem
        self.maxiter, self.bar, self.pool = maxiter, bar, pool
        self.region = AdmissibleRegion(approximation, self.problem)
        self.maxima: list[SearchRun] = []
        self.started = 0
        self.cancelled = threading.Event()
        self._known: list[SearchRun] = []  # the converged maxima when the last round began
        self._evaluations, self._cost = 0, self.problem.cost()
        self._idle_objectives: queue.SimpleQueue[Objective] = queue.SimpleQueue()
        self._idle_objectives.put(self.problem.loglik.objective)

    def run(self, first: Array, budget: SearchBudget, nested: Array | None) -> None:
        """Start from `first` and from MA parts c I, then from new generations while in budget.

        `nested` is the maximum of a nested model. It gets its own run, so the search ends no lower.
        """
        form = self.problem.form
        has_free_ma = form.params_in("ma").any()
        runs = [self._new_run(first)]
        if count := min(budget.starts - 1, len(starts.SCALAR_MA_STARTS) if has_free_ma else 1):
            ma = np.zeros((count, form.layout["ma"], form.m, form.m))
            ma[:, :1] = np.multiply.outer(starts.SCALAR_MA_STARTS[:count], np.eye(form.m))[:, None]
            runs += self._runs_from_ma(ma, form.split(form.offset).a0)
        self._successive_halving(runs, _FIRST_FINALISTS, protected=runs[0])
        if nested is not None:
            run = SearchRun(nested, self.approximation.inverse_hessian(nested))
            self._successive_halving([run], 1, protected=run)
        if not self.maxima:
            raise ModelError(
                "The likelihood could not be computed at any start. Free some of the template's "
                "fixed values, or difference the data."
            )
        generation = fruitless = 0
        while has_free_ma and self.started < budget.starts:
            best = self.maxima[0]
            # Several maxima suggest more, so patience grows until there are four. An MA root on the
            # unit circle does too, since any dip of the spectrum can attract such a root.
            share = min(1, 0.1 + 0.9 * (len(self.maxima) - 1) / 3)
            if len(self.maxima) > 1 and form.reduced(best.x).zero_radius > _BOUNDARY_RADIUS:
                share = 1
            patience = budget.patience * share
            if self._evaluations * self._cost > budget.microseconds or fruitless + 1e-9 >= patience:
                break
            count = min(_GENERATION_SIZE, budget.starts - self.started)
            self._successive_halving(self._generation(generation, count), 1)
            is_new = self.maxima[0].loglik > best.loglik + optimisation.NEW_MAXIMUM
            generation, fruitless = generation + 1, 0 if is_new else fruitless + 1

    def is_maximum(self, run: SearchRun) -> bool:
        """Return whether a run ended at a maximum, and did not just stall on a bad BFGS matrix.

        If its likelihood ratio statistic against the best exceeds the number of parameters, a fresh
        approximate Hessian must put it within one standard error of a stationary point.
        """
        if not run.has_converged or run.loglik > self.maxima[0].loglik - self.problem.size / 2:
            return run.has_converged
        gradient = np.empty(len(run.x))
        if self.problem.loglik.objective.compute(run.x, gradient):
            return False
        return bool(gradient @ self.approximation.inverse_hessian(run.x) @ gradient < 1)

    def _successive_halving(
        self, runs: Sequence[SearchRun], finalists: int, protected: SearchRun | None = None
    ) -> None:
        """Advance the runs in rounds, halving their number down to `finalists`, until all end."""
        active = list(runs)
        for number in itertools.count():
            # More parameters and later rounds get more iterations.
            self._round(active, (8 + self.problem.size // 4) * 2 ** min(max(number - 1, 0), 3))
            unfinished = []
            for run in sorted(active, key=lambda run: -run.loglik):
                if run.iterations < self.maxiter and self._can_continue(run):
                    unfinished.append(run)
                else:
                    self._add_maximum(run)
            best = max((run.loglik for run in unfinished[:1] + self.maxima[:1]), default=-np.inf)
            active = [r for r in unfinished if r.bfgs.gain < _CLOSE and number < _FINISHING_ROUNDS]
            others = [r for r in unfinished if r not in active]
            hopeful = [r for r in others if r.loglik + _CATCH_UP_ROUNDS * r.last_gain >= best]
            active += hopeful[: max(finalists, len(runs) // 2 ** (number + 1))]
            for run in others:
                is_protected = run is protected and number < _PROTECTED_ROUNDS
                if run not in active and (run.loglik == best or is_protected):
                    active.append(run)
            if not active:
                return

    def _round(self, runs: list[SearchRun], iterations: int) -> None:
        """Advance every run by at most `iterations`, on the pool's threads if there are any."""
        self._known = [run for run in self.maxima if run.has_converged]
        known = np.array([[*r.x.tolist(), r.loglik] for r in self._known]) if self._known else None
        mapper = self.pool.map if self.pool and len(runs) > 1 else map
        self._evaluations += sum(mapper(lambda run: self._advance(run, iterations, known), runs))
        self._show_progress()

    def _advance(self, run: SearchRun, iterations: int, known: Array | None) -> int:
        """Advance one run, and return the number of evaluations that it took.

        It stops early near a `known` maximum, a row (x, loglik), or if its line searches struggle.
        """
        try:
            objective = self._idle_objectives.get_nowait()
        except queue.Empty:
            objective = self.problem.loglik.new_objective()
        bfgs, loglik_before, count_before = run.bfgs, run.loglik, objective.evaluations
        goal = bfgs.iterations + min(iterations, self.maxiter - run.iterations)
        per_call = max(
            1, min(int(optimisation.INTERRUPT_INTERVAL / self._cost), _SEARCH_CALL_ITERATIONS)
        )
        evaluations, too_many = 0, 3 * iterations + 10  # a good step takes one evaluation
        while not self.cancelled.is_set():
            bfgs.advance(objective, min(per_call, goal - bfgs.iterations), _SEARCH_GAIN, known)
            evaluations = objective.evaluations - count_before
            if bfgs.stage != Stage.CLIMBING or bfgs.iterations >= goal or evaluations > too_many:
                break
            if threading.current_thread() is threading.main_thread():
                self._show_progress()
        run.last_gain = run.loglik - loglik_before if run.loglik > loglik_before else 0.0
        self._idle_objectives.put(objective)
        return evaluations

    def _can_continue(self, run: SearchRun) -> bool:
        """Return whether a run can still gain. Restart a non-invertible one from its reflection."""
        if not self.region.is_acceptable(run.x):
            return False
        if run.bfgs.stage == Stage.CLIMBING:
            is_finishing = run.bfgs.gain < _CLOSE and run.iterations < _STALLED_ITERATIONS
            return run.last_gain > optimisation.STALLED_GAIN or is_finishing
        if run.bfgs.stage == Stage.BOUNDARY and run.restarts < _MAX_REFLECTIONS:
            reflected = self.region.reflected(run.x, exactly=False)
            if reflected is not None:
                run.restart(reflected, self.approximation.inverse_hessian(reflected))
                run.bfgs.advance(self.problem.loglik.objective, 0, _SEARCH_GAIN)  # evaluates x
                return run.bfgs.stage == Stage.CLIMBING
        return False

    def _add_maximum(self, run: SearchRun) -> None:
        """Add a finished run to `maxima`, or count it towards the maximum that it repeats."""
        if run.loglik == -np.inf:
            return
        if run.bfgs.stage == Stage.ARRIVED:
            self._known[run.bfgs.known].starts += 1
            return
        for i, maximum in enumerate(self.maxima):
            if abs(maximum.loglik - run.loglik) < SAME_MAXIMUM:
                if run.loglik > maximum.loglik + 5 * _SEARCH_GAIN:  # more than stopping can explain
                    run.starts, self.maxima[i] = maximum.starts, run
                self.maxima[i].starts += 1
                return
        self.maxima.append(run)
        self.maxima.sort(key=lambda run: (not self.region.is_acceptable(run.x), -run.loglik))

    def _generation(self, number: int, count: int) -> list[SearchRun]:
        """Return `count` runs: a third from random MA parts, the rest varying the best maxima."""
        form, chol = self.problem.form, self.approximation.chol
        draws = starts.random_starts(number, count, form.m, form.layout["ma"])
        parents = [self.maxima[min(rank, len(self.maxima) - 1)].x for rank in draws.ranks]
        a0, _, parent_ma, _ = form.split(form.fill(np.array(parents)))
        ma, n_random = draws.ma.copy(), (count + 2) // 3
        try:
            whitener = np.linalg.inv(a0[n_random:, None] @ chol)
            ma[n_random:] = starts.with_moved_roots(whitener @ parent_ma[n_random:] @ chol, draws)
        except np.linalg.LinAlgError:  # some parent's MA roots have dependent null vectors
            n_random = count
        a0[:n_random] = form.split(form.offset).a0
        return self._runs_from_ma(ma, a0)

    def _runs_from_ma(self, ma: Array, a0: Array) -> list[SearchRun]:
        """Return a run from each reduced-form MA part (count, q, m, m), given for sigma = I."""
        a0 = np.broadcast_to(a0, (len(ma), *self.problem.form.offset.shape[1:]))
        if 0 < len(ma) * self.approximation.size**2 <= _BATCH_FLOATS:
            with suppress(np.linalg.LinAlgError):
                return self._batch_of_runs(ma, a0)
        runs = []
        for i in range(len(ma)):
            with suppress(np.linalg.LinAlgError):  # skip only the singular start
                runs += self._batch_of_runs(ma[i : i + 1], a0[i : i + 1])
        return runs

    def _batch_of_runs(self, ma: Array, a0: Array) -> list[SearchRun]:
        """Give each MA part its best AR part, and return the runs that start there."""
        approximation, region = self.approximation, self.region
        stacks = approximation.base_stacks(len(ma))
        blocks = self.problem.form.split(stacks)
        blocks.a0[:] = a0
        blocks.ma[:] = a0[:, None] @ approximation.chol @ ma @ approximation.whitener
        stacks, information = approximation.fit_ar(region.damped_ma(stacks))
        points = approximation.params(region.damped_ar(stacks))
        return list(map(self._new_run, points, information))

    def _new_run(self, params: Array, information: Array | None = None) -> SearchRun:
        """Start a BFGS run from an admissible point near params."""
        self.started += 1
        self.bar.advance(1)
        params = self.region.point_near(self.approximation.with_distribution(params))
        return SearchRun(params, self.approximation.inverse_hessian(params, information))

    def _show_progress(self) -> None:
        logliks = [run.loglik + self.problem.log_jacobian for run in self.maxima]
        self.bar.advance(0, f"best log-likelihood {logliks[0]:.3f}" if logliks else "")


# Judgements that limit the time spent on refining.
_MAX_LEADERS, _MAX_FALLBACKS = 3, 6  # the runs refined at first, and if the best is unacceptable
_KALMAN_MICROSECONDS, _KALMAN_ITERATIONS = 2e6, 300  # for the Kalman filter's Hessians and BFGS
_COLLAPSED = 1e-3  # along an axis of one standard error, the Hessian's eigenvalue would be 1
_DIVERGED_PARAMETER = 50  # standardised parameters are of order 1, so 50 means divergence


class EndPoint(NamedTuple):
    """A point x in standard units, its loglik in the user's, and how many starts ended there."""

    loglik: float
    x: Array
    starts: int


def best_maximum(
    region: AdmissibleRegion, maxima: list[SearchRun], maxiter: int
) -> tuple[optimisation.Optimum, SearchRun]:
    """Refine the runs that end close to the highest. Return the best optimum and its run."""
    # A close rival may overtake on the unfilled data, or be a true maximum beside a ridge.
    problem = region.problem
    margin = _FILLING_ERROR if problem.has_few_gaps else _CLOSE
    leaders = [run for run in maxima[:_MAX_LEADERS] if run.loglik >= maxima[0].loglik - margin]
    if len(leaders) > 1 and problem.has_few_gaps:  # Hessians are expensive: compare by BFGS first
        logliks, objective = [], problem.loglik.objective
        for run in leaders:
            bfgs, left = Bfgs(run.x.copy(), run.inverse.copy()), max(0, maxiter - run.iterations)
            optimisation.run_bfgs(bfgs, objective, left, problem.cost(), _CLOSE / 10)
            logliks.append(bfgs.loglik)
        leaders = list(itertools.compress(leaders, np.array(logliks) >= max(logliks) - _CLOSE))
    optima = [(_refine(region, run, maxiter), run) for run in leaders]
    best = max(optima, key=lambda optimum: optimum[0].loglik + SAME_MAXIMUM * optimum[0].converged)
    if region.is_acceptable(best[0].x):
        return best
    # The conditional likelihood rose into the non-invertible region. Prefer a regular maximum.
    for run in [run for run in maxima if run.has_converged][:_MAX_FALLBACKS]:
        optimum = _refine(region, run, maxiter)
        if optimum.converged and region.is_acceptable(optimum.x):
            return optimum, run
    return best


def _finish(region: AdmissibleRegion, run: SearchRun, iterations: int) -> optimisation.Optimum:
    """Maximise precisely by the fast kernel, and restart where BFGS's matrix may have collapsed.

    Next to a unit root BFGS can learn such a curvature that its matrix becomes singular. The
    Hessian is then taken along axes of no length, and any point passes for a maximum. There the
    mean can also run off along a curved ridge, so a second restart takes the first estimate of the
    mean, and steps back from the unit circle.
    """
    problem, x, inverse, used = region.problem, run.x, run.inverse, 0
    objective, cost, approximation = problem.loglik.objective, problem.cost(), region.approximation
    while True:
        left = iterations - used
        optimum = optimisation.finish(objective, x, inverse, left, cost, step=problem.step)
        optimum = optimum._replace(iterations=used + optimum.iterations)
        if optimum.hessian is not None and optimum.hessian.values[0] > _COLLAPSED:
            return optimum
        restarts = [optimum.x.copy()]
        if region.exact and is_on_circle(problem.form.pole_radius(optimum.x), len(problem.y)):
            stack = region.damped_ar(problem.form.fill(optimum.x)[None])
            restarts.append(region.point_near(approximation.params(stack)[0]))
        for x in restarts:
            inverse, left = approximation.inverse_hessian(x), iterations - optimum.iterations
            bfgs = optimisation.run_bfgs(Bfgs(x, inverse), objective, left, cost, _SEARCH_GAIN)
            # Along a ridge every restart gains a little, without settling.
            enough = SAME_MAXIMUM if bfgs.stage == Stage.SETTLED else optimisation.NEW_MAXIMUM
            if bfgs.loglik > optimum.loglik + enough:
                break
        else:
            return optimum
        used = optimum.iterations + bfgs.iterations


def _refine(region: AdmissibleRegion, run: SearchRun, maxiter: int) -> optimisation.Optimum:
    """Maximise precisely by the fast kernel. If it confirms no maximum, try the Kalman filter.

    If no step rises from a point, an indefinite Hessian there is due to rounding errors. Those
    also stop BFGS early, so the point is not trusted.
    """
    problem, left = region.problem, max(0, maxiter - run.iterations)
    optimum = _finish(region, run, left)
    if optimum.is_confirmed or not problem.loglik.has_fallback:
        return optimum
    kalman, cost = problem.loglik.kalman, problem.cost(kalman=True)
    hessians = min(int(_KALMAN_MICROSECONDS / (cost * problem.size)), optimisation.MAX_HESSIANS)
    has_diverged = not abs(optimum.x).max() < _DIVERGED_PARAMETER
    can_retry = hessians and optimum.iterations < left and not has_diverged
    if not can_retry or kalman.compute(optimum.x) != Status.OK:
        is_precise = problem.precise.objective.compute(optimum.x) == Status.OK
        return optimum._replace(converged=optimum.converged and is_precise)
    before = kalman.loglik
    inverse = run.inverse if optimum.hessian is None else optimum.hessian.inverse()
    left = min(left - optimum.iterations, _KALMAN_ITERATIONS)
    retry = optimisation.finish(kalman, optimum.x, inverse, left, cost, hessians)
    if retry.loglik < before - optimisation.NEWTON_GAIN:
        return optimum._replace(converged=False)
    iterations = optimum.iterations + retry.iterations
    return retry._replace(iterations=iterations, converged=retry.is_confirmed)


def distinct_maxima(
    region: AdmissibleRegion, best: EndPoint, others: list[EndPoint]
) -> list[EndPoint]:
    """Return the distinct maxima, highest first, merging close points with no dip between them."""
    problem, objective = region.problem, region.problem.loglik.objective

    def is_same(low: EndPoint, high: EndPoint) -> bool:
        difference = high.loglik - low.loglik
        if not SAME_MAXIMUM <= difference < 1:  # beyond 1, a judgement, they count as distinct
            return difference < SAME_MAXIMUM
        return all(
            objective.compute(low.x + share * (high.x - low.x)) == Status.OK
            and objective.loglik + problem.log_jacobian > low.loglik - SAME_MAXIMUM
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
