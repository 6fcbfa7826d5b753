"""Residuals in the form in which they are tested: standard normal, if the model is right."""

from varma._types import Array
from varma.records.base import Record


def marginal(record: Record) -> Array:
    """The normal quantiles that match the standardised residuals."""
    return record.law.normal_scores(record.standardised_residuals)


def joint(record: Record) -> Array:
    """Residuals that are jointly normal under the model, with a constant covariance."""
    return record.law.joint_scores(record.standardised_residuals, record.white_residuals)
