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
        """The log-likelihood of the `n_valid` observations, constants included."""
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
        """The number of observations in the log-likelihood."""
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

        Parameters
        ----------
        cov
            ``"hessian"``, ``"opg"`` (outer product of scores), ``"robust"`` (sandwich) or ``"hac"``
            (Newey-West).
        hac_lags
            The lags of ``"hac"``; by default ``floor(4 (n_valid / 100)^(2/9))``.

        Returns
        -------
        Fit or StateSpaceFit
            With the same estimates.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.with_cov("robust").cov_type
        'robust'
        """
        return wrap(
            type(self), replace(self._inner, cov_options=CovarianceOptions.of(cov, hac_lags))
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal confidence intervals for `params`.

        Parameters
        ----------
        alpha
            The probability outside each interval: 0.05 for 95%.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper`` for each parameter.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.conf_int(0.1).loc["ar1[infl,infl]"].round(2).tolist()
        [0.33, 0.55]
        """
        width = ndtri(1 - check.significance(alpha) / 2) * self.stderr
        return pd.DataFrame({"lower": self.params - width, "upper": self.params + width})

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The table of parameters.

        Parameters
        ----------
        alpha
            The probability outside each interval: 0.05 for 95%.

        Returns
        -------
        DataFrame
            Each parameter's estimate, standard error, z statistic, p-value and interval.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> list(fit.to_frame())
        ['estimate', 'stderr', 'z', 'pvalue', 'lower', 'upper']
        """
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

        Parameters
        ----------
        weights
            A matrix with a column for each parameter; or a parameter's name, a dict of names and
            weights, or a list of those, one for each restriction.
        values
            The right-hand sides: one number for all, or one for each.

        Returns
        -------
        ChiSquareTest

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.wald_test(["ar2[infl,unemp]", "ar2[unemp,infl]"]).df
        2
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
