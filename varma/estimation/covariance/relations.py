"""Johansen's covariance, which treats cointegrating relations and short-run dynamics apart.

The relations converge at the rate T and the dynamics at sqrt(T). So their errors are independent in
the limit, and each group's covariance takes the other group as known.
"""

import numpy as np

from varma._linalg import unit_scale
from varma._types import Array, Mask
from varma.estimation.covariance.sandwich import CovarianceSource
from varma.model.specification import Specification


class JohansenSource:
    """A `CovarianceSource` that converts the joint covariance of all parameters to Johansen's."""

    def __init__(self, joint: CovarianceSource, spec: Specification) -> None:
        form, rest = spec.form, (0, spec.size - spec.form.size)
        self.joint = joint
        self.is_alpha_or_chol = np.pad(form.moves("alpha", "chol"), rest)
        self.is_long_run = np.pad(form.moves("beta"), rest)
        self.is_dynamic = np.pad(~form.moves("beta"), rest)
        if spec.regression.trend == "c":  # the relations' means are part of them
            self.is_long_run[form.size :][: form.rank] = True

    def covariance(self, kind: str, lags: int) -> Array:
        """Add the covariance given the relations to the relations' own given alpha and sigma."""
        cov = self.joint.covariance(kind, lags)
        if np.isnan(cov).any():
            return cov
        added = _explained_cov(cov - _explained_cov(cov, self.is_alpha_or_chol), self.is_long_run)
        added[self.is_dynamic], added[:, self.is_dynamic] = 0, 0
        return cov - _explained_cov(cov, self.is_long_run) + added


def _explained_cov(cov: Array, known: Mask) -> Array:
    """Return C[:, k] C[k, k]^-1 C[k, :], which conditioning on the parameters k removes from C."""
    links = cov[:, known] / unit_scale(cov)[known]
    return links @ np.linalg.solve(links[known] / unit_scale(cov)[known, None], links.T)
