"""MA parts from which to start. The likelihood's maxima differ mostly in where their zeros lie.

All are for whitened series, as (count, q, m, m) arrays.
"""

import numpy as np

from varma._types import Array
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


def fresh(count: int, m: int, q: int, rng: np.random.Generator) -> Array:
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


def varied(parents: Array, rng: np.random.Generator) -> Array:
    """Keep most zeros with their directions, and move one or a pair close to the unit circle.

    The inverse zeros and the null vectors of b(z) there determine b(z): they are the eigenvalues
    of its companion matrix and the last blocks of the eigenvectors.
    """
    count, q, m, _ = parents.shape
    turned = rng.random((count, 1, 1, 1)) < 0.5  # keep right or left null vectors
    parents = np.where(turned, parents.swapaxes(2, 3), parents)
    values, vectors = np.linalg.eig(poly.companion(-parents).swapaxes(1, 2))
    values = values.astype(complex) * np.minimum(1, 0.97 / np.maximum(abs(values), 1e-9))

    # Up to three newcomers each: a pair or one real zero, and then a filler for an orphaned slot.
    pair = (rng.random(count) < 0.6) & (m * q > 1)
    new = rng.uniform(-0.5, 0.9, (count, 3)).astype(complex)
    new[:, 0] = rng.choice([_NEAR, _NEAR, -_NEAR], count)
    new[pair, :2] = _NEAR * np.exp(np.outer(_frequencies((pair.sum(),), rng), [1j, -1j]))
    directions = rng.standard_normal((count, 3, m)).astype(complex)
    directions[pair, :2] = [[1, 1j], [1, -1j]] @ directions[pair, :2]
    columns = new[:, :, None, None] ** np.arange(q - 1, -1, -1)[:, None] * directions[:, :, None]

    vectors = vectors.astype(complex)
    ranks = np.argsort(abs(values) * rng.random(values.shape))  # small zeros matter least
    for k in range(count):
        dropped: list[int] = []
        for i in ranks[k].tolist():
            if len(dropped) <= pair[k] and i not in dropped:
                # LAPACK lists a conjugate pair together, the upper one first.
                dropped += sorted({i, i + int(np.sign(values[k, i].imag))})
        values[k, dropped] = new[k, : len(dropped)]
        vectors[k][:, dropped] = columns[k, : len(dropped)].reshape(len(dropped), -1).T
    # The noise separates eigenvectors that a restricted template makes parallel.
    inverse = np.linalg.inv(vectors + 1e-7 * rng.standard_normal(vectors.shape))
    parts = (
        -((vectors[:, :m] * values[:, None]) @ inverse).real.swapaxes(1, 2).reshape(parents.shape)
    )
    return np.where(turned, parts.swapaxes(2, 3), parts)


def _frequencies(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Mostly low, as the dips in macroeconomic spectra are, and now and then seasonal."""
    kind, low, season = rng.random((3, *shape))
    return np.pi * np.where(kind < 0.2, np.ceil(5 * season) / 6, low**3)
