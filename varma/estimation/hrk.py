"""The Hannan-Rissanen-Kavalieris (HRK) estimator of a VARMA.

Stage I estimates the shocks by the residuals e of a long VAR. Stage II regresses the series on
their lags and on those of e, and may be repeated with the new residuals as e. The optional stage
III is one Gauss-Newton step. A "stack" is the (p + q + 2, m, m) array of (a0, ar, ma, chol), and
theta is the vector of its free parameters.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, get_args

import numpy as np

from varma import _errors as errors
from varma import _polynomials as polynomials
from varma._checks import listing
from varma._kernels.hrk import Round
from varma._parallel import estimating
from varma._types import Array, Mask
from varma.estimation import autoregression, gauss_newton, notes
from varma.estimation.estimate import Estimate, Note
from varma.estimation.least_squares import (
    equation_regressors,
    least_squares,
    static_coefficients,
    with_complete_lags,
)
from varma.model import parametrisation, restrictions
from varma.model.parametrisation import Parametrisation, free_chol
from varma.model.presample import Conditional
from varma.model.specification import Specification, implied_mean

# How the residual recursion starts: from zeros, or conditional on the first p rows. "auto" is
# "zero" unless that distorts the residuals.
PresampleRule = Literal["auto", "zero", "condition"]
PRESAMPLES = get_args(PresampleRule)

# A shortened step must bring the inverse MA roots within this radius, so that the residuals forget
# the presample. The value is a judgement, as are the step lengths in `HrkStages`.
_REPAIRED_RADIUS = 0.98

_COLLINEAR = Note(
    errors.IdentificationWarning,
    "HRK's regressors are collinear, so other coefficients fit just as well. The long "
    "autoregression is too short for these orders: lower them, or call varma.hrk with ic='max' and "
    "a p_max above them.",
)
_REPAIRED = (
    "HRK left the invertible region in {} of its iterations. Each time its MA roots were reflected "
    "or it stepped back, whichever fitted better (see fit.trace). Treat the result as a start for "
    "varma.fit."
)
_DISTORTION = (
    "The first observations lie so far from the mean that a zero presample {} the residuals and "
    "sigma. "
)
_CONDITIONED = Note(
    errors.RepairWarning,
    _DISTORTION.format("would distort")
    + "The series look non-stationary, so HRK conditioned on them instead. For the textbook's "
    "estimate, which is RLDM's, use varma.hrk with presample='zero'.",
)
_DISTORTED = Note(
    errors.SmallSampleWarning,
    _DISTORTION.format("distorts")
    + "This is the textbook's estimate. To avoid that, use varma.hrk with presample='condition'.",
)


class HrkIterate(NamedTuple):
    """The parameters after one iteration, with their residuals and log-likelihood."""

    theta: Array
    shift: Array  # the change in the mean that the intercept implies
    residuals: Array
    loglik: float


class HrkRun(NamedTuple):
    """The outcome of all iterations."""

    last: HrkIterate
    valid: Mask  # the rows used in the last regression
    converged: bool
    collinear: bool
    distorted: bool  # whether a zero presample distorts the residuals
    given: int  # the number of first rows that were conditioned on
    trace: dict[str, Array]  # columns with an entry for each iteration


def feasible_form(
    form: Parametrisation, names: Sequence[Hashable]
) -> tuple[Parametrisation, list[Note]]:
    """Drop the restrictions that HRK cannot impose, and return the form with a warning if any.

    HRK regresses one equation at a time and takes sigma from the residuals, so it can neither tie
    coefficients together nor restrict sigma.
    """
    m = form.m
    if len(form.entries) == form.size and form.split(form.free).chol.sum() == m * (m + 1) // 2:
        return form, []
    pattern = form.split(np.where(form.free, np.nan, form.offset))._replace(chol=free_chol(m))
    wider = Parametrisation.of_pattern(pattern, "restricted")
    if wider.size == form.size:
        return form, []
    changes = []
    lag_entries = form.entries[form.entries < form.offset.size - m * m]
    if len(set(lag_entries)) > form.params_in().sum():
        tied = np.bincount(form.owners)[form.owners] > 1
        entries = sorted(set(form.entries[tied]) & set(lag_entries))
        freed = listing(form.entry_names(entries, names))
        changes.append(f"the coefficients {freed} are no longer tied")
    if form.params_in("chol").sum() < m * (m + 1) // 2 or not changes:
        changes.append("sigma is unrestricted")
    text = (
        "HRK cannot impose all of this template, so it fitted a wider one: "
        f"{' and '.join(changes)}. Maximum likelihood (varma.fit) keeps the restrictions."
    )
    return wider, [Note(errors.TemplateWarning, text)]


def needs_shocks(form: Parametrisation) -> bool:
    """Return whether any regressor involves the shocks: false for a VAR with a0 = I."""
    return form.q > 0 or form.has_a0


def _rows_needed(form: Parametrisation, intercept: bool) -> int:
    """Return the minimum number of usable rows for stage II to give a nonsingular sigma."""
    return form.widest_equation + intercept + form.m


@estimating()
def estimate_hrk(
    spec: Specification,
    y: Array,
    x: Array,
    e: Array | None = None,
    *,
    names: Sequence[Hashable] | None = None,
    maxiter: int,
    tol: float,
    p_max: int | None,
    ic: str,
    mean: str,
    stage3: bool,
    presample: str,
) -> Estimate:
    """Run the HRK stages on y (T, m) with regressors x (T, k). Shocks e (T, m) replace stage I.

    `p_max` and `ic` choose the long VAR's order, `maxiter` and `tol` end stage II, and `mean` is
    "intercept" to estimate one in the regressions. `names` label the series in a warning.
    """
    form, warnings = feasible_form(spec.form, names or range(spec.form.m))
    intercept, coefs = mean == "intercept", static_coefficients(y, x)
    w = y - x @ coefs.T
    long_ar = None
    if not needs_shocks(form):
        e = w
    elif e is None:
        # Use the default order of the R package RLDM, unless it leaves too few rows for stage II.
        spare = len(w) - _rows_needed(form, intercept) - form.q
        usual = max(0, min(autoregression.default_max_order(len(w), form.m, intercept), spare))
        order = usual if p_max is None else p_max
        long_ar = autoregression.least_squares_ar(w, order, ic, intercept)
        e = long_ar.residuals
    p, is_auto = form.p, presample == "auto"
    stages = HrkStages(form, w, intercept, p if presample == "condition" else 0)
    run = stages.iterate(e, maxiter, tol, stage3, check_presample=is_auto)
    if is_auto and run.given:
        warnings.append(_CONDITIONED)
    last, model = run.last, form.reduced(run.last.theta)
    if intercept:
        coefs[:, 0] += last.shift
    if repairs := run.trace["repaired"].sum():
        warnings.append(Note(errors.RepairWarning, _REPAIRED.format(repairs)))
    warnings += notes.persistent(model, len(w))
    if run.collinear:
        warnings.append(_COLLINEAR)
    if run.distorted:
        warnings.append(_DISTORTED)
    if mean == "sample" and x.shape[1] == 1:
        loss = autoregression.ols_loglik(w, p + form.q, True)
        loss -= autoregression.ols_loglik(w, p + form.q, False)
        warnings += notes.poor_mean(loss, "varma.hrk with mean='intercept'")
    # If the first residuals are outliers but did not distort the estimate, report them as zero.
    has_outliers = _has_outliers(last.residuals[:p], np.diagonal(model.sigma))
    given = p if has_outliers and is_auto and not run.distorted else run.given
    first_rows = Conditional(int(run.valid.argmax()), given)
    return Estimate(
        Specification(form, replace(spec.regression, reported=int(intercept)), first_rows),
        last.theta,
        coefs,
        "hrk",
        last.loglik,
        run.valid,
        run.converged,
        len(run.trace["change"]) - stage3,
        tuple(warnings),
        options={"mean": mean},  # `Estimator` adds the other options, as the user gave them
        trace=run.trace,
        criteria=long_ar.criteria if long_ar else None,
        long_ar_order=len(long_ar.ar) if long_ar else None,
    )


def _has_outliers(residuals: Array, variances: Array) -> bool:
    """Return whether any residual is beyond six standard deviations (a judgement).

    In the first rows, such a residual reflects the data's distance from a zero presample.
    """
    return bool((residuals**2 > 36 * variances).any())


class HrkStages:
    """Stages II and III, for data w (rows, m) that are demeaned unless there is an `intercept`.

    The residuals of the first `given` rows are zero. With given = 0, the presample is zero.
    """

    def __init__(self, form: Parametrisation, w: Array, intercept: bool, given: int) -> None:
        self.form, self.w, self.intercept, self.given = form, w, intercept, given
        # Row i is equation i's (a0 - I, ar, ma, constant): the `free` mask, the `known` values.
        m, width = form.m, (len(form.offset) - 1) * form.m
        self.free, self.known = np.full((m, width + 1), intercept), np.zeros((m, width + 1))
        self.free[:, :-1] = form.free[:-1].swapaxes(0, 1).reshape(m, width)
        self.known[:, :-1] = form.offset[:-1].swapaxes(0, 1).reshape(m, width)
        self.known[self.free | np.eye(m, width + 1, dtype=bool)] = 0
        self.round = Round(np.ascontiguousarray(w), self.free, self.known, form.p, form.q)

    def iterate(
        self, e: Array, maxiter: int, tol: float, stage3: bool, check_presample: bool = False
    ) -> HrkRun:
        """Repeat stage II until theta changes by at most `tol`, and then run stage III if asked.

        With `check_presample`, look for distortion by the zero presample. If there is some and the
        series look non-stationary, start again conditional on the first p rows.
        """
        form, first_shocks = self.form, e
        current, converged, distorted = None, False, False
        trace: list[tuple[float, int, float, bool]] = []
        while len(trace) < maxiter and not converged:
            if len(trace) < 2:  # only stage I leaves NaN in e, so later masks are the same
                valid = self.valid_rows(e)
                count = int(np.count_nonzero(valid))
            before = np.zeros(form.size) if current is None else current.theta
            stack, constant, collinear = self.regress(e, valid)
            current, repaired = self.admit(stack, constant, valid, current)
            change = float(abs(current.theta - before).max())
            converged = change <= tol and not repaired
            if check_presample and (repaired or converged or len(trace) in (0, maxiter - 1)):
                distorted = self._is_distorted(current, valid, reused=maxiter > 1 or repaired)
                if distorted and notes.is_near(1 - form.pole_radius(current.theta), len(self.w)):
                    conditional = HrkStages(form, self.w, self.intercept, form.p)
                    return conditional.iterate(first_shocks, maxiter, tol, stage3)
            trace.append((current.loglik / count, count, change, repaired))
            e = current.residuals
            if repaired and change <= tol:
                break
        assert current is not None
        if stage3:
            before, current = current.theta, self._gauss_newton(current, valid)
            change = abs(current.theta - before).max()
            trace.append((current.loglik / count, count, change, False))
        names = "loglik_per_obs", "n_valid", "change", "repaired"
        columns = dict(zip(names, map(np.array, zip(*trace, strict=True)), strict=True))
        return HrkRun(current, valid, converged, collinear, distorted, self.given, columns)

    def _is_distorted(self, last: HrkIterate, valid: Mask, reused: bool) -> bool:
        """Return whether the zero presample distorts the residuals.

        It does if the first residuals are outliers, and their squared effects exceed 5% (a
        judgement) of a series' residual sum of squares. The effects are summed over the `valid`
        rows, or over all if the residuals are `reused` as regressors or to compare repairs.
        """
        p, q = self.form.p, self.form.q
        if self.given or not p or not q:
            return False
        stack, conditioned = self.form.fill(last.theta), np.empty(self.w.shape)
        self.round.filter(stack, last.shift, p, valid, conditioned)
        variance = (stack[-1] ** 2).sum(axis=1)
        if not _has_outliers(last.residuals[:p], variance):
            return False
        effect = (last.residuals - conditioned)[slice(None) if reused else valid]
        return bool(((effect**2).sum(axis=0) / variance).max() > 0.05 * valid.sum())

    def valid_rows(self, e: Array) -> Mask:
        """Return the mask of rows that have w at lags 0..p and e at lags 0..q."""
        p, q = self.form.p, self.form.q
        valid = with_complete_lags(e, q, skip=p)
        needed = _rows_needed(self.form, self.intercept)
        if np.count_nonzero(valid) < needed:
            raise errors.DataError(
                f"Only {valid.sum()} observations have all the lags of y and of the noise, but the "
                f"regressions need {needed}. Lower the order, or add data. In varma.hrk, a high "
                "p_max or NaN in e also cost observations."
            )
        return valid

    def regress(self, e: Array, valid: Mask) -> tuple[Array, Array, bool]:
        """Run stage II. Return the stack (chol not yet set), intercept and collinearity flag."""
        stack, constant = self.form.offset.copy(), np.empty(self.form.m)
        if not self.round.regress(np.ascontiguousarray(e), valid, stack, constant):
            return stack, constant, False
        # A nonzero status says that the normal equations are ill-conditioned, so solve by the SVD.
        m, free, coefficients = self.form.m, self.free, self.known.copy()
        x = equation_regressors(self.w, e, self.form.p, self.form.q)[valid]
        x = np.hstack([x, np.ones((len(x), 1))])
        target = self.w[valid] - x @ coefficients.T
        collinear = False
        for pattern in {row.tobytes(): row for row in free if row.any()}.values():
            rows = (free == pattern).all(axis=1)
            solution, deficient = least_squares(x[:, pattern], target[:, rows])
            coefficients[np.ix_(rows, pattern)], collinear = solution.T, collinear or deficient
        stack[:-1] = coefficients[:, :-1].reshape(m, -1, m).transpose(1, 0, 2)
        stack[0] += np.eye(m)
        return stack, coefficients[:, -1], collinear

    def _evaluate(self, stack: Array, shift: Array, valid: Mask) -> HrkIterate:
        """Return the iterate for these coefficients, with sigma estimated from the residuals."""
        stack, residuals = stack.copy(), np.empty(self.w.shape)
        if self.round.filter(stack, shift, self.given, valid, residuals):
            raise autoregression.PredictableError(max(self.form.p, self.form.q))
        return HrkIterate(self.form.coordinates(stack), shift, residuals, self.round.loglik)

    def admit(
        self, stack: Array, intercept: Array, valid: Mask, last: HrkIterate | None
    ) -> tuple[HrkIterate, bool]:
        """Return the iterate for a regression's coefficients, and whether it needed repair.

        A non-invertible model is replaced by the most likely of: the `last` iterate (if None, a
        model near white noise), points between the two, and the model with reflected MA roots.
        """
        form = self.form
        shift = implied_mean(form.split(stack), intercept) if self.intercept else np.zeros(form.m)
        if self._has_inverse_roots_within(stack, 1 + polynomials.ON_CIRCLE):
            return self._evaluate(stack, shift, valid), False
        if last is None:
            safe = form.fill(parametrisation.anchor(form, poles=False))
            safe_shift = 0 * shift
        else:
            safe, safe_shift = form.fill(last.theta), last.shift
        if not self._has_inverse_roots_within(safe, 1 + 1e-6):  # allow for rounding
            raise errors.ModelError(
                "The template's fixed values put an MA root inside the unit circle, so its "
                "residuals explode. Change or free them, or use the exact likelihood."
            )
        candidates = [self._evaluate(safe, safe_shift, valid)]
        for share in 0.9, 0.8, 0.6, 0.4, 0.2, 0.1, 0.05:
            between = safe + share * (stack - safe)
            if self._has_inverse_roots_within(between, _REPAIRED_RADIUS):
                mean = safe_shift + share * (shift - safe_shift)
                candidates.append(self._evaluate(between, mean, valid))
        blocks = form.split(stack)._replace(chol=np.eye(form.m))
        mirror = blocks.reduced().invertible()
        mirrored = blocks._replace(ma=blocks.a0 @ mirror.ma, chol=mirror.chol)
        reflected, misfit = restrictions.nearest(form, mirrored)
        if not misfit:
            candidates.append(self._evaluate(form.fill(reflected), shift, valid))
        return max(candidates, key=lambda candidate: candidate.loglik), True

    def _has_inverse_roots_within(self, stack: Array, radius: float) -> bool:
        """Return whether all inverse MA roots have a modulus of at most `radius`."""
        return self.round.zero_radius(stack, radius) <= radius

    def _gauss_newton(self, last: HrkIterate, valid: Mask) -> HrkIterate:
        """Run stage III: one Gauss-Newton step, halved until the likelihood does not fall."""
        form, m, w = self.form, self.form.m, self.w - last.shift
        blocks, is_lag = form.blocks(last.theta), form.params_in()
        u = blocks.reduced().residuals(w, self.given)
        effects = equation_regressors(w, u, form.p, form.q), gauss_newton.lag_tangent(form)
        if self.intercept:
            of_mean = gauss_newton.mean_effects(blocks, np.ones((len(w), 1)), np.eye(m)[..., None])
            effects = gauss_newton.joined(effects, of_mean)
        effects[0][: self.given] = 0
        step = gauss_newton.ResidualJacobian(blocks, *effects, valid).step(last.residuals)
        d_theta, d_shift = np.zeros(form.size), step[-m:] if self.intercept else np.zeros(m)
        d_theta[is_lag] = step[: is_lag.sum()]
        for share in 0.5 ** np.arange(12):
            trial = form.fill(last.theta + share * d_theta)
            if self._has_inverse_roots_within(trial, 1):
                iterate = self._evaluate(trial, last.shift + share * d_shift, valid)
                if iterate.loglik >= last.loglik:
                    return iterate
        return last
