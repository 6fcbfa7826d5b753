"""Responses and variance shares of a VARMA fit, with their bands."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ModelError, ResamplingWarning, quiet, warn, warn_unused
from varma._types import Array, Mask
from varma.analysis import bands, identification, runner
from varma.analysis.identification import Reduced
from varma.data.differencing import rows_lost
from varma.results import identified, resampling
from varma.results.cube import Cube
from varma.results.resampling import BandOptions
from varma.results.responses import Responses, Sampling
from varma.results.scheme import Scheme

if TYPE_CHECKING:
    from varma.results.fit import Fit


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
            totals = np.einsum("sij,jk,sik->si", psi, form.sigma, psi).cumsum(axis=0)
            values = parts / totals[..., None]
        else:
            values = psi @ self.scheme.sized(impact, self.size)
        return values[:, self.variables][:, :, self.shocks]


def quantity(
    fit: "Fit",
    scheme: Scheme,
    steps: int,
    impulse: Any,
    response: Any,
    *,
    cumulative: Any,
    levels: bool,
    size: str = "sd",
    shares: bool = False,
) -> Quantity:
    """Check the keywords that say what is computed."""
    names = fit._dataset.sample.names
    first = 1 if shares else 0
    steps = check.count("steps", steps, first)
    check.affordable(f"steps={steps}", 4 * steps * len(names) ** 2, "Ask for fewer steps.")
    differences = [rows_lost(code) if levels else 0 for code in fit._dataset.codes]
    return Quantity(
        scheme,
        steps - first,
        check.choice("size", size, ("sd", "unit")),
        tuple((differences + summed(cumulative, names)).tolist()),
        shares,
        check.positions("series", response, names),
        check.positions("shock", impulse, scheme.labels),
    )


def summed(cumulative: Any, names: Sequence[Hashable]) -> Mask:
    """The series that `cumulative` means: all, none, or those that it names."""
    if check.is_flag(cumulative) or (isinstance(cumulative, list | tuple) and not cumulative):
        return np.full(len(names), bool(cumulative))
    return np.isin(np.arange(len(names)), check.positions("series", cumulative, names))


def responses(fit: "Fit", what: Quantity, options: BandOptions) -> Responses:
    """The quantity at the estimate, with the bands asked for."""
    scheme = what.scheme
    rng = check.generator(options.rng)
    alpha = check.significance(options.alpha)
    form = identified.reduced_form(fit, scheme)
    impact, admissible = identified.impacts(scheme, form, rng)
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
    is_bootstrap = options.kind == "bootstrap"
    warn_unused("bands", simultaneous=options.simultaneous and options.kind is None)
    warn_unused(
        "bands='bootstrap'",
        draws=not is_bootstrap and options.draws != 1000,
        resample=not is_bootstrap and options.resample != "residual",
    )
    warn_unused("resample='block'", block=options.block is not None and options.resample != "block")
    if options.kind is None:
        return Responses(cube)

    kinds = {"signs": ("bootstrap", "rotations"), "instrument": ("bootstrap",)}
    kind = check.choice(
        "bands, for these shocks,", options.kind, kinds.get(scheme.kind, ("delta", "bootstrap"))
    )
    if kind == "rotations":
        check.affordable("These bands", 4 * len(admissible) * point.size, "Ask for fewer steps.")
        draws = np.array([what(form, one) for one in admissible])
        limits = bands.percentile(draws, alpha, options.simultaneous)
        return Responses(cube, limits, Sampling(len(draws)))
    if kind == "delta":

        def at(params: Array) -> Array:
            moved = Reduced(*fit._layout.reduced(params))
            return what(moved, scheme.impacts(moved, 1, rng)[0])

        centre, factor = fit._unbiased() if options.bias_correct else (fit._params, 1.0)
        slopes = factor * fit._slopes(at, centre, point.size)
        limits = bands.delta(at(centre), slopes, alpha, options.simultaneous)
        sampling = Sampling()
    else:
        draws, sampling = _bootstrapped(fit, what, options, rng, point.size)
        limits = bands.percentile(draws, alpha, options.simultaneous)
    lower, upper = np.minimum(limits.lower, point), np.maximum(limits.upper, point)
    if what.shares:
        lower, upper = lower.clip(0, 1), upper.clip(0, 1)
    return Responses(cube, limits._replace(lower=lower, upper=upper), sampling)


def _bootstrapped(
    fit: "Fit", what: Quantity, options: BandOptions, rng: np.random.Generator, size: int
) -> tuple[Array, Sampling]:
    count = check.count("draws", options.draws, 2)
    check.affordable(f"{count} draws", 4 * count * size, "Ask for fewer draws or steps.")
    forms, failures, centre = resampling.refitted(fit, what.scheme, options, rng)
    tasks = list(zip(forms, runner.generators(rng, len(forms)), strict=True))
    found = runner.run(partial(_identify, what), tasks, "Responses", 1, options.progress)
    reasons = [*failures, *found.failures.values()]
    outcomes = runner.Outcomes(found.results, dict(enumerate(reasons)))
    if len(outcomes.results) < 2:
        raise ModelError(f"The bootstrap draws failed. The commonest reason: {outcomes.reason()}")
    outcomes.report("bootstrap draws")
    draws, corrected = np.array(list(found.results.values())), bool(options.bias_correct)
    if centre is not None and what.scheme.kind == "signs":
        corrected = False
        warn(
            "The draws run along a ridge, so their coefficients' bias was not corrected, and the "
            "bands may cover too little. Lower the orders, or use an echelon form.",
            ResamplingWarning,
        )
    elif centre is not None:
        with quiet():
            draws += 2 * (_identify(what, (centre, rng)) - np.median(draws, axis=0))
    return draws, Sampling(len(draws), len(reasons), corrected)


def _identify(what: Quantity, task: tuple[Reduced, np.random.Generator]) -> Array:
    form, rng = task
    return what(form, what.scheme.impacts(form, 1, rng)[0])
