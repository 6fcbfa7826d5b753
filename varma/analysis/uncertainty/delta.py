"""Bands by the delta method."""

import numpy as np

from varma._types import Array
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.schemes import Scheme
from varma.analysis.uncertainty import bands
from varma.analysis.uncertainty.source import BandSource, Output, OutputWithBands

# The step of the central differences, in standard errors: a judgement, between truncation error
# (the step squared) and rounding error.
_DELTA_STEP = 1e-4


class DeltaBands(BandSource):
    """Normal bands, from the output's numerical Jacobian with respect to the parameters."""

    phrase = "by the delta method"
    takes = ()

    @classmethod
    def suits(cls, scheme: Scheme) -> bool:
        """Require an impact matrix that is a function of the parameters alone."""
        return not scheme.is_set and scheme.sample is None

    def summarise(self, output: Output, point: Array) -> OutputWithBands:
        estimation, options = self.applied.estimation, self.options

        def at(points: Array) -> Array:
            draws = Draws.of(self.scheme.shock_size, points)
            draws = draws._replace(impact=self.scheme.impact(draws))
            if output.is_vectorised:
                return output(draws)
            return np.array([output(draws.part(i)) for i in range(len(points))])

        centre, factor = estimation.unbiased() if options.bias_correct else (estimation.params, 1.0)
        # Each row of steps is along one of the independent estimation errors.
        axes = estimation.errors.axes(lambda row: at(row[None]), centre, point.size)
        steps = _DELTA_STEP * axes.T
        jacobian = np.empty((len(steps), *point.shape))
        for chunk in bands.chunks(len(steps), 2 * point.size):
            up, down = np.split(at(centre + np.vstack([steps[chunk], -steps[chunk]])), 2)
            jacobian[chunk] = (up - down) * (factor / (2 * _DELTA_STEP))
        jacobian, middle = np.moveaxis(jacobian, 0, -1), at(centre[None])[0]
        limits = {
            a: bands.delta_bands(middle, jacobian, a, options.simultaneous) for a in options.alpha
        }
        if output.is_share:
            for band in limits.values():
                band.lower[:], band.upper[:] = band.lower.clip(0, 1), band.upper.clip(0, 1)
        return OutputWithBands(point, limits)
