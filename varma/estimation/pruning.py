"""Set insignificant coefficients to zero, for as long as that lowers an information criterion.

Dropping a coefficient lowers twice the log-likelihood by about its squared t-ratio. So it lowers
the criterion if that square is below the criterion's penalty for one parameter.
"""

from dataclasses import replace

import numpy as np

from varma._errors import VarmaError, quiet
from varma._parallel import estimating
from varma._progress import Progress, progress
from varma._types import Array, Mask
from varma.data.dataset import Dataset
from varma.estimation.estimate import Estimate, criterion, penalty
from varma.estimation.likelihood.maximise import estimate_ml
from varma.estimation.registry import ESTIMATORS
from varma.model import restrictions
from varma.model.presample import Conditional, Presample

# The blocks that may lose coefficients. alpha and beta stay: they define the cointegrating rank.
_PRUNABLE_BLOCKS = {"a0", "ar", "ma", "sar", "sma", "gamma"}


def pruned(estimate: Estimate, dataset: Dataset, y: Array, ic: str) -> Estimate | None:
    """Return the estimate with its insignificant coefficients at zero, or None if none can go."""
    if "restrictions" not in ESTIMATORS[estimate.method].supports:
        # With zeros, least squares is no longer efficient, so maximise a likelihood.
        p, start = estimate.spec.form.p, (estimate.theta, estimate.coefs)
        presample = Presample() if np.isnan(y).any() else Conditional(p, p)
        spec = replace(estimate.spec, presample=presample)
        estimate = estimate_ml(spec, y, dataset.x, start, names=dataset.sample.names)
    with progress("Pruning", None, " fits") as bar, quiet(), estimating():
        smaller = _in_rounds(estimate, dataset, y, ic, bar)
    return None if smaller is estimate else smaller


def _in_rounds(estimate: Estimate, dataset: Dataset, y: Array, ic: str, bar: Progress) -> Estimate:
    """Eliminate coefficients in rounds, with a refit after each.

    The t-ratios only predict the result of the refit, so a round that raises the criterion is tried
    again with the first half of its coefficients.
    """
    estimator, rows = ESTIMATORS[estimate.method], int(estimate.counted.sum())
    kept = set[str]()  # the coefficients whose removal has raised the criterion

    def score(candidate: Estimate) -> float:
        return criterion(ic, candidate.loglik, candidate.spec.size, rows)

    def improved(old: Estimate, dropped: list[int], theta: Array) -> Estimate | None:
        """Return the refit with `dropped` at zero, from theta; None unless the criterion falls."""
        bar.advance(1)
        try:
            new = estimator.refit(_without(old, dropped, theta), dataset, y)
        except VarmaError:
            return None
        is_reliable = new.status in ("converged", old.status)
        return new if is_reliable and score(new) < score(old) else None

    while True:
        form = estimate.spec.form
        names = form.names(range(form.m))
        eligible = form.params_in(*_PRUNABLE_BLOCKS & set(form.layout)) & ~form.params_in("chol")
        eligible &= [name not in kept for name in names]
        cov = estimator.source(estimate, dataset, y).covariance("hessian", 0)
        theta, cov = estimate.theta[: form.size], cov[: form.size, : form.size]
        order, thetas = _backward_elimination(theta, cov, eligible, penalty(ic, rows))
        if not (count := len(order)):
            return estimate
        while count and not (better := improved(estimate, order[:count], thetas[count - 1])):
            count //= 2
        if better:
            estimate = better
        else:
            kept.add(names[order[0]])


def _backward_elimination(
    theta: Array, cov: Array, eligible: Mask, limit: float
) -> tuple[list[int], list[Array]]:
    """Drop the coefficient with the smallest squared t-ratio until none is below `limit`.

    Return their positions in that order, and theta after each step. A step conditions the normal
    distribution of the estimate on one more zero, which revises the other coefficients and their
    standard errors. A coefficient without a standard error is not determined, and goes first.
    """
    order, thetas, cov, remaining = [], [], np.nan_to_num(cov), eligible.copy()
    while remaining.any():
        variances = np.diagonal(cov)
        t_squared = np.divide(theta**2, variances, out=np.zeros(len(theta)), where=variances > 0)
        if t_squared[weakest := int(np.where(remaining, t_squared, np.inf).argmin())] >= limit:
            break
        if variances[weakest] > 0:
            gain = cov[weakest] / variances[weakest]
            theta, cov = theta - gain * theta[weakest], cov - np.outer(gain, cov[weakest])
        remaining[weakest] = False
        order.append(weakest)
        thetas.append(theta)
    return order, thetas


def _without(estimate: Estimate, dropped: list[int], theta: Array) -> Estimate:
    """Return a start for refitting: `dropped` restricted to zero, and the others at theta."""
    form = estimate.spec.form
    smaller = restrictions.restricted_form(form, np.eye(form.size)[dropped], np.zeros(len(dropped)))
    title = form.title if form.title.startswith("pruned") else f"pruned {form.title}".strip()
    return replace(
        estimate,
        spec=replace(estimate.spec, form=replace(smaller, title=title)),
        theta=np.append(np.delete(theta, dropped), estimate.theta[form.size :]),
        options=estimate.options | ({"search": None} if "search" in estimate.options else {}),
    )
