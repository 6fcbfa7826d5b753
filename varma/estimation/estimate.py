"""What every estimator returns: the estimate, with its information criteria and chains."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from varma import _checks as check
from varma import _errors as errors
from varma._types import Array, Mask
from varma.estimation.optimisation import Hessian
from varma.model.specification import Specification

Criterion = Literal["aic", "bic", "hqic"]
CRITERIA = get_args(Criterion)


def as_criterion(ic: str) -> Criterion:
    """Check a user's choice of criterion, in which "hq" stands for "hqic"."""
    return check.choice("ic", "hqic" if ic == "hq" else ic, CRITERIA)


def penalty(ic: str, rows: int) -> float:
    """Return what a criterion adds to -2 loglik for each parameter, given `rows` observations."""
    return float({"aic": 2.0, "bic": np.log(rows), "hqic": 2 * np.log(np.log(max(rows, 2)))}[ic])


def criterion(ic: str, loglik: float, parameters: int, rows: int) -> float:
    """Return the information criterion -2 loglik + penalty * parameters. Lower is better."""
    return -2 * loglik + penalty(ic, rows) * parameters


class Note(NamedTuple):
    """A caveat about an estimate, which is both a warning and a line in the summary."""

    category: type[errors.VarmaWarning]
    text: str


# Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021) recommend these limits.
_MAX_R_HAT, _MIN_ESS = 1.01, 400


class Chains(NamedTuple):
    """The MCMC draws of `size` parameters after tuning, with their diagnostics."""

    params: Array  # (chains, draws, size)
    energy: Array  # the Hamiltonian; (chains, draws), as are the next two
    diverging: Mask
    at_edge: Mask  # where a trajectory stopped at the parameter space's boundary, which is harmless
    r_hat: Array  # (size,): rank-normalised and split
    ess: Array  # (size,): the lesser of the bulk and tail effective sample sizes

    @property
    def pooled(self) -> Array:
        """The draws of all chains in one array, (chains * draws, size)."""
        return self.params.reshape(-1, self.params.shape[2])

    def thinned(self, most: int) -> Array:
        """Return at most `most` evenly spaced draws."""
        pooled = self.pooled
        count = min(most, len(pooled))
        return pooled[np.arange(count) * len(pooled) // count]

    @property
    def description(self) -> str:
        """A paragraph about the chains for the fit's summary."""
        chains, draws, _ = self.params.shape
        return (
            f"Standard errors and intervals are those of {chains} chains of {draws} draws: R-hat "
            f"at most {self.r_hat.max():.3f}, an effective sample of at least "
            f"{self.ess.min():.0f}, and {self.diverging.sum()} divergences. P>|z| is twice the "
            "posterior chance of the less likely sign."
        )

    def notes(self, names: list[str]) -> list[Note]:
        """Return the warnings about convergence and about parameters with very heavy tails.

        Heavy means a standard deviation over half the width of the 90% interval (a judgement).
        The variance is infinite for a cointegrating relation whose loadings may vanish, and for a
        mean at a unit root.
        """
        text = self.convergence_warning(names)
        notes = [Note(errors.ConvergenceWarning, text)] if text else []
        low, high = np.quantile(self.pooled, [0.05, 0.95], axis=0)
        if heavy := [names[i] for i in np.flatnonzero(self.pooled.std(axis=0) > (high - low) / 2)]:
            text = (
                f"The posterior of {check.listing(heavy, 6)} has such heavy tails that standard "
                "errors and Wald tests say little, however long the chains. Use conf_int."
            )
            notes.append(Note(errors.IdentificationWarning, text))
        return notes

    def convergence_warning(self, names: list[str]) -> str:
        """Return a warning that lists the failed convergence checks, or ""."""
        failures = []
        if not self.r_hat.max() <= _MAX_R_HAT:
            name = names[self.r_hat.argmax()]
            failures.append(f"R-hat is {self.r_hat.max():.3f} for {name} (over {_MAX_R_HAT})")
        if not self.ess.min() >= _MIN_ESS:
            name, size = names[self.ess.argmin()], self.ess.min()
            failures.append(f"{name} has an effective sample of {size:.0f} (under {_MIN_ESS})")
        if count := self.diverging.sum():
            failures.append(f"there are divergences in {count} of {self.diverging.size} draws")
        if not failures:
            return ""
        return (
            f"The chains may not have converged: {'; '.join(failures)}. Ask for more draws, and "
            "against divergences for a higher target_accept. If that does not help, the data "
            "barely identify the model: lower its orders or its rank, or use a prior."
        )


class Maximum(NamedTuple):
    """A distinct local maximum, with the number of starts that ended there."""

    loglik: float  # with any penalty and log prior
    theta: Array
    coefs: Array
    starts: int


@dataclass(frozen=True, eq=False)
class Estimate:
    """Estimated parameters, and how they were obtained."""

    spec: Specification
    theta: Array  # the free parameters of the VARMA's matrices, then of the error distribution
    coefs: Array  # (m, k): the coefficients of the regressors
    method: str  # a key of ESTIMATORS
    loglik: float  # without any penalty or log prior
    counted: Mask  # (T,): the rows in the log-likelihood
    converged: bool = True
    iterations: int = 0
    notes: tuple[Note, ...] = ()
    maxima: tuple[Maximum, ...] = ()  # of a multi-start search, the chosen one first
    options: dict[str, Any] = field(default_factory=dict)  # the keywords that repeat the estimation
    trace: dict[str, Array] | None = None  # a table by iteration
    criteria: dict[str, Array] | None = None  # a table by VAR order tried
    long_ar_order: int | None = None  # of the long VAR whose residuals stood in for the shocks
    singular_values: Array | None = None  # a subspace estimate's canonical correlations
    # Returns the Hessian in params, if the optimiser computed it. Saved files fix this name.
    hessian: Callable[[], Hessian] | None = None
    chains: Chains | None = None
    imposed: bool = False  # whether the user set the parameters, as by `Fit.at`
    # The estimator's intermediate results, reused for covariances. They are not saved or pickled.
    working: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"working": None}

    @property
    def params(self) -> Array:
        """The reported parameter vector, which joins theta and the regressors' coefficients."""
        return self.spec.report(self.theta, self.coefs)

    @property
    def objective(self) -> float:
        """The value that was maximised: the log-likelihood, with any penalty and log prior."""
        return self.maxima[0].loglik if self.maxima else self.loglik

    @property
    def status(self) -> str:
        """One of "converged", "not converged" and "on the unit circle", for tables of fits."""
        if any(note.category is errors.InvertibilityWarning for note in self.notes):
            return "on the unit circle"
        return "converged" if self.converged else "not converged"
