"""The fields of a saved fit, their checks, and the migrations from earlier formats.

docs/files.md describes the format. A change to FIELDS needs a new VERSION, a migration to it, and a
fixture in tests/reference. The checks raise errors that loading reports as a damaged file.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from varma import _checks as check
from varma.estimation.estimate import Estimate
from varma.estimation.registry import ESTIMATORS
from varma.estimation.state_space import StateSpaceEstimate

Document: TypeAlias = dict[str, Any]

VERSION = 7
# The keys of each part of the document, separated by blanks. They belong to the file format, so
# they keep their names when the code's attributes are renamed.
FIELDS = {
    "data": "names index values codes terms exog seasonal_diff aggregates keeps_levels",
    "terms": "trend period exog lags in_equation cointegrated seasonal_series",
    "template": "p q offset entries owners weights size title seasonal rank",
    "noise": "kind chosen dated series shifting",
    "prior": "mean precision",
    "penalty": "sigma strength",
    "curvature": "axes values",  # the Hessian
    "peak": "loglik theta beta starts",  # a local maximum
    "varma": (
        "template theta beta method given skip regression reported noise prior penalty loglik "
        "counted converged iterations notes peaks options trace criteria long_ar_order curvature "
        "chains imposed singular_values"
    ),
    "minnesota": "own cross decay half_life first_lag lags ma steady_state exogenous",  # an option
    "trace": "loglik_per_obs n_valid change repaired",
    "criteria": "n_coefficients logdet_sigma aic bic rows",
    "chains": "params energy diverging at_edge r_hat ess",
    "model": (
        "transition design state_cov selection obs_cov state_intercept obs_intercept state_names "
        "shock_names"
    ),
    "estimate": "x loglik converged iterations notes imposed",  # of a state space model
}


def collect(part: str, source: Any, **fields: Any) -> Document:
    """Return the fields of one part of a document, from `fields` or else `source`'s attributes."""
    names = FIELDS[part].split()
    return {name: fields[name] if name in fields else getattr(source, name) for name in names}


def checked(part: str, document: Mapping[str, Any]) -> Document:
    """Return a copy of one part of a document, or raise an error if it has the wrong fields."""
    if mismatched := set(document).symmetric_difference(FIELDS[part].split()):
        raise ValueError(f"its {part} has missing or unknown fields: {sorted(mismatched)}")
    return dict(document)


def require_same_layout(found: Any, expected: Any, place: str = "document") -> None:
    """Raise an error unless two documents have the same fields, types and shapes throughout.

    `found` was read, and `expected` is what the fit that was built from it would write. Indexes
    are left out, since loading repairs the frequencies and time zones of old files.
    """
    if _layout(found) != _layout(expected):
        raise ValueError(f"its {place} has missing, unknown or wrong parts")
    if isinstance(found, dict):
        for name in found.keys() - {"index", "version"}:
            require_same_layout(found[name], expected[name], name)
    elif isinstance(found, list | tuple):
        for pair in zip(found, expected, strict=True):
            require_same_layout(*pair, place)


def _layout(value: Any) -> Any:
    """Describe one level of a document, alike for the types that JSON does not distinguish."""
    if isinstance(value, dict):
        return set(value)
    if isinstance(value, list | tuple):
        return len(value)
    if isinstance(value, np.ndarray):
        return value.shape or (1,)  # a scalar array is saved as a vector
    return "text" if isinstance(value, str) else "null" if value is None else "number"


def migrated(document: Document) -> Document:
    """Upgrade a document of any version to the current one, in place, and return it."""
    for version in range(document["version"], VERSION):
        MIGRATIONS[version](document)
    return document


def _from_version_1(document: Document) -> None:
    """Upgrade a document from version 1 to 2.

    In version 1, conditional and HRK fits began from a zero presample, and `ic_table` had no row
    counts. A missing level made each difference around it missing. Every model had an affine
    parametrisation and normal errors, no regression coefficient was fixed, and the Hessian was not
    saved.
    """
    for data in filter(None, (document["data"], document.setdefault("estimated_on", None))):
        data |= {"seasonal_diff": [0, 0], "aggregates": [], "keeps_levels": False}
        data["terms"]["cointegrated"] = False
    if "varma" not in document:
        return
    estimate = document["varma"]
    is_autoregression = estimate["method"] in ("ols", "yule-walker", "whittle")
    estimate["given"] = estimate["template"]["p"] if is_autoregression else 0
    estimate["skip"] = 0 if estimate["method"] == "exact" else int(estimate["counted"].argmax())
    terms = document["data"]["terms"]
    has_inputs = terms["in_equation"] and terms["trend"] != "n"
    estimate["reported"] = int(has_inputs or estimate["options"].get("mean") == "intercept")
    estimate["regression"] = np.full(estimate["beta"].shape, np.nan)
    estimate |= {"curvature": None, "prior": None, "noise": {"kind": "normal", "chosen": None}}
    estimate["template"] |= {"seasonal": None, "rank": None}
    if criteria := estimate["criteria"]:
        orders = np.arange(len(criteria["aic"]))
        lose_rows = estimate["method"] in ("ols", "hrk")
        criteria["rows"] = len(estimate["counted"]) - orders * lose_rows


def _from_version_2(document: Document) -> None:
    """Upgrade a document from version 2 to 3.

    In version 2, a posterior mode had the method name of its likelihood, and no fit saved the
    user's prior settings, so a mode is refitted with the default prior. Forecasts filled every
    missing value at the last date's volatility, and no outlier was treated as a level shift.
    """
    if "varma" not in document:
        return
    estimate = document["varma"]
    estimate["noise"] |= {"dated": False, "series": None, "shifting": []}
    options, m = estimate["options"], len(estimate["beta"])
    settings = dict.fromkeys(("own", "cross", "half_life", "lags"))
    settings |= {"decay": 1.5, "first_lag": np.full(m, np.nan), "ma": True}
    settings["steady_state"] = np.full((m, 2), np.nan)
    if estimate["prior"] is not None:
        estimate["method"] += " mode"
        options |= {"minnesota": settings, "tightness": None}
    elif estimate["method"] in ("minnesota", "bridge"):
        settings |= {name: options[name] for name in ("decay", "first_lag", "half_life")}
        settings["ma"] = options.get("ma", bool(estimate["template"]["q"]))
        settings |= {name: options[name][0] for name in ("own", "cross") if len(options[name]) == 1}
        settings["lags"], tightness = estimate["template"]["p"], None
        if "chosen_own" in options:
            tightness = np.column_stack([options["chosen_own"], options["chosen_cross"]])
        estimate["options"] = {"minnesota": settings, "tightness": tightness}


def _from_version_3(document: Document) -> None:
    """Upgrade from version 3, in which no fit had imposed parameters or MCMC chains, to 4."""
    if "varma" in document:
        document["varma"] |= {"chains": None, "imposed": False}
    else:
        document["state_space"]["estimate"]["imposed"] = False


def _from_version_4(document: Document) -> None:
    """Upgrade a document from version 4 to 5.

    In version 4, only a posterior mode had a penalty, with a strength of 0.2 and a diagonal pilot
    covariance. HRK had no option for its presample.
    """
    if "varma" not in document:
        return
    estimate = document["varma"]
    estimate["penalty"] = None
    if estimate["method"] == "hrk":
        estimate["options"]["presample"] = "auto"
    if estimate["prior"] is not None:
        scale = estimate["prior"].pop("scale")
        if estimate["template"]["q"]:
            estimate["penalty"] = {"sigma": np.diag(scale**2), "strength": 0.2}


def _from_version_5(document: Document) -> None:
    """Upgrade from version 5, which had no subspace estimates or time-varying matrices, to 6."""
    if "varma" in document:
        document["varma"]["singular_values"] = None


def _from_version_6(document: Document) -> None:
    """Upgrade from version 6 to 7. All series shared any dummies, and none was exogenous."""
    for data in filter(None, (document["data"], document["estimated_on"])):
        data["terms"]["seasonal_series"] = []
    if "varma" in document and (choices := document["varma"]["options"].get("minnesota")):
        choices["exogenous"] = np.zeros(len(document["varma"]["beta"]), dtype=bool)


# Each changes a document of that version, in place, into one of the next.
MIGRATIONS: dict[int, Callable[[Document], None]] = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
    4: _from_version_4,
    5: _from_version_5,
    6: _from_version_6,
}


def require(condition: Any) -> None:
    """Raise an error, saying that the file's parts disagree, unless the condition is true."""
    if not condition:
        raise ValueError("its parts disagree in size")


def check_flags(*values: Any) -> None:
    """Check that each value is true or false. Unlike an argument, it may not be None."""
    if not all(value is not None and check.is_flag(value) for value in values):
        raise TypeError("it has another value in the place of true or false")


def check_array(
    name: str, value: Any, shape: tuple[int, ...], kind: str = "f", nan: bool = False
) -> None:
    """Check that a value is a finite array of this shape and dtype kind. `nan` allows NaN."""
    if not isinstance(value, np.ndarray) or (value.shape, value.dtype.kind) != (shape, kind):
        raise ValueError(f"its {name} is not an array of the right type and shape")
    if np.isinf(value).any() or (not nan and np.isnan(value).any()):
        raise ValueError(f"its {name} is not finite")


def check_template(fields: Mapping[str, Any]) -> None:
    """Check a template's sparse map from parameters to matrices.

    Parameter owners[i], times weights[i], is added to offset.flat[entries[i]]. All these indices
    must be in range, and every parameter must be used.
    """
    offset, entries, owners = fields["offset"], fields["entries"], fields["owners"]
    check_array("offset", offset, (len(offset), offset.shape[1], offset.shape[1]))
    for name, kind in (("entries", "i"), ("owners", "i"), ("weights", "f")):
        check_array(name, fields[name], (len(entries),), kind)
    require(((entries >= 0) & (entries < offset.size)).all())
    size = check.count("size", fields["size"])
    require(size <= len(owners) and np.array_equal(np.unique(owners), np.arange(size)))
    _require_type(fields["title"], str)


def check_estimate(saved: Estimate, rows: int) -> None:
    """Check the estimate of a VARMA model against its specification and the data's `rows`."""
    spec = saved.spec
    _check_optimisation_result(saved)
    best = (saved.loglik, saved.theta, saved.coefs, 0)
    for loglik, theta, coefs, starts in [best, *saved.maxima]:
        _require_type(loglik, float)
        check.count("starts", starts)
        check_array("theta", theta, (spec.form.size + spec.noise.size,))
        check_array("beta", coefs, spec.regression.pattern.shape)
    chol = spec.form.blocks(saved.theta).chol
    if not np.diagonal(chol).all() or not np.isfinite(chol @ chol.T).all():
        raise ValueError("the variance of its shocks is zero or infinite")
    stack = spec.form.fill(saved.theta)
    if not np.isfinite(stack**2).all() or np.linalg.det(spec.form.blocks(saved.theta).a0) == 0:
        raise ValueError("its coefficients overflow, or its a0 is singular")
    check_array("counted", saved.counted, (rows,), "b")
    require(saved.counted.any())
    for name, table in (("trace", saved.trace), ("criteria", saved.criteria)):
        if table is not None:
            checked(name, table)
            require(len({column.shape for column in table.values()}) == 1)
            require(all(column.ndim == 1 for column in table.values()))
    if saved.long_ar_order is not None:
        require(check.count("long_ar_order", saved.long_ar_order) < rows)
    if saved.singular_values is not None:
        check_array("singular_values", saved.singular_values, (len(saved.singular_values),))
    _require_type(saved.options, dict)
    check_flags(saved.options.get("guarded", False))
    if ESTIMATORS[saved.method].has_prior:
        check_flags(checked("minnesota", saved.options["minnesota"])["ma"])
    for name in ("starts", "maxiter", "p_max"):
        if saved.options.get(name) is not None:
            check.count(name, saved.options[name])
    if (search := saved.options.get("search")) not in (None, "auto", "hrk", "thorough"):
        check.count("search", search, 1)
    if (chains := saved.chains) is not None:
        ESTIMATORS[saved.method].require_density()
        count, length = chains.energy.shape  # of chains, and of the draws in each
        require(count * length > 1)
        check_array("params", chains.params, (count, length, spec.size))
        for name, kind in (("energy", "f"), ("diverging", "b"), ("at_edge", "b")):
            check_array(name, getattr(chains, name), (count, length), kind)
        for name in ("r_hat", "ess"):
            check_array(name, getattr(chains, name), (spec.size,))
    ESTIMATORS[saved.method].check_saved(saved)


def check_state_space_estimate(saved: StateSpaceEstimate, rows: int) -> None:
    """Check a state space estimate against its parameter names and the data's `rows`."""
    _check_optimisation_result(saved)
    require(isinstance(saved.names, list) and saved.burn < rows)
    check_array("params", saved.params, (len(saved.names),))
    for name in (*saved.names, *saved.values):
        _require_type(name, str)
    require(set(saved.fixed) <= set(saved.values))


def _check_optimisation_result(saved: Estimate | StateSpaceEstimate) -> None:
    """Check the types of the fields that both kinds of estimate have."""
    _require_type(saved.loglik, float)
    check_flags(saved.converged, saved.imposed)
    check.count("iterations", saved.iterations)


def _require_type(value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"it has a {type(value).__name__} in the place of a {kind.__name__}")
