"""Maximum likelihood for a user's state space model, and its parameters applied to data.

One pass of the filter and its adjoint gives the derivatives in the system's matrices. Only the
user's `build` function is differentiated numerically, which needs no filtering.
"""

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError, ModelError
from varma._immutable import inner
from varma._kernels.callback import Callback
from varma._kernels.climb import Climb as Bfgs
from varma._kernels.climb import Stage
from varma._parallel import estimating
from varma._progress import progress
from varma._types import Array, Mask
from varma.data.dataset import Dataset
from varma.data.sample import counted_rows
from varma.estimation import notes, optimisation
from varma.estimation.applied import AppliedModel
from varma.estimation.covariance import CovarianceSource, LikelihoodSource, central_differences
from varma.estimation.estimate import Note
from varma.estimation.estimation import Estimation
from varma.estimation.estimator import Estimator
from varma.estimation.log_density import DensityFunction
from varma.estimation.optimisation import INTERRUPT_INTERVAL, MAXITER
from varma.estimation.registry import ESTIMATORS
from varma.model.transforms import Transform, listed_entries
from varma.statespace import kalman, smoothing
from varma.statespace.state_space import StateSpace, require_dates
from varma.statespace.system import Process


@dataclass(frozen=True)
class _Identity(Transform):
    """The transform of a parameter that has no bounds."""

    def constrain(self, free: Any) -> Array:
        """Return the numbers unchanged, as floats."""
        return np.array(free, dtype=float)

    def unconstrain(self, value: Any) -> Array:
        """Return the value unchanged, as floats."""
        return self.constrain(value)


@dataclass(frozen=True, eq=False)
class NamedParameter:
    """One free argument of the user's `build` function: a number or an array."""

    name: str
    transform: Transform
    shape: tuple[int, ...]
    free_shape: tuple[int, ...]  # before the transform
    place: slice  # in the unconstrained vector

    def value(self, x: Array) -> Array:
        """Return the parameter's value at the unconstrained vector x."""
        free = x[self.place].reshape(self.free_shape)
        return np.reshape(self.transform.constrain(free), self.shape)

    @property
    def listed(self) -> Mask:
        """A mask of the entries that tables list: of a symmetric matrix, only one triangle."""
        return listed_entries(self.transform, self.shape)


class Builder:
    """Calls the user's build(**params) at an unconstrained vector x of the free parameters.

    If the fit has regressors, `exog` (rows, k) is one more argument.
    """

    def __init__(
        self,
        build: Callable[..., StateSpace],
        start: Mapping[str, Any],
        transforms: Mapping[str, Transform] | None,
        fixed: Mapping[str, Any] | None,
    ) -> None:
        self.exog: dict[str, Array] = {}
        start, transforms = _as_dict("start", start), _as_dict("transforms", transforms)
        self.build, self.fixed = build, _as_dict("fixed", fixed)
        if not callable(build):
            raise ArgumentTypeError("build must be a function from parameters to a StateSpace.")
        for name in transforms:
            check.position("parameter", name, [*start, *self.fixed])
        self.parameters: list[NamedParameter] = []
        self.start: Array = np.zeros(0)
        for name in (name for name in start if name not in self.fixed):
            transform = transforms.get(name, _Identity())
            if not isinstance(transform, Transform):
                message = f"The transform of {name!r} must come from varma.transforms."
                raise ArgumentTypeError(message)
            label = f"The start of {name!r}"
            value = check.floats(label, start[name], error=ArgumentError)
            free = _unconstrained(label, transform, value)
            place = slice(len(self.start), len(self.start) + free.size)
            self.parameters.append(NamedParameter(name, transform, value.shape, free.shape, place))
            self.start = np.append(self.start, free)
        if not len(self.start):
            raise ArgumentError(
                "No parameter is free. To evaluate a model, call build(...).loglik(y)."
            )

    def on(self, exog: Array) -> Self:
        """Return the builder for these regressors (rows, k), which may have no columns."""
        other = copy.copy(self)
        other.exog = {"exog": check.frozen(exog.copy())} if exog.shape[1] else {}
        return other

    def require_signature(self) -> None:
        """Raise an error if build cannot be called with the parameters and any regressors."""
        values = self.values(self.start)
        if self.exog and "exog" in values:
            raise ArgumentError("exog= is passed to build, so no parameter can be named exog.")
        try:
            signature = inspect.signature(self.build)
        except ValueError:  # a compiled function
            return
        try:
            signature.bind(**values, **self.exog)
        except TypeError as error:
            given = check.listing(values) + ", and exog is passed" * bool(self.exog)
            raise ArgumentError(
                f"start and fixed name {given}, which does not suit build{signature}: {error}."
            ) from None

    @property
    def names(self) -> list[str]:
        """The labels of the free parameters, such as rho, phi[0] and sigma[1,0]."""
        return [
            f"{param.name}[{','.join(map(str, entry))}]" if param.shape else param.name
            for param in self.parameters
            for entry in np.argwhere(param.listed)
        ]

    @property
    def bounded(self) -> Mask:
        """A mask of the coordinates of x that go through a transform."""
        mask = np.zeros(len(self.start), dtype=bool)
        for param in self.parameters:
            mask[param.place] = not isinstance(param.transform, _Identity)
        return mask

    def values(self, x: Array) -> dict[str, Any]:
        """Return the arguments of build at x."""
        return self._arguments({param.name: param.value(x) for param in self.parameters})

    def values_of(self, params: Array) -> dict[str, Any]:
        """Return the arguments of build, from a vector like the result of `report`."""
        values, first = {}, 0
        for param in self.parameters:
            value, listed = np.zeros(param.shape), param.listed
            value[listed] = params[first : first + listed.sum()]
            values[param.name] = np.where(listed, value, value.T)
            first += listed.sum()
        return self._arguments(values)

    def _arguments(self, values: dict[str, Array]) -> dict[str, Any]:
        """Return the keywords of the user's `build`: these values and the fixed ones."""
        free = {name: value if value.ndim else float(value) for name, value in values.items()}
        return free | self.fixed

    def report(self, x: Array) -> Array:
        """Return the free parameters' values at x in one vector, in the order of `names`."""
        return np.concatenate([param.value(x)[param.listed] for param in self.parameters])

    def model(self, x: Array) -> StateSpace:
        """Return the model at x."""
        if isinstance(model := self.build(**self.values(x), **self.exog), StateSpace):
            return model
        kind = type(model).__name__
        raise ArgumentTypeError(f"build must return a varma.StateSpace, not {kind}.")

    def try_model(self, x: Array) -> StateSpace | None:
        """Return the model at x, or None if build rejects x, as it may for a trial step."""
        try:
            return self.model(x)
        except (ValueError, ArithmeticError):
            return None


class Untransformed(Builder):
    """A builder whose x is the vector of `report`, and which rejects values out of range."""

    def __init__(self, builder: Builder, params: Array) -> None:
        self.build, self.fixed, self.parameters = builder.build, builder.fixed, builder.parameters
        self.start, self.exog = params, builder.exog

    @property
    def bounded(self) -> Mask:
        """An all-False mask, since no coordinate of x goes through a transform."""
        return np.zeros(len(self.start), dtype=bool)

    def values(self, x: Array) -> dict[str, Any]:
        """Return the arguments of build at x, or raise an error if one is out of its range."""
        values = self.values_of(x)
        for param in self.parameters:
            _unconstrained(repr(param.name), param.transform, np.asarray(values[param.name]))
        return values


def _unconstrained(label: str, transform: Transform, value: Array) -> Array:
    """Invert the transform, or raise an error about `label` if the value is outside its range."""
    try:
        return np.asarray(transform.unconstrain(value), dtype=float)
    except ValueError as error:
        raise ArgumentError(f"{label} is outside its transform: {error}") from None


def _as_dict(name: str, values: Any) -> dict[str, Any]:
    if values is not None and not hasattr(values, "items"):
        kind = type(values).__name__
        raise ArgumentTypeError(f"{name} must be a dict by parameter name, not {kind}.")
    return {} if values is None else dict(values.items())


# The numbers in this module are judgements, since nothing is known of the user's model.
_EDGE_STDERR = 30.0  # a bounded parameter is at its bound if x has a larger standard error
_RESCALING_GAIN = 20  # a gain of log-likelihood after which the coordinates' scales are out of date
_BUILD_STEP = 2e-6  # for central differences: near the cube root of the rounding error
_BUILD_COST = INTERRUPT_INTERVAL / 5  # assumed microseconds per gradient; spaces checks for Ctrl-C
_PLATEAU, _NEGLIGIBLE_LOSS = 25.0, 1e-7  # beyond this x, a parameter is within 1e-11 of a bound
_MAX_SCANS = 10  # rounds of BFGS, each followed by the grid search `scan`


class StateSpaceEstimate(NamedTuple):
    """The result of a state space fit, without the `build` function, which cannot be saved."""

    model: StateSpace
    params: Array  # the free parameters, after their transforms
    names: list[str]
    values: dict[str, Any]  # all arguments of build, free and fixed
    fixed: tuple[str, ...]  # the names of build's fixed arguments
    burn: int  # the number of first rows that the likelihood leaves out
    counted: Mask  # the rows in the log-likelihood
    x: Array  # the parameters before their transforms
    loglik: float
    converged: bool
    iterations: int
    notes: tuple[Note, ...]
    imposed: bool = False  # whether the user set the parameters, with `fit.at`


class StateSpaceLikelihood:
    """The log-likelihood of y after `burn` rows, as a function of the builder's vector x."""

    def __init__(self, builder: Builder, y: Array, burn: int) -> None:
        self.builder, self.y, self.burn = builder, y, burn
        self.scale = np.where(builder.bounded | (builder.start == 0), 1.0, abs(builder.start))

    def value(self, x: Array) -> float:
        """Return the log-likelihood, or minus infinity if x gives no valid model."""
        model = self.builder.try_model(x)
        try:
            return -np.inf if model is None else kalman.loglik(inner(model), self.y, self.burn)
        except ModelError:
            return -np.inf

    def value_and_gradient(self, x: Array) -> tuple[float, Array] | None:
        """Return the log-likelihood and its gradient, or None if x gives no valid model."""
        if (model := self.builder.try_model(x)) is None:
            return None
        try:
            loglik, parts = kalman.gradient(inner(model), self.y, self.burn)
        except ModelError:
            return None
        centre, d_system = _flattened(inner(model)), _flattened(parts)
        gradient, axes = np.empty(len(x)), np.eye(len(x))
        for i, step in enumerate(_BUILD_STEP * self._sizes(x)):
            ends = [self.builder.try_model(x + side * step * axes[i]) for side in (1, -1)]
            high, low = (centre if end is None else _flattened(inner(end)) for end in ends)
            width = step * sum(end is not None for end in ends)
            if not width:
                return None
            if not high.shape == low.shape == centre.shape:
                raise ModelError("build must return models of one size, whatever the parameters.")
            gradient[i] = d_system @ (high - low) / width
        return (loglik, gradient) if np.isfinite(gradient).all() else None

    def __call__(self, x: Array, gradient: Array | None) -> float:
        """Return the log-likelihood and fill in any `gradient`, as the posterior sampler asks."""
        if gradient is None:
            return self.value(x)
        if (result := self.value_and_gradient(x)) is None:
            return -np.inf
        gradient[:] = result[1]
        return result[0]

    @contextmanager
    def objective(self) -> Iterator[Callback]:
        """Yield the likelihood as an objective for the BFGS kernel, with a progress bar."""
        with estimating(), progress("varma.fit_state_space", None, " evaluations") as bar:

            def function(x: Array, wanted: bool) -> tuple[float, Array] | None:
                bar.advance(1)
                return self.value_and_gradient(x)

            yield Callback(function, len(self.scale))

    def inverse_guess(self, x: Array) -> Array:
        """Guess a diagonal inverse Hessian h^2, from steps h with second differences of about 1."""
        centre, widths = self.value(x), 0.01 * self._sizes(x)
        for i, axis in enumerate(np.eye(len(x))):
            for _ in range(12):
                step = widths[i] * axis
                second_difference = abs(2 * centre - self.value(x + step) - self.value(x - step))
                factor = np.clip(1 / np.sqrt(second_difference + 1e-300), 0.1, 30)
                widths[i] *= factor
                if self.builder.bounded[i] and widths[i] > 1:
                    widths[i] = 1
                    break
                if 0.3 < factor < 3:
                    break
        return np.diag(widths**2)

    def scan(self, x: Array) -> Array:
        """Return x improved by a coarse grid search in each transformed coordinate in turn.

        A transform is flat near the edge of its range, so a gradient cannot see that a variance of
        1e-12 should be 1, and a BFGS step from a poor start can overshoot to there.
        """
        x, best = x.copy(), self.value(x)
        strides = np.array([1.5, 3, 5, 7, 10, 13, 16, 20, 25, 30, 40])
        for i in np.flatnonzero(self.builder.bounded):
            candidates = [*(x[i] + strides), *(x[i] - strides), -2, 0, 2, self.builder.start[i]]
            if x[i] < -10:  # a variance near zero may belong far higher, in large units
                candidates += [10, 20, 30, 40, 50]
            trials = np.tile(x, (len(candidates), 1))
            trials[:, i] = candidates
            values = [self.value(trial) for trial in trials]
            if max(values) > best + 1e-4:
                x, best = trials[np.argmax(values)], max(values)
        return x

    def off_the_plateau(self, x: Array) -> Array:
        """Return x with each transformed coordinate drawn in as far as that costs no likelihood.

        On its way to a bound, x can run so far that the parameter rounds to the bound itself. From
        there neither a refit nor a derivative could tell that it is a parameter.
        """
        floor = self.value(x) - _NEGLIGIBLE_LOSS
        for i in np.flatnonzero(self.builder.bounded):
            while abs(x[i]) > _PLATEAU:
                trial = np.where(np.arange(len(x)) == i, 0.8 * x, x)
                if not self.value(trial) >= floor:
                    break
                x = trial
        return x

    def _sizes(self, x: Array) -> Array:
        """Return the magnitude of each coordinate, which scales its finite-difference step."""
        return np.where(self.builder.bounded, 1, np.maximum(abs(x), self.scale))


def _flattened(system: Sequence[Any]) -> Array:
    """Join the eight real-valued arrays of a `System`, or their derivatives, into one vector."""
    return np.concatenate([part.ravel() for part in system[:8]])


def estimate_state_space(likelihood: StateSpaceLikelihood, maxiter: int) -> StateSpaceEstimate:
    """Maximise from the user's start, alternating BFGS with `scan` until neither gains."""
    builder, y, burn = likelihood.builder, likelihood.y, likelihood.burn
    kalman.loglik(inner(builder.model(builder.start)), y, burn)  # raises if the start is invalid
    x, used = builder.start.copy(), 0
    with likelihood.objective() as objective:
        for _ in range(_MAX_SCANS):
            while used < maxiter:  # short BFGS runs, each newly scaled, while the gains are large
                before, x = likelihood.value(x), x.copy()
                bfgs = Bfgs(x, likelihood.inverse_guess(x))
                bfgs.advance(objective, min(4 + len(x), maxiter - used), 1e-3)
                used += bfgs.iterations
                if bfgs.stage == Stage.SETTLED or not bfgs.loglik > before + _RESCALING_GAIN:
                    break
            guess = likelihood.inverse_guess(x)
            optimum = optimisation.finish(objective, x, guess, maxiter - used, _BUILD_COST)
            used += optimum.iterations
            if used >= maxiter:
                break
            x = likelihood.scan(optimum.x)
            if np.array_equal(x, optimum.x):
                break
    if optimum.loglik == -np.inf:
        raise ModelError("build makes no model on either side of the start. Choose another start.")
    x = likelihood.off_the_plateau(optimum.x)
    remedy = "Give bounded parameters a transform, or try another start."
    remarks = (
        *notes.size(len(x), int((~np.isnan(y[burn:])).sum())),
        *notes.unfinished(optimum.converged, used >= maxiter, maxiter, remedy),
    )
    solution = builder.model(x), builder.report(x), builder.names, builder.values(x)
    outcome = likelihood.value(x), optimum.converged, used, remarks
    counted = counted_rows(y, burn)
    return StateSpaceEstimate(*solution, tuple(builder.fixed), burn, counted, x, *outcome)


_USE_EXOG = (
    "Pass what varies to fit_state_space as exog=, and let build make the matrices from its "
    "argument exog."
)


def require_rows(model: StateSpace, x: Array) -> None:
    """Raise an error unless the matrices that vary have an entry for each row of regressors x."""
    remedy = "build must return an entry for each row of exog." if x.size else _USE_EXOG
    require_dates(model, len(x), f"there are {len(x)} dates", remedy)


@dataclass(frozen=True, eq=False)
class StateSpaceEstimation(Estimation):
    """The maximum likelihood estimate of a user's state space model, with its sample."""

    estimate: StateSpaceEstimate
    builder: Builder | None = None  # the user's function, which a loaded fit lacks
    # The regressors of `estimate.model`, if a loaded fit has it for other data than the sample.
    model_exog: Array | None = None

    @property
    def y(self) -> Array:
        """The sample, (T, m)."""
        return self.dataset.sample.values

    @property
    def names(self) -> list[str]:
        """The labels of the free parameters, such as rho and phi[0]."""
        return self.estimate.names

    @property
    def estimator(self) -> Estimator:
        """The estimator, which is always exact maximum likelihood."""
        return ESTIMATORS["exact"]

    @property
    def dynamic_parameters(self) -> int:
        """The number of parameters, less one for each series' variance and each non-zero mean."""
        means = int(np.atleast_2d(self.estimate.model.obs_intercept).any(axis=0).sum())
        return max(0, len(self.params) - self.y.shape[1] - means)

    def require_builder(self) -> Builder:
        """Return the function that builds the model, or raise an error for a loaded fit."""
        if self.builder is None:
            raise ModelError(
                "This needs the function that builds the model, and a file holds no code. Call "
                "varma.fit_state_space again, with the same arguments. start=fit.values saves time."
            )
        return self.builder

    def model_at(self, params: Array, x: Array | None = None) -> StateSpace:
        """Build the user's model at these parameters, for regressors x or those of the sample."""
        known = self.dataset.x if self.model_exog is None else self.model_exog
        x = known if x is None else x
        if params is self.params and (not x.size or np.array_equal(x, known)):
            return self.estimate.model
        builder = self.require_builder().on(x)
        return builder.build(**builder.values_of(params), **builder.exog)

    def refitted(self, dataset: Dataset) -> "StateSpaceEstimation":
        """Repeat the estimation on another dataset."""
        self.require_matrices_for(dataset)
        other = replace(self, dataset=dataset, builder=self.require_builder().on(dataset.x))
        return replace(other, estimate=other.reestimate(dataset.sample.values), covariances={})

    def require_matrices_for(self, dataset: Dataset) -> None:
        """Raise an error if matrices that vary over time are known only for the sample's dates."""
        is_tied = inner(self.estimate.model).dated and not dataset.x.size
        if is_tied and not dataset.sample.index.equals(self.dataset.sample.index):
            raise ModelError(f"The model's matrices vary, and are for other dates. {_USE_EXOG}")

    def refitted_loglik(self, y: Array) -> float:
        """Return the maximised log-likelihood of a simulated sample, (T, m)."""
        return self.reestimate(y).loglik

    def reestimate(self, y: Array) -> StateSpaceEstimate:
        """Maximise the likelihood of other data, (T, m), starting at this estimate."""
        builder = copy.copy(self.require_builder())
        builder.start = self.estimate.x
        return estimate_state_space(StateSpaceLikelihood(builder, y, self.estimate.burn), MAXITER)

    def simulate(self, rng: np.random.Generator) -> Array:
        """Draw a sample from the fitted model, with missing values where the data have them."""
        return np.where(np.isnan(self.y), np.nan, self.estimate.model.simulate(len(self.y), rng))

    def imposing(self, params: Array) -> "StateSpaceEstimation":
        """Replace the estimate by parameters that the user gives, as in `fit.at`."""
        if np.array_equal(params, self.params):
            return self
        builder = Untransformed(self.require_builder(), params)
        model = builder.model(params)
        estimate = self.estimate._replace(
            model=model,
            params=params,
            values=builder.values(params),
            loglik=kalman.loglik(inner(model), self.y, self.estimate.burn),
            converged=False,
            iterations=0,
            notes=(),
            imposed=True,
        )
        return replace(self, estimate=estimate, covariances={})

    def admits(self, params: Array) -> Mask:
        """Tell for each row of params whether the user's function builds a valid model."""
        builder = Untransformed(self.require_builder(), self.params)
        return np.array([builder.try_model(row) is not None for row in params])

    def source(self) -> CovarianceSource:
        """Return the Hessian and scores. A parameter at the edge of its range counts as fixed."""
        builder, x, burn = self.require_builder(), self.estimate.x, self.estimate.burn
        likelihood = StateSpaceLikelihood(builder, self.y, burn)
        with likelihood.objective() as objective:
            guess = likelihood.inverse_guess(x)
            hessian = optimisation.numerical_hessian(objective, x, guess, _BUILD_COST)
        if hessian is not None:
            extent = abs(hessian.axes[builder.bounded]).max(axis=0, initial=0)
            is_at_edge = extent**2 > _EDGE_STDERR**2 * hessian.values
            hessian = hessian._replace(values=np.where(is_at_edge, 0, hessian.values))

        def by_row(x: Array) -> Array:
            return smoothing.innovations(inner(builder.model(x)), self.y).loglik_by_row[burn:]

        return LikelihoodSource(x, hessian, builder.report, partial(central_differences, by_row))


@dataclass(frozen=True, eq=False)
class AppliedStateSpace(AppliedModel):
    """A user's state space model applied to a dataset."""

    estimation: StateSpaceEstimation

    def on(self, dataset: Dataset) -> Self:
        """Apply the same parameters to other data, if the matrices can be made for them."""
        self.estimation.require_matrices_for(dataset)
        return super().on(dataset)

    @cached_property
    def model(self) -> StateSpace:
        """The user's model at these parameters, for the dates of the data."""
        return self._model_for(self.params, self.dataset.x)

    def _model_for(self, params: Array, x: Array) -> StateSpace:
        require_rows(model := self.estimation.model_at(params, x), x)
        return model

    @property
    def label(self) -> str:
        """The name of this kind of model."""
        return "state space"

    @property
    def skip(self) -> int:
        """The number of first rows that the likelihood leaves out."""
        return self.estimation.estimate.burn

    def process(self, params: Array, x: Array, outputs: str = "observed", /) -> Process:
        """Return the system at these parameters with the data, over the rows of x."""
        system = inner(self._model_for(params, x))
        return Process(system, np.zeros((len(x), self.y.shape[1])), self.y)

    def filter(self) -> smoothing.Innovations:
        """Run the Kalman filter over the data."""
        return smoothing.innovations(inner(self.model), self.y)

    def density(self) -> DensityFunction:
        """Return the log-likelihood of the data as a function of the parameters."""
        builder = Untransformed(self.estimation.require_builder().on(self.dataset.x), self.params)
        return StateSpaceLikelihood(builder, self.y, self.skip)
