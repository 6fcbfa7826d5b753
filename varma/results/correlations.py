"""Labelled auto- and cross-correlations."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from varma._types import Array, Shaped
from varma.reporting import panels
from varma.reporting.labelled import LabelledArray
from varma.results.plots.diagnostics import correlograms

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Correlations(LabelledArray):
    """Correlations ``[lag, series, lagged]`` of ``series`` at t + lag with ``lagged`` at t."""

    _rows: int

    def __init__(self, values: Array, names: Sequence[Hashable], rows: int) -> None:
        axes = {"lag": pd.RangeIndex(len(values)), "series": names, "lagged": names}
        super().__init__(values, axes, "correlation")
        self._set(_rows=rows)

    def plot(self, ax: "Axes | Shaped | None" = None) -> panels.Grid:
        """Plot a correlogram for each pair of series, with the 95% band of white noise.

        Parameters
        ----------
        ax
            Axes of the shape ``(series, series)``. By default a new figure.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> varma.autocorr(varma.datasets.nile(), 10).plot().shape
        (1, 1)
        """
        return correlograms(self.values, self._axes["series"], self._rows, ax)
