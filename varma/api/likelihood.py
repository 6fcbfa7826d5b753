"""A template's log-likelihood as a function, for a user's own optimiser or sampler."""

import threading
from typing import Any

import numpy as np

from varma._errors import ArgumentTypeError
from varma._immutable import inner
from varma._types import Array, Numbers
from varma.models.parts.likelihood import LikelihoodKind, Loglik
from varma.models.template import Template, as_theta


class Likelihood:
    """The log-likelihood of zero-mean data as a function of a template's theta.

    Parameters
    ----------
    template
        The `Template` whose parameters vary.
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

    def __init__(
        self, template: Template, y: Numbers, method: LikelihoodKind = "exact", skip: int = 0
    ) -> None:
        if not isinstance(template, Template):
            raise ArgumentTypeError(
                f"template must be a varma.Template, not {type(template).__name__}."
            )
        self._loglik = Loglik.of(inner(template), y, method, skip)
        self._arguments = template, self._loglik.y, method, skip
        self._shape = (template.n_params,)
        self._lock = threading.Lock()  # the kernels' workspace serves one thread at a time

    def __reduce__(self) -> tuple[Any, ...]:
        return Likelihood, self._arguments

    def value(self, theta: Numbers) -> float:
        """Return the log-likelihood at theta.

        Parameters
        ----------
        theta
            In the order of the template's `param_names`.

        Returns
        -------
        float

        Examples
        --------
        >>> round(varma.Likelihood(varma.Template.pq(1, 0, 0), [1.0, -1.0]).value([1.0]), 3)
        -2.838
        """
        with self._lock:
            return self._loglik.value(self._checked(theta))

    def value_and_gradient(self, theta: Numbers) -> tuple[float, Array]:
        """Return the log-likelihood at theta, and its analytic gradient.

        Parameters
        ----------
        theta
            In the order of the template's `param_names`.

        Returns
        -------
        value : float
        gradient : array

        Examples
        --------
        >>> varma.Likelihood(varma.Template.pq(1, 0, 0), [1.0, -1.0]).value_and_gradient([2.0])[1]
        array([-0.75])
        """
        gradient = np.empty(self._shape)
        with self._lock:
            return self._loglik.value(self._checked(theta), gradient), gradient

    def _checked(self, theta: Any) -> Array:
        ready = type(theta) is np.ndarray and theta.dtype == float and theta.shape == self._shape
        return (
            theta if ready and theta.flags.c_contiguous else as_theta(self._loglik.spec.form, theta)
        )
