"""The part of a fit that concerns its parameters: covariance, intervals, criteria and tests."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from varma import _checks as check
from varma._errors import ArgumentError, IdentificationWarning, warn
from varma._running import estimating
from varma._types import Array, Mask
from varma.analysis import hypotheses
from varma.analysis.hypotheses import ChiSquareTest
from varma.estimation import covariance
from varma.estimation.estimate import Note
from varma.estimation.screen import penalty
from varma.models.immutable import Immutable
from varma.models.linalg import square_root
from varma.models.restrictions import linear_system


def covariance_options(cov: str, hac_lags: int | None) -> tuple[str, int | None]:
    """Check the keywords that choose a covariance."""
    if check.choice("cov", cov, covariance.KINDS) != "hac" and hac_lags is not None:
        raise ArgumentError(f"hac_lags goes with cov='hac', not with cov={cov!r}.")
    return cov, None if hac_lags is None else check.count("hac_lags", hac_lags)


class Inference(Immutable):
    """Subclasses set the attributes below, and say where the covariance comes from."""

    #: The log-likelihood of the counted rows, constants included.
    loglik: float
    #: Whether the estimator met its test of convergence.
    converged: bool
    #: The iterations that led to the estimate.
    iterations: int
    _params: Array
    _names: list[str]
    _counted: Mask
    _notes: tuple[Note, ...]
    _cov_options: tuple[str, int | None]
    _covs: dict[Any, Any]  # shared by the fits that differ only in their kind of covariance

    def _warned(self) -> Self:
        for note in self._notes:
            warn(note.text, note.category)
        return self

    def _source(self) -> covariance.Source:
        raise NotImplementedError

    def _rows_estimated_on(self) -> int:
        return self.n_valid

    @property
    def params(self) -> pd.Series:
        """The estimated parameters."""
        return self._series(self._params, "estimate")

    @property
    def notes(self) -> tuple[str, ...]:
        """The texts of the warnings that the estimation gave."""
        return tuple(note.text for note in self._notes)

    @property
    def n_valid(self) -> int:
        """The number of rows in the log-likelihood."""
        return int(self._counted.sum())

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
        return self._cov_options[0]

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`, computed on first use. NaN where the data say nothing."""
        return pd.DataFrame(self._cov, self._names, self._names, copy=True)

    @property
    def stderr(self) -> pd.Series:
        """The standard errors of `params`."""
        return self._series(np.sqrt(np.maximum(np.diagonal(self._cov), 0)), "stderr")

    def with_cov(self, cov: str, hac_lags: int | None = None) -> Self:
        """The same fit with another kind of covariance, without refitting.

        `cov` is ``"hessian"``, ``"opg"``, ``"robust"`` or ``"hac"``. By default `hac_lags` is
        ``floor(4 (n_valid / 100)^(2/9))``.
        """
        other = copy.copy(self)
        other._set(_cov_options=covariance_options(cov, hac_lags), _covs=self._covs)
        return other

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
        matrix, values = linear_system(weights, values, self._names)
        statistic = hypotheses.wald(self._params, self._cov, matrix, values)
        equations = [
            " ".join(f"{row[i]:+g} {self._names[i]}" for i in np.flatnonzero(row)) + f" = {value:g}"
            for row, value in zip(matrix, values, strict=True)
        ]
        return ChiSquareTest("Wald test", "; ".join(equations), statistic, len(matrix))

    def __getstate__(self) -> dict[str, Any]:
        """Without what can be computed again."""
        kept = {k: v for k, v in self.__dict__.items() if not hasattr(type(self), k)}
        return kept | {"_covs": {}}

    @property
    def _hac_lags(self) -> int:
        lags = self._cov_options[1]
        return covariance.default_lags(self._rows_estimated_on()) if lags is None else lags

    @property
    def _cov_key(self) -> tuple[str, int]:
        return self.cov_type, self._hac_lags * (self.cov_type == "hac")

    @property
    def _cov(self) -> Array:
        key = self._cov_key
        if key not in self._covs:
            with estimating():
                if "source" not in self._covs:
                    self._covs["source"] = self._source()
                self._covs[key] = self._covs["source"].covariance(*key)
            if text := self._singular_note():
                warn(text, IdentificationWarning)
        return self._covs[key]

    def _singular_note(self) -> str:
        lost = [
            name
            for name, variance in zip(self._names, np.diagonal(self._cov), strict=True)
            if not np.isfinite(variance)
        ]
        if not lost:
            return ""
        return (
            "The information matrix is singular: the data do not determine "
            f"{check.listing(lost, 12)}, or these lie on the edge of their range. Their standard "
            "errors are NaN. Fix or drop some of them."
        )

    def _unbiased(self) -> tuple[Array, float]:
        """params with sigma over its degrees of freedom, and the factor on all standard errors."""
        return self._params, 1.0

    def _slopes(self, function: Callable[[Array], Array], params: Array, size: int) -> Array:
        """A function's change along each independent standard error of the parameters.

        It may leave out parameters that have none, but not depend on them.
        """
        check.affordable("The delta method", 4 * size * len(params), "Ask for fewer steps.")
        known = ~np.isnan(np.diagonal(self._cov))
        if not known.all():
            steps = np.diag(abs(params) + 1e-3)[:, ~known]
            if not known.any() or covariance.differences(function, params, steps).any():
                hypotheses.require_known(self._cov)
        axes = np.zeros((len(params), known.sum()))
        axes[known] = square_root(self._cov[known][:, known])
        return covariance.differences(function, params, axes)

    def _criterion(self, ic: str) -> float:
        return float(-2 * self.loglik + penalty(ic, self.n_valid) * len(self._params))

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._names, name=name, copy=True)
