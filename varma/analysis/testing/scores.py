"""Residuals in the form in which they are tested: standard normal, if the model is right."""

from varma._types import Array
from varma.records.base import AppliedModel


def marginal(applied: AppliedModel) -> Array:
    """The normal quantiles that match the standardised residuals."""
    return applied.distribution.normal_scores(applied.standardised_residuals)


def joint(applied: AppliedModel) -> Array:
    """Residuals that are jointly normal under the model, with a constant covariance."""
    return applied.distribution.joint_scores(
        applied.standardised_residuals, applied.white_residuals
    )
