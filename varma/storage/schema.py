"""The fields of a saved fit, and the migrations from earlier formats. See docs/files.md.

A change to FIELDS needs a new VERSION, a migration to it, and a fixture in tests/reference.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

Document: TypeAlias = dict[str, Any]

VERSION = 5
# The keys of each part of the document. They belong to the file format, so they keep their names
# when the code's attributes are renamed.
FIELDS = {
    "data": (
        "names",
        "index",
        "values",
        "codes",
        "terms",
        "exog",
        "seasonal_diff",
        "aggregates",
        "keeps_levels",
    ),
    "terms": ("trend", "period", "exog", "lags", "in_equation", "cointegrated"),
    "template": (
        "p",
        "q",
        "offset",
        "entries",
        "owners",
        "weights",
        "size",
        "title",
        "seasonal",
        "rank",
    ),
    "noise": ("kind", "chosen", "dated", "series", "shifting"),
    "prior": ("mean", "precision"),
    "penalty": ("sigma", "strength"),
    "curvature": ("axes", "values"),
    "peak": ("loglik", "theta", "beta", "starts"),
    "varma": (
        "template",
        "theta",
        "beta",
        "method",
        "given",
        "skip",
        "regression",
        "reported",
        "noise",
        "prior",
        "penalty",
        "loglik",
        "counted",
        "converged",
        "iterations",
        "notes",
        "peaks",
        "options",
        "trace",
        "criteria",
        "long_ar_order",
        "curvature",
        "chains",
        "imposed",
    ),
    "chains": ("params", "energy", "diverging", "at_edge", "r_hat", "ess"),
    "estimate": ("x", "loglik", "converged", "iterations", "notes", "imposed"),
}


def record(part: str, source: Any, **fields: Any) -> Document:
    """Return the fields of one part of a document, from `fields` or else `source`'s attributes."""
    return {
        name: fields[name] if name in fields else getattr(source, name) for name in FIELDS[part]
    }


def checked(part: str, document: Mapping[str, Any]) -> Document:
    """Return a copy of one part of a document, or raise an error if it has the wrong fields."""
    if mismatched := set(document).symmetric_difference(FIELDS[part]):
        raise ValueError(f"its {part} has missing or unknown fields: {sorted(mismatched)}")
    return dict(document)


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


# Each changes a document of that version, in place, into one of the next.
MIGRATIONS: dict[int, Callable[[Document], None]] = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
    4: _from_version_4,
}
