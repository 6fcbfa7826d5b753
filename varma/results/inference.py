"""The part of a fit that concerns its parameters: covariance, intervals, criteria and tests."""

from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from varma import _checks as check
from varma._errors import ModelError, warn
from varma._types import Array
from varma.analysis.testing import hypotheses
from varma.analysis.testing.hypotheses import ChiSquareTest
from varma.estimation.covariance.sandwich import CovarianceOptions
from varma.estimation.criteria import criterion
from varma.models.immutable import Facade, wrap
from varma.models.parametrisation.restrictions import linear_system
from varma.records.base import Record

R = TypeVar("R", bound=Record)
F = TypeVar("F", bound="Inference[Any]")


def announced(kind: type[F], record: Record) -> F:
    """A new estimate as a public fit, with its warnings."""
    for note in record.estimate.notes:
        warn(note.text, note.category)
    return wrap(kind, record)


class Inference(Facade[R]):
    """Labels a record's parameters."""

    @property
    def loglik(self) -> float:
        """The log-likelihood of the counted rows, constants included."""
        return self._inner.loglik

    @property
    def converged(self) -> bool:
        """Whether the estimator met its test of convergence."""
        return bool(self._inner.estimate.converged)

    @property
    def iterations(self) -> int:
        """The iterations that led to the estimate."""
        return int(self._inner.estimate.iterations)

    @property
    def params(self) -> pd.Series:
        """The estimated parameters."""
        return self._series(self._inner.params, "estimate")

    @property
    def notes(self) -> tuple[str, ...]:
        """The texts of the warnings that the estimation gave."""
        return tuple(note.text for note in self._inner.estimate.notes)

    @property
    def n_valid(self) -> int:
        """The number of rows in the log-likelihood."""
        return int(self._inner.counted.sum())

    @property
    def loglik_per_obs(self) -> float:
        """``loglik / n_valid``."""
        return self.loglik / self.n_valid

    @property
    def aic(self) -> float:
        """``-2 loglik + 2 k``, where k counts all of `params`."""
        return self._criterion("aic")

    @property
    def bic(self) -> float:
        """``-2 loglik + k log(n_valid)``."""
        return self._criterion("bic")

    @property
    def hqic(self) -> float:
        """``-2 loglik + 2 k log(log(n_valid))``."""
        return self._criterion("hqic")

    @property
    def cov_type(self) -> str:
        """The kind of `cov` and `stderr`."""
        return self._inner.cov_options.kind

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`, computed on first use. NaN where the data say nothing."""
        return pd.DataFrame(self._inner.cov, self._inner.names, self._inner.names, copy=True)

    @property
    def stderr(self) -> pd.Series:
        """The standard errors of `params`."""
        return self._series(self._inner.stderr, "stderr")

    def with_cov(self, cov: str, hac_lags: int | None = None) -> Self:
        """The same fit with another kind of covariance, without refitting.

        `cov` is ``"hessian"``, ``"opg"``, ``"robust"`` or ``"hac"``. By default `hac_lags` is
        ``floor(4 (n_valid / 100)^(2/9))``.
        """
        return wrap(
            type(self), replace(self._inner, cov_options=CovarianceOptions.of(cov, hac_lags))
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal confidence intervals for `params` that leave out `alpha`."""
        width = ndtri(1 - check.significance(alpha) / 2) * self.stderr
        return pd.DataFrame({"lower": self.params - width, "upper": self.params + width})

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The table of parameters: estimate, standard error, z, p-value and interval."""
        z = self.params / self.stderr
        columns = {
            "estimate": self.params,
            "stderr": self.stderr,
            "z": z,
            "pvalue": 2 * ndtr(-abs(z)),
        }
        table = pd.concat([pd.DataFrame(columns), self.conf_int(alpha)], axis=1)
        return table.rename_axis("parameter")

    def wald_test(self, weights: Any, values: Any = 0.0) -> ChiSquareTest:
        """Test ``weights @ params = values``.

        `weights` is a matrix with a column for each parameter; or a parameter's name, a dict of
        names and weights, or a list of those, one for each restriction.
        """
        matrix, values = linear_system(weights, values, self._inner.names)
        statistic = hypotheses.wald(self._inner.params, self._inner.cov, matrix, values)
        equations = [
            " ".join(f"{row[i]:+g} {self._inner.names[i]}" for i in np.flatnonzero(row))
            + f" = {value:g}"
            for row, value in zip(matrix, values, strict=True)
        ]
        return ChiSquareTest("Wald test", "; ".join(equations), statistic, len(matrix))

    def __getstate__(self) -> dict[str, Any]:
        return {"_inner": self._inner}

    def _criterion(self, ic: str) -> float:
        if self._inner.has_prior:
            raise ModelError(
                "A fit with a prior has no information criteria: it is not at the likelihood's "
                "maximum, and its shrunk parameters do not count in full. Compare by "
                "varma.backtest."
            )
        return criterion(ic, self.loglik, len(self._inner.params), self.n_valid)

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._inner.names, name=name, copy=True)
