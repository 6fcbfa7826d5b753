"""Check the kind and the size of a saved fit's fields, before anything is computed from them.

Each check raises a ValueError or a TypeError, which `documents.load` reports as a damaged file.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from varma import _checks as check
from varma.estimation.estimate import Estimate
from varma.estimation.statespace.ml import StateSpaceEstimate
from varma.models.parametrisation.bilinear import Bilinear

# The estimators that take neither products of parameters nor fixed regression coefficients.
_REGRESSIONS = ("hrk", "textbook", "ols", "yule-walker", "whittle")


def require(condition: Any) -> None:
    """Refuse a file whose parts do not go together."""
    if not condition:
        raise ValueError("its parts disagree in size")


def array(
    name: str, value: Any, shape: tuple[int, ...], kind: str = "f", gaps: bool = False
) -> None:
    """An array of this shape and of this kind of NumPy's. Only with `gaps` may it hold NaN."""
    if not isinstance(value, np.ndarray) or (value.shape, value.dtype.kind) != (shape, kind):
        raise ValueError(f"its {name} is no array of the right kind and size")
    if np.isinf(value).any() or (not gaps and np.isnan(value).any()):
        raise ValueError(f"its {name} is not finite")


def template(fields: Mapping[str, Any]) -> None:
    """The map from parameters to matrices stays within both."""
    offset, entries, owners = fields["offset"], fields["entries"], fields["owners"]
    array("offset", offset, (len(offset), offset.shape[1], offset.shape[1]))
    for name, kind in (("entries", "i"), ("owners", "i"), ("weights", "f")):
        array(name, fields[name], (len(entries),), kind)
    require(((entries >= 0) & (entries < offset.size)).all())
    size = check.count("size", fields["size"])
    require(size <= len(owners) and np.array_equal(np.unique(owners), np.arange(size)))
    _text(fields["title"])


def estimate(found: Estimate, rows: int) -> None:
    """The estimate of a VARMA model on so many rows."""
    spec = found.spec
    _outcome(found)
    for loglik, theta, beta, starts in [(found.loglik, found.theta, found.beta, 0), *found.maxima]:
        _number(loglik)
        check.count("starts", starts)
        array("theta", theta, (spec.form.size + len(spec.noise.names),))
        array("beta", beta, spec.regression.pattern.shape)
    chol = spec.form.blocks(found.theta).chol
    if not np.diagonal(chol).all() or not np.isfinite(chol @ chol.T).all():
        raise ValueError("the variance of its shocks is zero or infinite")
    array("counted", found.counted, (rows,), "b")
    require(found.counted.any())
    for table in (found.trace, found.criteria):
        if table is not None:
            require(len({column.shape for column in table.values()}) == 1)
            require(all(column.ndim == 1 for column in table.values()))
    if found.long_ar_order is not None:
        require(check.count("long_ar_order", found.long_ar_order) < rows)
    if found.trace is not None:
        require(found.method == "hrk" and found.iterations <= len(found.trace["change"]))
    if found.method in _REGRESSIONS:
        require(spec.regression.free.all() and not isinstance(spec.form, Bilinear))
        require(found.method == "hrk" or (spec.form.is_unrestricted and not spec.form.q))
    _options(found.options, found.method, spec.form.m)


def _options(options: Any, method: str, m: int) -> None:
    """Those that standard errors and refits read."""
    if not isinstance(options, dict):
        raise TypeError("its options have no names")
    for name in ("starts", "maxiter", "p_max"):
        if options.get(name) is not None:
            check.count(name, options[name])
    if method in ("hrk", "ols", "yule-walker", "whittle"):
        _text(options["mean"])
    if method == "hrk":
        check.flag("stage3", options["stage3"])
        check.number("tol", options["tol"])
    if method in ("minnesota", "bridge"):
        check.number("decay", options["decay"], 0, 10)
        require(_number(options["half_life"]) > 0)
        require(len(check.counts("differences", options["differences"], "(1, 0)")) == m)
        array("first_lag", options["first_lag"], (m,), gaps=True)
        for name in ("own", "cross"):
            chosen = options[f"chosen_{name}"] if method == "minnesota" else np.ones(m)
            array(name, chosen, (m,))
            require(len(options[name]))
            for value in (*options[name], *chosen):
                check.number(name, value, 1e-9, 1e9)
    if method == "bridge":
        spans = check.counts("spans", options["spans"], "(1, 3)")
        require(len(spans) == m and min(spans) == 1 < max(spans))
        check.flag("ma", options["ma"])


def state_space_estimate(found: StateSpaceEstimate, rows: int) -> None:
    """The estimate of a state space model on so many rows."""
    _outcome(found)
    require(isinstance(found.names, list) and found.burn < rows)
    array("params", found.params, (len(found.names),))
    for name in (*found.names, *found.values):
        _text(name)
    require(set(found.fixed) <= set(found.values))


def _outcome(found: Estimate | StateSpaceEstimate) -> None:
    _number(found.loglik)
    check.flag("converged", found.converged)
    check.count("iterations", found.iterations)


def _number(value: Any) -> float:
    """NaN and infinity too."""
    if not isinstance(value, float):
        raise TypeError(f"a {type(value).__name__} stands for a real number")
    return value


def _text(value: Any) -> None:
    if not isinstance(value, str):
        raise TypeError(f"a {type(value).__name__} stands for text")
