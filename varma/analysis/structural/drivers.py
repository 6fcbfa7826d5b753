"""The structural shocks through which a conditional forecast meets its scenario (`driven_by`)."""

from typing import Any

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError
from varma._types import Seed
from varma.analysis.structural.schemes import scheme_of
from varma.estimation.applied import AppliedModel, AppliedVarma
from varma.forecasting.scenarios import Drivers


def drivers_of(
    applied: AppliedModel, steps: int, driven_by: Any, shocks: Any, ordering: Any, rng: Seed
) -> tuple[Drivers, str]:
    """Return the shocks that `driven_by` names, and any caveat on their identification.

    With their impact matrix H, a prediction error is H e plus a part that is uncorrelated with the
    shocks e. At a date whose errors have the covariance sigma, cov(e) = (H' sigma^-1 H)^-1.
    """
    if not isinstance(applied, AppliedVarma):
        raise ArgumentError("driven_by needs the structural shocks of a VARMA. Drop it.")
    scheme = scheme_of(applied, shocks, ordering)
    chosen = check.positions("shock", driven_by, scheme.labels)
    impact = scheme.at_estimate(check.generator(rng))[0].impact
    assert impact is not None
    impact, model = impact[:, chosen], applied.reduced
    if np.linalg.matrix_rank(impact / model.scale[:, None]) < len(chosen):
        raise ArgumentError("One shock of driven_by is a mix of the others. Drop that shock.")
    ratios = applied.ratios_through(len(applied.y) + steps)[len(applied.y) : -1]
    sigmas = np.array([applied.distribution.covariance(model.sigma, row) for row in ratios])
    covariances = np.linalg.inv(impact.T @ np.linalg.solve(sigmas, impact[None]))
    labels = [scheme.labels[i] for i in chosen]
    responses = model.responses(steps - 1) @ impact
    return Drivers(labels, np.linalg.cholesky(covariances), responses), scheme.caveat
