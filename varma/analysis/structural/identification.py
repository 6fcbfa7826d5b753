"""How a user says what the structural shocks are."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import (
    ArgumentError,
    ArgumentTypeError,
    DataError,
    IdentificationWarning,
    UnitRootWarning,
    warn,
)
from varma._types import Array
from varma.analysis.structural import impacts
from varma.data import dates
from varma.data.dataset import Dataset
from varma.data.sample import as_sample
from varma.models import polynomials as poly
from varma.models.reduced import Reduced
from varma.records.varma import VarmaRecord

_NAMED = {
    "cholesky": "cholesky",
    "long_run": "long_run",
    "generalised": "generalised",
    "generalized": "generalised",
}


@dataclass(frozen=True, eq=False)
class Instrument:
    """Identify one shock by an external series that is correlated with it and with no other.

    Parameters
    ----------
    values
        The instrument. A Series is matched by date, and may be shorter or have gaps.
    target
        The series that the shock raises on impact, and after which it is named.

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> proxy = varma.Instrument(varma.datasets.us_macro()["realgdp"].pct_change(), "unemp")
    >>> fit.irf(8, proxy).first_stage_f > 10
    True
    """

    values: Any
    target: Hashable


@dataclass(frozen=True, eq=False)
class Signs:
    """Identify shocks by the signs of their responses.

    Parameters
    ----------
    shocks
        For each shock's name, a dict from series to ``+1`` or ``-1``.
    steps
        The signs hold at the steps 0..steps, for the series as they are modelled.

    Examples
    --------
    >>> policy = varma.Signs({"policy": {"rate": +1, "inflation": -1}}, steps=2)
    """

    shocks: Mapping[Hashable, Mapping[Hashable, int]]
    steps: int = 0


class Draw(NamedTuple):
    """A reduced form; with an instrument, also its residuals and the instrument row by row."""

    model: Reduced
    residuals: Array | None = None
    instrument: Array | None = None
    params: Array | None = None  # for what depends on the regression too

    def part(self, which: int | slice) -> "Draw":
        """One or some of the draws that lie along a first axis."""
        others: list[Any] = [None if one is None else one[which] for one in self[1:]]
        return Draw(Reduced._make(one[which] for one in self.model), *others)


class Identification:
    """`shocks=` and `ordering=`, resolved against the names and dates of a fit."""

    def __init__(self, shocks: Any, ordering: Any, record: VarmaRecord) -> None:
        dataset, self.unit_roots = record.dataset, record.spec.form.unit_roots or 0
        names = dataset.sample.names
        self.labels: list[Hashable] = list(names)
        # The series to which each shock belongs, where there is one.
        self.own: list[int] | None = list(range(len(names)))
        self.instrument: Array | None = None
        self.order = check.positions("series", ordering, names)
        if isinstance(shocks, str):
            self.kind = _NAMED[check.choice("shocks", shocks, _NAMED)]
        elif isinstance(shocks, Instrument):
            self.kind = "instrument"
            self.own = [check.position("series", shocks.target, names)]
            self.labels = [names[self.own[0]]]
            self.instrument = _aligned(shocks.values, dataset)
        elif isinstance(shocks, Signs):
            self.kind = "signs"
            self.own = None
            self.matrix = _sign_array(shocks, names)
            self.labels = list(shocks.shocks)
        elif shocks is None:
            self.kind, self.matrix = "matrix", np.eye(len(names))
        else:
            self.kind, self.own = "matrix", None
            self.matrix, self.labels = _impacts(shocks, names)
        if self.kind == "long_run" and self.unit_roots:
            counts = {"permanent": self.unit_roots, "transitory": len(names) - self.unit_roots}
            self.labels = [f"{kind}{j + 1}" for kind, count in counts.items() for j in range(count)]
            self.own = None
        elif self.kind == "long_run":
            _warn_of_unit_root(record)
        if ordering is not None and (
            len(self.order) != len(names) or self.kind not in ("cholesky", "long_run")
        ):
            raise ArgumentError(
                "ordering is for shocks='cholesky' or 'long_run', and lists each of "
                f"{check.listing(names)}."
            )

    def impacts(self, draw: Draw, wanted: int, rng: np.random.Generator) -> Array:
        """(1, m, k), or up to (wanted, m, k) where the scheme admits many."""
        if self.kind == "signs":
            return impacts.signed(draw.model, self.matrix, wanted, rng)
        if self.kind == "matrix":
            return self.matrix[None]
        if self.kind == "generalised":
            return impacts.generalised(draw.model.sigma)[None]
        if self.kind == "long_run" and self.unit_roots:
            return impacts.permanent(draw.model, self.order, self.unit_roots)[None]
        if self.kind != "instrument":
            return impacts.recursive(draw.model, self.order, self.kind == "long_run")[None]
        assert self.own is not None
        model, residuals, instrument, _ = draw
        assert residuals is not None
        assert instrument is not None
        strength = impacts.first_stage(residuals, instrument, self.own[0]).robust_f
        if strength < 10:
            warn(
                f"The instrument is weak: its first-stage F statistic is {strength:.1f}, below 10. "
                "The responses and their bands are unreliable.",
                IdentificationWarning,
            )
        return impacts.instrumented(model.sigma, residuals, instrument, self.own[0])[None]

    def sized(self, impact: Array, size: str) -> Array:
        """A unit shock moves its own series by 1 on impact."""
        if size == "sd":
            return impact
        if self.own is None:
            raise ArgumentError(
                "size='unit' needs shocks that each belong to a series. Scale the result instead."
            )
        return impact / impact[..., self.own, np.arange(len(self.own))][..., None, :]


def _warn_of_unit_root(record: VarmaRecord) -> None:
    """The summed responses grow without bound as a pole nears 1, and so does their error."""
    poles, rows = poly.inverse_roots(record.reduced.ar), int(record.estimate.counted.sum())
    if abs(poles).max(initial=0) < 1 and (abs(poles - 1) < min(5 / rows, 0.1)).any():
        warn(
            f"Long-run restrictions act on the summed responses, which an AR root that {rows} "
            "observations can hardly tell from 1 leaves undetermined. Difference the series that "
            "trend, or fit their levels with rank=.",
            UnitRootWarning,
        )


def _aligned(values: Any, dataset: Dataset) -> Array:
    index = dataset.sample.index
    given = as_sample(values, "the instrument", series=1)
    series = given.values[:, 0]
    if not dates.is_positional(given.index) and not dates.is_positional(dataset.levels.index):
        dates.require_no_finer(given.index[~np.isnan(series)], index, "The instrument")
        rows = dates.positions(given.index, index)
        return np.where(rows < 0, np.nan, series[rows])
    if len(series) not in (len(index), len(dataset.levels.index)):
        raise DataError(
            f"The instrument has {len(series)} observations, and the data have {len(index)}. "
            "Give it as many, or give both dates."
        )
    return series[-len(index) :]


def _sign_array(signs: Signs, names: tuple[Hashable, ...]) -> Array:
    shocks = signs.shocks
    steps = check.count("steps", signs.steps)
    if not isinstance(shocks, Mapping) or not all(
        isinstance(one, Mapping) and one for one in shocks.values()
    ):
        raise ArgumentTypeError(
            "Signs takes a dict such as {'policy': {'rate': +1, 'prices': -1}}."
        )
    if not 0 < len(shocks) <= len(names):
        raise ArgumentError(f"Signs needs from 1 to {len(names)} shocks, not {len(shocks)}.")
    check.affordable(f"Signs for {steps} steps", 2000 * steps * len(names) ** 2, "Restrict fewer.")
    array = np.zeros((steps + 1, len(names), len(shocks)))
    for j, shock in enumerate(shocks.values()):
        for name, sign in shock.items():
            if sign not in (1, -1):
                raise ArgumentError(f"The sign of {name!r} must be +1 or -1, not {sign!r}.")
            array[:, check.position("series", name, names), j] = sign
    return array


def _impacts(shocks: Any, names: tuple[Hashable, ...]) -> tuple[Array, list[Hashable]]:
    """A matrix or vector; labelled rows are matched by name, and those left out are zero."""
    if isinstance(shocks, Mapping | pd.Series):
        shocks = pd.Series(shocks).to_frame(getattr(shocks, "name", None) or "shock1")
    given = np.atleast_1d(check.floats("shocks", shocks, error=ArgumentError))
    if isinstance(shocks, pd.DataFrame):
        matrix = np.zeros((len(names), shocks.shape[1]))
        labels = list(shocks.columns)
        matrix[check.positions("series", shocks.index, names)] = given
    elif given.ndim > 2 or len(given) != len(names) or not given.size:
        raise ArgumentError(f"shocks has the shape {given.shape}, but must have {len(names)} rows.")
    else:
        matrix = given.reshape(len(names), -1)
        labels = [f"shock{j + 1}" for j in range(matrix.shape[1])]
    if not matrix.any(axis=0).all():
        raise ArgumentError("A column of shocks is all zeros. Drop it.")
    return matrix, labels
