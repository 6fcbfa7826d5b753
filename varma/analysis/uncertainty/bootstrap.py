"""Rebuild a sample from resampled residuals, and refit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, ModelError, ResamplingWarning, VarmaError, quiet, warn
from varma._types import Array
from varma.analysis import runner
from varma.analysis.structural import decomposition
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.schemes import Scheme
from varma.analysis.structural.schemes.recursive import Cholesky
from varma.analysis.uncertainty import bias
from varma.analysis.uncertainty.bands import BandOptions, Bands
from varma.analysis.uncertainty.source import Output, Source
from varma.models.linalg import lower_root
from varma.records.varma import VarmaRecord

SCHEMES = ("residual", "wild", "block")
# Draws share Python's overhead in batches of this many values times parameters.
_BATCH_WORK = 3_000_000


def default_block(rows: int) -> int:
    """Jentsch and Lunsford's rule, capped so that a short sample still has several blocks."""
    return max(1, min(round(5.03 * rows**0.25), rows // 4))


class Bootstrap(Source):
    """Resamples, refits and corrects for the bias."""

    phrase = "from {} bootstrap draws"
    takes = ("draws", "resample")
    # Where the coefficients' bias could not be taken out, the draws' outputs are centred on its.
    centre: Draws | None = None

    def batches(self) -> Iterator[Draws]:
        record, options = replace(self.record, dataset=self.record.estimated_on), self.options
        self.bias_corrected = bool(options.bias_correct)
        if options.bias_correct:
            truth = record.estimator.bootstrap_truth(record.estimate, record.y, record.dataset.x)
            record = (
                record
                if truth is record.estimate
                else record.of(truth, record.dataset, record.cov_options)
            )
        resampler = Resampler(record, self.scheme, options)
        draws = self._refitted(resampler)
        if options.bias_correct:
            draws = self._corrected(draws, resampler)
        yield self.scheme.identify(draws, 1, self.rng, self.failures)

    def _refitted(self, resampler: "Resampler") -> Draws:
        record, options = resampler.record, self.options
        batch = max(1, _BATCH_WORK // (record.y.size * max(record.spec.size, 20)))
        sizes = np.diff([*range(0, options.draws, batch), options.draws]).tolist()
        tasks = list(zip(sizes, runner.generators(self.rng, len(sizes)), strict=True))
        done = runner.run(resampler, tasks, "Bootstrap", options.n_jobs, options.progress, sizes)
        self.failures += [text for i, text in done.failures.items() for _ in range(sizes[i])]
        self.failures += [text for _, texts in done.results.values() for text in texts]
        found = [refit for refits, _ in done.results.values() for refit in refits]
        self._require(len(found))
        params, sigmas, *instrumented = map(np.array, zip(*found, strict=True))
        residuals, instrument = instrumented or (None, None)
        model = record.spec.form.reduced(params)._replace(sigma=sigmas)
        return Draws(model, params, np.ones(len(params)), residuals, instrument)

    def _corrected(self, draws: Draws, resampler: "Resampler") -> Draws:
        record, form = resampler.record, resampler.record.spec.form
        ordering = self.scheme.order if type(self.scheme) is Cholesky else None
        estimate, truth = (
            record.law.covariance(one.sigma, self.scheme.shock_size.ratios)
            for one in (record.reduced, resampler.truth)
        )
        sigma, sigmas = bias.corrected_sigmas(estimate, truth, draws.model.sigma, ordering)
        moved = bias.corrected_lags(form, record.params[: form.size], draws.params[:, : form.size])
        if moved is None:
            own = self.scheme.estimate().part(0)
            self.centre = own._replace(model=record.reduced._replace(sigma=sigma))
        return draws._replace(model=(moved or draws.model)._replace(sigma=sigmas))

    def _require(self, count: int) -> None:
        if count < 2:
            cause = runner.commonest(self.failures)
            raise ModelError(f"The bootstrap draws failed. The commonest reason: {cause}")

    def report(self, count: int) -> None:
        self._require(count)
        runner.report("bootstrap draws", count, self.failures)

    def bands(self, output: Output, point: Array) -> tuple[dict[float, Bands], int]:
        values, weights = self.values(output, point.size)
        limits = self._percentiles(values, weights)
        if self.centre and self.scheme.is_set:
            self.bias_corrected = False
            warn(
                "The likelihood is nearly flat along a ridge, so the coefficients' bias was not "
                "corrected, and the bands may cover too little. Lower the orders, or use an "
                "echelon form.",
                ResamplingWarning,
            )
        elif self.centre:
            # A shift suits responses that are biased, but not those skewed as they die out.
            with quiet():
                centre = output(self.centre._replace(impact=self.scheme.impact(self.centre)))
            values += 2 * (centre - np.median(values, axis=0))
            shifted = self._percentiles(values, weights)
            limits = {a: band.joined(limits[a]) for a, band in shifted.items()}
        return limits, len(values)


class Resampler:
    """A draw keeps the regressors, the gaps, the volatility and the presample's contribution."""

    def __init__(self, record: VarmaRecord, scheme: Scheme, options: BandOptions) -> None:
        self.size, instrument = scheme.shock_size, scheme.instrument
        self.record, self.truth = record, record.spec.form.reduced(record.unbiased()[0])
        self.refit = record.estimator.refitter(record.estimate, record.y, record.dataset.x)
        self.scheme = check.choice("resample", options.resample, SCHEMES)
        white = record.white_residuals
        if max(record.dataset.spans) > 1:
            if self.scheme != "residual" or instrument is not None:
                raise ArgumentError(
                    "An aggregate's shocks are unseen, so they are drawn from a normal law, and "
                    "cannot keep their dates. Use resample='residual', and no instrument."
                )
            white = np.random.default_rng(0).standard_normal((20_000, white.shape[1]))
        (self.dates,) = np.nonzero(~np.isnan(white).any(axis=1))
        complete = white[self.dates]
        self.block = default_block(len(complete)) if options.block is None else options.block
        if len(complete) < max(8, 2 * check.count("block", self.block, 1)):
            raise ArgumentError(
                f"{len(complete)} complete observations are too few for blocks of {self.block}."
            )
        # Residuals are smaller than shocks, for want of degrees of freedom.
        moment = np.atleast_2d(np.cov(complete, rowvar=False, bias=True))
        moment = moment if record.law.is_gaussian else np.eye(len(moment))
        self.residuals = complete @ (self.truth.chol @ np.linalg.pinv(lower_root(moment))).T
        self.instrument = None if instrument is None else instrument[self.dates]
        kept = record.spec.form.size + (0 if instrument is None else white.size + len(white))
        check.affordable(f"{options.draws} draws", 3 * options.draws * kept, "Ask for fewer draws.")
        self.base = decomposition.baseline_path(record)

    def __call__(self, task: tuple[int, np.random.Generator]) -> tuple[list[Any], list[str]]:
        """So many refits, and the reasons why some failed.

        Each has its params, its shocks' covariance and, with an instrument, its residuals and that.
        """
        record, spec, (noise, instruments) = self.record, self.record.spec, self._resampled(*task)
        noise *= np.sqrt(record.ratios[:-1])
        samples = self.base + self.truth.driven_by(noise)
        if record.cumulated:
            samples = np.array([spec.observation.observed(y) for y in samples])
        samples[:, np.isnan(record.y)] = np.nan
        refits: list[tuple[Array, ...]] = []
        failures = []
        for i, found in enumerate(self.refit(samples)):
            if isinstance(found, VarmaError):
                failures.append(runner.described(found))
            elif instruments is None:
                refits.append((found, self.size.of_sample(found, samples[i])))
            else:
                residuals = spec.innovations(found, samples[i], record.dataset.x).errors
                refits.append(
                    (found, self.size.of_sample(found, samples[i]), residuals, instruments[i])
                )
        return refits, failures

    def _resampled(self, count: int, rng: np.random.Generator) -> tuple[Array, Array | None]:
        """Shocks (count, rows, m), and the instrument that goes with them."""
        u, skip = self.residuals, self.record.skip
        shape = count, len(self.base) - skip
        picks = rng.integers(len(u), size=shape)
        factors: Array | float = 1.0
        noise = np.zeros((count, *self.base.shape))
        if self.scheme == "wild":
            picks[:, self.dates - skip] = np.arange(len(u))
            factors = _multipliers(shape, rng)
            noise[:, skip:] = u.take(picks, axis=0) * factors[..., None]
        elif self.scheme == "residual":
            noise[:, skip:] = (u - u.mean(axis=0)).take(picks, axis=0)
        else:
            # Each place in a block is centred on the mean of what can fall there.
            starts = len(u) - self.block + 1
            block, place = np.divmod(np.arange(shape[1]), self.block)
            picks = rng.integers(starts, size=(count, block[-1] + 1))[:, block] + place
            centres = np.array([u[i : i + starts].mean(axis=0) for i in range(self.block)])
            noise[:, skip:] = u.take(picks, axis=0) - centres[place]
        if self.instrument is None:
            return noise, None
        instruments = np.full(noise.shape[:2], np.nan)
        instruments[:, skip:] = (self.instrument - np.nanmean(self.instrument))[picks] * factors
        return noise, instruments


def _multipliers(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Random signs times the roots of exponential weights whose mean is exactly 1 in each row.

    Signs alone would leave the residuals' covariance, and their product with an instrument, the
    same in every draw. These weights give both their sampling variance.
    """
    weights = rng.exponential(size=shape)
    return rng.choice([-1.0, 1.0], shape) * np.sqrt(weights / weights.mean(axis=1, keepdims=True))
