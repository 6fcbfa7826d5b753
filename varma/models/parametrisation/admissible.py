"""Stationary and invertible members of an affine family of models."""

from collections.abc import Iterable, Iterator

import numpy as np

from varma._errors import NotStationaryError
from varma._types import Array
from varma.models import polynomials as poly
from varma.models.parametrisation.affine import Parametrisation

# Random models keep their inverse poles and zeros within this radius, where the template allows.
_RANDOM_RADIUS = 0.9


def shrunk(point: Array, home: Array, shares: Iterable[float]) -> Iterator[Array]:
    """Points between an admissible `home` and one that may not be, for a caller to test in turn."""
    return (home + share * (point - home) for share in shares)


def anchor(form: Parametrisation, poles: bool = True, zeros: bool = True) -> Array:
    """A member near white noise whose poles and zeros, as far as asked, are stable.

    Fixed values can make the nearest member unstable. A search then lowers the radii, and returns
    the best that it finds: the caller sees whether that will do.
    """
    white = np.zeros(form.offset.shape)
    white[0] = white[-1] = np.eye(form.m)
    theta = form.coordinates(white)

    def excess(theta: Array) -> float:
        return float(np.maximum(form.radii(theta), _RANDOM_RADIUS)[[poles, zeros]].sum())

    enough = _RANDOM_RADIUS * (poles + zeros)
    least = excess(theta)
    if least <= enough:
        return theta
    # Radii are not smooth where roots meet, so this is a random search with a shrinking step.
    movable = ~form.moves("chol")
    rng = np.random.default_rng(0)
    for step in np.geomspace(1, 0.003, 1500) if movable.any() else ():
        trial = theta + step * movable * rng.standard_normal(form.size)
        if (value := excess(trial)) < least:
            theta, least = trial, value
            if least <= enough:
                break
    return theta


def random_theta(form: Parametrisation, rng: np.random.Generator) -> Array:
    """Draw around the anchor, and shrink the coefficients until the model is well inside."""
    centre = anchor(form)
    bounds = np.array(form.radii(centre))
    if bounds.max() >= 1 - poly.ON_CIRCLE:
        raise NotStationaryError(
            "Found no stationary and invertible model in this template: its fixed values put a "
            "root on or inside the unit circle. Change or free them."
        )
    bounds = np.maximum(_RANDOM_RADIUS, np.where(bounds > _RANDOM_RADIUS, (1 + bounds) / 2, 0))
    m = form.m
    change = rng.standard_normal(form.offset.shape) * 0.7 / np.sqrt(m)
    change[-1] = np.tril(change[-1], -1) + np.diag(rng.uniform(-0.3, 0.5, m))
    is_ma = np.repeat([name in ("ma", "sma") for name in form.layout], list(form.layout.values()))
    sides = np.flatnonzero(~is_ma[:-1]), np.flatnonzero(is_ma)
    for attempt in range(200):
        theta = form.coordinates(form.fill(centre) + change)
        outside = np.array(form.radii(theta)) > bounds
        if not outside.any():
            return theta
        for side, shrink in zip(sides, outside, strict=True):
            change[side] *= 0.8 if shrink or attempt > 20 else 1.0
    return centre
