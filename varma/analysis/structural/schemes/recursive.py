"""The identification schemes that are chosen by name: Cholesky, long-run and generalised."""

from typing import Any

import numpy as np

from varma import _polynomials as polynomials
from varma._errors import ArgumentError, ModelError, UnitRootWarning, warn
from varma._types import Array
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.schemes.base import Scheme
from varma.estimation.applied import AppliedVarma
from varma.estimation.notes import is_near

_NO_LONG_RUN = (
    "Long-run restrictions need a stationary model. Difference the series, or fit their levels "
    "with rank=."
)


def require_long_run(applied: AppliedVarma) -> None:
    """Refuse an estimate without finite long-run effects, and warn of an AR root near 1."""
    trends, rows = applied.spec.form.unit_roots or 0, applied.estimation.observations
    poles = polynomials.without_unit_roots(polynomials.inverse_roots(applied.reduced.ar), trends)
    if abs(poles).max(initial=0) >= 1 - polynomials.ON_CIRCLE:
        raise ModelError(_NO_LONG_RUN)
    if not trends and is_near(abs(poles - 1), rows).any():
        warn(
            f"Long-run restrictions act on the summed responses, which an AR root that {rows} "
            "observations can hardly tell from 1 leaves undetermined. Difference the series "
            "that trend, or fit their levels with rank=.",
            UnitRootWarning,
        )


class Cholesky(Scheme):
    """Recursive identification: the impact matrix is lower triangular in the chosen order."""

    phrase = "identified recursively (Cholesky)"
    takes_ordering = True

    def impact(self, draw: Draws) -> Array:
        return self._unordered(draw.model.reordered(self.order).chol)

    def _unordered(self, impact: Array) -> Array:
        """Put the rows and columns back into the order of the data."""
        back = np.argsort(self.order)
        return impact.take(back, -2).take(back, -1)


class LongRun(Cholesky):
    """Blanchard and Quah's identification: the matrix of summed responses is lower triangular."""

    phrase = "identified by long-run restrictions"

    def __init__(self, applied: AppliedVarma, shocks: Any, order: list[int]) -> None:
        super().__init__(applied, shocks, order)
        require_long_run(applied)

    def impact(self, draw: Draws) -> Array:
        ar = draw.model.ar
        if not polynomials.are_stable(ar if ar.ndim == 4 else ar[None]).all():
            raise ModelError(_NO_LONG_RUN)
        return self._unordered(draw.model.reordered(self.order).long_run_impact())


class Permanent(Scheme):
    """Permanent and transitory shocks under cointegration (King, Plosser, Stock and Watson)."""

    phrase = LongRun.phrase
    takes_ordering = True

    def __init__(self, applied: AppliedVarma, shocks: Any, order: list[int]) -> None:
        super().__init__(applied, shocks, order)
        self.trends = applied.spec.form.unit_roots or 0
        counts = {"permanent": self.trends, "transitory": len(self.labels) - self.trends}
        self.labels = [f"{kind}{j + 1}" for kind, count in counts.items() for j in range(count)]
        self.series = None

    def impact(self, draw: Draws) -> Array:
        impact = draw.model.reordered(self.order).permanent_impact(self.trends)
        return impact.take(np.argsort(self.order), -2)


def long_run(applied: AppliedVarma, shocks: Any, order: list[int]) -> Scheme:
    """Return the scheme for shocks="long_run", which depends on whether there are unit roots."""
    return (Permanent if applied.spec.form.unit_roots else LongRun)(applied, shocks, order)


class Generalised(Scheme):
    """Pesaran and Shin's shocks: each is the Cholesky shock of its series, ordered first."""

    phrase = "generalised (Pesaran and Shin)"

    def impact(self, draw: Draws) -> Array:
        return draw.model.sigma / draw.model.scale[..., None, :]

    def shocks(self, draw: Draws, errors: Array) -> Array:
        return errors / draw.model.scale

    def require_uncorrelated(self) -> None:
        raise ArgumentError(
            "Generalised shocks overlap (they are correlated), so their effects do not add up to "
            "the data. Use uncorrelated shocks, such as shocks='cholesky'."
        )
