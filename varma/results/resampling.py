"""The bootstrap of a VARMA fit, from a user's options to its refitted models."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError
from varma._types import Seed
from varma.analysis import bias, bootstrap, runner
from varma.analysis.identification import Reduced
from varma.estimation.refit import Refitter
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


def refitted(
    fit: "Fit", scheme: Scheme, options: BandOptions, rng: np.random.Generator
) -> tuple[list[Reduced], list[str], bool]:
    """The draws' models, the reasons why others failed, and whether the bias was corrected."""
    fit = fit._as_estimated()
    redraw = _bootstrap(fit, scheme, options)
    streams = runner.generators(rng, options.draws)
    outcomes = runner.run(redraw, streams, "Bootstrap", options.n_jobs, options.progress)
    draws = list(outcomes.results.values())
    thetas = np.array([draw.theta for draw in draws])
    moved = None
    if options.bias_correct:
        moved = bias.corrected(fit.template._form, fit._estimate.theta, thetas)
    forms = [
        Reduced(*fit._layout.reduced(theta), draw.residuals, draw.instrument)
        for theta, draw in zip(thetas if moved is None else moved, draws, strict=True)
    ]
    return forms, list(outcomes.failures.values()), moved is not None


def _bootstrap(fit: "Fit", scheme: Scheme, options: BandOptions) -> bootstrap.Bootstrap:
    resample = check.choice("resample", options.resample, bootstrap.SCHEMES)
    pool = identified.residual_pool(fit)
    rows = int((~np.isnan(pool).any(axis=1)).sum())
    block = bootstrap.default_block(rows) if options.block is None else options.block
    if rows < max(8, 2 * check.count("block", block, 1)):
        raise ArgumentError(f"{rows} complete rows are too few to resample in blocks of {block}.")
    instrument, kept = None, fit.template.n_params
    if scheme.instrument is not None:
        instrument = scheme.instrument[: len(pool)]
        kept += pool.size + len(pool)
    check.affordable(f"{options.draws} draws", 3 * options.draws * kept, "Ask for fewer draws.")
    baseline = identified.baseline_path(fit, Reduced(*fit._layout.reduced(fit._params)))
    refitter = Refitter(fit._estimate, fit._data)
    return bootstrap.Bootstrap(refitter, fit._layout, baseline, pool, instrument, resample, block)
