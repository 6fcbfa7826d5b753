"""The multi-start search for the highest maximum of the likelihood.

Starts come in generations. Their BFGS runs advance in rounds, and the weaker half drops out after
each. Later generations vary the MA roots of the best maxima so far.
"""

import itertools
import queue
import threading
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress

import numpy as np

from varma._errors import ModelError
from varma._kernels.climb import Climb as Bfgs
from varma._kernels.climb import Stage
from varma._kernels.objective import Objective
from varma._progress import Progress
from varma._types import Array
from varma.estimation.likelihood import starts
from varma.estimation.likelihood.approximation import Approximation
from varma.estimation.likelihood.region import AdmissibleRegion
from varma.estimation.optimise import schedule
from varma.estimation.optimise.schedule import CLOSE, SAME_MAXIMUM, SEARCH_GAIN, SearchBudget

# These are all judgements, which trade time against the risk of dropping the best start.
_GENERATION_SIZE = 12
_FIRST_FINALISTS = 3  # halving leaves this many of the first generation, and one of the others
_CATCH_UP_ROUNDS = 3  # a run is dropped if this many gains like its last would not make it the best
_PROTECTED_ROUNDS = 8  # for the first start, so that a search ends no lower than that start alone
_FINISHING_ROUNDS = 3  # for runs that have almost converged, so that lower maxima are recorded too
_STALLED_ITERATIONS = 200  # a stalled run that has almost converged may go on until this count
_MAX_REFLECTIONS = 3  # of the MA roots in one run, which could otherwise cycle
_CONVERGED_GAIN = 50 * SEARCH_GAIN  # looser than the stopping rule, which a stalled run may miss
_BOUNDARY_RADIUS = 0.99  # an inverse MA root beyond this counts as on the unit circle
_SEARCH_CALL_ITERATIONS = 50  # the most between two updates of the progress bar
_BATCH_FLOATS = 2_000_000  # starts are prepared together if they fit in this many floats (16 MB)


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
        """Try `first` and the scalar MA parts, and then new generations until the budget ends.

        `nested`, the maximum of a nested model, runs alone, so that the search ends no lower.
        """
        form = self.problem.form
        has_free_ma = form.moves("ma").any()
        runs = [self._new_run(first)]
        if count := min(budget.starts - 1, len(starts.SCALARS) if has_free_ma else 1):
            ma = starts.scalar_ma(form.m, form.layout["ma"])[:count]
            runs += self._runs_from_ma(ma, form.split(form.offset).a0)
        self._successive_halving(runs, _FIRST_FINALISTS, protected=runs[0])
        if nested is not None:
            run = SearchRun(nested, self.approximation.inverse_curvature(nested))
            self._successive_halving([run], 1, protected=run)
        if not self.maxima:
            raise ModelError(
                "The likelihood could not be computed at any start. Free some of the template's "
                "fixed values, or difference the data."
            )
        generation = fruitless = 0
        while has_free_ma and self.started < budget.starts:
            best = self.maxima[0]
            is_on_circle = form.reduced(best.x).zero_radius > _BOUNDARY_RADIUS
            patience = schedule.patience(budget, len(self.maxima), is_on_circle)
            if self._evaluations * self._cost > budget.microseconds or fruitless + 1e-9 >= patience:
                break
            count = min(_GENERATION_SIZE, budget.starts - self.started)
            self._successive_halving(self._generation(generation, count), 1)
            is_new = self.maxima[0].loglik > best.loglik + schedule.NEW_MAXIMUM
            generation, fruitless = generation + 1, 0 if is_new else fruitless + 1

    def is_maximum(self, run: SearchRun) -> bool:
        """Return whether a run ended at a maximum, and did not just stall on a bad BFGS matrix.

        A new matrix checks the runs whose likelihood ratio statistic against the best exceeds
        the number of parameters: they must lie within one standard error of a stationary point.
        """
        if not run.has_converged or run.loglik > self.maxima[0].loglik - self.problem.size / 2:
            return run.has_converged
        gradient = np.empty(len(run.x))
        if self.problem.loglik.objective.compute(run.x, gradient):
            return False
        return bool(gradient @ self.approximation.inverse_curvature(run.x) @ gradient < 1)

    def _successive_halving(
        self, runs: Sequence[SearchRun], finalists: int, protected: SearchRun | None = None
    ) -> None:
        """Advance the runs in rounds, halving their number down to `finalists`, until all end."""
        active = list(runs)
        for number in itertools.count():
            self._round(active, schedule.round_length(self.problem.size, number))
            unfinished = []
            for run in sorted(active, key=lambda run: -run.loglik):
                if run.iterations < self.maxiter and self._can_continue(run):
                    unfinished.append(run)
                else:
                    self._add_maximum(run)
            best = max((run.loglik for run in unfinished[:1] + self.maxima[:1]), default=-np.inf)
            active = [r for r in unfinished if r.bfgs.gain < CLOSE and number < _FINISHING_ROUNDS]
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
        self.bar.advance(0, self._progress_text())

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
        per_call = max(1, min(int(schedule.SLICE / self._cost), _SEARCH_CALL_ITERATIONS))
        evaluations, too_many = 0, 3 * iterations + 10  # a good step takes one evaluation
        while not self.cancelled.is_set():
            bfgs.advance(objective, min(per_call, goal - bfgs.iterations), SEARCH_GAIN, known)
            evaluations = objective.evaluations - count_before
            if bfgs.stage != Stage.CLIMBING or bfgs.iterations >= goal or evaluations > too_many:
                break
            if threading.current_thread() is threading.main_thread():
                self.bar.advance(0, self._progress_text())
        run.last_gain = run.loglik - loglik_before if run.loglik > loglik_before else 0.0
        self._idle_objectives.put(objective)
        return evaluations

    def _can_continue(self, run: SearchRun) -> bool:
        """Return whether a run can still gain. Restart a non-invertible one from its reflection."""
        if not self.region.is_acceptable(run.x):
            return False
        if run.bfgs.stage == Stage.CLIMBING:
            is_finishing = run.bfgs.gain < CLOSE and run.iterations < _STALLED_ITERATIONS
            return run.last_gain > schedule.STALLED_GAIN or is_finishing
        if run.bfgs.stage == Stage.BOUNDARY and run.restarts < _MAX_REFLECTIONS:
            reflected = self.region.reflected(run.x, exactly=False)
            if reflected is not None:
                run.restart(reflected, self.approximation.inverse_curvature(reflected))
                run.bfgs.advance(self.problem.loglik.objective, 0, SEARCH_GAIN)  # evaluates x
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
                if run.loglik > maximum.loglik + 5 * SEARCH_GAIN:  # more than stopping can explain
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
        """Return a run for each whitened reduced-form MA part in ma, (count, q, m, m)."""
        a0 = np.broadcast_to(a0, (len(ma), *self.problem.form.offset.shape[1:]))
        if 0 < len(ma) * self.approximation.floats_per_start <= _BATCH_FLOATS:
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
        self.started += 1
        self.bar.advance(1)
        params = self.region.point_near(self.approximation.with_distribution(params))
        return SearchRun(params, self.approximation.inverse_curvature(params, information))

    def _progress_text(self) -> str:
        if not self.maxima:
            return ""
        return f"best log-likelihood {self.maxima[0].loglik + self.problem.jacobian:.3f}"
