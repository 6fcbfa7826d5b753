"""A user's state space model as a function of one unconstrained vector."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError
from varma._types import Array, Mask
from varma.model.transforms import Transform, listed_entries
from varma.statespace.state_space import StateSpace


@dataclass(frozen=True)
class _Identity(Transform):
    def constrain(self, free: Any) -> Array:
        return np.array(free, dtype=float)

    def unconstrain(self, value: Any) -> Array:
        return self.constrain(value)


@dataclass(frozen=True, eq=False)
class NamedParameter:
    """One free argument of the user's `build` function: a number or an array."""

    name: str
    transform: Transform
    shape: tuple[int, ...]
    free_shape: tuple[int, ...]
    place: slice  # in the unconstrained vector

    def value(self, x: Array) -> Array:
        """Return the parameter's value at the unconstrained vector x."""
        free = x[self.place].reshape(self.free_shape)
        return np.reshape(self.transform.constrain(free), self.shape)

    @property
    def listed(self) -> Mask:
        """A mask of the entries that tables list: of a symmetric matrix, only one triangle."""
        return listed_entries(self.transform, self.shape)


class Builder:
    """Calls the user's build(**params) at an unconstrained vector x of the free parameters."""

    def __init__(
        self,
        build: Callable[..., StateSpace],
        start: Mapping[str, Any],
        transforms: Mapping[str, Transform] | None,
        fixed: Mapping[str, Any] | None,
    ) -> None:
        start = _as_dict("start", start)
        transforms = _as_dict("transforms", transforms)
        self.build, self.fixed = build, _as_dict("fixed", fixed)
        if not callable(build):
            raise ArgumentTypeError("build must be a function from parameters to a StateSpace.")
        for name in transforms:
            check.position("parameter", name, [*start, *self.fixed])
        self.slots: list[NamedParameter] = []
        parts: list[Array] = []
        for name in (name for name in start if name not in self.fixed):
            transform = transforms.get(name, _Identity())
            if not isinstance(transform, Transform):
                raise ArgumentTypeError(
                    f"The transform of {name!r} must come from varma.transforms."
                )
            value = check.floats(f"The start of {name!r}", start[name], error=ArgumentError)
            try:
                free = np.asarray(transform.unconstrain(value), dtype=float)
            except ValueError as error:
                raise ArgumentError(
                    f"The start of {name!r} is outside its transform: {error}"
                ) from None
            first = sum(map(len, parts))
            place = slice(first, first + free.size)
            self.slots.append(NamedParameter(name, transform, value.shape, free.shape, place))
            parts.append(free.ravel())
        self.start = np.concatenate([np.zeros(0), *parts])
        if not len(self.start):
            raise ArgumentError(
                "No parameter is free. To evaluate a model, call build(...).loglik(y)."
            )
        _require_signature(build, self.values(self.start))

    @property
    def names(self) -> list[str]:
        """The labels of the free parameters, such as rho, phi[0] and sigma[1,0]."""
        return [
            f"{slot.name}[{','.join(map(str, entry))}]" if slot.shape else slot.name
            for slot in self.slots
            for entry in np.argwhere(slot.listed)
        ]

    @property
    def bounded(self) -> Mask:
        """A mask of the coordinates of x that go through a transform."""
        sizes = [slot.place.stop - slot.place.start for slot in self.slots]
        return np.repeat([not isinstance(slot.transform, _Identity) for slot in self.slots], sizes)

    def values(self, x: Array) -> dict[str, Any]:
        """Return the arguments of build at x."""
        return self._arguments({slot.name: slot.value(x) for slot in self.slots})

    def values_of(self, params: Array) -> dict[str, Any]:
        """Return the arguments of build, from a vector like the result of `report`."""
        values, first = {}, 0
        for slot in self.slots:
            value, listed = np.zeros(slot.shape), slot.listed
            value[listed] = params[first : first + listed.sum()]
            values[slot.name] = np.where(listed, value, value.T)
            first += listed.sum()
        return self._arguments(values)

    def _arguments(self, values: dict[str, Array]) -> dict[str, Any]:
        free = {name: value if value.ndim else float(value) for name, value in values.items()}
        return free | self.fixed

    def report(self, x: Array) -> Array:
        """Return the free parameters' values at x in one vector, in the order of `names`."""
        return np.concatenate([slot.value(x)[slot.listed] for slot in self.slots])

    def model(self, x: Array) -> StateSpace:
        """Return the model at x."""
        model = self.build(**self.values(x))
        if not isinstance(model, StateSpace):
            raise ArgumentTypeError(
                f"build must return a varma.StateSpace, not {type(model).__name__}."
            )
        return model

    def try_model(self, x: Array) -> StateSpace | None:
        """Return the model at x, or None if build rejects x, as it may for a trial step."""
        try:
            return self.model(x)
        except (ValueError, ArithmeticError):
            return None


class Untransformed(Builder):
    """A builder whose x holds the parameters that users see, and must lie in their ranges."""

    def __init__(self, builder: Builder, params: Array) -> None:
        self.build, self.fixed, self.slots = builder.build, builder.fixed, builder.slots
        self.start = params

    @property
    def bounded(self) -> Mask:
        return np.zeros(len(self.start), dtype=bool)

    def values(self, x: Array) -> dict[str, Any]:
        values = self.values_of(x)
        for slot in self.slots:
            try:
                slot.transform.unconstrain(np.asarray(values[slot.name]))
            except ValueError as error:
                raise ArgumentError(f"{slot.name!r} is outside its transform: {error}") from None
        return values


def _as_dict(name: str, values: Any) -> dict[str, Any]:
    if values is not None and not hasattr(values, "items"):
        raise ArgumentTypeError(
            f"{name} must be a dict by parameter name, not {type(values).__name__}."
        )
    return {} if values is None else dict(values.items())


def _require_signature(build: Callable[..., StateSpace], values: dict[str, Any]) -> None:
    """Raise an error if build cannot be called with these keyword arguments."""
    try:
        signature = inspect.signature(build)
    except ValueError:  # a compiled function
        return
    try:
        signature.bind(**values)
    except TypeError as error:
        raise ArgumentError(
            f"start and fixed name {check.listing(values)}, which does not suit "
            f"build{signature}: {error}."
        ) from None
