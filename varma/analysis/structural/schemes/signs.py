"""Shocks from the signs of their responses."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError, ModelError
from varma._types import Array, Mask
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.schemes.base import Scheme
from varma.models.reduced import Reduced
from varma.records.varma import VarmaRecord

# The admissible rotations that are sought at the estimate, and those of a model's fair trial.
_AT_ESTIMATE, _TRIAL = 1000, 10


@dataclass(frozen=True, eq=False)
class Signs:
    """Identify shocks by the signs of their responses.

    Parameters
    ----------
    shocks
        For each shock's name, a dict from series to ``+1`` or ``-1``.
    steps
        The signs hold at the steps 0..steps, for the series as they are modelled.

    Examples
    --------
    >>> policy = varma.Signs({"policy": {"rate": +1, "inflation": -1}}, steps=2)
    """

    shocks: Mapping[Hashable, Mapping[Hashable, int]]
    steps: int = 0


class SignRestrictions(Scheme):
    """All rotations that have the `Signs` are equally likely."""

    phrase = "identified by sign restrictions"
    is_set, is_vectorised = True, False

    def __init__(self, record: VarmaRecord, shocks: Signs, order: list[int]) -> None:
        super().__init__(record, shocks, order)
        self.signs = _sign_array(shocks, record.dataset.sample.names)
        self.own, self.labels = None, list(shocks.shocks)

    def admitted(self, draw: Draws, wanted: int, rng: np.random.Generator) -> tuple[Array, Array]:
        found = signed(draw.model, self.signs, wanted, rng)
        return found, np.ones(len(found))

    def identify(
        self, draws: Draws, wanted: int, rng: np.random.Generator, failures: list[str]
    ) -> Draws:
        if wanted:
            return super().identify(draws, wanted, rng, failures)
        # Uhlig: a model and a rotation are accepted together.
        impacts, holds = tried(draws.model, self.signs, _TRIAL, rng)
        return draws.part(np.nonzero(holds)[0])._replace(impact=impacts[holds])

    def at_estimate(self, rng: np.random.Generator) -> tuple[Draws, Draws]:
        draws = self.estimate()
        model = draws.part(0).model
        found = signed(model, self.signs, _AT_ESTIMATE, rng)
        draws = draws.part(np.zeros(len(found), dtype=np.intp))._replace(impact=found)
        return draws.part(median_target(model.responses(20) @ found[:, None])), draws


def tried(model: Reduced, signs: Array, tries: int, rng: np.random.Generator) -> tuple[Array, Mask]:
    """So many random impacts (..., tries, m, k), and whether their responses have these signs.

    signs is (steps + 1, m, k), with 0 where nothing is asked.
    """
    chol = model.chol
    rotations = np.linalg.qr(rng.standard_normal((*chol.shape[:-2], tries, *signs.shape[1:])))[0]
    responses = model.responses(len(signs) - 1, chol)
    holds = np.ones(rotations.shape[:-2], dtype=bool)
    for column, asked in zip(np.moveaxis(rotations, -1, 0), np.moveaxis(signs, -1, 0), strict=True):
        rows = responses[..., asked != 0, :] * asked[asked != 0, None]
        agreement = rows @ column.swapaxes(-1, -2)
        # A shock whose signs are all wrong is the right one, reversed.
        reverse = (agreement <= 0).all(axis=-2)
        column[reverse] *= -1
        holds &= reverse | (agreement >= 0).all(axis=-2)
    return chol[..., None, :, :] @ rotations, holds


def signed(model: Reduced, signs: Array, wanted: int, rng: np.random.Generator) -> Array:
    """Up to `wanted` impacts, uniform among those that have the signs."""
    found, count = [], 0
    for _ in range(400):
        impacts, holds = tried(model, signs, 500, rng)
        found.append(impacts[holds])
        if (count := count + len(found[-1])) >= wanted:
            break
    if not count:
        raise ModelError(
            "None of 200,000 rotations has these signs, so the model all but rules them out. "
            "Restrict fewer responses or steps."
        )
    return np.concatenate(found)[:wanted]


def median_target(responses: Array) -> int:
    """Fry and Pagan: the draw nearest to the pointwise medians, which no one model need attain."""
    spread = responses.std(axis=0)
    gaps = (responses - np.median(responses, axis=0)) / np.where(spread > 0, spread, 1)
    return int((gaps**2).sum(axis=(1, 2, 3)).argmin())


def _sign_array(signs: Signs, names: tuple[Hashable, ...]) -> Array:
    shocks = signs.shocks
    steps = check.count("steps", signs.steps)
    if not isinstance(shocks, Mapping) or not all(
        isinstance(one, Mapping) and one for one in shocks.values()
    ):
        raise ArgumentTypeError(
            "Signs takes a dict such as {'policy': {'rate': +1, 'prices': -1}}."
        )
    if not 0 < len(shocks) <= len(names):
        raise ArgumentError(f"Signs needs from 1 to {len(names)} shocks, not {len(shocks)}.")
    check.affordable(f"Signs for {steps} steps", 2000 * steps * len(names) ** 2, "Restrict fewer.")
    array = np.zeros((steps + 1, len(names), len(shocks)))
    for j, shock in enumerate(shocks.values()):
        for name, sign in shock.items():
            if sign not in (1, -1):
                raise ArgumentError(f"The sign of {name!r} must be +1 or -1, not {sign!r}.")
            array[:, check.position("series", name, names), j] = sign
    return array
