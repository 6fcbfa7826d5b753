"""Bands by the delta method: the normal law's closed form, in the place of draws from it."""

import numpy as np

from varma._types import Array
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.schemes import Scheme
from varma.analysis.uncertainty import bands
from varma.analysis.uncertainty.source import Estimated, Output, Source

# Of the central differences, in standard errors.
_STEP = 1e-4


class Delta(Source):
    """The output is linearised in the parameters."""

    phrase = "by the delta method"
    takes = ()

    @classmethod
    def suits(cls, scheme: Scheme) -> bool:
        return not scheme.is_set and scheme.sample is None

    def summarised(self, output: Output, point: Array) -> Estimated:
        applied, options = self.applied, self.options

        def at(points: Array) -> Array:
            draws = Draws.of(self.scheme.shock_size, points)
            draws = draws._replace(impact=self.scheme.impact(draws))
            if output.is_vectorised:
                return output(draws)
            return np.array([output(draws.part(i)) for i in range(len(points))])

        centre, factor = (
            applied.estimation.unbiased() if options.bias_correct else (applied.params, 1.0)
        )
        axes = (
            _STEP * applied.estimation.errors.axes(lambda one: at(one[None]), centre, point.size).T
        )
        slopes = np.empty((len(axes), *point.shape))
        for part in self.slices(len(axes), 2 * point.size):
            up, down = np.split(at(centre + np.vstack([axes[part], -axes[part]])), 2)
            slopes[part] = (up - down) * (factor / (2 * _STEP))
        slopes, middle = np.moveaxis(slopes, 0, -1), at(centre[None])[0]
        limits = (0, 1) if output.is_share else (-np.inf, np.inf)
        found = {a: bands.delta(middle, slopes, a, options.simultaneous) for a in options.alpha}
        return Estimated(point, {a: band.within(*limits) for a, band in found.items()})
