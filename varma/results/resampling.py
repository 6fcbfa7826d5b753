"""The bootstrap of a VARMA fit, from a user's options to its refitted models."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError
from varma._types import Array, Seed
from varma.analysis import bias, bootstrap, runner
from varma.analysis.identification import Reduced
from varma.estimation.refit import Refitter
from varma.models.linalg import lower_root
from varma.results import identified
from varma.results.scheme import Scheme

if TYPE_CHECKING:
    from varma.results.fit import Fit


@dataclass(frozen=True)
class BandOptions:
    """The keywords that `Fit.irf` and `Fit.fevd` share."""

    kind: str | None
    rng: Seed
    alpha: float
    simultaneous: bool
    draws: int
    resample: str
    block: int | None
    bias_correct: bool
    n_jobs: int | None
    progress: bool


class Refits(NamedTuple):
    """The draws' models, and the reasons why others failed.

    Where the coefficients' bias could not be taken out, `centre` is the model on whose results
    the draws' results should be centred.
    """

    forms: list[Reduced]
    failures: list[str]
    centre: Reduced | None


def refitted(fit: "Fit", scheme: Scheme, options: BandOptions, rng: np.random.Generator) -> Refits:
    """Resample, refit and correct for the bias."""
    fit = fit._as_estimated()
    truth = fit._layout.reduced(fit._unbiased()[0])[2]
    redraw = _bootstrap(fit, scheme, options, truth)
    streams = runner.generators(rng, options.draws)
    outcomes = runner.run(redraw, streams, "Bootstrap", options.n_jobs, options.progress)
    draws, failures = list(outcomes.results.values()), list(outcomes.failures.values())
    forms = [Reduced(*fit._layout.reduced(d.theta), d.residuals, d.instrument) for d in draws]
    if not options.bias_correct or not draws:
        return Refits(forms, failures, None)
    own = identified.reduced_form(fit, scheme)
    ordering = scheme.order if scheme.kind == "cholesky" else None
    sigma, sigmas = bias.corrected_sigmas(
        own.sigma, truth, np.array([form.sigma for form in forms]), ordering
    )
    thetas = np.array([draw.theta for draw in draws])
    lags = bias.corrected_lags(fit.template._form, fit._estimate.theta, thetas)
    forms = [
        Reduced(*moved, one, form.residuals, form.instrument)
        for form, one, moved in zip(forms, sigmas, lags or [f[:2] for f in forms], strict=True)
    ]
    return Refits(forms, failures, None if lags else own._replace(sigma=sigma))


def _bootstrap(
    fit: "Fit", scheme: Scheme, options: BandOptions, sigma: Array
) -> bootstrap.Bootstrap:
    resample = check.choice("resample", options.resample, bootstrap.SCHEMES)
    pool = identified.residual_pool(fit)
    rows = int((~np.isnan(pool).any(axis=1)).sum())
    block = bootstrap.default_block(rows) if options.block is None else options.block
    if rows < max(8, 2 * check.count("block", block, 1)):
        raise ArgumentError(f"{rows} complete rows are too few to resample in blocks of {block}.")
    # Residuals are smaller than shocks, for want of degrees of freedom.
    moment = np.cov(pool[~np.isnan(pool).any(axis=1)], rowvar=False, bias=True).reshape(sigma.shape)
    pool = pool @ (np.linalg.cholesky(sigma) @ np.linalg.pinv(lower_root(moment))).T
    instrument, kept = None, fit.template.n_params
    if scheme.instrument is not None:
        instrument = scheme.instrument[: len(pool)]
        kept += pool.size + len(pool)
    check.affordable(f"{options.draws} draws", 3 * options.draws * kept, "Ask for fewer draws.")
    baseline = identified.baseline_path(fit, Reduced(*fit._layout.reduced(fit._params)))
    refitter = Refitter(fit._estimate, fit._data)
    return bootstrap.Bootstrap(refitter, fit._layout, baseline, pool, instrument, resample, block)
