"""A template's log-likelihood as a function, for a user's own optimiser or sampler."""

import threading
from typing import Any

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentTypeError
from varma._types import Array
from varma.data.sample import as_sample
from varma.models.loglik import METHODS, Loglik
from varma.models.template import Template


class Likelihood:
    """The log-likelihood of zero-mean data as a function of a template's theta.

    Parameters
    ----------
    template
    y
        ``(time, series)``. The exact likelihood takes NaN as missing.
    method, skip
        As for `Model.loglik`.

    Examples
    --------
    >>> likelihood = varma.Likelihood(varma.Template.pq(1, 0, 0), [1.0, -1.0])
    >>> likelihood.value_and_gradient([1.0])[1] + 0
    array([0.])
    """

    def __init__(self, template: Template, y: Any, method: str = "exact", skip: int = 0) -> None:
        if not isinstance(template, Template):
            raise ArgumentTypeError(
                f"template must be a varma.Template, not {type(template).__name__}."
            )
        sample = as_sample(y, series=template.n_series)
        if check.choice("method", method, METHODS) != "exact":
            sample.require_complete(f"The {method} likelihood")
        self._template, self._shape = template, (template.n_params,)
        self._loglik = Loglik(template._form, sample.values, method, skip)
        self._lock = threading.Lock()  # the kernels' workspace serves one thread at a time

    def __reduce__(self) -> tuple[Any, ...]:
        return Likelihood, (self._template, self._loglik.y, self._loglik.method, self._loglik.skip)

    def value(self, theta: Any) -> float:
        """The log-likelihood at theta."""
        with self._lock:
            return self._loglik.value(self._checked(theta))

    def value_and_gradient(self, theta: Any) -> tuple[float, Array]:
        """The log-likelihood at theta, and its analytic gradient."""
        gradient = np.empty(self._shape)
        with self._lock:
            return self._loglik.value(self._checked(theta), gradient), gradient

    def _checked(self, theta: Any) -> Array:
        ready = type(theta) is np.ndarray and theta.dtype == float and theta.shape == self._shape
        return theta if ready and theta.flags.c_contiguous else self._template._theta(theta)
