"""Normal scores: residuals transformed to be normal under the fitted error distribution."""

from varma._types import Array
from varma.estimation.applied import AppliedModel


def marginal_normal_scores(applied: AppliedModel) -> Array:
    """Return the standardised residuals (T, m), transformed to standard normal series by series."""
    return applied.distribution.normal_scores(applied.standardised_residuals)


def joint_normal_scores(applied: AppliedModel) -> Array:
    """Return residuals (T, m) that are jointly normal under the model, with constant covariance."""
    return applied.distribution.joint_scores(
        applied.standardised_residuals, applied.white_residuals
    )
