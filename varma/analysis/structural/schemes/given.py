"""Shocks whose impacts the user gives."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError
from varma._types import Array
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.schemes.base import Scheme
from varma.records.varma import AppliedVarma


class UnitErrors(Scheme):
    """A change of 1 in each prediction error."""

    size = "the given impact"

    def __init__(self, applied: AppliedVarma, shocks: Any, order: list[int]) -> None:
        super().__init__(applied, shocks, order)
        self.matrix: Array = np.eye(len(self.labels))

    def impact(self, draw: Draws) -> Array:
        return np.broadcast_to(self.matrix, (*draw.weights.shape, *self.matrix.shape))


class Given(UnitErrors):
    """A matrix or vector of impacts."""

    def __init__(self, applied: AppliedVarma, shocks: Any, order: list[int]) -> None:
        super().__init__(applied, shocks, order)
        self.own = None
        self.matrix, self.labels = _impacts(shocks, applied.dataset.sample.names)


def _impacts(shocks: Any, names: tuple[Hashable, ...]) -> tuple[Array, list[Hashable]]:
    """A matrix or vector; labelled rows are matched by name, and those left out are zero."""
    if isinstance(shocks, Mapping | pd.Series):
        shocks = pd.Series(shocks).to_frame(getattr(shocks, "name", None) or "shock1")
    given = np.atleast_1d(check.floats("shocks", shocks, error=ArgumentError))
    if isinstance(shocks, pd.DataFrame):
        matrix = np.zeros((len(names), shocks.shape[1]))
        labels = list(shocks.columns)
        matrix[check.positions("series", shocks.index, names)] = given
    elif given.ndim > 2 or len(given) != len(names) or not given.size:
        raise ArgumentError(f"shocks has the shape {given.shape}, but must have {len(names)} rows.")
    else:
        matrix = given.reshape(len(names), -1)
        labels = [f"shock{j + 1}" for j in range(matrix.shape[1])]
    if not matrix.any(axis=0).all():
        raise ArgumentError("A column of shocks is all zeros. Drop it.")
    return matrix, labels
