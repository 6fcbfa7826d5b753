"""The log-likelihood of an affine family of models, on whichever kernel suits."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, ModelError, NotStationaryError
from varma._kernels.conditional import Conditional
from varma._kernels.density import Density
from varma._kernels.exact import Exact
from varma._kernels.filtered import Filtered
from varma._kernels.objective import Objective
from varma._kernels.status import Status
from varma._types import Array
from varma.models.affine import Affine

METHODS = ("exact", "conditional", "concentrated")
# An optimiser gets more slack: real peaks can have several zeros on the unit circle, where the fast
# kernel errs by up to 1e-7 and would otherwise decline.
_SLACK = 1e4
# A variance this far above the noise's comes from a repeated unit root that rounding has hidden.
_ROUNDING_VARIANCE = 1e20


class Reach(NamedTuple):
    """How near to a unit root a climb may go. Beyond, it would chase rounding errors."""

    variance: float  # of a series, over that of its shock
    doublings: int  # until the AR part has died out: 35 stop a pole 5e-10 short of the circle


# From the widest, which is still clear of the distance at which a Model counts as not stationary.
REACHES = (Reach(1e10, 35), Reach(1e8, 27), Reach(1e6, 21), Reach(1e4, 15))


class Loglik:
    """The likelihood as a function of (theta, beta, push). For one thread at a time.

    The last `inputs` columns of x enter the difference equation with the coefficients push; the
    others enter the mean with the coefficients beta. An optimiser gives a `reach`. A conditional
    likelihood takes the shocks of the first `given` rows to be zero.
    """

    def __init__(
        self,
        form: Affine,
        y: Array,
        method: str,
        skip: int = 0,
        x: Array | None = None,
        inputs: int = 0,
        filtered: bool = False,
        reach: Reach | None = None,
        given: int = 0,
    ) -> None:
        rows, m = y.shape
        self.form, self.y, self.method, self.inputs = form, y, method, inputs
        self.x = np.zeros((rows, 0)) if x is None else x
        self.skip = check.count("skip", skip)
        needed = m if method == "concentrated" else 1
        if rows - skip < needed:
            raise ArgumentError(
                f"y has {rows} rows and skip is {skip}, but the {method} likelihood needs "
                f"{needed} or more rows to remain. Lower skip or add data."
            )
        check.few_states(m * max(form.p, form.q + 1))
        self.reach, self.given = reach, given
        # Whether only the Kalman filter will do.
        self.filtered = filtered or bool(np.isnan(y).any())
        # The exact likelihood given the first rows is that of all rows less that of those.
        self.head = None
        if method == "exact" and skip:
            self.head = Loglik(form, y[:skip], method, 0, self.x[:skip], inputs)

    def new_objective(self, kalman: bool = False, differentiable: bool = True) -> Objective:
        """A kernel objective with a workspace of its own."""
        form = self.form
        data = self.y, self.x, self.inputs, form.p, form.q
        climbing = self.reach is not None
        density: Density
        if self.method != "exact":
            density = Conditional(
                *data, self.skip, self.given, self.method == "concentrated", climbing
            )
        elif kalman or self.filtered:
            states = self.y.shape[1] * max(form.p, form.q + 1)
            check.affordable(
                "The Kalman filter's gradient",
                3 * differentiable * len(self.y) * states**2,
                "Use fewer rows, series or lags.",
            )
            density = Filtered(*data, differentiable)
        else:
            density = Exact(*data, _SLACK if climbing else 1.0)
        density.max_variance = _ROUNDING_VARIANCE
        if self.reach is not None:
            density.max_variance, density.max_doublings = self.reach
        return Objective(
            density, form.offset.ravel(), form.entries, form.owners, form.weights, form.size
        )

    @cached_property
    def objective(self) -> Objective:
        """The fastest kernel for these data."""
        return self.new_objective()

    @cached_property
    def kalman(self) -> Objective:
        """The kernel that takes over where the fastest would lose digits."""
        return self.objective if self.filtered else self.new_objective(kalman=True)

    @cached_property
    def _lean_kalman(self) -> Objective:
        return self.new_objective(kalman=True, differentiable=False)

    def value(self, params: Array, gradient: Array | None = None) -> float:
        """The log-likelihood; its gradient is written to `gradient` if that is given."""
        status: int = Status.ILL_CONDITIONED
        if not self.filtered:
            objective = self.objective
            status = objective.compute(params, gradient)
        if status and status == Status.ILL_CONDITIONED and self.method == "exact":
            objective = self._lean_kalman if gradient is None else self.kalman
            status = objective.compute(params, gradient)
        if status:
            raise _failure(status, params)
        if self.head is None:
            return objective.loglik
        part = None if gradient is None else np.empty_like(gradient)
        value = objective.loglik - self.head.value(params, part)
        if gradient is not None and part is not None:
            gradient -= part
        return value


def _failure(status: int, params: Array) -> ModelError:
    if not np.isfinite(params).all():
        return ModelError("theta holds NaN or infinity. Give finite numbers.")
    if status == Status.NOT_STATIONARY:
        return NotStationaryError(
            "The exact likelihood needs a stationary model, but this one has a pole on or inside "
            "the unit circle. Model the differences of the series, or use method='conditional'."
        )
    if status == Status.SINGULAR:
        return ModelError(
            "sigma is singular, or so nearly that the likelihood cannot be computed. "
            "Keep the diagonal of its Cholesky factor away from zero."
        )
    return ModelError(
        "The likelihood is not finite: the residuals overflow or vanish. A conditional likelihood "
        "needs an invertible model (see Model.invertible); otherwise rescale the data."
    )
