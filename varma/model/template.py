"""Families of models with free, fixed or tied coefficients, and their log-likelihood."""

import threading
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import (
    ArgumentError,
    ArgumentTypeError,
    ModelError,
    NotStationaryError,
    VarmaWarning,
    warn,
)
from varma._immutable import Facade, inner, wrap
from varma._labels import matching_order, require_one_order
from varma._types import Array, Numbers, Seed
from varma.data.sample import as_frame, default_names
from varma.model import echelon, parametrisation, restrictions
from varma.model.likelihood import LikelihoodKind, Loglik
from varma.model.model import Model, model_of
from varma.model.parametrisation import Parametrisation, free_chol, require_few_parameters
from varma.model.reduced_form import Blocks
from varma.model.restrictions import as_lags, as_square, count_series, require_unit_lower
from varma.statespace.state_space import in_order


class Template(Facade[Parametrisation]):
    """An affine map from free parameters to models: ``(a0, ar, ma, chol(sigma)) = h + H theta``.

    Make one with `pq`, `echelon`, `pattern`, `diagonal_ma`, `final_ma` or `affine`. ``theta`` runs
    down the columns of ``a0``, each ``ar``, each ``ma`` and the lower Cholesky factor of sigma.

    Examples
    --------
    >>> template = varma.Template.pq(1, 1, 1)
    >>> template.param_names
    ('ar1[y1,y1]', 'ma1[y1,y1]', 'chol[y1,y1]')
    >>> template.fill([0.5, 0.4, 2.0]).sigma
    array([[4.]])
    """

    _series: Sequence[Hashable]  # the names of a fit's series; otherwise empty

    def __init__(self) -> None:
        raise ArgumentTypeError(
            "Make a Template with Template.pq, Template.echelon, Template.pattern or "
            "Template.affine."
        )

    @classmethod
    def pq(cls, m: int, p: int, q: int) -> "Template":
        """Make the template of the unrestricted VARMA(p, q) in m series.

        Parameters
        ----------
        m, p, q
            The number of series, and the AR and MA orders.

        Returns
        -------
        Template

        Examples
        --------
        >>> len(varma.Template.pq(2, 1, 1).param_names)
        11
        """
        return template_of(echelon.unrestricted(*_checked_dimensions(m, p, q)))

    @classmethod
    def echelon(cls, kronecker: Sequence[int]) -> "Template":
        """Make the template of an echelon form, in which a VARMA model is identified.

        Parameters
        ----------
        kronecker
            The Kronecker indices: the lag order of each equation.

        Returns
        -------
        Template

        Examples
        --------
        >>> varma.Template.echelon((2, 1)).order
        (2, 2)
        """
        indices = check.counts("kronecker", kronecker, "(2, 1, 1)")
        _checked_dimensions(len(indices), max(indices, default=0), 0)
        return template_of(echelon.echelon(indices))

    @classmethod
    def pattern(
        cls,
        ar: Numbers | None = (),
        ma: Numbers | None = (),
        a0: Numbers | None = None,
        sigma: Literal["full", "diagonal"] = "full",
    ) -> "Template":
        """Make a template from coefficient matrices in which NaN is free and a number is fixed.

        Parameters
        ----------
        ar, ma, a0
            The patterns of the coefficients, with the shapes that `Model` takes.
        sigma
            Whether the covariance of the errors is ``"full"`` or ``"diagonal"``.

        Returns
        -------
        Template

        Examples
        --------
        >>> varma.Template.pattern(ar=[0, float("nan")]).param_names
        ('ar2[y1,y1]', 'chol[y1,y1]')
        """
        require_one_order("series", ar, ma, a0)
        ar, ma = as_lags("ar", ar, finite=False), as_lags("ma", ma, finite=False)
        a0 = as_square("a0", a0, finite=False)
        m = count_series(ar=ar, ma=ma, a0=a0)
        a0 = np.eye(m) if a0 is None else a0
        ar, ma = ar.reshape(-1, m, m), ma.reshape(-1, m, m)
        require_unit_lower(a0)
        if any(np.isinf(part).any() for part in (a0, ar, ma)):
            raise ModelError("A pattern contains infinity. Use NaN for free entries.")
        _checked_dimensions(m, len(ar), len(ma))
        chols = {"full": free_chol(m), "diagonal": np.diag(np.full(m, np.nan))}
        pattern = Blocks(a0, ar, ma, chols[check.choice("sigma", sigma, chols)])
        return template_of(Parametrisation.of_pattern(pattern, "restricted"))

    @classmethod
    def diagonal_ma(cls, m: int, p: int, q: int | Sequence[int]) -> "Template":
        """Make Dufour and Pelletier's diagonal MA form, in which each ``ma[j]`` is diagonal.

        Parameters
        ----------
        m, p
            The number of series, and the AR order.
        q
            One MA order for all equations, or one for each.

        Returns
        -------
        Template

        Examples
        --------
        >>> len(varma.Template.diagonal_ma(2, 1, 1).param_names)
        9
        """
        m, p, _ = _checked_dimensions(m, p, 0)
        orders = check.counts("q", [q] * m if np.ndim(q) == 0 else q, "(1, 0, 2)")
        m, p, max_q = _checked_dimensions(m, p, max(orders, default=0))
        if len(orders) != m:
            raise ArgumentError(f"q has {len(orders)} orders, but there are {m} series.")
        is_free = (np.arange(max_q)[:, None] < orders)[:, None] & np.eye(m, dtype=bool)
        ar, ma = np.full((p, m, m), np.nan), np.where(is_free, np.nan, 0.0)
        pattern = Blocks(np.eye(m), ar, ma, free_chol(m))
        return template_of(Parametrisation.of_pattern(pattern, "diagonal MA form"))

    @classmethod
    def final_ma(cls, m: int, p: int, q: int) -> "Template":
        """Make Dufour and Pelletier's final MA equation form: each ``ma[j]`` is a multiple of I.

        Parameters
        ----------
        m, p, q
            The number of series, and the AR and MA orders.

        Returns
        -------
        Template

        Examples
        --------
        >>> len(varma.Template.final_ma(2, 1, 1).param_names)
        8
        """
        form = inner(cls.diagonal_ma(m, p, check.count("q", q)))
        # Tie the m diagonal entries of each MA matrix: only the first starts a new parameter.
        ma_index = np.arange(form.size) - p * m * m
        is_new = (ma_index < 0) | (ma_index >= q * m) | (ma_index % m == 0)
        owners, title = np.cumsum(is_new, dtype=np.intp) - 1, "final MA equation form"
        return template_of(replace(form, owners=owners, size=int(is_new.sum()), title=title))

    @classmethod
    def affine(cls, m: int, p: int, q: int, h: Numbers, H: Numbers) -> "Template":
        """Make the template ``h + H theta``. `restrict` and `tie` are easier ways to do so.

        Parameters
        ----------
        m, p, q
            The number of series, and the AR and MA orders.
        h, H
            A vector and a matrix whose ``(p + q + 2) m^2`` rows run down the columns of ``a0``,
            each ``ar``, each ``ma`` and the Cholesky factor. `H` may be sparse, and must have full
            column rank.

        Returns
        -------
        Template

        Examples
        --------
        >>> varma.Template.affine(1, 1, 0, [1, 0, 2], [[0], [1], [0]]).fill([0.5]).sigma
        array([[4.]])
        """
        m, p, q = _checked_dimensions(m, p, q)
        h = check.floats("h", h)
        H = check.floats("H", H.toarray() if hasattr(H, "toarray") else H)
        rows = (p + q + 2) * m * m
        if h.shape != (rows,) or H.ndim != 2 or len(H) != rows:
            raise ModelError(
                f"h and H must have the shapes ({rows},) and ({rows}, n_params), "
                f"not {h.shape} and {H.shape}."
            )
        # h and H run down the columns of each matrix, but a parametrisation stores it by rows.
        offset = np.ascontiguousarray(h.reshape(-1, m, m).transpose(0, 2, 1))
        matrix = H.reshape(p + q + 2, m, m, -1).transpose(0, 2, 1, 3).reshape(H.shape)
        base = replace(echelon.unrestricted(m, 0, 0), p=p, q=q)
        return template_of(restrictions.checked_form(base, offset, matrix))

    def restrict(
        self, weights: Numbers | str | Mapping[str, float], values: Numbers = 0.0
    ) -> "Template":
        """Return the template with the linear restrictions ``weights @ theta = values`` imposed.

        Parameters
        ----------
        weights
            A matrix with a column for each parameter; or a name from `param_names`, a dict of names
            and weights, or a list of those, one for each restriction. A Series or a frame is read
            by its labels. The template of a fit also knows the names of ``fit.params``, such as
            ``ar1[realgdp,unemp]``.
        values
            The right-hand sides: one number for all, or one for each.

        Returns
        -------
        Template

        Examples
        --------
        >>> ar2 = varma.Template.pq(1, 2, 0)
        >>> ar2.restrict({"ar1[y1,y1]": 1, "ar2[y1,y1]": 1}, 0.9).fill([0.5, 1.0]).ar.ravel()
        array([0.5, 0.4])
        """
        form, series = self._inner, self._series
        aliases = form.names(series) if series else ()
        values, weights = _values_in_order(values, weights), _weights_by_name(form, weights, series)
        matrix, values = restrictions.linear_system(weights, values, self.param_names, aliases)
        return template_of(restrictions.restricted_form(form, matrix, values), series)

    def tie(self, *names: str) -> "Template":
        """Return the template in which the named parameters are equal.

        Parameters
        ----------
        names
            Two or more of `param_names`.

        Returns
        -------
        Template

        Examples
        --------
        >>> varma.Template.pq(1, 2, 0).tie("ar1[y1,y1]", "ar2[y1,y1]").fill([0.3, 1]).ar.ravel()
        array([0.3, 0.3])
        """
        if len(set(names)) < 2:
            raise ArgumentError("tie needs the names of two or more different parameters.")
        return self.restrict([{names[0]: 1, name: -1} for name in names[1:] if name != names[0]])

    @property
    def n_series(self) -> int:
        """The number of series, m."""
        return self._inner.m

    @property
    def order(self) -> tuple[int, int]:
        """The AR and MA orders ``(p, q)``."""
        return self._inner.p, self._inner.q

    @property
    def n_params(self) -> int:
        """The number of free parameters, which is the length of theta. The mean is not counted."""
        return self._inner.size

    @cached_property
    def param_names(self) -> tuple[str, ...]:
        """The names of the free parameters, in the order of theta.

        A name such as ``ar1[y1,y2]`` gives the matrix and lag, the equation and the variable. A
        parameter that enters several coefficients is named after the first.
        """
        return tuple(self._inner.names(default_names(self.n_series)))

    def fill(self, theta: Numbers) -> Model:
        """Return the model with these values of the free parameters.

        Parameters
        ----------
        theta
            The values, in the order of `param_names`, or a Series with those labels.

        Returns
        -------
        Model
            Its mean is zero.

        Examples
        --------
        >>> varma.Template.pq(1, 1, 0).fill([0.5, 2.0]).ar.ravel()
        array([0.5])
        """
        form = self._inner
        return model_of(form.blocks(_as_theta(form, theta, self._series)), None, form.unit_roots)

    def extract(self, model: Model) -> Array:
        """Return the values of the free parameters that give this model; the inverse of `fill`.

        Parameters
        ----------
        model
            A `Model` that satisfies the restrictions.

        Returns
        -------
        array
            theta, in the order of `param_names`.

        Examples
        --------
        >>> varma.Template.pq(1, 1, 0).extract(varma.Model(ar=0.5, sigma=4))
        array([0.5, 2. ])
        """
        if not isinstance(model, Model):
            raise ArgumentTypeError(f"model must be a varma.Model, not {type(model).__name__}.")
        if model.n_series != self.n_series:
            raise ModelError(
                f"The model has {model.n_series} series, the template {self.n_series}."
            )
        theta, violation = restrictions.nearest(self._inner, inner(model))
        if violation:
            raise ModelError(
                f"The model is not of this template: its {violation} breaks the restrictions. "
                "model.echelon() and model.reduced() give it in other forms."
            )
        return theta

    def random(self, rng: Seed = None) -> Model:
        """Draw a random stationary and invertible model from this template.

        Parameters
        ----------
        rng
            A seed or a ``numpy.random.Generator``.

        Returns
        -------
        Model

        Examples
        --------
        >>> varma.Template.pq(2, 1, 1).random(rng=0).is_stationary
        True
        """
        form = self._inner
        theta = parametrisation.random_theta(form, check.generator(rng))
        return model_of(form.blocks(theta), None, form.unit_roots)

    def __repr__(self) -> str:
        form = self._inner
        return f"<varma.Template: {form.label} in {form.m} series, {form.size} free>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Template) and self._inner.same_as(inner(other))

    def __hash__(self) -> int:
        return hash((self.order, self.n_series, self.n_params))


def template_of(form: Parametrisation, series: Sequence[Hashable] = ()) -> Template:
    """Return the `Template` of a parametrisation. `series` are the names of a fit's series."""
    if not series:  # a fit's template may exceed the limit for numerical optimisation
        require_few_parameters(form.size)
    return wrap(Template, form, _series=series)


def _is_labelled(value: Any) -> bool:
    """Tell whether the value is a Series or a frame with names along its last axis."""
    return isinstance(value, pd.Series | pd.DataFrame) and value.axes[-1].inferred_type == "string"


def _parameter_order(
    name: str, labels: pd.Index, form: Parametrisation, series: Sequence[Hashable]
) -> list[int]:
    """Return the positions of the parameters among `labels`, which may use the names `series`."""
    default = default_names(form.m)
    choices = form.names(series or default), form.names(default)
    names = max(choices, key=lambda names: len(set(names) & set(labels)))
    order = matching_order(name, list(labels), names)
    if set(labels) != set(names):
        warn(
            f"The labels of {name} are not template.param_names, so it is read by position. If "
            f"its order is right, pass {name}.to_numpy().",
            VarmaWarning,
        )
    return order


def _weights_by_name(form: Parametrisation, weights: Any, series: Sequence[Hashable]) -> Any:
    """Convert labelled weights to a matrix in the order of theta, or if partial to dicts."""
    if not _is_labelled(weights):
        return weights
    rows = weights.to_frame().T if weights.ndim == 1 else weights
    if rows.shape[1] != form.size:
        return rows.to_dict("records")
    return rows.to_numpy()[:, _parameter_order("weights", rows.columns, form, series)]


def _values_in_order(values: Any, weights: Any) -> Any:
    """Put a Series of right-hand sides into the order of the restrictions, if those have labels."""
    names = list(weights.index) if isinstance(weights, pd.DataFrame) else weights
    has_names = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if isinstance(values, pd.Series) and has_names:
        return values.iloc[matching_order("values", list(values.index), names)]
    return values


def _as_theta(form: Parametrisation, theta: Any, series: Sequence[Hashable]) -> Array:
    """Return a user's parameter vector as an array. Its labels may use the names `series`."""
    values = np.atleast_1d(check.floats("theta", theta))
    if values.shape != (form.size,):
        raise ModelError(
            f"theta has the shape {values.shape}, but the template has {form.size} "
            "parameters. See template.param_names."
        )
    if _is_labelled(theta):
        return values[_parameter_order("theta", theta.index, form, series)]
    return values


def _checked_dimensions(m: int, p: int, q: int) -> tuple[int, int, int]:
    """Return (m, p, q) as ints, after checking them and the size of the state that they need."""
    m, p, q = check.count("The number of series", m, 1), check.count("p", p), check.count("q", q)
    check.require_few_states(m * max(p, q + 1))
    return m, p, q


class Likelihood:
    """The log-likelihood of zero-mean data as a function of a template's theta.

    Where it does not exist, as for the exact likelihood of a model that is not stationary, the
    methods raise a `ModelError`. For an optimiser, catch that and return infinity to SciPy's BFGS.
    L-BFGS-B would stop there, and report success.

    Parameters
    ----------
    template
        The `Template` whose parameters vary.
    y
        ``(time, series)``. The exact likelihood takes NaN as missing. The template of a fit
        matches the columns by name.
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
        if inner(template).unit_roots and method == "exact":
            raise NotStationaryError(
                "This cointegrated template has unit roots, and so no stationary start. Pass "
                "method='conditional', or take the exact likelihood from fit.log_density()."
            )
        series, frame = template._series, as_frame(y)  # noqa: SLF001
        self._loglik = Loglik.of(inner(template), in_order(y, series), method, skip)
        self._series = series or (() if frame is None else tuple(frame.columns))
        self._arguments = template, self._loglik.y, method, skip
        self._shape = (template.n_params,)
        self._lock = threading.Lock()  # the kernels' workspace serves one thread at a time

    def __reduce__(self) -> tuple[Any, ...]:
        return Likelihood, self._arguments, {"_series": self._series}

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
        """Return theta as a contiguous float vector. Checking one that already is would be slow."""
        if type(theta) is np.ndarray and theta.dtype == float and theta.shape == self._shape:
            return np.ascontiguousarray(theta)
        return _as_theta(self._loglik.spec.form, theta, self._series)
