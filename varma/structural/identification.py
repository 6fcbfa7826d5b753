"""Turn a user's `shocks` into a scheme of identification, for responses or for a scenario."""

from typing import Any, Literal

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, warn_unused
from varma._types import Numbers, Seed
from varma.data import dates
from varma.estimation.applied import AppliedModel, AppliedVarma
from varma.forecasting.scenarios import Drivers
from varma.structural import schemes
from varma.structural.draws import ShockCovariance
from varma.structural.instrument import External, Instrument
from varma.structural.restrictions import Restrictions, Signs
from varma.structural.schemes import MaxShare, Scheme
from varma.structural.set_identification import Restricted

SchemeName = Literal["cholesky", "long_run", "generalised", "generalized"]
Identification = SchemeName | Instrument | MaxShare | Restrictions | Signs | Numbers | None
# Keyed by the name or the type of `shocks`. Anything else is taken for an impact matrix.
SCHEMES: dict[Any, type[Scheme]] = {
    "cholesky": schemes.Cholesky,
    "long_run": schemes.LongRun,
    "generalised": schemes.Generalised,
    "generalized": schemes.Generalised,
    Instrument: External,
    MaxShare: schemes.LargestShare,
    Restrictions: Restricted,
    Signs: Restricted,
    type(None): schemes.UnitErrors,
}


def scheme_of(
    applied: AppliedVarma, shocks: Any, ordering: Any = None, volatility: Any = None
) -> Scheme:
    """Check these arguments of `Fit.irf` against a fit's names and dates, and build the scheme."""
    names = applied.dataset.sample.names
    order = check.positions("series", ordering, names)
    if isinstance(shocks, str):
        kind = SCHEMES[check.choice("shocks", shocks, (k for k in SCHEMES if isinstance(k, str)))]
    else:
        kind = next((SCHEMES[t] for t in type(shocks).__mro__ if t in SCHEMES), schemes.Given)
    scheme = kind(applied, shocks, order)
    if ordering is not None and (len(order) != len(names) or not scheme.takes_ordering):
        raise ArgumentError(
            "ordering is for shocks='cholesky' or 'long_run', and lists each of "
            f"{check.listing(names)}."
        )
    if volatility is not None:
        warn_unused("noise='t-garch'", volatility=not applied.distribution.is_changing)
        index = applied.dataset.sample.index
        if not 0 <= (row := dates.locate(index, volatility, last=True)) < len(index):
            raise ArgumentError(
                f"volatility must be a date from {dates.span(index)}, not {volatility!r}."
            )
        scheme.shock_size = ShockCovariance(applied, row)
    return scheme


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
    impact, model = scheme.at_estimate(check.generator(rng))[0].impact[:, chosen], applied.reduced
    if np.linalg.matrix_rank(impact / model.scale[:, None]) < len(chosen):
        raise ArgumentError("One shock of driven_by is a mix of the others. Drop that shock.")
    ratios = applied.ratios_through(len(applied.y) + steps)[len(applied.y) : -1]
    sigmas = np.array([applied.distribution.covariance(model.sigma, row) for row in ratios])
    covariances = np.linalg.inv(impact.T @ np.linalg.solve(sigmas, impact[None]))
    labels = [scheme.labels[i] for i in chosen]
    responses = model.responses(steps - 1) @ impact
    return Drivers(labels, np.linalg.cholesky(covariances), responses), scheme.caveat
