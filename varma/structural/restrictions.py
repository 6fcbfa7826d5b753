"""The zero, sign and narrative restrictions that a user can put on structural shocks.

The four kinds of `Statement` each have a `verb`, for messages and for `Restrictions.to_frame`.
Contradictions that need no model to see are refused here.
"""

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
from varma._immutable import Facade, inner, wrap
from varma.reporting.labelled import Labels


@dataclass(frozen=True)
class Effect:
    """One response of a series, as `Fit.irf` gives it with these arguments."""

    series: Hashable
    step: int | None = 0  # None is the long run
    levels: bool = False
    cumulative: bool = False

    @property
    def plain(self) -> "Effect":
        """This effect in canonical form: at step 0, `levels` and `cumulative` change nothing."""
        return Effect(self.series) if self.step == 0 else self

    @property
    def subject(self) -> str:
        """The series, in words."""
        name = f"the level of {self.series}" if self.levels else str(self.series)
        return f"{name}, cumulated" if self.cumulative else name

    def __str__(self) -> str:
        when = {None: "in the long run", 0: "on impact"}.get(self.step, f"at step {self.step}")
        return f"{self.subject} {when}"


@dataclass(frozen=True)
class Sign:
    """A sign restriction (+1 or -1) or a zero restriction (0) on one response to a shock."""

    shock: Hashable
    effect: Effect
    sign: int

    @property
    def verb(self) -> str:
        return {1: "raises", -1: "lowers", 0: "does not move"}[self.sign]

    def __str__(self) -> str:
        return f"{self.shock!r} {self.verb} {self.effect}"


@dataclass(frozen=True)
class Ratio:
    """Bounds on the ratio of a shock's impacts on two series."""

    shock: Hashable
    numerator: Effect
    denominator: Effect
    low: float
    high: float

    @property
    def subject(self) -> str:
        """The ratio, in words."""
        return f"{self.numerator.subject} / {self.denominator.subject}"

    @property
    def verb(self) -> str:
        return f"keeps within [{self.low:g}, {self.high:g}]"

    def __str__(self) -> str:
        return f"{self.shock!r} {self.verb} the ratio of impacts {self.subject}"


@dataclass(frozen=True)
class ShockSign:
    """A narrative restriction on the sign of a shock at one date."""

    shock: Hashable
    date: Hashable
    sign: int

    @property
    def verb(self) -> str:
        return "is positive" if self.sign > 0 else "is negative"

    def __str__(self) -> str:
        return f"{self.shock!r} {self.verb} in {self.date}"


@dataclass(frozen=True)
class Dominance:
    """A narrative restriction: a shock contributes most to a series' forecast error over a span."""

    shock: Hashable
    effect: Effect
    first: Hashable
    last: Hashable
    over: str  # the "sum" of the other shocks' absolute contributions, or "each"
    between: tuple[Hashable, ...] = ()  # the other dates of a list, which must fill the span

    @property
    def verb(self) -> str:
        return f"outweighs {'all others together' if self.over == 'sum' else 'each other shock'} in"

    @property
    def dates(self) -> str:
        """The span, in words."""
        return str(self.first) if self.first == self.last else f"{self.first} to {self.last}"

    def __str__(self) -> str:
        return f"{self.shock!r} {self.verb} {self.effect.subject}, in {self.dates}"


Statement = Sign | Ratio | ShockSign | Dominance


def consistent(statements: Sequence[Statement]) -> tuple[Statement, ...]:
    """Return the statements without repeats. Refuse any that contradict each other in any model."""
    distinct = tuple(dict.fromkeys(statements))
    # Each question has one answer: a response or a dated shock one sign, a span one dominant shock.
    answers: dict[Hashable, tuple[Hashable, Statement]] = {}
    ratios: dict[Hashable, list[Ratio]] = {}
    for s in distinct:
        if isinstance(s, Ratio):
            ratios.setdefault((s.shock, s.numerator, s.denominator), []).append(s)
            continue
        if isinstance(s, Dominance):
            question: Hashable = s.effect, s.first, s.last
        else:
            question = s.shock, s.effect.plain if isinstance(s, Sign) else s.date
        answer = s.shock if isinstance(s, Dominance) else s.sign
        earlier_answer, earlier = answers.setdefault(question, (answer, s))
        if earlier_answer != answer:
            raise contradiction([earlier, s])
    signs = {(s.shock, s.effect.plain): s for s in distinct if isinstance(s, Sign)}
    for bounds in ratios.values():
        _check_bounds(bounds, signs)
    return distinct


def _check_bounds(ratios: list[Ratio], signs: dict[tuple[Hashable, Effect], Sign]) -> None:
    """Refuse bounds on one ratio that leave it no value, given any signs of its two terms."""
    first, shock = ratios[0], ratios[0].shock
    numerator, denominator = (signs.get((shock, e)) for e in (first.numerator, first.denominator))
    low, high = max(ratio.low for ratio in ratios), min(ratio.high for ratio in ratios)
    if denominator is not None and not denominator.sign:
        raise contradiction([denominator, first])
    if numerator is not None and not numerator.sign:
        if not low <= 0 <= high:
            raise contradiction([numerator, *ratios])
    elif low >= high:
        raise contradiction(ratios)
    elif numerator is not None and denominator is not None:
        is_positive = numerator.sign == denominator.sign
        if (is_positive and high <= 0) or (not is_positive and low >= 0):
            raise contradiction([numerator, denominator, *ratios])


def contradiction(statements: Sequence[Statement]) -> ArgumentError:
    """Return the error for contradictory statements. Of a long list, it quotes both ends."""
    words = [str(statement) for statement in statements]
    if len(words) > 6:
        words[2:-2] = [f"{len(words) - 4} more"]
    return ArgumentError(f"These restrictions contradict each other: {'; '.join(words)}. Drop one.")


Rivals = Literal["sum", "each"]
Steps = int | Literal["long_run"] | Iterable[int | Literal["long_run"]]
# The last step that can be restricted. A judgement: beyond it, "long_run" is what is meant.
_LAST_STEP = 1000


class Stated(NamedTuple):
    """The shocks' names, and the restrictions on them."""

    shocks: tuple[Hashable, ...]
    statements: tuple[Statement, ...] = ()


class Restrictions(Facade[Stated]):
    """Identify shocks by zero, sign, ratio and narrative restrictions.

    Each method returns a copy with more restrictions. Pass the result as `shocks` to `Fit.irf`.

    Parameters
    ----------
    shocks
        The names of the shocks to identify, at most as many as there are series.

    Notes
    -----
    The impact matrix is P Q, where P is the Cholesky factor of sigma. The orthonormal columns Q are
    drawn uniformly subject to the zeros, and kept if they meet the other restrictions. The shocks
    are only set-identified, unless they can be ordered so that the j-th has m - j zeros, for m
    series. Draws under fewer zeros or under narrative restrictions carry the importance weights of
    the papers below. The weights for zeros depend on the units of the series. Those that the fit's
    `transform` puts in logs count in per cent, and a warning says if some units dominate.

    References
    ----------
    - Antolín-Díaz, J. and J. F. Rubio-Ramírez (2018). Narrative sign restrictions for SVARs.
      *American Economic Review* 108(10), 2802-2829.
    - Arias, J. E., J. F. Rubio-Ramírez and D. F. Waggoner (2018). Inference based on structural
      vector autoregressions identified with sign and zero restrictions. *Econometrica* 86(2),
      685-720.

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
        names = tuple(_as_list("shocks", shocks))
        if not names or len({_checked_name("shock", name) for name in names}) < len(names):
            raise ArgumentError("Restrictions needs a list of shocks, each with its own name.")
        self._set(_inner=Stated(names))

    @check.flags
    def sign(
        self,
        shock: Hashable,
        series: Labels,
        sign: int,
        steps: Steps = 0,
        *,
        levels: bool = False,
        cumulative: bool = False,
    ) -> Self:
        """Require that a shock raises or lowers a series.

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
        >>> supply = varma.Restrictions(["oil"]).sign("oil", "cpi", +1, range(12), levels=True)
        """
        return self._signed(shock, series, _checked_sign(sign), steps, levels, cumulative)

    @check.flags
    def zero(
        self,
        shock: Hashable,
        series: Labels,
        steps: Steps = 0,
        *,
        levels: bool = False,
        cumulative: bool = False,
    ) -> Self:
        """Require that a shock does not move a series.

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
        """Bound the ratio of a shock's impacts on two series, such as an elasticity.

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
        floor = -math.inf if low in (None, -math.inf) else check.number("low", low)
        ceiling = math.inf if high in (None, math.inf) else check.number("high", high)
        if floor >= ceiling or (floor, ceiling) == (-math.inf, math.inf):
            raise ArgumentError(f"A ratio needs a bound, and low < high, not {low} and {high}.")
        above, below = (Effect(_checked_name("series", name)) for name in (numerator, denominator))
        return self._adding([Ratio(self._shock(shock), above, below, floor, ceiling)])

    def shock_sign(self, shock: Hashable, date: Labels, sign: int) -> Self:
        """Require that a shock was positive or negative at a date.

        Parameters
        ----------
        shock
            The name of the shock.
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
        shock, sign = self._shock(shock), _checked_sign(sign)
        dates = [_checked_name("date", day) for day in _as_list("date", date)]
        return self._adding([ShockSign(shock, day, sign) for day in dates])

    @check.flags
    def dominates(
        self,
        shock: Hashable,
        series: Hashable,
        dates: Labels | slice,
        over: Rivals = "sum",
        *,
        levels: bool = False,
        cumulative: bool = False,
    ) -> Self:
        """Require that a shock contributed most to a series' unexpected change over some dates.

        That is the error at the last of these dates, of a forecast made just before the first.

        Parameters
        ----------
        shock, series
            Their names.
        dates
            A date, a longer period such as a year, or the first and the last date of a span. A
            longer list must have all dates of its span. The series needs a value at the last.
        over
            Whether the shock's absolute contribution exceeds the ``"sum"`` of the other shocks'
            absolute contributions, or ``"each"`` of them.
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
        span = [dates.start, dates.stop] if isinstance(dates, slice) else _as_list("dates", dates)
        if not span:
            raise ArgumentError("dates is empty. Give a date, or the first and the last of a span.")
        effect = Effect(_checked_name("series", series), 0, bool(levels), bool(cumulative))
        span = [_checked_name("date", date) for date in span]
        check.choice("over", over, get_args(Rivals))
        shock, between = self._shock(shock), tuple(span[1:-1])
        return self._adding([Dominance(shock, effect, span[0], span[-1], over, between)])

    def to_frame(self) -> pd.DataFrame:
        """The restrictions as a table.

        Returns
        -------
        DataFrame
            A row for each, with its ``shock``, the ``restriction``, the ``series`` and ``when``.
        """
        rows = [
            [*cells, _table_when(list(group))]
            for (*cells, _), group in groupby(self._inner.statements, _table_cells)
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
        """Add a sign restriction, or for sign=0 a zero, for each of these series and steps."""
        is_single = not np.iterable(steps) or isinstance(steps, str)
        # The steps are checked one by one, so that a huge range is refused before it is listed.
        checked = _as_list("steps", map(_checked_step, [steps] if is_single else steps))
        effects = [
            Effect(_checked_name("series", name), h, bool(levels), bool(cumulative))
            for name in _as_list("series", series)
            for h in checked
        ]
        if not effects:
            raise ArgumentError("A restriction needs at least one series and one step.")
        return self._adding([Sign(self._shock(shock), effect, sign) for effect in effects])

    def _shock(self, name: Hashable) -> Hashable:
        return self._inner.shocks[check.position("shock", name, self._inner.shocks)]

    def _adding(self, new: Sequence[Statement]) -> Self:
        """Return a copy with these further statements, which must not contradict the others."""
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

    Notes
    -----
    Rotations are drawn uniformly, and all that meet the signs count equally. See `Restrictions`.

    References
    ----------
    - Uhlig, H. (2005). What are the effects of monetary policy on output? Results from an agnostic
      identification procedure. *Journal of Monetary Economics* 52(2), 381-419.

    Examples
    --------
    >>> policy = varma.Signs({"policy": {"rate": +1, "inflation": -1}}, steps=2)
    """

    shocks: Mapping[Any, Mapping[Any, int]]
    steps: int = 0


def stated(shocks: Restrictions | Signs) -> Stated:
    """Return the shocks' names and the statements, from either way of writing restrictions."""
    if isinstance(shocks, Restrictions):
        return inner(shocks)
    signs, steps = shocks.shocks, range(check.count("steps", shocks.steps) + 1)
    is_nested = isinstance(signs, Mapping) and all(isinstance(v, Mapping) for v in signs.values())
    if not is_nested or not all(signs.values()):
        raise ArgumentTypeError("Signs takes a dict such as {'policy': {'rate': +1, 'cpi': -1}}.")
    _checked_step(steps[-1])
    restrictions = Restrictions(list(signs))
    for shock, by_series in signs.items():
        for series, sign in by_series.items():
            restrictions = restrictions.sign(shock, [series], sign, steps)
    return inner(restrictions)


def _as_list(name: str, items: Any) -> list[Any]:
    """Return one item or several as a list. `name` is the argument, for an error message."""
    is_single = not np.iterable(items) or isinstance(items, str)
    return [items] if is_single else check.listed(name, items)


def _checked_name(kind: str, name: Any) -> Hashable:
    if name is None or not isinstance(name, Hashable):
        raise ArgumentTypeError(f"This needs one {kind}, not {name!r}.")
    return name


def _checked_sign(sign: Any) -> int:
    if not isinstance(sign, numbers.Real) or sign not in (1, -1):
        raise ArgumentError(f"A sign must be +1 or -1, not {sign!r}. For no effect, use zero().")
    return 1 if sign == 1 else -1


def _checked_step(step: Any) -> int | None:
    """Check a step, and return None for the long run."""
    if isinstance(step, str):
        check.choice("A step given as text", step, ["long_run"])
        return None
    if check.count("A step", step) > _LAST_STEP:
        raise ArgumentError(f"Restrict fewer steps: up to step {_LAST_STEP}, or 'long_run'.")
    return int(step)


def _table_cells(s: Statement) -> tuple[Any, ...]:
    """Return the cells (shock, restriction, series), and a key: equal neighbours share a row."""
    if isinstance(s, Sign):
        return s.shock, s.verb, s.effect.subject, s.effect.step is None
    if isinstance(s, Dominance):
        return s.shock, s.verb, s.effect.subject, s
    return s.shock, s.verb, s.subject if isinstance(s, Ratio) else "", s


def _table_when(row: list[Statement]) -> str:
    """Describe the dates or steps of the statements that share a row of the table."""
    if isinstance(first := row[0], ShockSign | Dominance):
        return first.dates if isinstance(first, Dominance) else str(first.date)
    steps = [s.effect.step for s in row if isinstance(s, Sign)] or [0]
    if steps[0] is None or steps == [0]:
        return "on impact" if steps == [0] else "in the long run"
    if len(steps) > 2 and steps == list(range(steps[0], steps[0] + len(steps))):
        return f"steps {steps[0]} to {steps[-1]}"
    return f"step{'s' * (len(steps) > 1)} {', '.join(map(str, steps))}"
