"""The structural shocks of a VARMA fit, and their part in its history."""

from typing import TYPE_CHECKING

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, ModelError
from varma._types import Array, Seed
from varma.analysis import identification
from varma.analysis.identification import Reduced
from varma.models import polynomials as poly
from varma.models import smoothing
from varma.results.history import HistoricalDecomposition
from varma.results.scheme import Scheme

if TYPE_CHECKING:
    from varma.results.fit import Fit


# The point estimate under sign restrictions is the most central of this many admissible rotations.
_ROTATIONS = 1000


def reduced_form(fit: "Fit", scheme: Scheme) -> Reduced:
    """At the estimate, with what the scheme needs of the data."""
    residuals = None if scheme.instrument is None else residual_pool(fit)
    return Reduced(*fit._layout.reduced(fit._params), residuals, scheme.instrument)


def impacts(scheme: Scheme, form: Reduced, rng: np.random.Generator) -> tuple[Array, Array]:
    """The impact matrix, and all that were found admissible."""
    found = scheme.impacts(form, _ROTATIONS, rng)
    if len(found) == 1:
        return found[0], found
    return found[identification.median_target(form.responses(20) @ found[:, None])], found


def residual_pool(fit: "Fit") -> Array:
    """The residuals of the counted rows, all brought to the covariance sigma."""
    chol = np.linalg.cholesky(fit._layout.reduced(fit._params)[2])
    return np.where(fit._counted[:, None], fit._innovations.standardised_errors @ chol.T, np.nan)


def _noise(fit: "Fit") -> Array:
    """The best estimate of u_t: for an exact fit, w_t - w_{t|t-1} given the whole sample."""
    dataset, m = fit._dataset, fit.template.n_series
    if fit.method != "exact" and not np.isnan(dataset.sample.values).any():
        return fit.residuals.to_numpy()
    w = dataset.sample.values - fit._layout.mean_path(fit._params, dataset.x)
    if not fit._given:
        w = np.vstack([np.full(m, np.nan), w])
    states = smoothing.smooth(fit._layout.system(fit._params, w, horizon=1), w)[0]
    noise = (states[1:, :m] - states[:-1, m : 2 * m])[max(fit._given - 1, 0) :]
    return np.vstack([np.full((fit._given, m), np.nan), noise])


def baseline_path(fit: "Fit", form: Reduced) -> Array:
    """The data less the effect of all the sample's shocks."""
    effect = identification.contributions(form, np.eye(len(form.sigma)), _noise(fit))
    if not (abs(effect[-1]) <= 1e8 * np.sqrt(np.diagonal(form.sigma))[:, None]).all():
        raise ModelError(
            f"The model is explosive, with a pole of modulus {1 / poly.radius(form.phi):.4f}, so "
            "the effects of the sample's shocks swamp all digits. Give the outlying dates dummies, "
            "or end the sample before them."
        )
    return fit.impute().mean.to_numpy() - effect.sum(axis=2)


def structural_shocks(fit: "Fit", scheme: Scheme, rng: Seed) -> tuple[Reduced, Array, Array]:
    """The reduced form, the impact matrix and the shocks row by row."""
    form = reduced_form(fit, scheme)
    impact = impacts(scheme, form, check.generator(rng))[0]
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
    baseline = baseline_path(fit, form)
    if len(labels) < len(sample.names):
        rest = fit.impute().mean.to_numpy() - baseline - parts.sum(axis=2)
        parts = np.dstack([parts, rest])
        labels = [*labels, "other shocks"]
    axes = {"date": sample.index, "variable": sample.names, "component": [*labels, "baseline"]}
    return HistoricalDecomposition(np.dstack([parts, baseline]), axes, "contribution")
