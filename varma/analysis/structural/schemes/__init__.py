"""Choose the identification scheme from the `shocks` argument of `Fit.irf` and its like."""

from collections.abc import Callable
from typing import Any, Literal

from varma import _checks as check
from varma._errors import ArgumentError, warn_unused
from varma._types import Numbers
from varma.analysis.structural.restrictions.language import Restrictions, Signs
from varma.analysis.structural.schemes.base import Scheme
from varma.analysis.structural.schemes.given import Given, UnitErrors
from varma.analysis.structural.schemes.instrument import External, Instrument
from varma.analysis.structural.schemes.max_share import LargestShare, MaxShare
from varma.analysis.structural.schemes.recursive import Cholesky, Generalised, long_run
from varma.analysis.structural.schemes.restricted import Restricted
from varma.data import dates
from varma.estimation.applied import AppliedVarma
from varma.records.shock_size import ShockSize

__all__ = ["Instrument", "MaxShare", "Restrictions", "Scheme", "Signs", "scheme_of"]

SchemeName = Literal["cholesky", "long_run", "generalised", "generalized"]
Identification = SchemeName | Instrument | MaxShare | Restrictions | Signs | Numbers | None
# Keyed by the name or the type of `shocks`. The arguments are those of `Scheme.__init__`.
SCHEMES: dict[Any, Callable[[AppliedVarma, Any, list[int]], Scheme]] = {
    "cholesky": Cholesky,
    "long_run": long_run,
    "generalised": Generalised,
    "generalized": Generalised,
    Instrument: External,
    MaxShare: LargestShare,
    Restrictions: Restricted,
    Signs: Restricted,
    type(None): UnitErrors,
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
        kind = next((SCHEMES[base] for base in type(shocks).__mro__ if base in SCHEMES), Given)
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
        scheme.shock_size = ShockSize(applied, row)
    return scheme
