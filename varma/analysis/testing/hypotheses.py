"""The results of hypothesis tests, and the Wald statistic."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtrc

from varma._errors import ArgumentError
from varma._linalg import unit_scale
from varma._types import Array
from varma.estimation.covariance import require_known_covariance


@dataclass(frozen=True)
class ChiSquareTest:
    """The outcome of a test whose statistic is chi-square under the null hypothesis.

    Attributes
    ----------
    name, null
        The test, and the hypothesis that a small p-value rejects.
    statistic, df, pvalue
    """

    name: str
    null: str
    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        """The probability, under the null hypothesis, of a statistic at least this large."""
        return float(chdtrc(self.df, self.statistic))

    def __repr__(self) -> str:
        return (
            f"{self.name}: chi2({self.df}) = {self.statistic:.2f}, p = {self.pvalue:.4f}"
            f"\nH0: {self.null}"
        )


@dataclass(frozen=True, repr=False)
class BootstrapTest(ChiSquareTest):
    """The outcome of a test whose p-value comes from a bootstrap.

    Attributes
    ----------
    samples
        The statistic in each sample that was drawn under the null hypothesis.
    """

    samples: Array = field(compare=False)

    @property
    def pvalue(self) -> float:
        """The share of statistics at least as large as the observed one, which itself counts."""
        return (1 + int((self.samples >= self.statistic).sum())) / (1 + len(self.samples))

    def __repr__(self) -> str:
        return (
            f"{self.name}: statistic = {self.statistic:.2f}, df = {self.df}, p = {self.pvalue:.4f} "
            f"from {len(self.samples)} bootstrap draws\nH0: {self.null}"
        )


def wald_statistic(params: Array, cov: Array, weights: Array, values: Array) -> float:
    """Return the Wald statistic for the restrictions weights @ params = values."""
    used = weights.any(axis=0)
    middle = weights[:, used] @ cov[used][:, used] @ weights[:, used].T
    require_known_covariance(middle)
    scale = unit_scale(middle)
    middle = middle / scale / scale[:, None]
    violation = (weights @ params - values) / scale
    if np.linalg.eigvalsh(middle)[0] < 1e-12:
        raise ArgumentError(
            "The restrictions are linearly dependent, or one is empty. Drop the redundant ones."
        )
    return float(violation @ np.linalg.solve(middle, violation))
