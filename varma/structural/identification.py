"""Turn a user's `shocks` into a scheme of identification, for responses or for a scenario."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, warn_unused
from varma._types import Array, Numbers, Seed
from varma.data import dates
from varma.estimation.applied import AppliedModel, AppliedVarma
from varma.forecasting.scenarios import Drivers
from varma.model.model import Model
from varma.structural import schemes
from varma.structural.draws import ShockCovariance
from varma.structural.instrument import External, Instrument
from varma.structural.non_gaussian import IndependentShocks, NonGaussian
from varma.structural.restrictions import Restrictions, Signs
from varma.structural.schemes import MaxShare, Scheme
from varma.structural.set_identification import Restricted
from varma.structural.volatility_change import TwoRegimes, VolatilityChange

SchemeName = Literal["cholesky", "long_run", "generalised", "generalized"]
SchemeObject = Instrument | MaxShare | NonGaussian | Restrictions | Signs | VolatilityChange
SchemeFunction = Callable[[Model, pd.DataFrame], Any]
Identification = SchemeName | SchemeObject | SchemeFunction | Numbers | None
# Keyed by the name or the type of `shocks`. Anything else is a function or an impact matrix.
SCHEMES: dict[Any, type[Scheme]] = {
    "cholesky": schemes.Cholesky,
    "long_run": schemes.LongRun,
    "generalised": schemes.Generalised,
    "generalized": schemes.Generalised,
    Instrument: External,
    MaxShare: schemes.LargestShare,
    NonGaussian: IndependentShocks,
    VolatilityChange: TwoRegimes,
    Restrictions: Restricted,
    Signs: Restricted,
    type(None): schemes.UnitErrors,
}


def _kind_of(shocks: Any) -> type[Scheme]:
    """Return the class of the scheme that `shocks` asks for."""
    if isinstance(shocks, str) and shocks in {kind.__name__ for kind in get_args(SchemeObject)}:
        raise ArgumentError(f"shocks takes the object, not its name. Pass varma.{shocks}(...).")
    if isinstance(shocks, str):
        return SCHEMES[check.choice("shocks", shocks, (k for k in SCHEMES if isinstance(k, str)))]
    if isinstance(shocks, type):
        raise ArgumentError(f"shocks is the class itself. Pass {shocks.__name__}(...).")
    parts = list(shocks.values()) if isinstance(shocks, Mapping) else shocks
    if isinstance(parts, list | tuple) and any(isinstance(one, SchemeObject) for one in parts):
        raise ArgumentError(
            "shocks takes one scheme. Several instruments, or an instrument together with signs or "
            "other restrictions, are not supported. Identify each shock in a call of its own, or "
            "write the joint scheme as a function of (model, residuals)."
        )
    other = schemes.OwnRule if callable(shocks) else schemes.Given
    return next((SCHEMES[kind] for kind in type(shocks).__mro__ if kind in SCHEMES), other)


def scheme_of(
    applied: AppliedVarma, shocks: Any, ordering: Any = None, volatility: Any = None
) -> Scheme:
    """Check these arguments of `Fit.irf` against a fit's names and dates, and build the scheme."""
    names = applied.dataset.sample.names
    order = check.positions("series", ordering, names)
    scheme = _kind_of(shocks)(applied, shocks, order)
    if ordering is not None and (len(order) != len(names) or not scheme.takes_ordering):
        raise ArgumentError(
            "ordering is for shocks='cholesky' or 'long_run', and lists each of "
            f"{check.listing(names)}."
        )
    if volatility is not None:
        is_changing = applied.distribution.is_changing or scheme.takes_volatility
        warn_unused("noise='t-garch'", volatility=not is_changing)
        index = applied.dataset.sample.index
        if not 0 <= (row := dates.locate(index, volatility, last=True)) < len(index):
            raise ArgumentError(
                f"volatility must be a date from {dates.span(index)}, not {volatility!r}."
            )
        scheme.shock_size = ShockCovariance(applied, row)
    return scheme


class DrivingShocks(NamedTuple):
    """The shocks of a scenario: a representative rotation, and any weighted ones to mix over."""

    central: Drivers
    rotations: list[Drivers]
    weights: Array
    caveat: str


def drivers_of(
    applied: AppliedModel,
    steps: int,
    driven_by: Any,
    shocks: Any,
    ordering: Any,
    rng: Seed,
    rotations: int | None = None,
) -> DrivingShocks:
    """Return the shocks that `driven_by` names, in so many admissible `rotations` if that is given.

    With their impact matrix H, a prediction error is H e plus a part that is uncorrelated with the
    shocks e. At a date whose errors have the covariance sigma, cov(e) = (H' sigma^-1 H)^-1.
    """
    if not isinstance(applied, AppliedVarma):
        raise ArgumentError("driven_by needs the structural shocks of a VARMA. Drop it.")
    scheme, model = scheme_of(applied, shocks, ordering), applied.reduced
    if scheme.may_reflect:
        raise ArgumentError(
            "A scenario is driven by prediction errors, and a non-invertible model's shocks are "
            "not those. Use NonGaussian(invertible=True)."
        )
    chosen = check.positions("shock", driven_by, scheme.labels)
    warn_unused("set-identified shocks", rotations=rotations is not None and not scheme.is_set)
    count = check.count("rotations", rotations, 2) * scheme.is_set if rotations is not None else 0
    size = 4 * count * (applied.spec.size + steps * len(model.sigma) * len(chosen))
    check.affordable(f"rotations={rotations}", size, "Ask for fewer.")
    central, admitted = scheme.at_estimate(check.generator(rng), max(count, schemes.AT_ESTIMATE))
    if np.linalg.matrix_rank(central.impact[:, chosen] / model.scale[:, None]) < len(chosen):
        raise ArgumentError("One shock of driven_by is a mix of the others. Drop that shock.")
    ratios = applied.ratios_through(len(applied.y) + steps)[len(applied.y) : -1]
    sigmas = np.array([applied.distribution.covariance(model.sigma, row) for row in ratios])
    labels, responses = [scheme.labels[i] for i in chosen], model.responses(steps - 1)

    def drivers(impact: Array) -> Drivers:
        covariances = np.linalg.inv(impact.T @ np.linalg.solve(sigmas, impact[None]))
        return Drivers(labels, np.linalg.cholesky(covariances), responses @ impact)

    mixed = [drivers(impact[:, chosen]) for impact in admitted.impact[:count]]
    caveat = scheme.caveat and f"{scheme.caveat} To mix over them, pass rotations=200."
    if mixed:
        caveat = (
            f"A mixture over {len(mixed)} admissible rotations. Its means are unstable, so read "
            "its medians and intervals. The plausibility and the driving shocks are those of the "
            "rotation nearest to the median responses."
        )
    return DrivingShocks(
        drivers(central.impact[:, chosen]), mixed, admitted.weights[:count], caveat
    )
