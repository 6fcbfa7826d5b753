"""Bands for an instrument's responses that hold however weak it is.

They are those of Montiel Olea, Stock and Watson (2021). With G the covariance of the errors and the
instrument, a response to a unit shock is N / D, where N = Psi G and D is the target's entry of G.
The band has the values r for which a Wald test does not reject N - r D = 0.
"""

import copy
from typing import Any

import numpy as np
import scipy

from varma._errors import ArgumentError
from varma._types import Array
from varma.structural.bands import Bands, BandSource, OutputWithBands
from varma.structural.conditional_residuals import ConditionalResiduals, solve_normal_equations
from varma.structural.draws import Draws
from varma.structural.instrument import External

_SUBJECT = "bands='anderson-rubin'"


class AndersonRubinBands(BandSource):
    """The smallest intervals that hold the Anderson-Rubin sets. They may be the whole line."""

    phrase = "from the Anderson-Rubin test"
    scheme: External

    def summarise(self, output: Any, point: Array) -> OutputWithBands:
        """Return `point`, the value of a `ResponseOutput` at the estimate, with its bands."""
        self._require_valid(output)
        scheme, residuals = self.scheme, ConditionalResiduals(self.scheme.sample, _SUBJECT)
        covariance, of_coefficients, of_covariance = self._influence(residuals)
        numerator = copy.copy(output)
        numerator.sized_series = []  # so that it is linear in the impact

        def at(params: Array, impacts: Array) -> Array:
            draws = Draws.of(scheme.shock_size, params)
            impacts = np.broadcast_to(impacts, draws.model.scale.shape)
            responses = numerator(draws._replace(impact=impacts[..., None]))
            return output.amount * responses.reshape(len(params), -1)

        params, steps, m = self.applied.params, residuals.steps, len(covariance)
        of_numerator = of_covariance @ at(np.tile(params, (m, 1)), np.eye(m))
        if len(steps):
            up, down = at(params + steps, covariance), at(params - steps, covariance)
            of_numerator += of_coefficients @ (up - down) / 2
        # For r = point + t the test is (t D)^2 <= critical var(errors - t own).
        (sized,) = output.sized_series
        denominator, own = covariance[sized], of_covariance[:, sized]
        errors = of_numerator - np.outer(own, point)
        variance, cross = (errors**2).sum(axis=0), own @ errors
        is_known = variance <= 1e-20 * (of_numerator**2).sum(axis=0)  # the target's own impact
        stderr, bands = np.sqrt(variance * ~is_known) / abs(denominator), {}
        for alpha in self.options.alpha:
            critical = scipy.special.chdtri(1, alpha)
            centre, half = 0 * cross, np.full(cross.shape, np.inf)
            if (lead := denominator**2 - critical * own @ own) > 0:
                centre = -critical * cross / lead
                half = np.sqrt(centre**2 + critical * variance / lead)
            limits = (point.ravel() + np.where(is_known, 0, centre + s * half) for s in (-1, 1))
            bands[alpha] = Bands(*(part.reshape(point.shape) for part in (*limits, stderr)))
        return OutputWithBands(point, bands)

    def _require_valid(self, output: Any) -> None:
        estimation = self.applied.estimation
        if not output.sized_series:
            raise ArgumentError(
                f"{_SUBJECT} is for the responses to a shock of a known size, since a weak "
                "instrument does not reveal its variance. Call irf with size='unit'."
            )
        if self.options.simultaneous:
            raise ArgumentError(f"{_SUBJECT} is pointwise. Leave out simultaneous.")
        is_efficient = estimation.estimator.likelihood or not estimation.spec.form.q
        if estimation.estimator.has_prior or estimation.estimate.imposed or not is_efficient:
            raise ArgumentError(
                f"{_SUBJECT} needs an estimate by least squares or by the likelihood, without a "
                "prior. Fit with method='ols' or method='penalised'."
            )
        if self.scheme.sample.is_on_other_data:
            raise ArgumentError(
                f"{_SUBJECT} needs the instrument in the sample of the estimate. Pass refit=True "
                "to apply or append."
            )

    def _influence(self, residuals: ConditionalResiduals) -> tuple[Array, Array, Array]:
        """Return G, and each row's part in the estimation errors of the coefficients and of G.

        The coefficients' (T, k) are in units of `residuals.steps`. Sums of products of the parts
        are White's covariances.
        """
        scheme, params, counted = self.scheme, self.applied.params, residuals.counted
        whitener = np.linalg.inv(self.applied.reduced.chol).T
        jacobian = residuals.jacobian(params, residuals.series) * counted[:, None]
        white, errors = jacobian @ whitener, residuals(params[None], residuals.series)[0]
        scores = -np.einsum("kti,ti->kt", white, errors @ whitener)
        of_coefficients = solve_normal_equations(white.reshape(len(white), errors.size), scores).T

        errors = scheme.shock_size.residuals(scheme.sample)  # those of the point estimate
        usable = ~np.isnan(errors.sum(axis=1) + scheme.instrument)
        z = np.where(usable, scheme.instrument - scheme.instrument[usable].mean(), 0) / usable.sum()
        products = z[:, None] * np.nan_to_num(errors - errors[usable].mean(axis=0))
        covariance = products.sum(axis=0)
        of_covariance = products - np.outer(usable / usable.sum(), covariance)
        return covariance, of_coefficients, of_covariance + of_coefficients @ (z @ jacobian)
