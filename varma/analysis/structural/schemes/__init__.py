"""The ways to identify structural shocks, by what a user passes as `shocks`."""

from collections.abc import Callable
from typing import Any

from varma import _checks as check
from varma._errors import ArgumentError
from varma.analysis.structural.schemes.base import Scheme
from varma.analysis.structural.schemes.given import Given, UnitErrors
from varma.analysis.structural.schemes.instrument import External, Instrument
from varma.analysis.structural.schemes.recursive import Cholesky, Generalised, long_run
from varma.analysis.structural.schemes.signs import SignRestrictions, Signs
from varma.records.varma import VarmaRecord

__all__ = ["Instrument", "Scheme", "Signs", "scheme_of"]

# By a name or by a type. Each takes the record, the user's `shocks` and the series' order.
SCHEMES: dict[Any, Callable[[VarmaRecord, Any, list[int]], Scheme]] = {
    "cholesky": Cholesky,
    "long_run": long_run,
    "generalised": Generalised,
    "generalized": Generalised,
    Instrument: External,
    Signs: SignRestrictions,
    type(None): UnitErrors,
}


def scheme_of(record: VarmaRecord, shocks: Any, ordering: Any = None) -> Scheme:
    """`shocks=` and `ordering=`, resolved against the names and dates of a fit."""
    names = record.dataset.sample.names
    order = check.positions("series", ordering, names)
    if isinstance(shocks, str):
        kind = SCHEMES[check.choice("shocks", shocks, (k for k in SCHEMES if isinstance(k, str)))]
    else:
        kind = next((SCHEMES[base] for base in type(shocks).__mro__ if base in SCHEMES), Given)
    scheme = kind(record, shocks, order)
    if ordering is not None and (len(order) != len(names) or not scheme.takes_ordering):
        raise ArgumentError(
            "ordering is for shocks='cholesky' or 'long_run', and lists each of "
            f"{check.listing(names)}."
        )
    return scheme
