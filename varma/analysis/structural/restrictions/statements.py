"""The single statements that restrictions are made of, and which of them cannot hold together."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from varma._errors import ArgumentError

LONG_RUN = "long_run"


@dataclass(frozen=True)
class Effect:
    """One response of a series, as `Fit.irf` gives it with these arguments."""

    series: Hashable
    step: int | None = 0  # None is the long run
    levels: bool = False
    cumulative: bool = False

    @property
    def plain(self) -> "Effect":
        """On impact, a level and a sum move as the series does."""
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
    """Of an effect: +1, -1, or 0 for none."""

    shock: Hashable
    effect: Effect
    sign: int

    @property
    def verb(self) -> str:
        """What the shock does."""
        return {1: "raises", -1: "lowers", 0: "does not move"}[self.sign]

    def __str__(self) -> str:
        return f"{self.shock!r} {self.verb} {self.effect}"


@dataclass(frozen=True)
class Ratio:
    """Bounds on one effect over another."""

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
        """What the shock does."""
        return f"keeps within [{self.low:g}, {self.high:g}]"

    def __str__(self) -> str:
        return f"{self.shock!r} {self.verb} the ratio of impacts {self.subject}"


@dataclass(frozen=True)
class ShockSign:
    """That of the shock itself, at a date."""

    shock: Hashable
    date: Any
    sign: int

    @property
    def verb(self) -> str:
        """What the shock is."""
        return "is positive" if self.sign > 0 else "is negative"

    def __str__(self) -> str:
        return f"{self.shock!r} {self.verb} in {self.date}"


@dataclass(frozen=True)
class Dominance:
    """The shock has the largest part in a series' unexpected change from one date to another."""

    shock: Hashable
    effect: Effect
    first: Any
    last: Any
    over: str  # the "sum" of the other shocks' absolute parts, or "each"
    between: tuple[Any, ...] = ()  # the other dates of a list, which must fill the span

    @property
    def verb(self) -> str:
        """What the shock does."""
        return f"outweighs {'all others together' if self.over == 'sum' else 'each other shock'} in"

    @property
    def dates(self) -> str:
        """In words."""
        return str(self.first) if self.first == self.last else f"{self.first} to {self.last}"

    def __str__(self) -> str:
        return f"{self.shock!r} {self.verb} {self.effect.subject}, in {self.dates}"


Statement = Sign | Ratio | ShockSign | Dominance


def consistent(statements: Sequence[Statement]) -> tuple[Statement, ...]:
    """Each of them once. Refuses those that contradict each other, whatever the model."""
    distinct = tuple(dict.fromkeys(statements))
    claims: dict[Hashable, tuple[Hashable, Statement]] = {}
    for one in distinct:
        topic, claim = _claim(one)
        earlier, other = claims.setdefault((type(one).__name__, topic), (claim, one))
        if earlier != claim:
            raise contradiction([other, one])
    signs = {(one.shock, one.effect.plain): one for one in distinct if isinstance(one, Sign)}
    ratios = [one for one in distinct if isinstance(one, Ratio)]
    for one in ratios:
        _require_room([other for other in ratios if _terms(other) == _terms(one)], signs)
    return distinct


def _claim(one: Statement) -> tuple[Hashable, Hashable]:
    """A question that has only one answer, and this statement's."""
    if isinstance(one, Sign):
        return (one.shock, one.effect.plain), one.sign
    if isinstance(one, ShockSign):
        return (one.shock, one.date), one.sign
    if isinstance(one, Dominance):
        return (one.effect, one.first, one.last), one.shock
    return one, None


def _terms(ratio: Ratio) -> tuple[Hashable, Effect, Effect]:
    return ratio.shock, ratio.numerator, ratio.denominator


def _require_room(ratios: list[Ratio], signs: dict[tuple[Hashable, Effect], Sign]) -> None:
    """For all the bounds on one ratio, beside the signs of its two terms."""
    shock, numerator, denominator = _terms(ratios[0])
    above, below = signs.get((shock, numerator)), signs.get((shock, denominator))
    low, high = max(one.low for one in ratios), min(one.high for one in ratios)
    if below is not None and not below.sign:
        raise contradiction([below, ratios[0]])
    if above is not None and not above.sign:
        if not low <= 0 <= high:
            raise contradiction([above, *ratios])
        return
    if low >= high:
        raise contradiction(ratios)
    if above is not None and below is not None:
        floor, ceiling = (0, math.inf) if above.sign == below.sign else (-math.inf, 0)
        if max(low, floor) >= min(high, ceiling):
            raise contradiction([above, below, *ratios])


def contradiction(statements: Sequence[Statement]) -> ArgumentError:
    """The error that names them; of many, the first and the last."""
    words = [str(one) for one in statements]
    if len(words) > 6:
        words[2:-2] = [f"{len(words) - 4} more"]
    return ArgumentError(f"These restrictions contradict each other: {'; '.join(words)}. Drop one.")
