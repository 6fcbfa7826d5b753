"""Checks of counts, options, seeds and arrays. `name`, or `kind`, is what an error calls them."""

import difflib
import functools
import inspect
import itertools
import math
import numbers
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np

from varma._errors import ArgumentError, ArgumentTypeError, ModelError, VarmaError
from varma._types import Array, Seed

P = ParamSpec("P")
T = TypeVar("T")
S = TypeVar("S", bound=str)

# Judgements of what fits into memory (500 million floats take 4 GB), stated in docs/limits.md.
MAX_STATES = 2_000
MAX_PARAMETERS = 10_000
MAX_NUMBERS = 500_000_000
MAX_LISTED = 100_000  # names, dates or orders in one argument


def count(name: str, value: Any, low: int = 0) -> int:
    """Return `value` as an int of at least `low`."""
    try:
        whole = operator.index(value)
    except TypeError:
        whole = None
    if whole is None or isinstance(value, bool | np.bool_):
        raise ArgumentTypeError(f"{name} must be a whole number, not {value!r}.")
    if whole < low:
        raise ArgumentError(f"{name} must be at least {low}, not {value}.")
    return whole


def counts(name: str, values: Any, example: str) -> tuple[int, ...]:
    """Return non-negative whole numbers as a tuple. An error message quotes `example`."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise ArgumentTypeError(f"{name} must be whole numbers such as {example}, not {values!r}.")
    return tuple(count(f"Each entry of {name}", value) for value in listed(name, values))


def listed(name: str, values: Iterable[T]) -> list[T]:
    """Return the values as a list, but refuse a huge range before it fills the memory."""
    items = list(itertools.islice(values, MAX_LISTED + 1))
    if len(items) > MAX_LISTED:
        raise ArgumentError(f"{name} has more than {MAX_LISTED:,} entries. Give fewer.")
    return items


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a finite float in the closed interval [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ArgumentTypeError(f"{name} must be a number, not {value!r}.")
    if not (low <= float(value) <= high and math.isfinite(value)):
        raise ArgumentError(f"{name} must be finite and lie in [{low}, {high}], not {value}.")
    return float(value)


def significance(alpha: Any) -> float:
    """Return the significance level `alpha` as a float strictly between 0 and 1."""
    if not 0 < number("alpha", alpha) < 1:
        raise ArgumentError(f"alpha must lie between 0 and 1 (0.05 gives 95%), not {alpha}.")
    return float(alpha)


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool. It may also be 1, 0 or None."""
    if not is_flag(value):
        raise ArgumentTypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def is_flag(value: Any) -> bool:
    """Tell whether the value is True, False, 1, 0 or None."""
    return value is None or (isinstance(value, np.bool_ | numbers.Integral) and value in (0, 1))


def flags(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a public function, to check each argument whose annotation is bool."""
    places = {
        parameter.name: place
        for place, parameter in enumerate(inspect.signature(function).parameters.values())
        if parameter.annotation in (bool, bool | None)
    }

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for name, place in places.items():
            flag(name, args[place] if place < len(args) else kwargs.get(name))
        return function(*args, **kwargs)

    return checked


def choice(name: str, value: Any, options: Iterable[S]) -> S:
    """Return `value`, which must be one of `options`."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ArgumentError(f"{name} must be one of {listing(options)}, not {value!r}.")
    return value


def position(kind: str, key: Any, names: Sequence[Any]) -> int:
    """Return the index of `key` in `names`; a whole number that is no name is an index itself."""
    if isinstance(key, bool | np.bool_) and not any(isinstance(name, type(key)) for name in names):
        raise ArgumentTypeError(f"Choose each {kind} from {listing(names)}, not by a mask.")
    for i, name in enumerate(names):
        if isinstance(key, str | tuple | numbers.Number) and key == name:
            return i
    if isinstance(key, numbers.Integral) and 0 <= int(key) < len(names):
        return int(key)
    spellings = {str(name).lower(): name for name in names}
    close = difflib.get_close_matches(str(key).lower(), spellings, 1)
    hint = f" Did you mean {spellings[close[0]]!r}?" if close and isinstance(key, str) else ""
    raise ArgumentError(f"There is no {kind} {key!r}.{hint} Choose from {listing(names)}.")


def positions(kind: str, keys: Any, names: Sequence[Any]) -> list[int]:
    """Return the `position` of one key or of each in a list, and all positions for None."""
    if keys is None:
        return list(range(len(names)))
    is_name = isinstance(keys, str) or (isinstance(keys, tuple) and keys in names)
    if is_name or not isinstance(keys, Iterable):
        keys = [keys]
    chosen = [position(kind, key, names) for key in keys]
    if not chosen or len(set(chosen)) < len(chosen):
        raise ArgumentError(f"Name at least one {kind}, and none twice, of {listing(names)}.")
    return chosen


def labelled(kind: str, labels: Iterable[Any], names: Sequence[Any]) -> list[int]:
    """Return the position in `names` of each label of a Series, a frame's axis or a dict.

    Labels that are all names are matched as names, even if they are 0, 1, 2. Otherwise those
    numbers, in that order and one for each name, are pandas' default labels and mean positions.
    """
    labels = list(labels)
    if labels == list(range(len(names))) and set(labels) != set(names):
        return labels
    chosen = [position(kind, label, names) for label in labels]
    for i, place in enumerate(chosen):
        if place in chosen[:i]:
            raise ArgumentError(
                f"The {kind} {names[place]!r} is named twice, as {labels[chosen.index(place)]!r} "
                f"and as {labels[i]!r}. Use each of {listing(names)} at most once."
            )
    return chosen


def listing(items: Iterable[Any], most: int = 30) -> str:
    """Quote the first `most` items for a message, and count the rest."""
    quoted = [repr(item) for item in items]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def generator(rng: Seed) -> np.random.Generator:
    """Return a generator for a seed, or the generator itself."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ArgumentTypeError(
            f"rng must be a non-negative whole number or a numpy.random.Generator, not {rng!r}."
        ) from None


def floats(
    name: str, value: Any, *, finite: bool = True, error: type[VarmaError] = ModelError
) -> Array:
    """Return `value` as a new C-ordered float array; raise `error` unless it is real numbers."""
    try:
        given = np.asarray(value)
        if given.dtype.kind not in "biufO":
            raise TypeError
        array = np.array(given, dtype=float, order="C")
    except (TypeError, ValueError):
        raise error(f"{name} must be real numbers, in rows of equal length.") from None
    if finite and not np.isfinite(array).all():
        raise error(f"{name} holds NaN or infinity. Give finite numbers.")
    return array


def frozen(array: Array) -> Array:
    """Make an array read-only, and return it."""
    array.setflags(write=False)
    return array


def affordable(what: str, size: int, remedy: str) -> None:
    """Refuse a `size` above MAX_NUMBERS: a result's length, times its rough count of copies."""
    if size > MAX_NUMBERS:
        raise ArgumentError(
            f"{what} would take {size:,} numbers, and the limit is {MAX_NUMBERS:,}. {remedy}"
        )


def require_few_states(states: int, lags: str = "lags") -> None:
    """Refuse a state vector of more than MAX_STATES entries."""
    if states > MAX_STATES:
        raise ArgumentError(
            f"This needs a state of {states:,} entries (series times {lags}), and the limit is "
            f"{MAX_STATES:,}. Use fewer series or {lags}."
        )
