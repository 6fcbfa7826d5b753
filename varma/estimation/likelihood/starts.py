"""The MA parts from which the search starts: maxima differ mostly in their MA roots.

All are (count, q, m, m) arrays for whitened series, and "roots" are inverse roots. The
probabilities and moduli are judgements, meant to vary the starts widely.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from varma import _polynomials as polynomials
from varma._types import Array, ComplexArray, Mask

# The first generation's starts have ma[0] = c I for these c.
SCALARS = (0.0, -0.5, -0.9, 0.5, 0.9)
# The modulus of a new inverse root: near enough to 1 to reach a maximum there, yet free to leave.
_NEAR_CIRCLE = 0.95
_KEPT_RADIUS = 0.97  # inverse roots that are kept shrink to this, to start inside the region


def scalar_ma(m: int, q: int) -> Array:
    """Return the MA parts with ma[0] = c I for each c of SCALARS, and later lags zero."""
    ma = np.zeros((len(SCALARS), q, m, m))
    ma[:, :1] = np.multiply.outer(SCALARS, np.eye(m))[:, None]
    return ma


class RandomStarts(NamedTuple):
    """The random numbers for one generation of starts, with an entry for each start."""

    ma: Array  # wholly random MA parts
    ranks: list[int]  # which maximum to vary, 0 being the best
    transposed: Mask  # whether the right null vectors are kept, or the left ones
    pair: list[bool]  # whether the new roots are a complex pair, or one real root
    roots: ComplexArray  # (count, 3): the new roots, and a spare to replace half of an old pair
    vectors: ComplexArray  # (count, 3, q m): their eigenvectors
    priorities: Array  # (count, q m): factors on the old roots' moduli; the smallest are replaced
    jitter: Array  # separates eigenvectors that a restricted template makes parallel


@lru_cache(maxsize=128)
def random_starts(generation: int, count: int, m: int, q: int) -> RandomStarts:
    """Draw a generation's random numbers, seeded by its number so that fits are reproducible."""
    rng = np.random.default_rng([generation, 0])
    pair = (rng.random(count) < 0.6) & (m * q > 1)
    roots = rng.uniform(-0.5, 0.9, (count, 3)).astype(complex)
    roots[:, 0] = rng.choice([_NEAR_CIRCLE, _NEAR_CIRCLE, -_NEAR_CIRCLE], count)
    roots[pair, :2] = _NEAR_CIRCLE * np.exp(
        np.outer(_random_frequencies((pair.sum(),), rng), [1j, -1j])
    )
    directions = rng.standard_normal((count, 3, m)).astype(complex)
    directions[pair, :2] = [[1, 1j], [1, -1j]] @ directions[pair, :2]
    vectors = roots[:, :, None, None] ** np.arange(q - 1, -1, -1)[:, None] * directions[:, :, None]
    return RandomStarts(
        _random_ma(count, m, q, rng),
        (rng.geometric(0.6, count) - 1).tolist(),
        rng.random((count, 1, 1, 1)) < 0.5,
        pair.tolist(),
        roots,
        vectors.reshape(count, 3, q * m),
        rng.random((count, q * m)),
        1e-7 * rng.standard_normal((q * m, q * m)),
    )


def _random_ma(count: int, m: int, q: int, rng: np.random.Generator) -> Array:
    """Draw products of q factors I + M z, each M with random eigenvectors and eigenvalues."""
    block_diagonals = rng.choice(
        [-_NEAR_CIRCLE, -0.9, -0.5, 0, 0.5, 0.9], (q, count, m, 1)
    ) * np.eye(m)
    for i in range(0, m - 1, 2):
        upper_roots = _NEAR_CIRCLE * np.exp(1j * _random_frequencies((q, count), rng))
        blocks = np.array(
            [[-upper_roots.real, -upper_roots.imag], [upper_roots.imag, -upper_roots.real]]
        )
        pairs = blocks.transpose(2, 3, 0, 1)
        chosen = rng.random((q, count)) < 0.5
        block_diagonals[chosen, i : i + 2, i : i + 2] = pairs[chosen]
    rotations = np.linalg.qr(rng.standard_normal((q, count, m, m)))[0]
    product = np.zeros((count, q + 1, m, m))
    product[:, 0] = np.eye(m)
    for factor in rotations @ block_diagonals @ rotations.swapaxes(2, 3):
        product[:, 1:] += product[:, :-1] @ factor[:, None]
    return product[:, 1:]


def with_moved_roots(parents: Array, draws: RandomStarts) -> Array:
    """Return the parent MA parts with one root, or a pair, moved close to the unit circle.

    The inverse roots and the null vectors of b(z) there determine b(z): they are the eigenvalues of
    its companion matrix and the last blocks of the eigenvectors.
    """
    count, _, m, _ = parents.shape
    transposed = draws.transposed[:count]
    parents = np.where(transposed, parents.swapaxes(2, 3), parents)
    values, vectors = np.linalg.eig(polynomials.companion(-parents).swapaxes(1, 2))
    values = values.astype(complex) * np.minimum(1, _KEPT_RADIUS / np.maximum(abs(values), 1e-9))
    vectors = vectors.astype(complex)
    ranks = np.argsort(abs(values) * draws.priorities[:count]).tolist()  # small roots matter least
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
    values[start, old], vectors[start, :, old] = draws.roots[start, new], draws.vectors[start, new]
    first_rows = (vectors[:, :m] * values[:, None]) @ np.linalg.inv(vectors + draws.jitter)
    ma = -first_rows.real.swapaxes(1, 2).reshape(parents.shape)
    return np.where(transposed, ma.swapaxes(2, 3), ma)


def _random_frequencies(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Draw frequencies: mostly low, like the dips of macroeconomic spectra, but 20% seasonal."""
    kind, low, season = rng.random((3, *shape))
    return np.pi * np.where(kind < 0.2, np.ceil(5 * season) / 6, low**3)
