"""Families of models: which coefficients are free, fixed or tied."""

import copy
from collections.abc import Hashable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError, ModelError
from varma._types import Array, Mask, Seed
from varma.data.sample import default_names
from varma.models import admissible, echelon, restrictions
from varma.models import polynomials as poly
from varma.models.affine import Affine
from varma.models.coefficients import as_lags, as_square, count_series, require_unit_lower
from varma.models.immutable import Immutable
from varma.models.model import Model


class Template(Immutable):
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

    _form: Affine
    _title: str

    def __init__(self) -> None:
        raise ArgumentTypeError(
            "Make a Template with Template.pq, Template.echelon, Template.pattern or "
            "Template.affine."
        )

    @classmethod
    def pq(cls, m: int, p: int, q: int) -> "Template":
        """The unrestricted VARMA(p, q) in m series."""
        return _unrestricted(*_sizes(m, p, q))

    @classmethod
    def echelon(cls, kronecker: Sequence[int]) -> "Template":
        """The echelon form with these Kronecker indices, one for each series."""
        indices = check.counts("kronecker", kronecker, "(2, 1, 1)")
        _sizes(len(indices), max(indices, default=0), 0)
        return _echelon(indices)

    @classmethod
    def pattern(cls, ar: Any = (), ma: Any = (), a0: Any = None, sigma: str = "full") -> "Template":
        """Coefficient matrices in which NaN is free and any number is fixed.

        `sigma` is ``"full"`` or ``"diagonal"``.
        """
        ar = as_lags("ar", ar, finite=False)
        ma = as_lags("ma", ma, finite=False)
        a0 = as_square("a0", a0, finite=False)
        m = count_series(ar=ar, ma=ma, a0=a0)
        a0 = np.eye(m) if a0 is None else a0
        ar, ma = (np.zeros((0, m, m)) if lags is None else lags for lags in (ar, ma))
        require_unit_lower(a0)
        if any(np.isinf(part).any() for part in (a0, ar, ma)):
            raise ModelError("A pattern holds infinity. Use NaN for free entries.")
        _sizes(m, len(ar), len(ma))
        sigma = check.choice("sigma", sigma, ("full", "diagonal"))
        return cls._from_pattern(a0, ar, ma, sigma, "restricted")

    @classmethod
    def diagonal_ma(cls, m: int, p: int, q: int | Sequence[int]) -> "Template":
        """Dufour and Pelletier's diagonal MA form: each equation has only its own past shocks.

        `q` is one order for all equations, or one for each.
        """
        orders = check.counts("q", [q] * _sizes(m, p, 0)[0] if np.ndim(q) == 0 else q, "(1, 0, 2)")
        m, p, longest = _sizes(m, p, max(orders, default=0))
        if len(orders) != m:
            raise ArgumentError(f"q has {len(orders)} orders, but there are {m} series.")
        own = (np.arange(longest)[:, None] < orders)[:, None] & np.eye(m, dtype=bool)
        ar = np.full((p, m, m), np.nan)
        ma = np.where(own, np.nan, 0.0)
        return cls._from_pattern(np.eye(m), ar, ma, "full", "diagonal MA form")

    @classmethod
    def final_ma(cls, m: int, p: int, q: int) -> "Template":
        """Dufour and Pelletier's final MA equation form: each ``ma[j]`` is a multiple of I."""
        form = cls.diagonal_ma(m, p, check.count("q", q))._form
        place = np.arange(form.size) - p * m * m
        opens = (place < 0) | (place >= q * m) | (place % m == 0)
        tied = form._replace(owners=np.cumsum(opens) - 1, size=int(opens.sum()))
        return cls._make(tied, "final MA equation form")

    @classmethod
    def affine(cls, m: int, p: int, q: int, h: Any, H: Any) -> "Template":
        """The models ``h + H theta``.

        The ``(p + q + 2) m^2`` rows of `h` and `H` run down the columns of ``a0``, each ``ar``,
        each ``ma`` and the Cholesky factor. `H` may be sparse, and must have full column rank.
        `restrict` and `tie` are easier ways to the same.
        """
        m, p, q = _sizes(m, p, q)
        h = check.floats("h", h)
        H = check.floats("H", H.toarray() if hasattr(H, "toarray") else H)
        rows = (p + q + 2) * m * m
        if h.shape != (rows,) or H.ndim != 2 or len(H) != rows:
            raise ModelError(
                f"h and H must have the shapes ({rows},) and ({rows}, n_params), "
                f"not {h.shape} and {H.shape}."
            )
        offset = np.ascontiguousarray(h.reshape(-1, m, m).transpose(0, 2, 1))
        matrix = H.reshape(p + q + 2, m, m, -1).transpose(0, 2, 1, 3).reshape(H.shape)
        return cls._make(restrictions.checked_form(p, q, offset, matrix), "restricted")

    def restrict(self, weights: Any, values: Any = 0.0) -> "Template":
        """Impose the linear restrictions ``weights @ theta = values``.

        `weights` is a matrix with a column for each parameter; or a name from `param_names`, a
        dict of names and weights, or a list of those, one for each restriction.

        Examples
        --------
        >>> ar2 = varma.Template.pq(1, 2, 0)
        >>> ar2.restrict({"ar1[y1,y1]": 1, "ar2[y1,y1]": 1}, 0.9).fill([0.5, 1.0]).ar.ravel()
        array([0.5, 0.4])
        """
        matrix, values = restrictions.linear_system(weights, values, self.param_names)
        return self._make(restrictions.restricted_form(self._form, matrix, values), "restricted")

    def tie(self, *names: str) -> "Template":
        """Make the named parameters equal."""
        if len(set(names)) < 2:
            raise ArgumentError("tie needs the names of two or more different parameters.")
        return self.restrict([{names[0]: 1, name: -1} for name in names[1:] if name != names[0]])

    @property
    def n_series(self) -> int:
        """The number of series, m."""
        return self._form.offset.shape[1]

    @property
    def order(self) -> tuple[int, int]:
        """``(p, q)``."""
        return self._form.p, self._form.q

    @property
    def n_params(self) -> int:
        """The length of theta. The mean is no part of it."""
        return self._form.size

    @cached_property
    def param_names(self) -> tuple[str, ...]:
        """Such as ``ar1[y1,y2]``: the matrix and lag, the equation and the variable.

        A parameter that moves several entries is named after the first.
        """
        return self._names(default_names(self.n_series))

    def fill(self, theta: Any) -> Model:
        """The model at theta, with a zero mean."""
        return self._model(self._theta(theta))

    def extract(self, model: Model) -> Array:
        """The theta of a model, which must satisfy the restrictions."""
        if not isinstance(model, Model):
            raise ArgumentTypeError(f"model must be a varma.Model, not {type(model).__name__}.")
        if model.n_series != self.n_series:
            raise ModelError(
                f"The model has {model.n_series} series, the template {self.n_series}."
            )
        theta, misfit = self._nearest(model)
        if misfit:
            raise ModelError(
                f"The model is not of this template: its {misfit} breaks the restrictions. "
                "model.echelon() and model.reduced() give it in other forms."
            )
        return theta

    def random(self, rng: Seed = None) -> Model:
        """A random stationary and invertible model of this template."""
        return self._model(admissible.random_theta(self._form, check.generator(rng)))

    def __repr__(self) -> str:
        return f"<varma.Template: {self._label} in {self.n_series} series, {self.n_params} free>"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Template):
            return False
        pairs: Any = zip(self._form, other._form, strict=True)
        return other is self or all(np.array_equal(*pair) for pair in pairs)

    def __hash__(self) -> int:
        return hash((self.order, self.n_series, self.n_params))

    @classmethod
    def _make(cls, form: Affine, title: str) -> "Template":
        _few_parameters(form.size)
        template = cls.__new__(cls)
        template._set(_form=form, _title=title)
        return template

    def __reduce__(self) -> tuple[Any, ...]:
        return Template._make, (self._form, self._title)

    @classmethod
    def _from_pattern(cls, a0: Array, ar: Array, ma: Array, sigma: str, title: str) -> "Template":
        m = len(a0)
        chol = np.where(np.tri(m) if sigma == "full" else np.eye(m), np.nan, 0.0)
        stack = np.concatenate([a0[None], ar, ma, chol[None]])
        block, column, row = np.nonzero(np.isnan(stack).transpose(0, 2, 1))
        n = len(block)
        entries = (block * m + row) * m + column
        form = Affine(len(ar), len(ma), np.nan_to_num(stack), entries, np.arange(n), np.ones(n), n)
        return cls._make(form, title)

    @property
    def _label(self) -> str:
        p, q = self.order
        stem = "V" if self.n_series > 1 else ""
        stem += f"AR({p})" if q == 0 else f"MA({q})" if p == 0 else f"ARMA({p},{q})"
        return f"{stem}, {self._title}" if self._title else stem

    @cached_property
    def _free(self) -> Mask:
        """The entries of the stack that some parameter moves."""
        free = np.zeros(self._form.offset.shape, dtype=bool)
        free.flat[self._form.entries] = True
        return free

    def _theta(self, theta: Any) -> Array:
        values = np.atleast_1d(check.floats("theta", theta))
        if values.shape != (self.n_params,):
            raise ModelError(
                f"theta has the shape {values.shape}, but the template has {self.n_params} "
                "parameters. See template.param_names."
            )
        return values

    def _model(self, theta: Array, mean: Array | None = None) -> Model:
        stack, p = self._form.fill(theta), self._form.p
        return Model(stack[1 : p + 1], stack[p + 1 : -1], stack[-1] @ stack[-1].T, mean, stack[0])

    def _entry_name(self, entry: int, series: Sequence[Hashable]) -> str:
        p, q = self.order
        block, row, column = map(int, np.unravel_index(entry, self._form.offset.shape))
        matrix = "a0" if block == 0 else f"ar{block}" if block <= p else f"ma{block - p}"
        return f"{'chol' if block > p + q else matrix}[{series[row]},{series[column]}]"

    @cached_property
    def _leading(self) -> list[int]:
        return restrictions.leading_entries(self._form).tolist()

    def _names(self, series: Sequence[Hashable]) -> tuple[str, ...]:
        if len(set(self._leading)) < self.n_params:
            return tuple(f"theta{i + 1}" for i in range(self.n_params))
        return tuple(self._entry_name(entry, series) for entry in self._leading)

    def _locate(self, model: Model) -> Array | None:
        """The theta of the model's process, in whichever of its forms the template holds."""
        for form in (copy.copy, Model.reduced, Model.echelon):
            theta, misfit = self._nearest(form(model))
            if not misfit:
                return theta
        return None

    def _nearest(self, model: Model) -> tuple[Array, str]:
        """The theta nearest to a model, and the name of an entry that it misses, if any."""
        p, q = self.order
        ar = poly.padded(model.ar, p)
        ma = poly.padded(model.ma, q)
        stack = np.concatenate([model.a0[None], ar, ma, model._chol[None]])
        theta, gap = restrictions.project(self._form, stack, model._scale)
        if model.ar[p:].any() or model.ma[q:].any():
            return theta, f"order {model.order}"
        if gap.max() > 1e-8:
            return theta, self._entry_name(int(gap.argmax()), default_names(self.n_series))
        return theta, ""


# Templates are immutable, so the many fits of a bootstrap or a search can share them.
@lru_cache(maxsize=64)
def _unrestricted(m: int, p: int, q: int) -> Template:
    _few_parameters((p + q) * m * m)
    free = np.full((p + q, m, m), np.nan)
    return Template._from_pattern(np.eye(m), free[:p], free[p:], "full", "")


@lru_cache(maxsize=64)
def _echelon(indices: tuple[int, ...]) -> Template:
    _few_parameters(len(indices) * sum(indices))
    ar, ma = (np.where(free, np.nan, 0.0) for free in echelon.free_entries(indices))
    title = f"echelon form ({', '.join(map(str, indices))})"
    return Template._from_pattern(ar[0] + np.eye(len(indices)), ar[1:], ma, "full", title)


def _sizes(m: int, p: int, q: int) -> tuple[int, int, int]:
    m = check.count("The number of series", m, 1)
    p = check.count("p", p)
    q = check.count("q", q)
    check.few_states(m * max(p, q + 1))
    return m, p, q


def _few_parameters(count: int) -> None:
    if count > check.MAX_PARAMETERS:
        raise ArgumentError(
            f"This template has {count:,} or more parameters, and the limit is "
            f"{check.MAX_PARAMETERS:,}. Use fewer series, lower orders or an echelon form."
        )
