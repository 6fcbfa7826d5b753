"""Markov chains from a posterior, and whether to trust them."""

from typing import NamedTuple

import numpy as np

from varma._checks import listing
from varma._errors import ConvergenceWarning, IdentificationWarning, VarmaWarning
from varma._types import Array, Mask

# Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021) ask for these.
_LARGEST_R_HAT, _LEAST_EFFECTIVE = 1.01, 400


class Chains(NamedTuple):
    """The draws after tuning."""

    params: Array  # (chains, draws, size)
    energy: Array  # (chains, draws), as are the next two
    diverging: Mask
    at_edge: Mask  # where a trajectory stopped at the region's edge, which is no fault
    r_hat: Array  # (size,): rank-normalised and split
    ess: Array  # (size,): the lesser of the bulk's and the tails'

    @property
    def pooled(self) -> Array:
        """(chains draws, size)."""
        return self.params.reshape(-1, self.params.shape[2])

    def thinned(self, most: int) -> Array:
        """So many evenly spaced draws, or all."""
        pooled = self.pooled
        count = min(most, len(pooled))
        return pooled[np.arange(count) * len(pooled) // count]

    @property
    def description(self) -> str:
        """For a summary."""
        chains, draws, _ = self.params.shape
        return (
            f"Standard errors and intervals are those of {chains} chains of {draws} draws: R-hat "
            f"at most {self.r_hat.max():.3f}, an effective sample of at least "
            f"{self.ess.min():.0f}, and {self.diverging.sum()} divergences. P>|z| is twice the "
            "posterior chance of the less likely sign."
        )

    def notes(self, names: list[str]) -> list[tuple[type[VarmaWarning], str]]:
        """Their warnings, each with its category."""
        found = (
            (ConvergenceWarning, self.doubts(names)),
            (IdentificationWarning, self._tails(names)),
        )
        return [(category, text) for category, text in found if text]

    def _tails(self, names: list[str]) -> str:
        """A standard deviation beyond half of the 90% interval takes a law with hardly a variance.

        A relation has none where its loadings may vanish, and nor has a mean at a unit root.
        """
        low, high = np.quantile(self.pooled, [0.05, 0.95], axis=0)
        if not len(heavy := np.flatnonzero(self.pooled.std(axis=0) > (high - low) / 2)):
            return ""
        return (
            f"The posterior of {listing((names[i] for i in heavy), 6)} has such heavy tails that "
            "standard errors and Wald tests say little, however long the chains. Use conf_int."
        )

    def doubts(self, names: list[str]) -> str:
        """Why they may not be the posterior, if there is a reason."""
        found = []
        if not self.r_hat.max() <= _LARGEST_R_HAT:
            name = names[self.r_hat.argmax()]
            found.append(f"R-hat is {self.r_hat.max():.3f} for {name} (over {_LARGEST_R_HAT})")
        if not self.ess.min() >= _LEAST_EFFECTIVE:
            name, size = names[self.ess.argmin()], self.ess.min()
            found.append(f"{name} has an effective sample of {size:.0f} (under {_LEAST_EFFECTIVE})")
        if count := self.diverging.sum():
            found.append(f"there are divergences in {count} of {self.diverging.size} draws")
        if not found:
            return ""
        return (
            f"The chains may not have converged: {'; '.join(found)}. Ask for more draws, and "
            "against divergences for a higher target_accept. If that does not help, the data "
            "barely identify the model: lower its orders or its rank, or use a prior."
        )
