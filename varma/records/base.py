"""Parameters applied to a dataset, which give residuals, forecasts and decompositions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self
from weakref import WeakValueDictionary

import numpy as np

from varma import _checks as check
from varma._types import Array, Mask
from varma.data.dataset import Dataset
from varma.estimation.sampling.density import DensityFunction
from varma.model.distributions import Noise
from varma.records.estimation import Estimation
from varma.statespace.smoothing import Innovations
from varma.statespace.system import Process


@dataclass(frozen=True, eq=False)
class AppliedModel:
    """The base of a VARMA model and of a user's state space model, applied to T rows of m series.

    The dataset is at first the sample of the `estimation`. `Fit.apply` and `Fit.append` change it,
    and leave the estimation alone. The defaults here are those of normal shocks.
    """

    estimation: Estimation  # where the parameters come from
    dataset: Dataset
    params: Array

    @classmethod
    def of(cls, estimation: Estimation) -> Self:
        """Apply an estimate to its own sample."""
        return cls(estimation, estimation.dataset, estimation.params)

    def on(self, dataset: Dataset) -> Self:
        """Apply the same parameters to other data."""
        other = replace(self, dataset=dataset)
        check.count("The number of observations in the likelihood", int(other.counted.sum()), 1)
        return other

    def imposing(self, params: Array) -> Self:
        """Apply a user's own parameters, which are no estimate, to the same data."""
        estimation = self.estimation.imposing(params)
        return replace(self, estimation=estimation, params=estimation.params)

    @property
    def is_moved(self) -> bool:
        """Whether the dataset is another than the sample of the estimate."""
        return self.dataset is not self.estimation.dataset

    @property
    def y(self) -> Array:
        """The series as the likelihood observes them, (T, m)."""
        return self.dataset.sample.values

    @property
    def label(self) -> str:
        """The kind of model, such as "VARMA(1,1)"."""
        raise NotImplementedError

    def process(self, params: Array, x: Array, view: str = "observed") -> Process:
        """Return the state space form at these parameters, over as many rows as the regressors x.

        Its last m series are the "observed" ones, the "modelled" ones, or their "levels".
        """
        raise NotImplementedError

    # The likelihood.

    @property
    def skip(self) -> int:
        """The number of first rows that the likelihood leaves out."""
        raise NotImplementedError

    @property
    def given(self) -> int:
        """The number of first rows that serve as presample values, and have no predictions."""
        return 0

    @cached_property
    def counted(self) -> Mask:
        """Which rows have a term in the log-likelihood."""
        if not self.is_moved:
            return self.estimation.estimate.counted
        return self.distribution.counted(self.y, self.skip)

    @property
    def loglik(self) -> float:
        """The log-likelihood of the `counted` rows."""
        if not self.is_moved:
            return float(self.estimation.estimate.loglik)
        return float(self.innovations.loglik_by_row[self.counted].sum())

    @property
    def criteria(self) -> dict[str, float]:
        """The information criteria by name; none for an estimate with a prior."""
        estimator = self.estimation.estimator
        return estimator.criteria(self.loglik, len(self.params), int(self.counted.sum()))

    def density(self) -> DensityFunction:
        """Return the log-likelihood of the data plus any log prior, as a function of params."""
        raise NotImplementedError

    # Residuals.

    def filter(self) -> Innovations:
        """Run the Kalman filter over the data."""
        raise NotImplementedError

    @cached_property
    def innovations(self) -> Innovations:
        """The one-step prediction errors and their covariances."""
        return self.filter()

    @property
    def white_residuals(self) -> Array:
        """The residuals made uncorrelated and of unit variance; NaN outside the counted rows."""
        return np.where(self.counted[:, None], self.innovations.standardised_errors, np.nan)

    @property
    def standardised_residuals(self) -> Array:
        """The residuals over their own standard deviations; NaN outside the counted rows."""
        spread = np.sqrt(np.einsum("tii->ti", self.innovations.error_cov))
        usable = self.counted[:, None] & np.isfinite(spread)
        return self.innovations.errors / np.where(usable, spread, np.nan)

    # Changing volatility and outliers.

    @property
    def distribution(self) -> Noise:
        """The error distribution."""
        return Noise()

    @property
    def ratios(self) -> Array:
        """The shocks' variances over their long-run values, for each row and the next."""
        return np.ones((len(self.y) + 1, self.y.shape[1]))

    @property
    def shifts(self) -> Array:
        """The part of each shock that is a one-off level shift and does not propagate, (T, m)."""
        return np.zeros(self.y.shape)

    @property
    def surprises(self) -> Array:
        """What the `shifts` of each row add to the modelled series in that same row, (T, m)."""
        return self.shifts

    def until(self, rows: int) -> Self:
        """Return the model whose volatility is filtered from so many first rows only."""
        return self

    def dated(self) -> Self:
        """Return the model that fills each gap under the volatility of the gap's own date."""
        return self

    # Levels.

    def in_levels(self) -> Self:
        """Return the model whose Kalman filter observes the levels of all series."""
        return self

    @property
    def cumulated(self) -> list[int]:
        """The series that `y` has in levels, although the model describes their differences."""
        return []

    @cached_property
    def in_use(self) -> WeakValueDictionary[Any, Any]:
        """A cache of predictive distributions, each kept for as long as some result uses it."""
        return WeakValueDictionary()

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached results out of a pickle."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}
