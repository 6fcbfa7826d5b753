"""The normal law of constant variance, and with it all that the package asks of a law of shocks.

sigma is always the shocks' covariance in the long run. A law adds each date's `ratios`: the shocks'
variances, as known a period before, over those of sigma.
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
from varma.models.statespace.filtering import Innovations


@dataclass(frozen=True, eq=False)
class Noise:
    """A family of laws. `at` gives the member that some parameters mean."""

    kind: str = "normal"
    # Whether a forecast fills gaps at their own dates' volatility. Files of format 2 take today's.
    dated: bool = True
    # For a member of the family, its parameters for each series, (parameters, m).
    values: Array = field(default_factory=lambda: np.zeros((0, 0)))
    # Only then is the Kalman filter's likelihood exact, and are forecasts known by their moments.
    is_gaussian: ClassVar[bool] = True
    equation: ClassVar[str] = "u[t] ~ N(0, sigma)"
    tested: ClassVar[str] = "Standardised residuals"  # what `normal_scores` are called

    @property
    def parameters(self) -> tuple[str, ...]:
        """Those of one series' law."""
        return ()

    @property
    def size(self) -> int:
        """The number of its parameters, which are the last of a specification's."""
        return 0

    def names(self, series: Sequence[Hashable]) -> list[str]:
        """One for each parameter."""
        return []

    def intervals(self, values: Array, widths: Array) -> Array:
        """Limits (2, size) for its parameters, within their ranges, from normal half-widths."""
        return np.zeros((2, 0))

    def at(self, params: Array, m: int) -> Self:
        """The law of m series, from a vector that ends in its parameters."""
        return self

    def by_series(self, dataset: Dataset) -> "Noise":
        """The family in which each series has parameters of its own."""
        return self

    def without_aggregates(self) -> Self:
        """The family of the other series alone."""
        return self

    def require_estimable(self, dataset: Dataset) -> None:
        """Refuse data that cannot tell its parameters."""

    def saved(self) -> dict[str, Any]:
        """The fields from which `restored` makes it again."""
        return {
            "kind": self.kind,
            "chosen": None,
            "dated": self.dated,
            "series": None,
            "shifting": [],
        }

    def restored(self, fields: dict[str, Any], m: int) -> "Noise":
        """The law of this kind that has `saved` these fields."""
        return replace(self, dated=fields["dated"])

    # For the likelihood's search.

    @property
    def start(self) -> Array:
        """Usual values of the parameters."""
        return np.zeros(0)

    def bounded(self, free: Array) -> Array:
        """The parameters from the kernel's unconstrained ones, on the last axis."""
        return free

    def unbounded(self, values: Array) -> Array:
        """The inverse of `bounded`."""
        return values

    def admits(self, values: Array) -> bool:
        """Whether these parameters lie within their ranges."""
        return True

    def slopes(self, values: Array) -> Array:
        """The Jacobian of `unbounded`."""
        return np.eye(len(values))

    def displaced(self, values: Array, errors: Array) -> Array:
        """values + errors (n, size) to first order, on a scale on which they are nearly normal."""
        return self.bounded(self.unbounded(values) + errors @ self.slopes(values).T)

    def kernel(self, data: KernelData, given: int, counted: Mask) -> Density:
        """The conditional likelihood of complete data, for a law that is not Gaussian."""
        raise NotImplementedError

    # For a member of the family.

    @property
    def dof(self) -> Array:
        """Each shock's degrees of freedom as a t law."""
        return np.array([np.inf])

    @property
    def is_changing(self) -> bool:
        """Whether its ratios can differ from 1."""
        return False

    def counted(self, y: Array, skip: int) -> Mask:
        """The rows that have a density."""
        return counted_rows(y, skip)

    def informative(self, z: Array) -> Array:
        """Of these errors, those that move the volatility; NaN for the others."""
        return z

    def ratios(self, z: Array) -> Array:
        """For each row and the next, from errors in their long-run standard deviations."""
        return np.ones((len(z) + 1, z.shape[1]))

    def expected(self, now: Array, steps: int) -> Array:
        """The expected ratios (steps, m) of a row that has these, and of those after it."""
        return np.ones((steps, len(now)))

    def unmixed(self, sigma: Array) -> tuple[Array, Array]:
        """L and S with sigma = L S L', where S is that of the shocks which the ratios scale."""
        return np.eye(sigma.shape[-1]), sigma

    def covariance(self, sigma: Array, ratios: Array) -> Array:
        """That of the prediction errors at these ratios. Either may have leading axes."""
        mixing, own = self.unmixed(sigma)
        return (
            mixing
            @ (own * np.sqrt(ratios[..., None] * ratios[..., None, :]))
            @ mixing.swapaxes(-1, -2)
        )

    def bounds(self, m: int) -> Array:
        """The standard deviations beyond which each series' error is a one-off shift."""
        return np.full(m, np.inf)

    def extrapolated(self, z: Array) -> Mask:
        """The standardised errors that would be shifts if their series were differenced once."""
        return np.zeros(z.shape, dtype=bool)

    def remedy(self, series: int) -> str:
        """What to do if this series' last errors are too large, and no shifts."""
        return "Set outliers to NaN, or refit with noise='t-garch'."

    def shifts(self, model: Reduced, w: Array) -> Array:
        """Those of the modelled series (rows, m), from their deviations from the mean path."""
        return np.zeros(w.shape)

    def spread(self, model: Reduced, shifts: Array) -> Array:
        """What the shifts (..., rows, m) of some series add to all."""
        return shifts

    def loglik_by_row(self, found: Innovations, sigma: Array) -> Array:
        """From the prediction errors under a constant sigma."""
        return found.loglik_by_row

    def shocks(self, normal: Array, ratios: Array, rng: np.random.Generator) -> Array:
        """A row's shocks (paths, m) in long-run standard deviations, from correlated normal ones.

        Each path's `ratios` move on to the next row, in place.
        """
        return normal

    def normal_scores(self, z: Array) -> Array:
        """The normal quantiles that match errors of z standard deviations."""
        return z

    def joint_scores(self, z: Array, white: Array) -> Array:
        """Errors that are jointly normal with a constant covariance; `white` is z uncorrelated."""
        return white

    def weights(self, z: Array) -> Array:
        """How much errors of z standard deviations count in an estimate."""
        return np.ones(z.shape)

    def description(self) -> list[str]:
        """Sentences for a summary."""
        return []
