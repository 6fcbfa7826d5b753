"""A fit as a document of plain values, and back. `schema` lists the fields."""

import numbers
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma import _errors
from varma._errors import VarmaWarning, quiet
from varma._files import File
from varma.data import aggregates
from varma.data.dataset import Dataset
from varma.data.differencing import as_codes
from varma.data.regressors import TRENDS, Terms
from varma.data.sample import Sample, counted_rows
from varma.estimation.chains import Chains
from varma.estimation.covariance.sandwich import KINDS, CovarianceOptions
from varma.estimation.estimate import Estimate, Maximum, Note
from varma.estimation.estimators import ESTIMATORS
from varma.estimation.optimise.convergence import Curvature
from varma.estimation.statespace.ml import StateSpaceEstimate
from varma.models.immutable import inner, wrap
from varma.models.parametrisation.affine import Parametrisation
from varma.models.parametrisation.error_correction import ErrorCorrection
from varma.models.parametrisation.seasonal import Seasonal
from varma.models.parts.noise import NOISES
from varma.models.parts.observation import Observation
from varma.models.parts.penalty import Penalty
from varma.models.parts.prior import Prior
from varma.models.parts.regression import Regression
from varma.models.parts.specification import Specification
from varma.models.statespace.model import StateSpace
from varma.records.base import AppliedModel
from varma.records.estimation import VarmaEstimation
from varma.records.statespace import AppliedStateSpace, StateSpaceEstimation
from varma.records.varma import AppliedVarma
from varma.storage import archive, schema, validation
from varma.storage.labels import read_index, read_label, write_index, write_label
from varma.storage.validation import require

_MATRICES = (
    "transition",
    "design",
    "state_cov",
    "selection",
    "obs_cov",
    "state_intercept",
    "obs_intercept",
)


def save(applied: AppliedModel, path: File) -> None:
    """See `Fit.save`."""
    document: dict[str, Any] = {
        "cov": list(applied.estimation.cov_options),
        "data": _dataset_document(applied.dataset),
        "estimated_on": _dataset_document(applied.estimation.dataset) if applied.is_moved else None,
    }
    if isinstance(applied, AppliedStateSpace):
        document["state_space"] = _solution_document(applied.estimation)
    else:
        document["varma"] = _estimate_document(applied.estimation.estimate)
    archive.write(document, path, verify=load)


def load(path: File) -> AppliedModel:
    """See `varma.load`."""
    document = archive.read(path)
    try:
        with quiet(), np.errstate(all="ignore"):
            return _restored(schema.migrated(document))
    except (
        ArithmeticError,
        AssertionError,
        AttributeError,
        LookupError,
        MemoryError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise archive.damaged(path, error) from None


def _restored(document: dict[str, Any]) -> AppliedModel:
    cov, moved = CovarianceOptions.of(*document["cov"]), document["estimated_on"] is not None
    original = _dataset(document["estimated_on" if moved else "data"])
    applied: AppliedModel
    if "state_space" in document:
        applied = AppliedStateSpace.of(_state_space(document["state_space"], original, cov))
    else:
        applied = AppliedVarma.of(
            VarmaEstimation(_estimate(document["varma"], original), original, cov)
        )
    if moved:
        applied = applied.on(_dataset(document["data"]).timed_like(original))
    pd.Index(applied.estimation.names)  # pandas may refuse text that is no Unicode
    applied.innovations  # noqa: B018  (fails here, not later, if the parts do not fit together)
    return applied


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
    index = read_index(document["index"], len(document["values"]))
    fields = schema.checked("terms", document["terms"])
    fields["exog"] = read_label(fields["exog"])
    terms = Terms(**fields)
    check.choice("trend", terms.trend, TRENDS)
    for flag in (terms.in_equation, terms.cointegrated, document["keeps_levels"]):
        check.flag("A flag", flag)
    values = check.frozen(document["values"])
    exog = document["exog"]
    validation.array("values", values, (len(index), len(names)), gaps=True)
    validation.array("exog", exog, (len(index), len(terms.exog)), gaps=True)
    require(isinstance(terms.exog, tuple))
    pd.Index(names)
    require(max(check.count("period", terms.period), check.count("lags", terms.lags)) < 100_000)
    check.affordable("Its regressors", 10 * len(index) * len(terms.names), "")
    count, period = check.counts("seasonal_diff", document["seasonal_diff"], "(1, 12)")
    kinds = tuple(
        aggregates.Aggregate(
            check.choice("kind", kind, aggregates.KINDS), check.count("span", span, 1)
        )
        for kind, span in document["aggregates"]
    )
    require(
        len(kinds) in (0, len(names))
        and max([count * period, count, *(one.span for one in kinds)]) < len(index)
    )
    levels, codes = Sample(values, names, index), as_codes(document["codes"], names)
    return Dataset(
        levels, codes, terms, exog, None, (count, period), kinds, document["keeps_levels"]
    )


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
    spec, form = estimate.spec, estimate.spec.form
    seasonal = [form.P, form.Q, form.period] if isinstance(form, Seasonal) else None
    return schema.record(
        "varma",
        estimate,
        template=schema.record("template", form, seasonal=seasonal),
        given=spec.presample.given,
        skip=spec.presample.skip,
        regression=spec.regression.pattern,
        reported=spec.regression.reported,
        noise=schema.checked("noise", spec.noise.saved()),
        prior=spec.prior and schema.record("prior", spec.prior),
        penalty=spec.penalty and schema.record("penalty", spec.penalty),
        notes=_notes_document(estimate.notes),
        beta=estimate.coefs,
        peaks=[schema.record("peak", maximum, beta=maximum.coefs) for maximum in estimate.maxima],
        curvature=estimate.curvature and schema.record("curvature", estimate.curvature()),
        chains=estimate.chains and schema.record("chains", estimate.chains),
    )


def _form(fields: dict[str, Any]) -> Parametrisation:
    validation.template(fields)
    seasonal, rank = fields.pop("seasonal"), fields.pop("rank")
    check.few_states(check.count("p", fields["p"]) + check.count("q", fields["q"]))
    if seasonal is not None:
        P, Q, period = check.counts("seasonal", seasonal, "(0, 1, 12)")
        return Seasonal(**fields, P=P, Q=Q, period=period)
    if rank is not None:
        return ErrorCorrection(**fields, relations=check.count("rank", rank))
    return Parametrisation(**fields)


def _specification(fields: dict[str, Any], dataset: Dataset) -> Specification:
    """Takes its own fields out of the estimate's."""
    form = _form(schema.checked("template", fields.pop("template")))
    rows, m = dataset.sample.values.shape
    require(form.offset.shape == (sum(form.layout.values()), m, m))
    given, skip, reported = (check.count(n, fields.pop(n)) for n in ("given", "skip", "reported"))
    regression = Regression.of(dataset.terms, m, dataset.origin)
    pattern = fields.pop("regression")
    require(given <= skip < rows and reported <= regression.pattern.shape[1])
    validation.array("regression", pattern, regression.pattern.shape, gaps=True)
    distribution, prior = schema.checked("noise", fields.pop("noise")), fields.pop("prior")
    check.flag("dated", distribution["dated"])
    noise = NOISES[check.choice("noise", distribution["kind"], NOISES)].restored(distribution, m)
    if prior is not None:
        prior = Prior(**prior)
        require(prior.mean.shape == prior.precision.shape == form.offset.shape)
    if (penalty := fields.pop("penalty")) is not None:
        penalty = Penalty(**penalty)
        validation.penalty(penalty, m)
    presample = ESTIMATORS[fields["method"]].presample(form, dataset)
    return Specification(
        form,
        replace(regression, pattern=pattern, reported=reported),
        replace(presample, skip=skip, given=given),
        Observation.of(dataset)[0],
        noise,
        prior,
        penalty,
    )


def _estimate(document: dict[str, Any], dataset: Dataset) -> Estimate:
    fields = schema.checked("varma", document)
    levels = dataset.levels.values
    if not (np.fmax.reduce(levels) > np.fmin.reduce(levels)).all():
        raise ValueError("a series that it was estimated on is constant or empty")
    spec = _specification(fields, dataset)
    fields["notes"] = _notes(fields["notes"])
    fields["coefs"] = fields.pop("beta")
    peaks = (schema.checked("peak", peak) for peak in fields.pop("peaks"))
    fields["maxima"] = tuple(Maximum(coefs=peak.pop("beta"), **peak) for peak in peaks)
    if fields["curvature"] is not None:
        axes, values = Curvature(**fields["curvature"])
        fields["curvature"] = partial(Curvature, axes, values)
        require(axes.shape == 2 * values.shape == (spec.size, spec.size))
    if fields["chains"] is not None:
        fields["chains"] = Chains(**fields["chains"])
    estimate = Estimate(spec, **fields)
    validation.estimate(estimate, len(dataset.x))
    return estimate


def _solution_document(estimation: StateSpaceEstimation) -> dict[str, Any]:
    solution, system = estimation.estimate, inner(estimation.estimate.model)
    model = {name: getattr(solution.model, name) for name in _MATRICES}
    model |= {
        "state_names": write_label(solution.model.state_names),
        "shock_names": write_label(solution.model.shock_names),
    }
    # Without `build` no covariance can be computed later, so every kind is stored.
    with quiet():
        others = (replace(estimation, cov_options=CovarianceOptions(kind)) for kind in KINDS)
        covs = {one.cov_key: one.cov for one in (estimation, *others)}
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
        "estimate": schema.record("estimate", solution, notes=_notes_document(solution.notes)),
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


def _state_space(
    document: dict[str, Any], dataset: Dataset, cov: CovarianceOptions
) -> StateSpaceEstimation:
    labels = {key: read_label(document["model"][key]) for key in ("state_names", "shock_names")}
    initial, found = document["initial"], document["estimate"]
    model = StateSpace(**document["model"] | labels, init=(initial["mean"], initial["cov"]))
    require(
        initial["diffuse"].shape == model.initial_mean.shape and initial["diffuse"].dtype == bool
    )
    system = inner(model)._replace(diffuse=initial["diffuse"])
    model = wrap(StateSpace, system, **vars(model))
    params, names, burn = (
        document["params"],
        document["names"],
        check.count("burn", document["burn"]),
    )
    solution = model, params, names, dict(document["values"]), tuple(document["fixed"]), burn
    counted = counted_rows(dataset.sample.values, burn)
    estimate = StateSpaceEstimate(*solution, counted, **found | {"notes": _notes(found["notes"])})
    validation.state_space_estimate(estimate, len(counted))
    covariances = {(kind, lags): matrix for kind, lags, matrix in document["covariances"]}
    require(all(one.shape == (len(names),) * 2 == 2 * params.shape for one in covariances.values()))
    return StateSpaceEstimation(estimate, dataset, cov, covariances)
