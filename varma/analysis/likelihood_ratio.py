"""Checks on the chi-square approximation of a likelihood-ratio test, and the test's bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, chdtri

from varma._errors import VarmaError, quiet
from varma._linalg import positive_inverse, square_root
from varma._parallel import estimating
from varma._types import Array, Indices
from varma.estimation.applied import AppliedVarma
from varma.estimation.covariance import central_differences
from varma.estimation.estimation import Estimation, VarmaEstimation
from varma.estimation.likelihood.standardised import Standardised
from varma.estimation.likelihood.starts import GaussNewton
from varma.estimation.likelihood_estimators import is_interior
from varma.estimation.optimisation import NEW_MAXIMUM
from varma.estimation.state_space import StateSpaceEstimation
from varma.model import restrictions
from varma.model.reduced_form import Blocks
from varma.structural.bootstrap import SampleSimulator

# If the MA coefficients' joint standard error exceeds this, any MA part is within three standard
# errors of the unit circle. In simulations of 1 to 3 series, a 5% test's size passes 10% there.
_MAX_MA_STDERR = 1 / 3


def chi_square_doubt(small: AppliedVarma, large: AppliedVarma, null: Array, df: int) -> str:
    """Return a reason not to trust the chi-square distribution, or "" if there is none.

    `null` is the smaller fit's model, as the theta of the larger one's form.
    """
    form, rows = large.spec.form, int(large.counted.sum())
    if not all(is_interior(fit.estimation.estimate) for fit in (small, large)):
        return "an estimate has an MA root on or near the unit circle"
    has_free_ma = form.moves("ma", *{"sma"} & set(form.layout)).any()
    if has_free_ma and _joint_ma_stderr(large, null) > _MAX_MA_STDERR:
        return (
            f"where the restrictions hold, {rows} observations hardly identify the MA part of the "
            "larger model"
        )
    # In a VAR with c regressors in each equation, the statistic is too large by the factor
    # rows / (rows - c). Object if that doubles the size of a 5% test.
    regressors = form.widest_equation + large.spec.regression.pattern.shape[1]
    if chdtrc(df, chdtri(df, 0.05) * max(1 - regressors / rows, 0)) > 0.1:
        return f"there are only {rows} observations for {regressors} coefficients in an equation"
    return ""


@estimating()
def _joint_ma_stderr(large: AppliedVarma, null: Array) -> float:
    """Return the MA coefficients' joint standard error under the null: sqrt(sum of variances).

    The coefficients are those between the whitened series, so this depends on no units.
    """
    problem = Standardised(replace(large.spec, penalty=None), large.y, large.dataset.x)
    point = problem.units.pack(null, large.estimation.estimate.coefs)
    cov_root = square_root(positive_inverse(GaussNewton(problem).information(point)))
    form = problem.form
    theta, chol = point[: form.size], form.reduced(point).chol

    def whitened_ma(theta: Array) -> Array:
        return np.linalg.solve(chol, form.reduced(theta).ma @ chol)

    jacobian = central_differences(whitened_ma, theta, np.eye(form.size))
    return float(np.linalg.norm((jacobian @ cov_root[: form.size]).ravel()))


@estimating()
def gain_from_restart(applied: AppliedVarma, start: Blocks) -> float:
    """Refit from `start`, and return the gain in the objective; 0 if no higher maximum is found.

    Only a likelihood with an MA part has several maxima.
    """
    old, form = applied.estimation.estimate, applied.spec.form
    if not form.q or applied.is_moved or old.imposed:
        return 0.0
    theta = np.append(restrictions.nearest(form, start)[0], old.theta[form.size :])
    try:
        with quiet():
            new = applied.estimation.estimator.again(
                replace(old, theta=theta), applied.y, applied.dataset.x
            )
    except VarmaError:
        return 0.0
    gain = new.objective - old.objective
    return gain if new.method == old.method and new.converged and gain > NEW_MAXIMUM else 0.0


@dataclass(frozen=True)
class BootstrapRatio:
    """Simulates from the smaller fit, refits both models, and returns the likelihood ratio."""

    simulate: Callable[[np.random.Generator], Array]
    small: Estimation
    large: Estimation
    order: Indices  # for each series of the larger fit, its column in the smaller fit

    @classmethod
    def of(cls, small: Estimation, large: Estimation, order: Indices) -> "BootstrapRatio":
        """Prepare the draws for two fits to the same observations."""
        if isinstance(small, VarmaEstimation):
            return cls(SampleSimulator(small).draw, small, large, order)
        assert isinstance(small, StateSpaceEstimation)
        return cls(small.simulate, small, large, order)

    def __call__(self, rng: np.random.Generator) -> float:
        y = self.simulate(rng)
        large = self.large.refitted_loglik(y.take(self.order, axis=1))
        return max(2 * (large - self.small.refitted_loglik(y)), 0.0)
