"""MCMC draws from a posterior, and their convergence diagnostics."""

from typing import NamedTuple

import numpy as np

from varma._checks import listing
from varma._errors import ConvergenceWarning, IdentificationWarning, VarmaWarning
from varma._types import Array, Mask

# Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021) recommend these limits.
_MAX_R_HAT, _MIN_ESS = 1.01, 400


class Chains(NamedTuple):
    """The draws of all chains after tuning, with their diagnostics."""

    params: Array  # (chains, draws, size)
    energy: Array  # (chains, draws), as are the next two
    diverging: Mask
    at_edge: Mask  # where a trajectory stopped at the admissible region's edge, which is harmless
    r_hat: Array  # (size,): rank-normalised and split
    ess: Array  # (size,): the lesser of the bulk and tail effective sample sizes

    @property
    def pooled(self) -> Array:
        """The draws of all chains in one array, (chains * draws, size)."""
        return self.params.reshape(-1, self.params.shape[2])

    def thinned(self, most: int) -> Array:
        """Return at most `most` evenly spaced draws."""
        pooled = self.pooled
        count = min(most, len(pooled))
        return pooled[np.arange(count) * len(pooled) // count]

    @property
    def description(self) -> str:
        """A paragraph about the chains for the fit's summary."""
        chains, draws, _ = self.params.shape
        return (
            f"Standard errors and intervals are those of {chains} chains of {draws} draws: R-hat "
            f"at most {self.r_hat.max():.3f}, an effective sample of at least "
            f"{self.ess.min():.0f}, and {self.diverging.sum()} divergences. P>|z| is twice the "
            "posterior chance of the less likely sign."
        )

    def notes(self, names: list[str]) -> list[tuple[type[VarmaWarning], str]]:
        """Return the category and text of each warning about the chains."""
        warnings = (
            (ConvergenceWarning, self.doubts(names)),
            (IdentificationWarning, self._heavy_tails(names)),
        )
        return [(category, text) for category, text in warnings if text]

    def _heavy_tails(self, names: list[str]) -> str:
        """Return a warning about parameters with very heavy tails, or "".

        The test (a judgement) is a standard deviation over half the 90% interval's width. The
        variance is infinite for a relation whose loadings may vanish, and for a mean at a unit
        root.
        """
        low, high = np.quantile(self.pooled, [0.05, 0.95], axis=0)
        if not len(heavy := np.flatnonzero(self.pooled.std(axis=0) > (high - low) / 2)):
            return ""
        return (
            f"The posterior of {listing((names[i] for i in heavy), 6)} has such heavy tails that "
            "standard errors and Wald tests say little, however long the chains. Use conf_int."
        )

    def doubts(self, names: list[str]) -> str:
        """Return a warning that lists the failed convergence checks, or ""."""
        failures = []
        if not self.r_hat.max() <= _MAX_R_HAT:
            name = names[self.r_hat.argmax()]
            failures.append(f"R-hat is {self.r_hat.max():.3f} for {name} (over {_MAX_R_HAT})")
        if not self.ess.min() >= _MIN_ESS:
            name, size = names[self.ess.argmin()], self.ess.min()
            failures.append(f"{name} has an effective sample of {size:.0f} (under {_MIN_ESS})")
        if count := self.diverging.sum():
            failures.append(f"there are divergences in {count} of {self.diverging.size} draws")
        if not failures:
            return ""
        return (
            f"The chains may not have converged: {'; '.join(failures)}. Ask for more draws, and "
            "against divergences for a higher target_accept. If that does not help, the data "
            "barely identify the model: lower its orders or its rank, or use a prior."
        )
