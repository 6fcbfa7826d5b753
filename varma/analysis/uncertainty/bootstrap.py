"""Bands by Kilian's (1998) bootstrap after the bootstrap.

A first set of refits estimates the bias. A second set is simulated from the bias-corrected
estimate, and each of its refits is corrected by the same bias.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from varma import _parallel as parallel
from varma import _polynomials as polynomials
from varma._errors import ModelError, ResamplingWarning, warn
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.schemes import Scheme
from varma.analysis.uncertainty import bias
from varma.analysis.uncertainty.resampler import Resampler
from varma.analysis.uncertainty.source import BandSource

# Draws are refitted in batches, which spread Python's overhead. All three limits are judgements.
# Two bound the memory for a batch's samples and Hessians; the third gives each worker some batches.
_MAX_SAMPLE_VALUES, _MAX_HESSIAN_VALUES, _MIN_BATCHES = 400_000, 20_000_000, 16


class BootstrapBands(BandSource):
    """Percentile bands from refits to samples that are simulated with resampled residuals."""

    phrase = "from {} bootstrap draws"
    takes = ("draws", "resample")

    @classmethod
    def suits(cls, scheme: Scheme) -> bool:
        """Exclude schemes with importance weights, which are defined only for a posterior."""
        return not scheme.is_weighted

    def batches(self) -> Iterator[Draws]:
        scheme = self.scheme
        # Residuals of other data than the estimate's sample cannot be resampled together with it.
        keeps_samples = scheme.sample is not None and not scheme.sample.is_moved
        estimation = self.applied.estimation
        resampler = Resampler(estimation, scheme.shock_size, self.options, keeps_samples)
        draws = self._refitted(resampler)
        self._require_same_roots(draws)
        if self.options.bias_correct:
            draws = self._corrected(draws, resampler)
        yield scheme.identified(scheme.with_samples(draws, self.rng), self.rng, self.failures)

    def _require_same_roots(self, draws: Draws) -> None:
        """Raise an error if a user's parameters are non-invertible, but most refits are invertible.

        The draws would then be those of the invertible model with the same autocovariances.
        """
        radius, limit = self.applied.reduced.zero_radius, 1 + polynomials.ON_CIRCLE
        is_given = self.applied.estimation.estimate.imposed
        if is_given and radius > limit >= np.median(polynomials.radii(-draws.model.ma)):
            raise ModelError(
                f"The parameters of fit.at put an MA root at modulus {1 / radius:.3g}, inside "
                "the unit circle. A bootstrap's refits find the invertible model with the same "
                "autocovariances, which has different shocks, so the bands would not belong to "
                "these responses. Leave out bands, or give invertible parameters."
            )

    def _refitted(self, resampler: Resampler) -> Draws:
        """Simulate and refit all the samples, and list the reasons for any failures."""
        applied, options = resampler.applied, self.options
        by_samples = _MAX_SAMPLE_VALUES / applied.y.size
        by_hessians = _MAX_HESSIAN_VALUES / max(applied.spec.size, 1) ** 2
        batch = math.ceil(min(by_samples, by_hessians, options.draws / _MIN_BATCHES))
        sizes = np.diff([*range(0, options.draws, batch), options.draws]).tolist()
        tasks = list(zip(sizes, parallel.generators(self.rng, len(sizes)), strict=True))
        done = parallel.run(
            resampler,
            tasks,
            "Bootstrap",
            options.n_jobs,
            options.progress,
            sizes,
            parallel.NUMERICAL,
        )
        self.failures[:] = [text for i, text in done.failures.items() for _ in range(sizes[i])]
        self.failures += [text for _, texts in done.results.values() for text in texts]
        batches = [draws for draws, _ in done.results.values()]
        self._require_two_draws(sum(len(draws.params) for draws in batches))
        return Draws.joined(batches)

    def _corrected(self, draws: Draws, resampler: Resampler) -> Draws:
        """Correct the coefficients for bias, and each sigma for its degrees of freedom."""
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
        """Return bias-corrected draws from the bias-corrected estimate, or None on a ridge."""
        form, failures = resampler.applied.spec.form, self.failures.copy()
        estimate, thetas = resampler.applied.params[: form.size], np.s_[:, : form.size]
        mean_error = bias.estimate_bias(form, estimate, draws.params[thetas])
        if mean_error is None:
            return None
        truth = bias.subtract_bias(form, estimate[None], mean_error)[0]
        if (truth != estimate).any():
            draws = self._refitted(resampler.with_coefficients(truth))
            if not bias.is_correctable(form, truth, draws.params[thetas], mean_error):
                self.failures[:] = failures
                return None
        correct = partial(bias.subtract_bias, form, bias=mean_error)
        parts = np.array_split(draws.params[thetas], _MIN_BATCHES)
        corrected = parallel.on_threads(correct, parts, self.options.n_jobs)
        draws.params[thetas] = np.concatenate(corrected)
        return draws

    def _require_two_draws(self, count: int) -> None:
        if count < 2:
            cause = parallel.commonest(self.failures)
            raise ModelError(f"The bootstrap draws failed. The commonest reason: {cause}")

    def report(self, count: int) -> None:
        self._require_two_draws(count)
        parallel.report("bootstrap draws", count, self.failures)
