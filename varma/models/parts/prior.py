"""A prior on the coefficients, kept apart from the likelihood."""

from dataclasses import dataclass

import numpy as np

from varma._types import Array
from varma.models.parametrisation.affine import Parametrisation


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent normal priors on the entries of a form's stack; flat where precision is 0."""

    mean: Array
    precision: Array

    def in_units(self, form: Parametrisation, scale: Array) -> "Prior":
        """Return the same prior for the series y / scale."""
        factor = form.unit_factors(scale)
        return Prior(self.mean * factor, self.precision / factor**2)

    def reordered(self, order: np.ndarray) -> "Prior":
        """Return the same prior with series i taken from place order[i]."""
        mean, precision = (part[:, order][:, :, order] for part in (self.mean, self.precision))
        return Prior(mean, precision)

    def quadratic(self, form: Parametrisation) -> tuple[Array, Array]:
        """Return M and g of the log density g' theta - theta' M theta / 2."""
        tangent = form.fill(np.eye(form.size)) - form.offset
        matrix = np.ascontiguousarray(form.pull_back(tangent * self.precision))
        return matrix, form.pull_back(self.precision * (self.mean - form.offset))
