"""BFGS ascent of a log-likelihood, in instalments, so that many starts can be raced.

There is no parameter transform. A point where the objective declines (not stationary, or too far
from invertible) only shortens the step, so a climb can touch the unit circle and stop on it.
"""

from libc.math cimport INFINITY, fabs, sqrt

from varma._kernels.dense cimport add, copy, dot, mul, tmul
from varma._kernels.objective cimport Objective
from varma._kernels.status cimport ILL_CONDITIONED, OK
from varma._kernels.workspace cimport Workspace


cpdef enum Stage:
    CLIMBING = 0
    SETTLED = 1     # the predicted gain is below the tolerance
    STUCK = 2       # no step along the direction gains
    BOUNDARY = 3    # stuck, or creeping, at the edge of the invertible region
    INFEASIBLE = 4  # the objective declined the start
    ARRIVED = 5     # inside the basin of a known maximum


cdef enum:
    MAX_TRIALS = 25
    MAX_BLOCKED = 6


cdef double SUFFICIENT = 1e-4  # of the gain that the slope promises
cdef double FLATTENED = 0.9    # the slope must fall to this share, or a full step grows
cdef double GROWTH = 2.5       # of the step from one iteration to the next, at most
# A known maximum's basin reaches this far down, and is this nearly quadratic, for so many steps.
cdef double BASIN_DEPTH = 2, BASIN_ERROR = 0.25
cdef Py_ssize_t BASIN_STEPS = 2


cdef class Climb(Workspace):
    """One ascent. Works in place on x (n) and on inverse (n, n), the guess of -Hessian^-1."""

    cdef double[::1] x
    cdef double[:, ::1] inverse
    cdef Py_ssize_t n, blocked_steps, steps_in_basin
    cdef double step
    cdef double* gradient
    cdef double* direction     # inverse times gradient
    cdef double* trial
    cdef double* trial_gradient
    cdef double* pair          # (3, n): the two sides of the rank-two update share a row
    cdef readonly double loglik
    cdef readonly double gain  # what the quadratic model still promises
    cdef readonly Py_ssize_t iterations
    cdef readonly int stage
    cdef readonly Py_ssize_t known  # the maximum whose basin it seems to be in

    def __init__(self, double[::1] x, double[:, ::1] inverse):
        cdef Py_ssize_t n = x.shape[0]
        if not 0 < n == inverse.shape[0] == inverse.shape[1]:
            raise ValueError("x and inverse must have the same, positive, size.")
        self.x, self.inverse, self.n = x, inverse, n
        self.gradient, self.direction = self.take(n), self.take(n)
        self.trial, self.trial_gradient, self.pair = self.take(n), self.take(n), self.take(3 * n)
        self.loglik, self.gain, self.step = -INFINITY, INFINITY, 1

    def advance(self, Objective objective not None, Py_ssize_t iterations, double tolerance,
                const double[:, ::1] maxima=None):
        """Take up to `iterations` more steps, or until the predicted gain is below `tolerance`.

        It also stops in the basin of one of the known `maxima`, each a row (x, loglik).
        """
        if objective.size != self.n or (maxima is not None and maxima.shape[1] != self.n + 1):
            raise ValueError("The objective or the maxima have another number of parameters.")
        cdef Py_ssize_t count = 0 if maxima is None else maxima.shape[0]
        with nogil:
            self.run(objective, iterations, tolerance, &maxima[0, 0] if count else NULL, count)
        objective.raise_pending()

    cdef void run(self, Objective objective, Py_ssize_t iterations, double tolerance,
                  const double* maxima, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t _
        if self.stage > SETTLED:
            return
        if self.loglik == -INFINITY:
            self.begin(objective)
        for _ in range(iterations):
            if self.stage > SETTLED or self.gain < tolerance:
                break
            self.iterate(objective)
            if count and self.has_arrived(maxima, count):
                self.stage = ARRIVED
        if self.stage <= SETTLED:
            self.stage = SETTLED if self.gain < tolerance else CLIMBING

    cdef void begin(self, Objective objective) noexcept nogil:
        cdef Py_ssize_t n = self.n
        if objective.evaluate(&self.x[0], self.gradient) != OK:
            self.stage = INFEASIBLE
            return
        self.loglik = objective.loglik
        mul(1, n, n, 1, self.gradient, &self.inverse[0, 0], NULL, self.direction)
        self.gain = 0.5 * dot(n, self.gradient, self.direction)
        self.step = 0.5 if self.gain > 1 else 1

    cdef bint has_arrived(self, const double* maxima, Py_ssize_t count) noexcept nogil:
        """In a quadratic basin, the slope towards the top promises twice the rise that is left."""
        cdef Py_ssize_t n = self.n, i
        cdef double rise, promise, here = dot(n, self.gradient, &self.x[0])
        for i in range(count):
            rise = maxima[i * (n + 1) + n] - self.loglik
            if 0 < rise < BASIN_DEPTH:
                promise = dot(n, self.gradient, maxima + i * (n + 1)) - here
                if fabs(promise - 2 * rise) < BASIN_ERROR * rise:
                    self.steps_in_basin = self.steps_in_basin * (self.known == i) + 1
                    self.known = i
                    return self.steps_in_basin >= BASIN_STEPS
        self.steps_in_basin = 0
        return False

    cdef void iterate(self, Objective objective) noexcept nogil:
        cdef double before = self.loglik
        cdef double step = self.search(objective)
        if step == 0:
            self.stage = BOUNDARY if self.blocked_steps else STUCK
            return
        self.iterations += 1
        self.update(step)
        if self.blocked_steps >= MAX_BLOCKED:
            self.stage = BOUNDARY
        elif not self.gain >= 0:
            self.stage = STUCK
        else:
            # Far from a maximum, expect the next step to gain about as much as this one.
            self.step = min(1.0, 2 * max(self.loglik - before, 1.0) / self.gain, GROWTH * step)

    cdef double search(self, Objective objective) noexcept nogil:
        """Find a step that gains enough; leave its point in `trial`. Returns 0 if there is none."""
        cdef Py_ssize_t n = self.n, _
        cdef double slope = 2 * self.gain, step = self.step, rise, end_slope
        cdef double noise = 1e-14 * fabs(self.loglik)
        cdef bint shortened = False, blocked = False
        cdef int status
        for _ in range(MAX_TRIALS):
            copy(n, &self.x[0], self.trial)
            add(n, step, self.direction, self.trial)
            status = objective.evaluate(self.trial, self.trial_gradient)
            if status != OK:
                blocked |= status == ILL_CONDITIONED
                step, shortened = 0.25 * step, True
                continue
            rise = objective.loglik - self.loglik
            end_slope = dot(n, self.trial_gradient, self.direction)
            if rise < SUFFICIENT * step * slope - noise:
                step, shortened = step * cubic_peak(rise, step * slope, step * end_slope), True
            elif end_slope > FLATTENED * slope and not shortened and 1 <= step < 1e4:
                step *= 4
            else:
                self.loglik = objective.loglik
                blocked &= end_slope > 0.5 * slope
                self.blocked_steps = self.blocked_steps + 1 if blocked else 0
                return step
        self.blocked_steps += blocked
        return 0

    cdef void update(self, double step) noexcept nogil:
        """Move to `trial`, and make `inverse` map the fall in gradient, y, to the step s."""
        cdef Py_ssize_t n = self.n, i
        cdef double* H = &self.inverse[0, 0]
        cdef double* y = self.gradient
        cdef double* s = self.pair
        cdef double* b = self.pair + n
        cdef double sy, yHy
        for i in range(n):
            s[i] = self.pair[2 * n + i] = step * self.direction[i]
            y[i] -= self.trial_gradient[i]
            b[i] = self.direction[i]
        mul(1, n, n, 1, self.trial_gradient, H, NULL, self.direction)
        add(n, -1, self.direction, b)  # H y
        sy, yHy = dot(n, s, y), dot(n, y, b)
        if sy > 1e-10 * step * self.gain:
            # H += s b' + b s' with b = (1 + y'Hy / s'y) s / (2 s'y) - H y / s'y
            for i in range(n):
                b[i] = (0.5 * (1 + yHy / sy) * s[i] - b[i]) / sy
            tmul(n, n, 2, 1, s, b, H, H)
            add(n, dot(n, b, self.trial_gradient), s, self.direction)
            add(n, dot(n, s, self.trial_gradient), b, self.direction)
        copy(n, self.trial, &self.x[0])
        copy(n, self.trial_gradient, self.gradient)
        self.gain = 0.5 * dot(n, self.gradient, self.direction)


def advance_all(tuple climbs, tuple objectives, Py_ssize_t iterations, double tolerance):
    """`Climb.advance` for each with its own objective, without taking the GIL in between."""
    cdef Py_ssize_t i, count = len(climbs)
    cdef Climb climb
    cdef Objective objective
    cdef Workspace space = Workspace()
    cdef void** pairs = <void**>space.take(2 * count)
    for i, (climb, objective) in enumerate(zip(climbs, objectives, strict=True)):
        if climb is None or objective is None or objective.size != climb.n:
            raise ValueError("Each climb needs an objective with as many parameters.")
        pairs[2 * i], pairs[2 * i + 1] = <void*>climb, <void*>objective
    with nogil:
        for i in range(count):
            (<Climb>pairs[2 * i]).run(<Objective>pairs[2 * i + 1], iterations, tolerance, NULL, 0)
    for objective in objectives:
        objective.raise_pending()


cdef inline double cubic_peak(double rise, double start_slope, double end_slope) noexcept nogil:
    # Where on [0, 1] the cubic with this rise and these slopes peaks, kept within [0.1, 0.6].
    cdef double a = start_slope + end_slope - 2 * rise
    cdef double b = 3 * rise - 2 * start_slope - end_slope
    cdef double peak = start_slope / (sqrt(max(b * b - 3 * a * start_slope, 0.0)) - b)
    return min(peak, 0.6) if peak > 0.1 else 0.1
