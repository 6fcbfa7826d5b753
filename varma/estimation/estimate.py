"""The result that every VARMA estimator returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from varma._errors import InvertibilityWarning, VarmaWarning
from varma._types import Array, Mask
from varma.estimation.chains import Chains
from varma.estimation.optimise.convergence import Hessian
from varma.model.specification import Specification


class Note(NamedTuple):
    """A caveat about an estimate, which is both a warning and a line in the summary."""

    category: type[VarmaWarning]
    text: str


class Maximum(NamedTuple):
    """A distinct local maximum, with the number of starts that ended there."""

    loglik: float
    theta: Array
    coefs: Array
    starts: int


@dataclass(frozen=True, eq=False)
class Estimate:
    """Estimated parameters, and how they were found."""

    spec: Specification
    theta: Array  # the parameters of the form and of the error distribution
    coefs: Array  # (m, k): the coefficients of the regressors
    method: str  # a key of ESTIMATORS
    loglik: float
    counted: Mask  # the rows in the log-likelihood
    converged: bool = True
    iterations: int = 0
    notes: tuple[Note, ...] = ()
    maxima: tuple[Maximum, ...] = ()
    # The keywords that repeat the estimation; then tables of its iterations and order criteria.
    options: dict[str, Any] = field(default_factory=dict)
    trace: dict[str, Array] | None = None
    criteria: dict[str, Array] | None = None
    long_ar_order: int | None = None
    # Returns the Hessian in params, if the optimiser computed one. The name is in saved files.
    curvature: Callable[[], Hessian] | None = None
    chains: Chains | None = None
    imposed: bool = False  # whether the user set the parameters, as by `Fit.at`
    # The estimator's intermediate results, reused for covariances. They are not saved or pickled.
    working: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"working": None}

    @property
    def params(self) -> Array:
        """The parameter vector that users see."""
        return self.spec.report(self.theta, self.coefs)

    @property
    def objective(self) -> float:
        """The value that was maximised: the log-likelihood, with any penalty and log prior."""
        return self.maxima[0].loglik if self.maxima else self.loglik

    @property
    def status(self) -> str:
        """One of "converged", "not converged" and "on the unit circle", for tables of fits."""
        if any(note.category is InvertibilityWarning for note in self.notes):
            return "on the unit circle"
        return "converged" if self.converged else "not converged"

    def imposing(self, params: Array) -> "Estimate":
        """Return an estimate with the user's params, keeping only what a refit needs."""
        spec = self.spec
        fields = spec.theta(params), spec.coefs(params), self.method, float("nan"), self.counted
        return Estimate(spec, *fields, converged=False, options=self.options, imposed=True)
