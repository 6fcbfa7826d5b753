"""Find stationary and invertible models within a parametrisation."""

from collections.abc import Iterable, Iterator

import numpy as np

from varma import _polynomials as polynomials
from varma._errors import NotStationaryError
from varma._types import Array
from varma.models.parametrisation.affine import Parametrisation

# Where the template allows, the models found here have no inverse AR or MA root of larger modulus.
# The value is a judgement of what is well inside the unit circle.
_SAFE_RADIUS = 0.9


def shrunk(point: Array, home: Array, shares: Iterable[float]) -> Iterator[Array]:
    """Yield home + share (point - home) for each share.

    `home` is stationary and invertible and `point` may not be, so a caller tests each in turn.
    """
    return (home + share * (point - home) for share in shares)


def anchor(form: Parametrisation, poles: bool = True, zeros: bool = True) -> Array:
    """Return a theta near white noise: stationary if `poles`, and invertible if `zeros`.

    Fixed values can make the model nearest to white noise unstable. A search then lowers the
    spectral radii and returns the best theta that it finds, which the caller must check.
    """
    white_noise = np.zeros(form.offset.shape)
    white_noise[0] = white_noise[-1] = np.eye(form.m)
    theta = form.coordinates(white_noise)

    def total_radius(theta: Array) -> float:
        return float(np.maximum(form.radii(theta), _SAFE_RADIUS)[[poles, zeros]].sum())

    target = _SAFE_RADIUS * (poles + zeros)
    best = total_radius(theta)
    if best <= target:
        return theta
    # Radii are not smooth where roots meet, so this is a random search with a shrinking step.
    # The step sizes and the number of trials are judgements.
    is_coefficient = ~form.moves("chol")
    rng = np.random.default_rng(0)
    for step in np.geomspace(1, 0.003, 1500) if is_coefficient.any() else ():
        trial = theta + step * is_coefficient * rng.standard_normal(form.size)
        if (value := total_radius(trial)) < best:
            theta, best = trial, value
            if best <= target:
                break
    return theta


def random_theta(form: Parametrisation, rng: np.random.Generator) -> Array:
    """Draw the theta of a stationary and invertible model.

    A random perturbation of the model nearest to white noise is shrunk until the AR and MA spectral
    radii are within their bounds. The sizes of the perturbation and of the shrinking steps are
    judgements.
    """
    centre = anchor(form)
    bounds = np.array(form.radii(centre))
    if bounds.max() >= 1 - polynomials.ON_CIRCLE:
        raise NotStationaryError(
            "Found no stationary and invertible model in this template: its fixed values put a "
            "root on or inside the unit circle. Change or free them."
        )
    # Where fixed values force a radius above the safe one, allow half of the way from there to 1.
    bounds = np.maximum(_SAFE_RADIUS, np.where(bounds > _SAFE_RADIUS, (1 + bounds) / 2, 0))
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
        # Shrink the side that is outside. After 20 attempts shrink both, as they may be linked.
        for side, shrink in zip(sides, outside, strict=True):
            change[side] *= 0.8 if shrink or attempt > 20 else 1.0
    return centre
