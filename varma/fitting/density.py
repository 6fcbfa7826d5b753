"""A fit's log density as a function, for a user's own optimiser or sampler."""

import math
import threading
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError
from varma._types import Array, Numbers
from varma.estimation.applied import AppliedModel

# All parameters in order, or some by name.
Params: TypeAlias = Numbers | dict[str, Any]


class LogDensity:
    """A fit's log density as a function of its parameters, from `Fit.log_density`.

    It can be pickled, and threads may share it.
    """

    def __init__(self, applied: AppliedModel) -> None:
        self._applied, self._density = applied, applied.density()
        self._shape = applied.params.shape
        self._lock = threading.Lock()  # the kernels' workspace serves one thread at a time

    def __reduce__(self) -> tuple[Any, ...]:
        return LogDensity, (self._applied,)

    def __repr__(self) -> str:
        return f"<varma.LogDensity: {self._applied.label}, {self._shape[0]} parameters>"

    def value(self, params: Params) -> float:
        """Evaluate the log density.

        Parameters
        ----------
        params
            All parameters in the order of the fit's `params`, or some by name as for `Fit.at`.

        Returns
        -------
        float
            Minus infinity for parameters that are not admissible; see `Fit.log_density`.

        Examples
        --------
        >>> density = varma.fit(varma.datasets.nile(), order=(1, 0)).log_density()
        >>> round(density.value([0.5, 145, 920]), 2), density.value([1.5, 145, 920])
        (-639.96, -inf)
        """
        return self._evaluate(params, None)

    def value_and_gradient(self, params: Params) -> tuple[float, Array]:
        """Evaluate the log density and its gradient.

        Parameters
        ----------
        params
            As for `value`.

        Returns
        -------
        value : float
        gradient : array
            Zero where the value is minus infinity.

        Examples
        --------
        >>> density = varma.fit(varma.datasets.nile(), order=(1, 0)).log_density()
        >>> density.value_and_gradient([0.4, 145, 920])[1].round(1)
        array([14.2,  0. , -0. ])
        """
        value = self._evaluate(params, gradient := np.empty(self._shape))
        return (value, gradient) if value > -np.inf else (-np.inf, np.zeros(self._shape))

    def _evaluate(self, params: Any, gradient: Array | None) -> float:
        """Return the log density at params, and write any gradient into `gradient`."""
        is_float_array = type(params) is np.ndarray and params.dtype == float
        if not (is_float_array and params.shape == self._shape):  # skip slow checks in samplers
            params = as_params(self._applied, params, finite=False)
        if not math.isfinite(sum(params.tolist())):
            return -np.inf
        with self._lock:
            return float(self._density(params, gradient))


def as_params(applied: AppliedModel, params: Any, finite: bool = True) -> Array:
    """Return `params` as a full vector. A dict or Series replaces some of the fit's by name."""
    names = applied.estimation.names
    if isinstance(params, pd.Series) and (
        isinstance(params.index, pd.RangeIndex) or list(params.index) == names
    ):
        params = params.to_numpy()
    if isinstance(params, dict | pd.Series):
        named, params = params, applied.params.copy()
        for name, value in named.items():
            params[check.position("parameter", name, names)] = check.number(str(name), value)
    vector = np.atleast_1d(check.floats("params", params, finite=finite, error=ArgumentError))
    if vector.shape != applied.params.shape:
        raise ArgumentError(
            f"params has the shape {vector.shape}, but the fit has {len(names)} parameters. "
            "Give one vector in the order of fit.params."
        )
    return vector
