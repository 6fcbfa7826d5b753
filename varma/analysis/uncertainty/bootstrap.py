"""Draws by Kilian's (1998) bootstrap after the bootstrap.

A first set of refits estimates the bias. A second is drawn from the estimate less that bias, and
has it taken out again.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from varma._errors import ModelError, ResamplingWarning, warn
from varma.analysis import runner
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.schemes import Scheme
from varma.analysis.uncertainty import bias
from varma.analysis.uncertainty.resampler import Resampler
from varma.analysis.uncertainty.source import Source
from varma.models import polynomials as poly

# Draws share Python's overhead in batches. These are the most values in a batch's samples, and in
# its refits' matrices of curvature; and the fewest batches, which the workers share out.
_BATCH_VALUES, _BATCH_CURVATURE, _BATCHES = 400_000, 20_000_000, 16


class Bootstrap(Source):
    """Resamples, refits and corrects for the bias."""

    phrase = "from {} bootstrap draws"
    takes = ("draws", "resample")

    @classmethod
    def suits(cls, scheme: Scheme) -> bool:
        """Importance weights are a posterior's, and resampled data have no history to match."""
        return not scheme.is_weighted

    def batches(self) -> Iterator[Draws]:
        scheme = self.scheme
        # Residuals of other data than the estimate's sample cannot be resampled together with it.
        keeps_samples = scheme.sample is not None and not scheme.sample.is_moved
        resampler = Resampler(
            self.applied.estimation, scheme.shock_size, self.options, keeps_samples
        )
        draws = self._refitted(resampler)
        self._require_same_roots(draws)
        if self.options.bias_correct:
            draws = self._corrected(draws, resampler)
        yield scheme.identified(scheme.with_samples(draws, self.rng), self.rng, self.failures)

    def _require_same_roots(self, draws: Draws) -> None:
        """Raise an error if a user's parameters are non-invertible, but most refits are invertible.

        The draws would then be those of the invertible model with the same autocovariances.
        """
        radius, limit = self.applied.reduced.zero_radius, 1 + poly.ON_CIRCLE
        is_given = self.applied.estimation.estimate.imposed
        if is_given and radius > limit >= np.median(poly.radii(-draws.model.ma)):
            raise ModelError(
                f"The parameters of fit.at put an MA root at modulus {1 / radius:.3g}, inside "
                "the unit circle. A bootstrap's refits find the invertible model with the same "
                "autocovariances, whose shocks are others, so its bands would not be for these "
                "responses. Leave out bands, or give invertible parameters."
            )

    def _refitted(self, resampler: Resampler) -> Draws:
        applied, options = resampler.applied, self.options
        most = _BATCH_VALUES / applied.y.size, _BATCH_CURVATURE / max(applied.spec.size, 1) ** 2
        batch = math.ceil(min(*most, options.draws / _BATCHES))
        sizes = np.diff([*range(0, options.draws, batch), options.draws]).tolist()
        tasks = list(zip(sizes, runner.generators(self.rng, len(sizes)), strict=True))
        done = runner.run(
            resampler, tasks, "Bootstrap", options.n_jobs, options.progress, sizes, runner.NUMERICAL
        )
        self.failures[:] = [text for i, text in done.failures.items() for _ in range(sizes[i])]
        self.failures += [text for _, texts in done.results.values() for text in texts]
        found = [draws for draws, _ in done.results.values()]
        self._require(sum(len(draws.params) for draws in found))
        return Draws.joined(found)

    def _corrected(self, draws: Draws, resampler: Resampler) -> Draws:
        """Each sigma is also divided by its degrees of freedom, as the truth's is."""
        applied, form = resampler.applied, resampler.applied.spec.form
        second = self._second_stage(draws, resampler)
        self.bias_corrected = second is not None
        if second is None:
            warn(
                "The likelihood is nearly flat along a ridge, so the coefficients' bias was not "
                "corrected, and the bands may cover too little. A smaller model or a longer "
                "sample determines the AR and MA parts better.",
                ResamplingWarning,
            )
        else:
            draws = second
        factors = resampler.truth.scale / applied.reduced.scale
        sigma = draws.model.sigma * factors * factors[:, None]
        return draws._replace(model=form.reduced(draws.params)._replace(sigma=sigma))

    def _second_stage(self, draws: Draws, resampler: Resampler) -> Draws | None:
        """Draws whose params have the bias taken out, or None if that would upset them."""
        form, failures = resampler.applied.spec.form, self.failures.copy()
        estimate, lags = resampler.applied.params[: form.size], np.s_[:, : form.size]
        found = bias.estimated(form, estimate, draws.params[lags])
        if found is None:
            return None
        truth = bias.corrected(form, estimate[None], found)[0]
        if (truth != estimate).any():
            draws = self._refitted(resampler.with_lags(truth))
            if not bias.applies(form, truth, draws.params[lags], found):
                self.failures[:] = failures
                return None
        correct = partial(bias.corrected, form, bias=found)
        parts = np.array_split(draws.params[lags], _BATCHES)
        draws.params[lags] = np.concatenate(runner.on_threads(correct, parts, self.options.n_jobs))
        return draws

    def _require(self, count: int) -> None:
        if count < 2:
            cause = runner.commonest(self.failures)
            raise ModelError(f"The bootstrap draws failed. The commonest reason: {cause}")

    def report(self, count: int) -> None:
        self._require(count)
        runner.report("bootstrap draws", count, self.failures)
