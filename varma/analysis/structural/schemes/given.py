"""Shocks whose impact matrix is given by the user, and is the same for every draw."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError
from varma._types import Array
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.schemes.base import Scheme
from varma.estimation.applied import AppliedVarma


class UnitErrors(Scheme):
    """Forecast error impulse responses: each shock is a change of 1 in one error u_t."""

    size_phrase = "the given impact"

    def __init__(self, applied: AppliedVarma, shocks: Any, order: list[int]) -> None:
        super().__init__(applied, shocks, order)
        self.matrix: Array = np.eye(len(self.labels))

    def impact(self, draw: Draws) -> Array:
        return np.broadcast_to(self.matrix, (*draw.weights.shape, *self.matrix.shape))


class Given(UnitErrors):
    """The user's matrix or vector. Labelled rows are matched by name, and are zero if left out."""

    def __init__(self, applied: AppliedVarma, shocks: Any, order: list[int]) -> None:
        super().__init__(applied, shocks, order)
        names, m, self.series = applied.dataset.sample.names, len(self.labels), None
        if isinstance(shocks, Mapping | pd.Series):
            shocks = pd.Series(shocks).to_frame(getattr(shocks, "name", None) or "shock1")
        given = np.atleast_1d(check.floats("shocks", shocks, error=ArgumentError))
        if isinstance(shocks, pd.DataFrame):
            self.matrix, self.labels = np.zeros((m, shocks.shape[1])), list(shocks.columns)
            self.matrix[check.positions("series", shocks.index, names)] = given
        elif given.ndim > 2 or len(given) != m or not given.size:
            raise ArgumentError(f"shocks has the shape {given.shape}, but must have {m} rows.")
        else:
            self.matrix = given.reshape(m, -1)
            self.labels = [f"shock{j + 1}" for j in range(self.matrix.shape[1])]
        if not self.matrix.any(axis=0).all():
            raise ArgumentError("A column of shocks is all zeros. Drop it.")
