"""Check the types and shapes of a saved fit's fields, before anything is computed from them.

Each check raises a ValueError or a TypeError, which loading reports as a damaged file.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from varma import _checks as check
from varma.estimation.estimate import Chains, Estimate
from varma.estimation.registry import ESTIMATORS
from varma.estimation.state_space import StateSpaceEstimate
from varma.model.specification import Penalty


def require(condition: Any) -> None:
    """Raise an error, saying that the file's parts disagree, unless the condition is true."""
    if not condition:
        raise ValueError("its parts disagree in size")


def array(
    name: str, value: Any, shape: tuple[int, ...], kind: str = "f", gaps: bool = False
) -> None:
    """Check that a value is a finite array of this shape and dtype kind. `gaps` allows NaN."""
    if not isinstance(value, np.ndarray) or (value.shape, value.dtype.kind) != (shape, kind):
        raise ValueError(f"its {name} is not an array of the right type and shape")
    if np.isinf(value).any() or (not gaps and np.isnan(value).any()):
        raise ValueError(f"its {name} is not finite")


def template(fields: Mapping[str, Any]) -> None:
    """Check a template's sparse map from parameters to matrices.

    Parameter owners[i], times weights[i], is added to offset.flat[entries[i]]. All these indices
    must be in range, and every parameter must be used.
    """
    offset, entries, owners = fields["offset"], fields["entries"], fields["owners"]
    array("offset", offset, (len(offset), offset.shape[1], offset.shape[1]))
    for name, kind in (("entries", "i"), ("owners", "i"), ("weights", "f")):
        array(name, fields[name], (len(entries),), kind)
    require(((entries >= 0) & (entries < offset.size)).all())
    size = check.count("size", fields["size"])
    require(size <= len(owners) and np.array_equal(np.unique(owners), np.arange(size)))
    _require_text(fields["title"])


def penalty(saved: Penalty, m: int) -> None:
    """Check that a penalty has a positive definite (m, m) covariance and a positive strength."""
    array("penalty", saved.sigma, (m, m))
    require(check.number("strength", saved.strength) > 0 and np.isfinite(saved.root).all())


def estimate(saved: Estimate, rows: int) -> None:
    """Check the estimate of a VARMA model against its specification and the data's `rows`."""
    spec = saved.spec
    _check_optimisation_result(saved)
    for loglik, theta, coefs, starts in [
        (saved.loglik, saved.theta, saved.coefs, 0),
        *saved.maxima,
    ]:
        _require_float(loglik)
        check.count("starts", starts)
        array("theta", theta, (spec.form.size + spec.noise.size,))
        array("beta", coefs, spec.regression.pattern.shape)
    chol = spec.form.blocks(saved.theta).chol
    if not np.diagonal(chol).all() or not np.isfinite(chol @ chol.T).all():
        raise ValueError("the variance of its shocks is zero or infinite")
    array("counted", saved.counted, (rows,), "b")
    require(saved.counted.any())
    for table in (saved.trace, saved.criteria):
        if table is not None:
            require(len({column.shape for column in table.values()}) == 1)
            require(all(column.ndim == 1 for column in table.values()))
    if saved.long_ar_order is not None:
        require(check.count("long_ar_order", saved.long_ar_order) < rows)
    if not isinstance(saved.options, dict):
        raise TypeError("its options are not a dictionary")
    for name in ("starts", "maxiter", "p_max"):
        if saved.options.get(name) is not None:
            check.count(name, saved.options[name])
    if (search := saved.options.get("search")) not in (None, "auto", "hrk", "thorough"):
        check.count("search", search, 1)
    if saved.chains is not None:
        ESTIMATORS[saved.method].require_density()
        _check_chains(saved.chains, spec.size)
    ESTIMATORS[saved.method].check_saved(saved)


def _check_chains(chains: Chains, size: int) -> None:
    """Check that MCMC chains have two draws or more, and the shapes for `size` parameters."""
    count, length = shape = chains.energy.shape
    require(count * length > 1)
    array("params", chains.params, (count, length, size))
    for name, kind in (("energy", "f"), ("diverging", "b"), ("at_edge", "b")):
        array(name, getattr(chains, name), shape, kind)
    for name in ("r_hat", "ess"):
        array(name, getattr(chains, name), (size,))


def state_space_estimate(saved: StateSpaceEstimate, rows: int) -> None:
    """Check a state space estimate against its parameter names and the data's `rows`."""
    _check_optimisation_result(saved)
    require(isinstance(saved.names, list) and saved.burn < rows)
    array("params", saved.params, (len(saved.names),))
    for name in (*saved.names, *saved.values):
        _require_text(name)
    require(set(saved.fixed) <= set(saved.values))


def _check_optimisation_result(saved: Estimate | StateSpaceEstimate) -> None:
    """Check the types of the fields that both kinds of estimate have."""
    _require_float(saved.loglik)
    check.flag("converged", saved.converged)
    check.flag("imposed", saved.imposed)
    check.count("iterations", saved.iterations)


def _require_float(value: Any) -> None:
    """Raise an error unless the value is a float, which may be NaN or infinite."""
    if not isinstance(value, float):
        raise TypeError(f"it has a {type(value).__name__} in the place of a real number")


def _require_text(value: Any) -> None:
    if not isinstance(value, str):
        raise TypeError(f"it has a {type(value).__name__} in the place of text")
