"""Bands by the delta method: the normal law's closed form, in the place of draws from it."""

import numpy as np

from varma._types import Array
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.schemes import Scheme
from varma.analysis.uncertainty import bands
from varma.analysis.uncertainty.bands import Bands
from varma.analysis.uncertainty.source import Output, Source


class Delta(Source):
    """The output is linearised in the parameters."""

    phrase = "by the delta method"
    takes = ()

    @classmethod
    def suits(cls, scheme: Scheme) -> bool:
        return not scheme.is_set and scheme.instrument is None

    def bands(self, output: Output, point: Array) -> tuple[dict[float, Bands], int]:
        record, options = self.record, self.options

        def at(params: Array) -> Array:
            draw = Draws.of(self.scheme.shock_size, params[None]).part(0)
            return output(draw._replace(impact=self.scheme.impact(draw)))

        centre, factor = record.unbiased() if options.bias_correct else (record.params, 1.0)
        slopes, middle = factor * record.errors.slopes(at, centre, point.size), at(centre)
        limits = (0, 1) if output.is_share else (-np.inf, np.inf)
        found = {a: bands.delta(middle, slopes, a, options.simultaneous) for a in options.alpha}
        return {a: band.within(*limits) for a, band in found.items()}, 0
