"""Johansen's standard errors: the relations and the dynamics each take the other as known.

The relations converge at the rate T, and the dynamics at its root, so in the limit their errors are
independent.
"""

import numpy as np

from varma._types import Array, Mask
from varma.estimation.covariance.sandwich import Source
from varma.models.linalg import unit_scale
from varma.models.parts.specification import Specification


class JohansenSource:
    """See `sandwich.Source`."""

    def __init__(self, whole: Source, spec: Specification) -> None:
        form, rest = spec.form, (0, spec.size - spec.form.size)
        self.whole = whole
        self.is_loading = np.pad(form.moves("alpha", "chol"), rest)
        self.is_long_run = np.pad(form.moves("beta"), rest)
        self.is_dynamic = np.pad(~form.moves("beta"), rest)
        if spec.regression.trend == "c":  # the relations' means are part of them
            self.is_long_run[form.size :][: form.rank] = True

    def covariance(self, kind: str, lags: int) -> Array:
        """The covariance given the relations, plus what they add given the loadings and sigma."""
        cov = self.whole.covariance(kind, lags)
        if np.isnan(cov).any():
            return cov
        added = _explained(cov - _explained(cov, self.is_loading), self.is_long_run)
        added[self.is_dynamic], added[:, self.is_dynamic] = 0, 0
        return cov - _explained(cov, self.is_long_run) + added


def _explained(cov: Array, known: Mask) -> Array:
    """The part of a covariance that knowing some parameters removes."""
    links = cov[:, known] / unit_scale(cov)[known]
    return links @ np.linalg.solve(links[known] / unit_scale(cov)[known, None], links.T)
