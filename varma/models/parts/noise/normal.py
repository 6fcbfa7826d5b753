"""The normal error distribution, whose class also defines the interface of all the others.

sigma is always the long-run (unconditional) covariance of the errors. A distribution may add
conditional heteroskedasticity through variance ratios: each error's variance given the past, over
its variance in sigma. In this file, z is a (T, m) array of standardised errors.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from varma._kernels.density import Density
from varma._types import Array, Mask
from varma.data.dataset import Dataset
from varma.data.sample import counted_rows
from varma.models.parts.presample import KernelData
from varma.models.reduced import Reduced
from varma.statespace.smoothing import Innovations


@dataclass(frozen=True, eq=False)
class Noise:
    """Normal errors with constant covariance, and the base class of error distributions.

    An instance starts as a family of distributions with unknown parameters. `at` returns a copy
    whose parameters have values.
    """

    kind: str = "normal"
    # Whether forecasts impute a missing value at the volatility of its own date. Fits that were
    # saved in format 2 use the volatility of the last date.
    dated: bool = True
    # Each series' parameter values, (parameters, m). Empty until `at` sets them.
    values: Array = field(default_factory=lambda: np.zeros((0, 0)))
    # Only with Gaussian errors is the Kalman filter's likelihood exact, and is a forecast's
    # distribution determined by its mean and covariance.
    is_gaussian: ClassVar[bool] = True
    equation: ClassVar[str] = "u[t] ~ N(0, sigma)"  # for summaries
    tested: ClassVar[str] = "Standardised residuals"  # the label of `normal_scores` in charts

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters of one series' distribution."""
        return ()

    @property
    def size(self) -> int:
        """The number of free parameters. They come last in a model's parameter vector."""
        return 0

    def names(self, series: Sequence[Hashable]) -> list[str]:
        """Return the name of each free parameter."""
        return []

    def intervals(self, values: Array, widths: Array) -> Array:
        """Return confidence limits (2, size) for the parameters that stay within their ranges.

        `widths` are the half-widths of the usual symmetric normal intervals around `values`.
        """
        return np.zeros((2, 0))

    def at(self, params: Array, m: int) -> Self:
        """Return the distribution of m series whose parameters are the last entries of `params`."""
        return self

    def by_series(self, dataset: Dataset) -> "Noise":
        """Return the variant of this family in which each series has its own parameters."""
        return self

    def without_aggregates(self) -> Self:
        """Return the family for a model of only the series that are not temporal aggregates."""
        return self

    def require_estimable(self, dataset: Dataset) -> None:
        """Raise an error if the parameters cannot be estimated from these data."""

    def saved(self) -> dict[str, Any]:
        """Return the fields that a saved file stores for this distribution."""
        return {
            "kind": self.kind,
            "chosen": None,
            "dated": self.dated,
            "series": None,
            "shifting": [],
        }

    def restored(self, fields: dict[str, Any], m: int) -> "Noise":
        """Return the distribution of this kind for m series, from the fields of a saved file."""
        return replace(self, dated=fields["dated"])

    # Methods for maximising the likelihood.

    @property
    def start(self) -> Array:
        """Starting values of the parameters."""
        return np.zeros(0)

    def bounded(self, free: Array) -> Array:
        """Map unconstrained values, along the last axis, to parameters within their ranges."""
        return free

    def unbounded(self, values: Array) -> Array:
        """Map parameters to the unconstrained values that are optimised; `bounded` undoes it."""
        return values

    def admits(self, values: Array) -> bool:
        """Return whether these parameter values lie within their ranges."""
        return True

    def slopes(self, values: Array) -> Array:
        """Return the (size, size) Jacobian of the unconstrained values in the parameters."""
        return np.eye(len(values))

    def displaced(self, values: Array, errors: Array) -> Array:
        """Return draws of the parameters, given normal estimation errors (n, size).

        A draw equals values + errors to first order. The errors are added on a scale on which the
        estimates are nearly normal, so the draws stay within their ranges.
        """
        return self.bounded(self.unbounded(values) + errors @ self.slopes(values).T)

    def kernel(self, data: KernelData, given: int, counted: Mask) -> Density:
        """Return the compiled conditional likelihood of complete data, for non-Gaussian errors.

        It conditions on the first `given` rows, and sums over the rows marked in `counted`.
        """
        raise NotImplementedError

    # Methods for a distribution whose parameters have values.

    @property
    def dof(self) -> Array:
        """The degrees of freedom of each error's t distribution: a single infinity if normal."""
        return np.array([np.inf])

    @property
    def is_changing(self) -> bool:
        """Whether the conditional variances change over time."""
        return False

    def counted(self, y: Array, skip: int) -> Mask:
        """Return a mask of the rows of y, after the first `skip`, that enter the likelihood."""
        return counted_rows(y, skip)

    def informative(self, z: Array) -> Array:
        """Return z with NaN in place of the errors that do not update the volatility."""
        return z

    def ratios(self, z: Array) -> Array:
        """Return the variance ratios (T + 1, m) of each row and of the row after the last.

        z has the errors divided by their long-run standard deviations.
        """
        return np.ones((len(z) + 1, z.shape[1]))

    def expected(self, now: Array, steps: int) -> Array:
        """Return forecasts (steps, m) of the variance ratios, starting with the known `now`."""
        return np.ones((steps, len(now)))

    def unmixed(self, sigma: Array) -> tuple[Array, Array]:
        """Return L and S with sigma = L S L', where the errors are u = L e and cov(e) = S.

        The variance ratios apply to e. L is the identity unless some series are aggregates.
        """
        return np.eye(sigma.shape[-1]), sigma

    def covariance(self, sigma: Array, ratios: Array) -> Array:
        """Return the conditional covariance of the errors at these variance ratios.

        Both sigma (m, m) and ratios (m) may have leading axes.
        """
        mixing, shock_cov = self.unmixed(sigma)
        return (
            mixing
            @ (shock_cov * np.sqrt(ratios[..., None] * ratios[..., None, :]))
            @ mixing.swapaxes(-1, -2)
        )

    def bounds(self, m: int) -> Array:
        """Return each series' outlier bound, in conditional standard deviations.

        The part of an error beyond its bound is a one-off shift, which the model does not
        propagate. An infinite bound means that the series has no shifts.
        """
        return np.full(m, np.inf)

    def extrapolated(self, z: Array) -> Mask:
        """Return a mask of the outliers in z that the model propagates in full.

        They would be one-off shifts if their series were differenced exactly once.
        """
        return np.zeros(z.shape, dtype=bool)

    def remedy(self, series: int) -> str:
        """Return advice for a warning that this series ends in outliers that are not shifts."""
        return "Set outliers to NaN, or refit with noise='t-garch'."

    def shifts(self, model: Reduced, w: Array) -> Array:
        """Return the one-off shifts (T, m) in w, the modelled series less their mean path."""
        return np.zeros(w.shape)

    def spread(self, model: Reduced, shifts: Array) -> Array:
        """Return the effect of shifts (..., T, m) on all series, including any aggregates."""
        return shifts

    def loglik_by_row(self, innovations: Innovations, sigma: Array) -> Array:
        """Return each row's log-likelihood, from the filter's innovations at a constant sigma."""
        return innovations.loglik_by_row

    def shocks(self, normal: Array, ratios: Array, rng: np.random.Generator) -> Array:
        """Draw one period's errors (paths, m), in long-run standard deviations.

        `normal` has standard normal draws with the errors' correlations. Each path's variance
        `ratios` are updated in place to those of the next period.
        """
        return normal

    def normal_scores(self, z: Array) -> Array:
        """Return the standard normal quantiles at the same probabilities as the errors z.

        z is in conditional standard deviations.
        """
        return z

    def joint_scores(self, z: Array, white: Array) -> Array:
        """Transform the errors so that they are jointly normal with a constant covariance.

        z is in conditional standard deviations, and `white` is z with its correlations removed.
        """
        return white

    def weights(self, z: Array) -> Array:
        """Return the weight that estimation gives to errors of z standard deviations."""
        return np.ones(z.shape)

    def description(self) -> list[str]:
        """Return the sentences that describe this distribution in a fit's summary."""
        return []
