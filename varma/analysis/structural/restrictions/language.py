"""What users write to restrict their shocks."""

import math
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Literal, NamedTuple, Self, get_args

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError
from varma.analysis.structural.restrictions.statements import (
    LONG_RUN,
    Dominance,
    Effect,
    Ratio,
    ShockSign,
    Sign,
    Statement,
    consistent,
)
from varma.models.immutable import Facade, inner, wrap

Rivals = Literal["sum", "each"]
Steps = int | Literal["long_run"] | Iterable[int | Literal["long_run"]]
# A restriction that far ahead is one on the long run.
_LAST_STEP = 1000


class Stated(NamedTuple):
    """The shocks' names, and what is said of them."""

    shocks: tuple[Hashable, ...]
    statements: tuple[Statement, ...] = ()


class Restrictions(Facade[Stated]):
    """Identify shocks by zeros, signs, bounds and what is known of history.

    Each method returns new restrictions. Pass the last as a fit's `shocks`.

    Parameters
    ----------
    shocks
        The names of the shocks to identify, at most as many as there are series.

    Examples
    --------
    >>> (varma.Restrictions(["money"])
    ...     .sign("money", "rate", +1, range(6))
    ...     .zero("money", "output", "long_run")
    ...     .shock_sign("money", "1979-10", +1))
       shock    restriction  series             when
    0  money         raises    rate     steps 0 to 5
    1  money  does not move  output  in the long run
    2  money    is positive                  1979-10
    """

    def __init__(self, shocks: Iterable[Hashable] | str) -> None:
        names = tuple(_several(shocks))
        if not names or len({_name("shock", one) for one in names}) < len(names):
            raise ArgumentError("Restrictions needs a list of shocks, each with its own name.")
        self._set(_inner=Stated(names))

    @check.flags
    def sign(
        self,
        shock: Hashable,
        series: Any,
        sign: int,
        steps: Steps = 0,
        *,
        levels: bool = False,
        cumulative: bool = False,
    ) -> Self:
        """The shock raises or lowers a series.

        Parameters
        ----------
        shock, series
            Their names. `series` may be a list.
        sign
            ``+1`` or ``-1``.
        steps
            A step, several as in ``range(6)``, or ``"long_run"``. Step 0 is the impact. The long
            run is the sum of the responses, or with ``rank=`` their limit.
        levels, cumulative
            Restrict the responses that `Fit.irf` gives with these arguments. By default they are
            those of the series as it is modelled.

        Returns
        -------
        Restrictions

        Examples
        --------
        >>> dearer = varma.Restrictions(["oil"]).sign("oil", "cpi", +1, range(12), levels=True)
        """
        return self._signed(shock, series, _sign(sign), steps, levels, cumulative)

    @check.flags
    def zero(
        self,
        shock: Hashable,
        series: Any,
        steps: Steps = 0,
        *,
        levels: bool = False,
        cumulative: bool = False,
    ) -> Self:
        """The shock does not move a series.

        Parameters
        ----------
        shock, series, steps, levels, cumulative
            As for `sign`.

        Returns
        -------
        Restrictions

        Examples
        --------
        >>> slow = varma.Restrictions(["money"]).zero("money", ["output", "prices"])
        """
        return self._signed(shock, series, 0, steps, levels, cumulative)

    def ratio(
        self,
        shock: Hashable,
        numerator: Hashable,
        denominator: Hashable,
        low: float | None = None,
        high: float | None = None,
    ) -> Self:
        """Bound the shock's impact on one series over that on another, such as an elasticity.

        Parameters
        ----------
        shock, numerator, denominator
            The names of the shock and of the two series.
        low, high
            At least one bound, in the units of the modelled series.

        Returns
        -------
        Restrictions

        Examples
        --------
        >>> steep = varma.Restrictions(["demand"]).ratio("demand", "output", "price", high=0.026)
        """
        floor, ceiling = _bound("low", low, -math.inf), _bound("high", high, math.inf)
        if floor >= ceiling or (floor, ceiling) == (-math.inf, math.inf):
            raise ArgumentError(f"A ratio needs a bound, and low < high, not {low} and {high}.")
        above, below = (Effect(_name("series", one)) for one in (numerator, denominator))
        return self._adding([Ratio(self._shock(shock), above, below, floor, ceiling)])

    def shock_sign(self, shock: Hashable, date: Any, sign: int) -> Self:
        """The shock was positive or negative at a date.

        Parameters
        ----------
        shock
            Its name.
        date
            A date of the sample, or a list of them.
        sign
            ``+1`` or ``-1``.

        Returns
        -------
        Restrictions

        Examples
        --------
        >>> volcker = varma.Restrictions(["money"]).shock_sign("money", "1979-10", +1)
        """
        shock, sign = self._shock(shock), _sign(sign)
        return self._adding([ShockSign(shock, _name("date", one), sign) for one in _several(date)])

    @check.flags
    def dominates(
        self,
        shock: Hashable,
        series: Hashable,
        dates: Any,
        over: Rivals = "sum",
        *,
        levels: bool = False,
        cumulative: bool = False,
    ) -> Self:
        """The shock had the largest part in a series' unexpected change over some dates.

        That is the error in the last of these dates, of a forecast made just before the first.

        Parameters
        ----------
        shock, series
            Their names.
        dates
            A date, a longer period such as a year, or the first and the last date of a span. A
            longer list must have all dates of its span. The series needs a value at the last.
        over
            In absolute value, its part exceeds the ``"sum"`` of the others', or ``"each"``.
        levels, cumulative
            As for `sign`.

        Returns
        -------
        Restrictions

        Examples
        --------
        >>> volcker = varma.Restrictions(["money"]).dominates("money", "rate", "1979-10")
        """
        if isinstance(dates, slice) and dates.step not in (None, 1):
            raise ArgumentError("A span has all its dates. Drop the step of the slice.")
        span = [dates.start, dates.stop] if isinstance(dates, slice) else _several(dates)
        if not span:
            raise ArgumentError("dates is empty. Give a date, or the first and the last of a span.")
        effect = Effect(_name("series", series), 0, bool(levels), bool(cumulative))
        span = [_name("date", one) for one in span]
        check.choice("over", over, get_args(Rivals))
        found = Dominance(self._shock(shock), effect, span[0], span[-1], over, tuple(span[1:-1]))
        return self._adding([found])

    def to_frame(self) -> pd.DataFrame:
        """The restrictions as a table.

        Returns
        -------
        DataFrame
            A row for each, with its ``shock``, the ``restriction``, the ``series`` and ``when``.
        """
        rows = [
            [*cells, _when(list(group))]
            for (*cells, _), group in groupby(self._inner.statements, _cells)
        ]
        return pd.DataFrame(rows, columns=["shock", "restriction", "series", "when"])

    def __repr__(self) -> str:
        if not self._inner.statements:
            return f"Restrictions({list(self._inner.shocks)})"
        return self.to_frame().to_string()

    def _repr_html_(self) -> str:
        return str(self.to_frame().to_html())

    def _signed(
        self, shock: Hashable, series: Any, sign: int, steps: Any, levels: bool, cumulative: bool
    ) -> Self:
        effects = [
            Effect(_name("series", one), h, bool(levels), bool(cumulative))
            for one in _several(series)
            for h in map(_step, _several(steps))
        ]
        if not effects:
            raise ArgumentError("A restriction needs at least one series and one step.")
        return self._adding([Sign(self._shock(shock), effect, sign) for effect in effects])

    def _shock(self, name: Hashable) -> Hashable:
        return self._inner.shocks[check.position("shock", name, self._inner.shocks)]

    def _adding(self, new: Sequence[Statement]) -> Self:
        shocks, statements = self._inner
        return wrap(type(self), Stated(shocks, consistent([*statements, *new])))


@dataclass(frozen=True, eq=False)
class Signs:
    """A short way to write `Restrictions` that are all signs, over the same steps.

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

    shocks: Mapping[Any, Mapping[Any, int]]
    steps: int = 0


def stated(shocks: Restrictions | Signs) -> Stated:
    """What either says."""
    if isinstance(shocks, Restrictions):
        return inner(shocks)
    signs, steps = shocks.shocks, range(check.count("steps", shocks.steps) + 1)
    if not isinstance(signs, Mapping) or not all(
        isinstance(one, Mapping) and one for one in signs.values()
    ):
        raise ArgumentTypeError(
            "Signs takes a dict such as {'policy': {'rate': +1, 'prices': -1}}."
        )
    _step(steps[-1])
    found = Restrictions(list(signs))
    for shock, of_series in signs.items():
        for series, sign in of_series.items():
            found = found.sign(shock, [series], sign, steps)
    return inner(found)


def _several(items: Any) -> list[Any]:
    return list(items) if np.iterable(items) and not isinstance(items, str) else [items]


def _name(kind: str, name: Any) -> Hashable:
    if name is None or not isinstance(name, Hashable):
        raise ArgumentTypeError(f"This needs one {kind}, not {name!r}.")
    return name


def _sign(sign: Any) -> int:
    if not isinstance(sign, numbers.Real) or sign not in (1, -1):
        raise ArgumentError(f"A sign must be +1 or -1, not {sign!r}. For no effect, use zero().")
    return 1 if sign == 1 else -1


def _bound(name: str, value: Any, none: float) -> float:
    return none if value is None or value == none else check.number(name, value)


def _step(step: Any) -> int | None:
    if isinstance(step, str):
        check.choice("A step that is no number", step, [LONG_RUN])
        return None
    if check.count("A step", step) > _LAST_STEP:
        raise ArgumentError(f"Restrict fewer steps than {step}: up to {_LAST_STEP}, or 'long_run'.")
    return int(step)


def _cells(one: Statement) -> tuple[Any, ...]:
    """Shock, restriction and series; and what else must be equal for two to share a row."""
    if isinstance(one, Sign):
        return one.shock, one.verb, one.effect.subject, one.effect.step is None
    if isinstance(one, Dominance):
        return one.shock, one.verb, one.effect.subject, one
    return one.shock, one.verb, one.subject if isinstance(one, Ratio) else "", one


def _when(row: list[Statement]) -> str:
    if isinstance(first := row[0], ShockSign | Dominance):
        return first.dates if isinstance(first, Dominance) else str(first.date)
    steps = [one.effect.step for one in row if isinstance(one, Sign)] or [0]
    if steps[0] is None or steps == [0]:
        return "on impact" if steps == [0] else "in the long run"
    if len(steps) > 2 and steps == list(range(steps[0], steps[0] + len(steps))):
        return f"steps {steps[0]} to {steps[-1]}"
    return f"step{'s' * (len(steps) > 1)} {', '.join(map(str, steps))}"
