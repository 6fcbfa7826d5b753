"""A fit as a document of plain values, and back. `schema` lists the fields."""

import numbers
import os
from typing import Any

import numpy as np

from varma import _checks as check
from varma import _errors
from varma._errors import VarmaWarning, quiet
from varma.data.dataset import Dataset
from varma.data.differencing import as_codes
from varma.data.regressors import Terms
from varma.data.sample import Sample
from varma.estimation.covariance import KINDS
from varma.estimation.custom import CustomEstimate
from varma.estimation.estimate import Estimate, Note, Peak
from varma.models.affine import Affine
from varma.models.statespace import StateSpace
from varma.models.template import Template
from varma.results import archive, report, schema
from varma.results.fit import Fit
from varma.results.inference import covariance_options
from varma.results.result import Result
from varma.results.statespace_fit import Solution, StateSpaceFit
from varma.results.stored_labels import read_index, read_label, write_index, write_label

_MATRICES = (
    "transition",
    "design",
    "state_cov",
    "selection",
    "obs_cov",
    "state_intercept",
    "obs_intercept",
)


def save(fit: Result, path: str | os.PathLike[str]) -> None:
    """See `Fit.save`."""
    document: dict[str, Any] = {
        "cov": list(fit._cov_options),
        "data": _dataset_document(fit._dataset),
    }
    if isinstance(fit, Fit):
        moved = fit._estimated_on is not fit._dataset
        document["estimated_on"] = _dataset_document(fit._estimated_on) if moved else None
        document["varma"] = _estimate_document(fit._estimate)
    elif isinstance(fit, StateSpaceFit):
        document["state_space"] = _solution_document(fit)
    archive.write(document, path)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a `Fit` or `StateSpaceFit` that its ``save`` wrote, in this or any earlier release.

    Loading runs no code from the file.
    """
    document = archive.read(path)
    try:
        with quiet():
            return _restored(schema.migrated(document))
    except (
        ArithmeticError,
        AssertionError,
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
    ) as error:
        raise archive.damaged(path, error) from None


def _restored(document: dict[str, Any]) -> Result:
    cov = covariance_options(*document["cov"])
    dataset = _dataset(document["data"])
    fit: Result
    if "state_space" in document:
        fit = _state_space_fit(document["state_space"], dataset, cov)
    else:
        original = (
            dataset if document["estimated_on"] is None else _dataset(document["estimated_on"])
        )
        fit = Fit(_estimate(document["varma"], original), original, cov)
        fit = fit if original is dataset else fit._on(dataset.timed_like(original))
    fit.residuals  # noqa: B018  (fails here, not later, if the parts do not fit together)
    return fit


def _dataset_document(dataset: Dataset) -> dict[str, Any]:
    levels = dataset.levels
    return schema.record(
        "data",
        dataset,
        names=write_label(levels.names),
        index=write_index(levels.index),
        values=levels.values,
        terms=schema.record("terms", dataset.terms, exog=write_label(dataset.terms.exog)),
    )


def _dataset(document: dict[str, Any]) -> Dataset:
    names = tuple(map(read_label, document["names"]))
    index = read_index(document["index"])
    fields = schema.checked("terms", document["terms"])
    fields["exog"] = read_label(fields["exog"])
    terms = Terms(**fields)
    values = check.frozen(document["values"])
    exog = document["exog"]
    _require(
        values.shape == (len(index), len(names)) and exog.shape == (len(index), len(terms.exog))
    )
    _require(max(check.count("period", terms.period), check.count("lags", terms.lags)) < 100_000)
    return Dataset(Sample(values, names, index), as_codes(document["codes"], names), terms, exog)


def _notes_document(notes: tuple[Note, ...]) -> list[list[str]]:
    return [[note.category.__name__, note.text] for note in notes]


def _notes(document: list[list[str]]) -> tuple[Note, ...]:
    known = {
        kind.__name__: kind
        for kind in VarmaWarning.__subclasses__()
        if kind.__module__ == _errors.__name__
    }
    return tuple(Note(known.get(name, VarmaWarning), str(text)) for name, text in document)


def _estimate_document(estimate: Estimate) -> dict[str, Any]:
    template = estimate.template
    return schema.record(
        "varma",
        estimate,
        template=schema.record("template", template._form, title=template._title),
        notes=_notes_document(estimate.notes),
        peaks=[schema.record("peak", peak) for peak in estimate.peaks],
    )


def _estimate(document: dict[str, Any], dataset: Dataset) -> Estimate:
    fields = schema.checked("template", document["template"])
    title = str(fields.pop("title"))
    form = Affine(**fields)
    rows, m = dataset.sample.values.shape
    _require(form.offset.shape == (check.count("p", form.p) + check.count("q", form.q) + 2, m, m))
    parts: dict[str, Any] = {
        "template": Template._make(form, title),
        "notes": _notes(document["notes"]),
    }
    parts["peaks"] = tuple(Peak(**peak) for peak in document["peaks"])
    estimate = Estimate(**schema.checked("varma", document) | parts)
    _require(check.count("given", estimate.given) < rows)
    check.choice("method", estimate.method, report.METHODS)
    for theta, beta in [(estimate.theta, estimate.beta), *(peak[1:3] for peak in estimate.peaks)]:
        _require(theta.shape == (form.size,) and beta.shape == (m, dataset.x.shape[1]))
    _require(
        estimate.counted.shape == (rows,)
        and estimate.counted.dtype == bool
        and estimate.counted.any()
    )
    return estimate


def _solution_document(fit: StateSpaceFit) -> dict[str, Any]:
    solution, system = fit._solution, fit.model._system
    model = {name: getattr(fit.model, name) for name in _MATRICES}
    model |= {
        "state_names": write_label(fit.model.state_names),
        "shock_names": write_label(fit.model.shock_names),
    }
    # Without `build` no covariance can be computed later, so every kind is stored.
    with quiet():
        others = (fit.with_cov(kind) for kind in KINDS)
        covs = {one._cov_key: one._cov for one in (fit, *others)}
    return {
        "model": model,
        "initial": {
            "mean": system.initial_mean,
            "cov": system.initial_cov,
            "diffuse": system.diffuse,
        },
        "params": solution.params,
        "names": solution.names,
        "values": [[name, _value(value)] for name, value in solution.values.items()],
        "fixed": solution.fixed,
        "burn": solution.burn,
        "estimate": schema.record(
            "estimate", solution.estimate, notes=_notes_document(solution.estimate.notes)
        ),
        "covariances": [[*key, cov] for key, cov in covs.items()],
    }


def _value(value: Any) -> Any:
    """A fixed argument of `build` can be anything; what is not numbers is kept as its text."""
    if value is None or isinstance(value, str | int | float | np.number):
        return value
    try:
        return (
            float(value)
            if isinstance(value, numbers.Real)
            else check.floats("", value, finite=False)
        )
    except ValueError:
        return str(value)


def _state_space_fit(
    document: dict[str, Any], dataset: Dataset, cov: tuple[str, int | None]
) -> StateSpaceFit:
    labels = {key: read_label(document["model"][key]) for key in ("state_names", "shock_names")}
    initial, found = document["initial"], document["estimate"]
    model = StateSpace(**document["model"] | labels, init=(initial["mean"], initial["cov"]))
    _require(
        initial["diffuse"].shape == model.initial_mean.shape and initial["diffuse"].dtype == bool
    )
    model._set(_system=model._system._replace(diffuse=initial["diffuse"]))
    estimate = CustomEstimate(**found | {"notes": _notes(found["notes"])})
    params = document["params"]
    names = document["names"]
    burn = check.count("burn", document["burn"])
    solution = Solution(
        model, params, names, dict(document["values"]), tuple(document["fixed"]), burn, estimate
    )
    fit = StateSpaceFit(solution, None, dataset, cov)
    for kind, lags, matrix in document["covariances"]:
        _require(matrix.shape == (len(names), len(params)) == (len(params), len(names)))
        fit._covs[kind, lags] = matrix
    return fit


def _require(condition: Any) -> None:
    if not condition:
        raise ValueError("its parts disagree in size")
