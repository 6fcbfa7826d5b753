"""Responses and decompositions of a VARMA fit, with their bands."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ModelError
from varma._types import Array, Seed
from varma.analysis import bands, bootstrap, identification, runner
from varma.analysis.identification import Reduced
from varma.data.differencing import rows_lost
from varma.models import smoothing
from varma.results.cube import Cube
from varma.results.history import HistoricalDecomposition
from varma.results.responses import Responses
from varma.results.scheme import Scheme

if TYPE_CHECKING:
    from varma.results.fit import Fit

# The point estimate under sign restrictions is the most central of this many admissible rotations.
_ROTATIONS = 1000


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
    n_jobs: int | None
    progress: bool


@dataclass(frozen=True, eq=False)
class Quantity:
    """Responses or variance shares, as a function of a reduced form and an impact matrix."""

    scheme: Scheme
    steps: int
    size: str
    sums: tuple[int, ...]  # how often each series' response is cumulated
    shares: bool
    variables: list[int]
    shocks: list[int]

    def __call__(self, form: Reduced, impact: Array) -> Array:
        """[step, variable, shock]."""
        psi = form.responses(self.steps)
        for i, count in enumerate(self.sums):
            for _ in range(count):
                psi[:, i] = psi[:, i].cumsum(axis=0)
        if self.shares:
            parts = np.cumsum((psi @ identification.unit_variance(impact, form.sigma)) ** 2, axis=0)
            values = (
                parts / np.einsum("sij,jk,sik->si", psi, form.sigma, psi).cumsum(axis=0)[..., None]
            )
        else:
            values = psi @ self.scheme.sized(impact, self.size)
        return values[:, self.variables][:, :, self.shocks]


def quantity(fit: "Fit", scheme: Scheme, steps: int, shares: bool, **options: Any) -> Quantity:
    """Check the keywords that say what is computed."""
    names = fit._dataset.sample.names
    steps = check.count("steps", steps, int(shares))
    check.affordable(f"steps={steps}", 4 * steps * len(names) ** 2, "Ask for fewer steps.")
    sums = [
        rows_lost(code) * options["levels"] + options["cumulative"] for code in fit._dataset.codes
    ]
    return Quantity(
        scheme,
        steps - shares,
        check.choice("size", options.get("size", "sd"), ("sd", "unit")),
        tuple(sums),
        shares,
        check.positions("series", options["response"], names),
        check.positions("shock", options["impulse"], scheme.labels),
    )


def responses(fit: "Fit", what: Quantity, options: BandOptions) -> Responses:
    """The quantity at the estimate, with the bands asked for."""
    scheme, rng, alpha = (
        what.scheme,
        check.generator(options.rng),
        check.significance(options.alpha),
    )
    form = _reduced(fit, scheme)
    impact, admissible = _identified(scheme, form, rng)
    point = what(form, impact)
    if not np.isfinite(point).all():
        raise ModelError("The responses overflow: the model is explosive. Ask for fewer steps.")
    names, first = fit._dataset.sample.names, int(what.shares)
    axes = {
        "horizon" if what.shares else "step": pd.RangeIndex(first, first + len(point)),
        "variable": [names[i] for i in what.variables],
        "shock": [scheme.labels[j] for j in what.shocks],
    }
    cube = Cube(point, axes, "share" if what.shares else "response")
    if options.kind is None:
        return Responses(cube)

    kinds = {"signs": ("bootstrap", "rotations"), "instrument": ("bootstrap",)}
    kind = check.choice(
        "bands, for these shocks,", options.kind, kinds.get(scheme.kind, ("delta", "bootstrap"))
    )
    if kind == "delta":

        def at(params: Array) -> Array:
            moved = Reduced(*fit._layout.reduced(params))
            return what(moved, scheme.impacts(moved, 1, rng)[0])

        limits = bands.delta(point, fit._slopes(at, point.size), alpha, options.simultaneous)
        if what.shares:
            limits = limits._replace(lower=limits.lower.clip(0, 1), upper=limits.upper.clip(0, 1))
        return Responses(cube, limits)
    if kind == "rotations":
        check.affordable("These bands", 4 * len(admissible) * point.size, "Ask for fewer steps.")
        draws, failed = [what(form, one) for one in admissible], 0
    else:
        draws, failed = _bootstrapped(fit, what, options, rng, point.size)
    return Responses(
        cube, bands.percentile(np.array(draws), alpha, options.simultaneous), len(draws), failed
    )


def structural_shocks(fit: "Fit", scheme: Scheme, rng: Seed) -> tuple[Reduced, Array, Array]:
    """The reduced form, the impact matrix and the shocks row by row."""
    form = _reduced(fit, scheme)
    impact = _identified(scheme, form, check.generator(rng))[0]
    noise = _noise(fit)
    if scheme.kind == "generalised":
        return form, impact, noise / np.sqrt(np.diagonal(form.sigma))
    return form, impact, identification.structural_shocks(impact, form.sigma, noise)


def history(fit: "Fit", scheme: Scheme, rng: Seed) -> HistoricalDecomposition:
    """Split the data, imputed where they are missing, into what each shock has added."""
    if scheme.kind == "generalised":
        raise ArgumentError(
            "Generalised shocks overlap, so their effects do not add up to the data."
        )
    form, impact, shocks = structural_shocks(fit, scheme, rng)
    sample, labels = fit._dataset.sample, list(scheme.labels)
    parts = identification.contributions(form, impact, shocks)
    baseline = _baseline(fit, form)
    if len(labels) < len(sample.names):
        rest = fit.impute().mean.to_numpy() - baseline - parts.sum(axis=2)
        parts, labels = np.dstack([parts, rest]), [*labels, "other shocks"]
    axes = {"date": sample.index, "variable": sample.names, "component": [*labels, "baseline"]}
    return HistoricalDecomposition(np.dstack([parts, baseline]), axes, "contribution")


def _reduced(fit: "Fit", scheme: Scheme) -> Reduced:
    residuals = None if scheme.instrument is None else _pool(fit)
    return Reduced(*fit._layout.reduced(fit._params), residuals, scheme.instrument)


def _identified(scheme: Scheme, form: Reduced, rng: np.random.Generator) -> tuple[Array, Array]:
    """The impact matrix, and all that were found admissible."""
    impacts = scheme.impacts(form, _ROTATIONS, rng)
    if len(impacts) == 1:
        return impacts[0], impacts
    return impacts[identification.median_target(form.responses(20) @ impacts[:, None])], impacts


def _pool(fit: "Fit") -> Array:
    """The residuals of the counted rows, all brought to the covariance sigma."""
    chol = np.linalg.cholesky(fit._layout.reduced(fit._params)[2])
    return np.where(fit._counted[:, None], fit._innovations.standardised_errors @ chol.T, np.nan)


def _noise(fit: "Fit") -> Array:
    """The best estimate of u_t: for an exact fit, w_t - w_{t|t-1} given the whole sample."""
    dataset, m = fit._dataset, fit.template.n_series
    if fit.method != "exact" and not np.isnan(dataset.sample.values).any():
        return fit.residuals.to_numpy()
    w = dataset.sample.values - fit._layout.mean_path(fit._params, dataset.x)
    system = fit._layout.system(fit._params, horizon=1)
    states = smoothing.smooth(system, np.vstack([np.full(m, np.nan), w]))[0]
    return states[1:, :m] - states[:-1, m : 2 * m]


def _baseline(fit: "Fit", form: Reduced) -> Array:
    effect = identification.contributions(form, np.eye(len(form.sigma)), _noise(fit))
    return fit.impute().mean.to_numpy() - effect.sum(axis=2)


def _bootstrapped(
    fit: "Fit", what: Quantity, options: BandOptions, rng: np.random.Generator, size: int
) -> tuple[list[Array], int]:
    fit, scheme = fit._as_estimated(), what.scheme
    draws = check.count("draws", options.draws, 2)
    check.affordable(f"{draws} draws", 4 * draws * size, "Ask for fewer draws or steps.")
    resample = check.choice("resample", options.resample, bootstrap.SCHEMES)
    if resample == "wild" and scheme.instrument is not None:
        raise ArgumentError(
            "The wild bootstrap leaves the product of instrument and residual unchanged, so its "
            "bands are far too narrow. Use resample='block'."
        )
    pool = _pool(fit)
    rows = int((~np.isnan(pool).any(axis=1)).sum())
    block = (
        bootstrap.default_block(rows)
        if options.block is None
        else check.count("block", options.block, 1)
    )
    if rows < max(8, 2 * block):
        raise ArgumentError(f"{rows} complete rows are too few to resample in blocks of {block}.")
    instrument = None if scheme.instrument is None else scheme.instrument[: len(pool)]
    baseline = _baseline(fit, Reduced(*fit._layout.reduced(fit._params)))
    redraw = bootstrap.Bootstrap(
        fit._estimate, fit._layout, fit._data, baseline, pool, instrument, resample, block
    )
    outcomes = runner.run(
        partial(_draw, redraw, what),
        runner.generators(rng, draws),
        "Bootstrap",
        options.n_jobs,
        options.progress,
    )
    if len(outcomes.results) < 2:
        raise ModelError(f"The bootstrap draws failed. The commonest reason: {outcomes.reason()}")
    outcomes.report("bootstrap draws")
    return list(outcomes.results.values()), len(outcomes.failures)


def _draw(
    redraw: Callable[[np.random.Generator], Reduced], what: Quantity, rng: np.random.Generator
) -> Array:
    form = redraw(rng)
    return what(form, what.scheme.impacts(form, 1, rng)[0])
