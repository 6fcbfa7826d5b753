"""MA parts from which to start. The likelihood's maxima differ mostly in where their zeros lie.

All are for whitened series, as (count, q, m, m) arrays.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from varma._types import Array, ComplexArray, Mask
from varma.models import polynomials as poly

# The plain starts have ma[0] = c I for these c.
SCALARS = (0.0, -0.5, -0.9, 0.5, 0.9)
# Near enough to the unit circle to feel a maximum on it, and far enough to leave again.
_NEAR = 0.95


def plain(m: int, q: int) -> Array:
    """ma[0] = c I for each c of SCALARS."""
    parts = np.zeros((len(SCALARS), q, m, m))
    parts[:, :1] = np.multiply.outer(SCALARS, np.eye(m))[:, None]
    return parts


class Draws(NamedTuple):
    """The random numbers of a generation, for each start."""

    fresh: Array
    ranks: list[int]  # of the maximum to vary
    turned: Mask  # whether right null vectors are kept, or left ones
    pair: list[bool]  # whether a pair of zeros comes in, or a real one
    zeros: ComplexArray  # (count, 3): the newcomers, and a filler for an orphaned slot
    vectors: ComplexArray  # (count, 3, q m): their eigenvectors
    priorities: Array  # (count, q m): factors on the old zeros, of which the smallest go
    noise: Array  # separates eigenvectors that a restricted template makes parallel


@lru_cache(maxsize=128)
def drawn(generation: int, count: int, m: int, q: int) -> Draws:
    """They are the same in every fit of this size."""
    rng = np.random.default_rng([generation, 0])
    pair = (rng.random(count) < 0.6) & (m * q > 1)
    zeros = rng.uniform(-0.5, 0.9, (count, 3)).astype(complex)
    zeros[:, 0] = rng.choice([_NEAR, _NEAR, -_NEAR], count)
    zeros[pair, :2] = _NEAR * np.exp(np.outer(_frequencies((pair.sum(),), rng), [1j, -1j]))
    directions = rng.standard_normal((count, 3, m)).astype(complex)
    directions[pair, :2] = [[1, 1j], [1, -1j]] @ directions[pair, :2]
    vectors = zeros[:, :, None, None] ** np.arange(q - 1, -1, -1)[:, None] * directions[:, :, None]
    return Draws(
        _fresh(count, m, q, rng),
        (rng.geometric(0.6, count) - 1).tolist(),
        rng.random((count, 1, 1, 1)) < 0.5,
        pair.tolist(),
        zeros,
        vectors.reshape(count, 3, q * m),
        rng.random((count, q * m)),
        1e-7 * rng.standard_normal((q * m, q * m)),
    )


def _fresh(count: int, m: int, q: int, rng: np.random.Generator) -> Array:
    """Products of q factors I + M z, each M with random directions and real or complex zeros."""
    cores = rng.choice([-_NEAR, -0.9, -0.5, 0, 0.5, 0.9], (q, count, m, 1)) * np.eye(m)
    for i in range(0, m - 1, 2):
        turns = _NEAR * np.exp(1j * _frequencies((q, count), rng))
        blocks = np.array([[-turns.real, -turns.imag], [turns.imag, -turns.real]])
        pairs = blocks.transpose(2, 3, 0, 1)
        chosen = rng.random((q, count)) < 0.5
        cores[chosen, i : i + 2, i : i + 2] = pairs[chosen]
    rotations = np.linalg.qr(rng.standard_normal((q, count, m, m)))[0]
    product = np.zeros((count, q + 1, m, m))
    product[:, 0] = np.eye(m)
    for factor in rotations @ cores @ rotations.swapaxes(2, 3):
        product[:, 1:] += product[:, :-1] @ factor[:, None]
    return product[:, 1:]


def varied(parents: Array, draws: Draws) -> Array:
    """Keep most zeros with their directions, and move one or a pair close to the unit circle.

    The inverse zeros and the null vectors of b(z) there determine b(z): they are the eigenvalues
    of its companion matrix and the last blocks of the eigenvectors.
    """
    count, _, m, _ = parents.shape
    turned = draws.turned[:count]
    parents = np.where(turned, parents.swapaxes(2, 3), parents)
    values, vectors = np.linalg.eig(poly.companion(-parents).swapaxes(1, 2))
    values = values.astype(complex) * np.minimum(1, 0.97 / np.maximum(abs(values), 1e-9))
    vectors = vectors.astype(complex)
    ranks = np.argsort(abs(values) * draws.priorities[:count]).tolist()  # small zeros matter least
    # LAPACK lists a conjugate pair together, the upper one first.
    partners = (np.arange(values.shape[1]) + np.sign(values.imag)).astype(int).tolist()
    places = []
    for k in range(count):
        dropped: list[int] = []
        for i in ranks[k]:
            if len(dropped) <= draws.pair[k] and i not in dropped:
                dropped += sorted({i, partners[k][i]})
        places += [(k, old, new) for new, old in enumerate(dropped)]
    start, old, new = np.array(places, dtype=int).reshape(-1, 3).T
    values[start, old], vectors[start, :, old] = draws.zeros[start, new], draws.vectors[start, new]
    first_rows = (vectors[:, :m] * values[:, None]) @ np.linalg.inv(vectors + draws.noise)
    parts = -first_rows.real.swapaxes(1, 2).reshape(parents.shape)
    return np.where(turned, parts.swapaxes(2, 3), parts)


def _frequencies(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Mostly low, as the dips in macroeconomic spectra are, and now and then seasonal."""
    kind, low, season = rng.random((3, *shape))
    return np.pi * np.where(kind < 0.2, np.ceil(5 * season) / 6, low**3)
