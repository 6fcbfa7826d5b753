"""Rebuild a sample from resampled residuals, and refit."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, ResamplingWarning, VarmaError, warn
from varma._types import Array
from varma.analysis import runner
from varma.analysis.structural import decomposition
from varma.analysis.structural.identification import Draw, Identification
from varma.analysis.uncertainty import bias
from varma.analysis.uncertainty.bands import BandOptions
from varma.estimation.estimators import ESTIMATORS
from varma.estimation.likelihood.ml import estimate_ml
from varma.models.linalg import lower_root
from varma.records.varma import VarmaRecord

SCHEMES = ("residual", "wild", "block")


def default_block(rows: int) -> int:
    """Jentsch and Lunsford's rule, capped so that a short sample still has several blocks."""
    return max(1, min(round(5.03 * rows**0.25), rows // 4))


class Refits(NamedTuple):
    """The draws, and the reasons why others failed.

    Where the coefficients' bias could not be taken out, `centre` is the model on whose results
    the draws' results should be centred.
    """

    draws: list[Draw]
    failures: list[str]
    centre: Draw | None = None


def refitted(
    record: VarmaRecord, shocks: Identification, options: BandOptions, rng: np.random.Generator
) -> Refits:
    """Resample, refit and correct for the bias."""
    record = replace(record, dataset=record.estimated_on)
    if options.bias_correct and record.spec.form.q and not record.estimator.likelihood:
        record = _efficient(record)
    redraw = Bootstrap(record, shocks.instrument, options)
    streams = runner.generators(rng, options.draws)
    outcomes = runner.run(redraw, streams, "Bootstrap", options.n_jobs, options.progress)
    draws, failures = list(outcomes.results.values()), list(outcomes.failures.values())
    if not options.bias_correct or not draws:
        return Refits(draws, failures)
    sigma, sigmas = bias.corrected_sigmas(
        record.reduced.sigma,
        redraw.truth.sigma,
        np.array([draw.model.sigma for draw in draws]),
        shocks.order if shocks.kind == "cholesky" else None,
    )
    thetas = np.array([draw.params for draw in draws])[:, : record.spec.form.size]
    moved = bias.corrected_lags(record.spec.form, record.params[: thetas.shape[1]], thetas)
    models = zip(draws, moved or [draw.model for draw in draws], sigmas, strict=True)
    draws = [draw._replace(model=model._replace(sigma=one)) for draw, model, one in models]
    own = decomposition.at_estimate(record, shocks)
    centre = own._replace(model=own.model._replace(sigma=sigma))
    return Refits(draws, failures, None if moved else centre)


def _efficient(record: VarmaRecord) -> VarmaRecord:
    """The conditional likelihood's maximum next to an HRK estimate.

    HRK pulls zeros away from the unit circle, and the further they are, the smaller its bias. Draws
    from its own estimate would therefore show only a part of that bias.
    """
    spec, estimate = record.spec, record.estimate
    spec = replace(spec, presample=ESTIMATORS["conditional"].presample(spec.form))
    with suppress(VarmaError):
        found = estimate_ml(spec, record.y, record.dataset.x, (estimate.theta, estimate.beta))
        if found.converged and spec.form.reduced(found.theta).zero_radius <= 1:
            return VarmaRecord.of(found, record.dataset, record.cov_options)
    warn(
        "The likelihood has no regular maximum near this HRK estimate, so only a part of its bias "
        "was corrected, and the bands may cover too little. Use varma.fit, or lower the orders.",
        ResamplingWarning,
    )
    return record


class Bootstrap:
    """A draw keeps the regressors, the gaps, the volatility and the presample's contribution."""

    def __init__(self, record: VarmaRecord, instrument: Array | None, options: BandOptions) -> None:
        self.record, self.truth = record, record.spec.form.reduced(record.unbiased()[0])
        self.scheme = check.choice("resample", options.resample, SCHEMES)
        white = record.white_residuals
        if max(record.dataset.spans) > 1:
            if self.scheme != "residual" or instrument is not None:
                raise ArgumentError(
                    "An aggregate's shocks are unseen, so they are drawn from a normal law, and "
                    "cannot keep their dates. Use resample='residual', and no instrument."
                )
            white = np.random.default_rng(0).standard_normal((20_000, white.shape[1]))
        complete = white[~np.isnan(white).any(axis=1)]
        self.block = default_block(len(complete)) if options.block is None else options.block
        if len(complete) < max(8, 2 * check.count("block", self.block, 1)):
            raise ArgumentError(
                f"{len(complete)} complete observations are too few for blocks of {self.block}."
            )
        # Residuals are smaller than shocks, for want of degrees of freedom.
        moment = np.atleast_2d(np.cov(complete, rowvar=False, bias=True))
        moment = moment if record.scales is None else np.eye(len(moment))
        self.residuals = white @ (self.truth.chol @ np.linalg.pinv(lower_root(moment))).T
        self.instrument = None if instrument is None else instrument[: len(white)]
        kept = record.spec.form.size + (0 if instrument is None else white.size + len(white))
        check.affordable(f"{options.draws} draws", 3 * options.draws * kept, "Ask for fewer draws.")
        self.base = decomposition.baseline_path(record)
        self.refit = record.estimator.refitter(record.estimate, record.y, record.dataset.x)

    def __call__(self, rng: np.random.Generator) -> Draw:
        """One refit."""
        record, (noise, instrument) = self.record, self._resampled(rng)
        y = record.spec.observation.observed(
            self.base + self.truth.driven_by(noise * np.sqrt(record.ratios[:-1]))
        )
        y = np.where(np.isnan(record.y), np.nan, y)
        found, residuals = self.refit(y), None
        if instrument is not None:
            residuals = found.spec.innovations(found.params, y, record.dataset.x).errors
        return Draw(found.spec.form.reduced(found.theta), residuals, instrument, found.params)

    def _resampled(self, rng: np.random.Generator) -> tuple[Array, Array | None]:
        (pool,) = np.nonzero(~np.isnan(self.residuals).any(axis=1))
        u = self.residuals[pool]
        rows = np.arange(self.record.skip, len(self.base))
        noise = np.zeros(self.base.shape)
        picks = rng.integers(len(pool), size=len(rows))
        factors: Array = np.ones(len(rows))
        if self.scheme == "wild":
            picks[pool - rows[0]] = np.arange(len(pool))
            factors = _multipliers(len(rows), rng)
            noise[rows] = u[picks] * factors[:, None]
        elif self.scheme == "residual":
            noise[rows] = (u - u.mean(axis=0))[picks]
        else:
            # Each place in a block is centred on the mean of what can fall there.
            starts = len(pool) - self.block + 1
            place = np.arange(len(rows)) % self.block
            picks = np.repeat(rng.integers(starts, size=len(rows)), self.block)[: len(rows)] + place
            centres = np.array([u[i : i + starts].mean(axis=0) for i in range(self.block)])
            noise[rows] = u[picks] - centres[place]
        if self.instrument is None:
            return noise, None
        instrument = np.full(len(noise), np.nan)
        z = self.instrument[pool]
        instrument[rows] = (z - np.nanmean(z))[picks] * factors
        return noise, instrument


def _multipliers(count: int, rng: np.random.Generator) -> Array:
    """Random signs times the roots of exponential weights whose mean is exactly 1.

    Signs alone would leave the residuals' covariance, and their product with an instrument, the
    same in every draw. These weights give both their sampling variance.
    """
    weights = rng.exponential(size=count)
    return rng.choice([-1.0, 1.0], count) * np.sqrt(weights / weights.mean())
