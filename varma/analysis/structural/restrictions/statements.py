"""The four kinds of restriction, and the contradictions among them that need no model to see.

Each kind has a `verb`, which puts it into words for messages and for `Restrictions.to_frame`.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from varma._errors import ArgumentError


@dataclass(frozen=True)
class Effect:
    """One response of a series, as `Fit.irf` gives it with these arguments."""

    series: Hashable
    step: int | None = 0  # None is the long run
    levels: bool = False
    cumulative: bool = False

    @property
    def plain(self) -> "Effect":
        """This effect, without `levels` and `cumulative` on impact, where they change nothing."""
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
    answers: dict[Hashable, tuple[Hashable, Statement]] = {}
    ratios: dict[Hashable, list[Ratio]] = {}
    for s in distinct:
        if isinstance(s, Ratio):
            ratios.setdefault((s.shock, s.numerator, s.denominator), []).append(s)
            continue
        question, answer = _question_and_answer(s)
        earlier_answer, earlier = answers.setdefault((type(s).__name__, question), (answer, s))
        if earlier_answer != answer:
            raise contradiction([earlier, s])
    signs = {(s.shock, s.effect.plain): s for s in distinct if isinstance(s, Sign)}
    for bounds in ratios.values():
        _check_bounds(bounds, signs)
    return distinct


def _question_and_answer(statement: Sign | ShockSign | Dominance) -> tuple[Hashable, Hashable]:
    """Split a statement into a question that can have only one answer, and the answer it gives."""
    if isinstance(statement, Sign):
        return (statement.shock, statement.effect.plain), statement.sign
    if isinstance(statement, ShockSign):
        return (statement.shock, statement.date), statement.sign
    return (statement.effect, statement.first, statement.last), statement.shock


def _check_bounds(ratios: list[Ratio], signs: dict[tuple[Hashable, Effect], Sign]) -> None:
    """Refuse bounds on one ratio that leave it no value, given any signs of its two terms."""
    first = ratios[0]
    above, below = (signs.get((first.shock, e)) for e in (first.numerator, first.denominator))
    low, high = max(ratio.low for ratio in ratios), min(ratio.high for ratio in ratios)
    if below is not None and not below.sign:
        raise contradiction([below, first])
    if above is not None and not above.sign:
        if not low <= 0 <= high:
            raise contradiction([above, *ratios])
    elif low >= high:
        raise contradiction(ratios)
    elif above is not None and below is not None:
        is_positive = above.sign == below.sign
        if (is_positive and high <= 0) or (not is_positive and low >= 0):
            raise contradiction([above, below, *ratios])


def contradiction(statements: Sequence[Statement]) -> ArgumentError:
    """Return the error for contradictory statements. Of a long list, it quotes both ends."""
    words = [str(statement) for statement in statements]
    if len(words) > 6:
        words[2:-2] = [f"{len(words) - 4} more"]
    return ArgumentError(f"These restrictions contradict each other: {'; '.join(words)}. Drop one.")
