"""The log-likelihood of a specification, and the one place that chooses its routine.

A "kernel" is a compiled routine. The data and the model's form determine which is tried first:

- for t errors, the kernel of the error distribution;
- for complete data, the *fast kernel* of the exact, cointegrated or conditional likelihood;
- with a few missing values, in an optimiser, the fast kernel with those values integrated out;
- with other missing values, the Kalman kernel;
- for differenced series observed in levels, or gaps in a cointegrated model, `GeneralFilter`.

At some parameters an exact likelihood needs a slower routine to be accurate: `by_least_squares`
where AR roots cluster, and else the Kalman filter where the inverse MA filter grows too fast.

`by_least_squares` and `GeneralFilter` run in Python, as a `Callback`: they return the value and, if
wanted, the gradient, or None on failure. They differentiate analytically in a few matrices, and
complete the chain rule by central differences.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from varma import _checks as check
from varma import _polynomials as polynomials
from varma._errors import ArgumentError, ModelError, NotStationaryError
from varma._kernels.callback import Callback
from varma._kernels.density import Density
from varma._kernels.filtered import Filtered
from varma._kernels.integrated import Integrated
from varma._kernels.objective import Objective
from varma._kernels.posterior import Barrier, Posterior
from varma._kernels.status import Status
from varma._types import Array, Indices, Mask
from varma.data.sample import as_sample
from varma.model import state_space_form
from varma.model.error_correction import ErrorCorrection
from varma.model.parametrisation import Bilinear, Parametrisation
from varma.model.presample import Conditional, KernelData, Presample
from varma.model.reduced_form import Reduced
from varma.model.specification import Penalty, Regression, Specification
from varma.statespace import kalman
from varma.statespace.system import Matrices

LikelihoodKind = Literal["exact", "conditional", "concentrated"]

# A variance this far above the noise's comes from a repeated unit root that rounding has hidden.
_ROUNDING_VARIANCE = 1e20
# Companion matrix powers that grow by g make the variance about g^2 times the shocks', or more.
_CLUSTERED_VARIANCE = state_space_form.CLUSTERED**2


class StationarityBound(NamedTuple):
    """How near a unit root an optimiser may go. Any nearer, it would chase rounding errors."""

    variance: float  # the largest ratio of a series' variance to that of its shock
    doublings: int  # the AR part must die out within 2^doublings periods


# The widest comes first. Its 35 doublings stop an inverse root 5e-10 short of the unit circle,
# where a Model still counts as stationary. The steps between the bounds are a judgement.
STATIONARITY_BOUNDS = tuple(map(StationarityBound, (1e10, 1e8, 1e6, 1e4), (35, 27, 21, 15)))


class Gaps(NamedTuple):
    """Missing values as unknowns z, which the likelihood of complete data can integrate out.

    The modelled series are w, plus z' effects at the cells. A missing level moves all the
    differences that it enters. With a long state this is ten times as fast as the Kalman filter.
    """

    w: Array  # (T, m), from interpolated data
    cells: Indices  # (n, 2): rows and series
    effects: Array  # (missing values, n)

    @classmethod
    def of(cls, spec: Specification, y: Array) -> "Gaps | None":
        """Describe y's gaps; None for aggregates, an empty series, or gaps in the presample."""
        rows, missing, cumulators = np.arange(len(y)), np.isnan(y), spec.observation.cumulators
        if missing[: spec.presample.skip].any() or missing.all(axis=0).any():
            return None
        if any(len(rule.weights) > 1 or np.isnan(rule.before).any() for rule in cumulators):
            return None
        w, effects = y.copy(), np.zeros((missing.sum(), *y.shape))
        effects[np.arange(len(effects)), *np.nonzero(missing)] = 1
        for i, is_observed in enumerate(~missing.T):
            w[:, i] = np.interp(rows, rows[is_observed], y[is_observed, i])
        for rule in cumulators:
            i, lags = rule.series, -rule.recursion[:, None, None]
            difference = partial(polynomials.filter_rows, lags[:0], lags)
            w[:, [i]] = difference((w[:, i] - rule.observed(0.0 * rows))[:, None])
            effects[..., [i]] = difference(effects[..., [i]])
        moved = effects.any(axis=0)
        cells = np.ascontiguousarray(np.argwhere(moved), dtype=np.intp)
        return cls(w, cells, np.ascontiguousarray(effects[:, moved]))


class Loglik:
    """The log-likelihood of y (T, m) given regressors x, plus any log prior, less any penalty.

    Its parameters are the form's, the free regression coefficients and the error distribution's. It
    serves one thread at a time. `filtered` forces the Kalman filter. With t errors the gaps in y
    must have been filled, and `counted` marks the rows that had none.

    An optimiser passes a stationarity `bound`, and runs on `objective`. The kernels then refuse
    models beyond it and tolerate more rounding error, and clustered roots get no special care.
    It also passes `max_gaps`, the most missing values that are cheaper to integrate out.
    """

    def __init__(
        self,
        spec: Specification,
        y: Array,
        x: Array,
        filtered: bool = False,
        bound: StationarityBound | None = None,
        counted: Mask | None = None,
        max_gaps: float = 0,
    ) -> None:
        self.spec, self.y, self.x, self.bound, self.counted = spec, y, x, bound, counted
        self._data = KernelData(y, x, spec.regression.inputs, spec.form.p, spec.form.q)
        self._routines: dict[tuple[bool, bool, float], Objective] = {}
        self.states = spec.form.m * max(spec.form.p, spec.form.q + 1)
        check.require_few_states(self.states)
        self.missing = missing = np.count_nonzero(np.isnan(y))
        self.gaps = Gaps.of(spec, y) if 0 < missing <= max_gaps and not filtered else None
        # Whether the Kalman filter is the first choice.
        self.filtered = not self.gaps and bool(filtered or spec.observation.cumulators or missing)
        # Whether that filter must be `GeneralFilter`, because no kernel has this model's form.
        self.is_general = bool(spec.observation.cumulators) or spec.form.rank is not None
        # Whether there is a Kalman filter to take over from the fast kernel.
        self.has_fallback = spec.presample.is_exact and not self.filtered
        self._checks_roots = spec.presample.is_exact and not self.is_general and bound is None
        # MA roots can cancel a cluster of AR roots, which then does not show in the variance.
        self._may_hide_cluster = spec.form.p > 2 and spec.form.q > 0
        # log p(later rows | first rows) = log p(all rows) - log p(first rows)
        self._first_rows = None
        if spec.presample.is_exact and not self.is_general and (skip := spec.presample.skip):
            self._first_rows = Loglik(replace(spec, presample=Presample()), y[:skip], x[:skip])

    @classmethod
    def of(cls, form: Parametrisation, y: Any, method: str, skip: int, mean: Any = 0.0) -> "Loglik":
        """Return the likelihood of y - mean given its first `skip` rows, for `Model.loglik`."""
        sample, skip = as_sample(y, series=form.m), check.count("skip", skip)
        check.choice("method", method, get_args(LikelihoodKind))
        conditional = Conditional(skip, concentrated=method == "concentrated")
        presample = Presample(skip) if method == "exact" else conditional
        if not presample.is_exact:
            sample.require_complete(f"The {method} likelihood")
        rows, needed = len(sample.index), form.m if method == "concentrated" else 1
        if rows - skip < needed:
            raise ArgumentError(
                f"y has {rows} observations and skip is {skip}, but the {method} likelihood needs "
                f"{needed} or more to remain. Lower skip or add data."
            )
        spec = Specification(form, Regression.none(form.m), presample)
        return cls(spec, sample.values - mean, np.zeros((rows, 0)))

    def value(self, params: Array, gradient: Array | None = None) -> float:
        """Return the value at params, and write its gradient to `gradient` if that is given."""
        value = self._computed(params, gradient).loglik
        if self._first_rows is None:
            return value
        if gradient is None:
            return value - self._first_rows.value(params)
        value -= self._first_rows.value(params, of_first_rows := np.empty_like(gradient))
        gradient -= of_first_rows
        return value

    def _computed(self, params: Array, gradient: Array | None) -> Objective:
        """Evaluate the fastest routine that is accurate at params, and return that routine."""
        differentiable = gradient is not None
        if self._checks_roots:
            # Examining the roots costs more than a small model's likelihood, so a kernel that
            # accepts only moderate variances goes first.
            if not self._may_hide_cluster:
                routine = self._routine(self.filtered, differentiable, _CLUSTERED_VARIANCE)
                if not routine.compute(params, gradient):
                    return routine
            if self._is_clustered(params) and not self._least_squares.compute(params, gradient):
                return self._least_squares
        routine = self._routine(self.filtered, differentiable)
        status = routine.compute(params, gradient)
        if status and status == Status.ILL_CONDITIONED and self.has_fallback:
            routine = self._routine(True, differentiable)
            status = routine.compute(params, gradient)
        if status:
            raise _error(status, params)
        return routine

    def _is_clustered(self, params: Array) -> bool:
        """Return whether the AR roots cluster. Raise an error if the model is not stationary."""
        if not np.isfinite(params).all():
            return False
        with np.errstate(all="ignore"):  # the kernels report an overflow or a singular sigma
            model = self.spec.form.reduced(params)
            if not polynomials.is_stable(model.ar):
                raise _error(Status.NOT_STATIONARY, params)
            return state_space_form.power_growth(model) > state_space_form.CLUSTERED

    @property
    def objective(self) -> Objective:
        """The routine that is tried first."""
        return self._routine(self.filtered)

    @property
    def kalman(self) -> Objective:
        """The Kalman filter."""
        return self._routine(True)

    def new_objective(self) -> Objective:
        """Return a copy of `objective` with its own workspace, for another thread."""
        return self._with_prior(self._new_routine(self.filtered, True, _ROUNDING_VARIANCE))

    @cached_property
    def _least_squares(self) -> Objective:
        function = partial(by_least_squares, self.spec, self.y, self.x)
        return self._with_prior(Callback(function, self.spec.size))

    def _routine(
        self, kalman: bool, differentiable: bool = True, max_variance: float = _ROUNDING_VARIANCE
    ) -> Objective:
        """Return `_new_routine` with any prior and penalty, building it only once."""
        # Only the Kalman filter saves memory by giving no gradient.
        key = kalman, differentiable or not kalman, max_variance
        if key not in self._routines:
            self._routines[key] = self._with_prior(self._new_routine(*key))
        return self._routines[key]

    def _new_routine(self, kalman: bool, differentiable: bool, max_variance: float) -> Objective:
        """Build the Kalman filter or the fast kernel. A `bound` overrides `max_variance`."""
        spec, data = self.spec, self._data
        if self.bound is not None:
            max_variance = self.bound.variance
        if not spec.noise.is_gaussian:
            counted = self.counted
            if counted is None:
                counted = spec.noise.counted(self.y, spec.presample.skip)
            shocks = spec.noise.kernel(data, spec.presample.given, counted)
            return Objective(shocks, *kernel_map(spec, shocks.extras))
        if kalman:
            size = 3 * differentiable * len(self.y) * self.states**2
            remedy = "Use fewer observations, series or lags."
            check.affordable("The Kalman filter's gradient", size, remedy)
            if self.is_general:
                return Callback(GeneralFilter(spec, self.y, self.x, max_variance), spec.size)
            density: Density = Filtered(*data, differentiable)
        else:
            data = data if self.gaps is None else data._replace(y=self.gaps.w)
            density = spec.presample.density(spec.form, data, self.bound is not None)
        density.max_variance = max_variance
        if self.bound is not None:
            density.max_doublings = self.bound.doublings
        objective = Objective(density, *kernel_map(spec, density.extras))
        if kalman or self.gaps is None:
            return objective
        w, cells, effects = self.gaps
        first = np.array([spec.presample.given, 0], dtype=np.intp)  # the kernel's first cell
        return Integrated(objective, cells - first, w[*cells.T], effects)

    def _with_prior(self, likelihood: Objective) -> Objective:
        """Add the specification's log prior and subtract its penalty, if it has them."""
        spec, form = self.spec, self.spec.form
        if spec.is_likelihood_alone or not form.size:
            return likelihood
        penalty = spec.penalty or Penalty(np.eye(form.m))  # any is zero without an MA part
        kernel = Barrier(*self._data, penalty.root, penalty.strength)
        barrier = Objective(kernel, *kernel_map(spec, 0))
        if spec.prior is None:
            return Posterior(likelihood, barrier, np.zeros((0, 0)), np.zeros(0))
        return Posterior(likelihood, barrier, *spec.prior.quadratic(form))


def loglik_at(spec: Specification, params: Array, y: Array, x: Array) -> float:
    """Return the exact log-likelihood, without prior or penalty, at params as in `Fit.params`."""
    theta, coefs = spec.theta(params), spec.regression.pack(spec.coefs(params))
    regression = replace(spec.regression, reported=0)
    alone = replace(spec, regression=regression, prior=None, penalty=None)
    y, x = np.ascontiguousarray(y), np.ascontiguousarray(x)
    return Loglik(alone, y, x).value(np.concatenate([theta, coefs]))


def _error(status: int, params: Array) -> ModelError:
    """Return the error that explains a kernel's status."""
    if not np.isfinite(params).all():
        return ModelError("theta holds NaN or infinity. Give finite numbers.")
    if status == Status.NOT_STATIONARY:
        return NotStationaryError(
            "The exact likelihood needs a stationary model, but this one has an AR root on or "
            "inside the unit circle. Model the differences of the series, fit their levels "
            "with rank=, or use method='conditional'. If an optimiser tried this point, catch the "
            "ModelError and return infinity to BFGS; L-BFGS-B would stop and report success."
        )
    if status == Status.SINGULAR:
        return ModelError(
            "sigma is singular, or so nearly that the likelihood cannot be computed. "
            "Keep the diagonal of its Cholesky factor away from zero."
        )
    return ModelError(
        "The likelihood is not finite: the residuals overflow or vanish. A conditional "
        "likelihood needs an invertible model (see Model.invertible), and a concentrated one "
        "needs residuals that are not zero; otherwise rescale the data."
    )


def kernel_map(spec: Specification, extras: int) -> tuple[Any, ...]:
    """Return the map from params to a kernel's inputs: `Objective`'s arguments after the first.

    The vector offset + H params lists the form's matrices, the regression coefficients and the
    distribution's parameters. A bilinear form appends a 1, and lists which products of entries make
    its matrices. `extras` counts the kernel's last inputs: the distribution's parameters, or beta.
    """
    return _kernel_map(spec.form, spec.regression, spec.noise.size * bool(extras), extras)


@lru_cache(maxsize=4)
def _kernel_map(
    form: Parametrisation, regression: Regression, n_noise: int, extras: int
) -> tuple[Any, ...]:
    """Compute `kernel_map`, which the objective, the penalty and the likelihood alone share."""
    rest = np.concatenate([regression.pattern.T.ravel(), [np.nan] * n_noise])
    (free,), known = np.isnan(rest).nonzero(), np.where(np.isnan(rest), 0, rest)
    affine = (
        np.concatenate([form.offset.ravel(), known, [1.0] * isinstance(form, Bilinear)]),
        np.concatenate([form.entries, form.offset.size + free], dtype=np.intp),
        np.concatenate([form.owners, form.size + np.arange(len(free))], dtype=np.intp),
        np.concatenate([form.weights, np.ones(len(free))]),
        form.size + len(free),
    )
    if not isinstance(form, Bilinear):
        return affine
    one_index, after_chol = len(affine[0]) - 1, (form.p + form.q + 2) * form.m**2
    after_stack = np.arange(form.offset.size, one_index)
    parts = [form.products(one_index), _copy_products(after_stack, after_chol, one_index)]
    if isinstance(form, ErrorCorrection):
        beta = form.beta(np.arange(form.offset.size).reshape(form.offset.shape))
        if extras and not n_noise:
            parts.append(_copy_products(beta.T.ravel(), after_chol + len(known), one_index))
        if regression.trend == "drift":  # see `Specification.completed`
            anchor, relation, other = np.nonzero(form.selector[:, :, None] * ~form.anchors)
            trends = form.offset.size + form.m
            targets = after_chol + form.m + anchor
            rows = np.column_stack([targets, beta[other, relation], trends + other])
            parts.append((rows, -form.selector[anchor, relation]))
    indices, weights = zip(*parts, strict=True)
    return *affine, np.ascontiguousarray(np.vstack(indices), dtype=np.intp), np.concatenate(weights)


def _copy_products(sources: Indices, first: int, one_index: int) -> tuple[Indices, Array]:
    """Return the products with 1 that copy `sources` to the positions from `first` on."""
    targets = first + np.arange(len(sources))
    rows = np.column_stack([targets, sources, np.full(len(sources), one_index)])
    return rows, np.ones(len(rows))


# About the cube root of the rounding error: the usual step for central differences.
_STEP = 1e-5


@np.errstate(all="ignore")  # an overflow returns None
def by_least_squares(
    spec: Specification, y: Array, x: Array, params: Array, with_gradient: bool
) -> tuple[float, Array | None] | None:
    """Return a stationary model's exact loglik and gradient, accurate where AR roots cluster."""
    form, regression, k = spec.form, spec.regression, spec.regression.k
    if not all(np.isfinite(part).all() for part in form.reduced(params)):
        return None
    # MA roots on the unit circle are not reflected: that is needless, and has no derivative.
    is_invertible = form.reduced(params).zero_radius <= 1 + _STEP

    def arguments(point: Array) -> tuple[Reduced, Array, Array]:
        """Return the invertible model, its mean path and the inputs' term in its equation."""
        blocks, coefs = form.blocks(point), regression.fill(point[spec.of_regression])
        model = blocks.reduced() if is_invertible else blocks.reduced().invertible()
        return model, x[:, :k] @ coefs[:, :k].T, x[:, k:] @ blocks.over_a0(coefs[:, k:]).T

    try:
        model, mean, inputs = arguments(params)
        solution = state_space_form.LeastSquaresLikelihood(model, y - mean, inputs)
        if not np.isfinite(solution.loglik):
            return None
        if not with_gradient:
            return solution.loglik, None
        # The parameters may be in any units, so each step is relative to its parameter's unit.
        steps = _STEP * _parameter_units(spec, params)
        moved = map(arguments, _either_side(params, steps))
        parts = [(model.ar, model.ma, model.chol, -mean, inputs) for model, mean, inputs in moved]
    except np.linalg.LinAlgError:  # sigma is singular
        return None
    matrices = map(np.array, zip(*parts, strict=True))
    gradient = _chain_rule(zip(matrices, solution.derivatives(), strict=True), steps)
    return (solution.loglik, gradient) if np.isfinite(gradient).all() else None


def _parameter_units(spec: Specification, params: Array) -> Array:
    """Return the change in each parameter that moves a coefficient by 1, at unit variances."""
    form = spec.form
    scale = form.reduced(params).scale
    effects = (form.fill(np.eye(form.size)) - form.offset) * form.unit_factors(scale)
    of_regression = spec.regression.pack(scale[:, None] * np.ones(spec.regression.pattern.shape))
    return np.append(1 / abs(effects).max(axis=(1, 2, 3)), of_regression)


class GeneralFilter:
    """The Kalman filter for differenced series seen in levels, or a cointegrated model's gaps.

    The gradient needs standardised data. A model counts as not stationary if a state's variance
    exceeds the largest shock variance by the factor `max_variance`.
    """

    def __init__(self, spec: Specification, y: Array, x: Array, max_variance: float) -> None:
        self.spec, self.x, self.max_variance = spec, x, max_variance
        # log p(other values | given values) = log p(all values) - log p(given values)
        given = spec.given_values(y)
        rows = np.flatnonzero(given.any(axis=1)).max(initial=-1) + 1
        self.signed_samples = [(1.0, y)]
        if rows:
            self.signed_samples.append((-1.0, np.where(given, y, np.nan)[:rows]))

    def __call__(self, params: Array, with_gradient: bool) -> tuple[float, Array | None] | None:
        try:
            return self._evaluate(params, with_gradient)
        except (ModelError, np.linalg.LinAlgError):
            return None

    def _evaluate(self, params: Array, with_gradient: bool) -> tuple[float, Array | None] | None:
        """Return the log-likelihood and any gradient, or None beyond `max_variance`."""
        spec = self.spec
        core, diffuse = spec.presample.matrices(spec.form, params)
        system = spec.observation.augmented(core.started(diffuse))[0]
        if system.initial_cov.max() > self.max_variance * system.state_noise.max():
            return None
        path = spec.mean_path(params, self.x)
        offset = spec.observation.observed(path)
        samples = [(sign, y - offset[: len(y)]) for sign, y in self.signed_samples]
        if not with_gradient:
            return sum(sign * kalman.loglik(system, w, 0) for sign, w in samples), None
        loglik, d_system, d_offset = 0.0, [0 * part for part in system[:3]], np.zeros(offset.shape)
        for sign, w in samples:
            value, parts, d_w = kalman.derivatives(system, w)
            loglik += sign * value
            d_system = [total + sign * part for total, part in zip(d_system, parts, strict=False)]
            d_offset[: len(w)] -= sign * d_w
        d_path = spec.observation.adjoint(d_offset)
        gradient = self._gradient(params, Matrices(*d_system), d_path, path)
        return (loglik, gradient) if np.isfinite(gradient).all() else None

    def _gradient(self, params: Array, d_system: Matrices, d_path: Array, path: Array) -> Array:
        """Return the gradient, from the derivatives in the system's matrices and the mean path."""
        spec, k = self.spec, self.spec.regression.k
        points = _either_side(params, _STEP)
        matrices = spec.observation.extended(spec.presample.matrices(spec.form, points)[0])[0]
        coefs = spec.coefs(points)
        pairs = [*zip(matrices, d_system, strict=True), (coefs[..., :k], d_path.T @ self.x[:, :k])]
        if spec.regression.inputs:
            # The inputs' effect obeys a0 e_t = sum_i ar_i e_{t-i} + C x_t, for their coefs C.
            centre, blocks = spec.form.blocks(params), spec.form.blocks(points)
            effect = path - self.x[:, :k] @ spec.coefs(params)[:, :k].T
            ar = centre.over_a0(centre.ar).swapaxes(1, 2)
            a0_inverse = centre.over_a0(np.eye(spec.form.m))
            adjoint = polynomials.filter_rows(ar, ar[:0], d_path[::-1])[::-1] @ a0_inverse
            lags = [adjoint[lag:].T @ effect[:-lag] for lag in range(1, len(ar) + 1)]
            pairs += [(coefs[..., k:], adjoint.T @ self.x[:, k:]), (blocks.a0, -adjoint.T @ effect)]
            pairs.append((blocks.ar, np.array(lags)))
        return _chain_rule(pairs, _STEP)


def _either_side(params: Array, steps: Array | float) -> Array:
    """Return 2 n points: params with each of its n entries stepped up, and then stepped down."""
    return params + steps * np.vstack([np.eye(len(params)), -np.eye(len(params))])


def _chain_rule(pairs: Iterable[tuple[Array, Array]], steps: Array | float) -> Array:
    """Return the gradient, from pairs (a matrix M at the points `_either_side`, d loglik / dM)."""
    changes = []
    for at_points, derivative in pairs:
        up, down = at_points.reshape(2, len(at_points) // 2, derivative.size)
        changes.append((up - down) @ derivative.ravel())
    return np.sum(changes, axis=0) / (2 * steps)
