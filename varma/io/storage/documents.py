"""Save and load a fit, as a ZIP archive of a JSON document and arrays.

A document is a nested dict of numbers, strings, lists and arrays, with the keys of `schema.FIELDS`.
Everything that is read is checked, since a file may be damaged. Nothing is unpickled or executed.
"""

import io
import json
import numbers
import zipfile
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma import _errors
from varma._errors import DataError, VarmaWarning, quiet
from varma._files import File, as_path, name_of, read_rest, replace_files, write_all
from varma._immutable import inner, wrap
from varma.data import aggregates
from varma.data.aggregates import Aggregate
from varma.data.dataset import Dataset
from varma.data.differencing import as_codes
from varma.data.regressors import TRENDS, Terms
from varma.data.sample import Sample, counted_rows
from varma.estimation.applied import AppliedModel, AppliedVarma
from varma.estimation.covariance import COVARIANCE_KINDS, CovarianceOptions
from varma.estimation.estimate import Chains, Estimate, Maximum, Note
from varma.estimation.estimation import VarmaEstimation
from varma.estimation.optimisation import Hessian
from varma.estimation.registry import ESTIMATORS
from varma.estimation.state_space import AppliedStateSpace, StateSpaceEstimate, StateSpaceEstimation
from varma.io.storage import schema
from varma.io.storage.labels import read_index, read_label, write_index, write_label
from varma.io.storage.schema import VERSION, Document, require
from varma.model.distributions import NOISES
from varma.model.error_correction import ErrorCorrection
from varma.model.observation import Observation
from varma.model.parametrisation import Parametrisation
from varma.model.seasonal import Seasonal
from varma.model.specification import Penalty, Prior, Regression, Specification
from varma.statespace.state_space import StateSpace

_FORMAT = "varma-fit"
# A bound on the memory that loading a file can take, packed or unpacked (a judgement).
_MAX_ARCHIVE_BYTES = 2_000_000_000
_DOCUMENT_MEMBER = "fit.json"


def write_fit(applied: AppliedModel, path: File) -> None:
    """Write a fit and its data to a path or file object, after checking that they load again."""
    document, target = _document(applied), as_path(path, "write")
    draft = io.BytesIO()
    try:
        _write_zip(document, draft)
        draft.seek(0)
        read_fit(draft)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"This fit cannot be saved so that it would load again, and {name_of(path)} is as it "
            "was. Give the data plain names and dates, or keep the fit with pickle. The cause: "
            f"{error.__context__ or error}"
        ) from None
    if target is None:
        write_all(path, draft.getvalue())
    else:
        replace_files({target: draft.getvalue()})


def _document(applied: AppliedModel) -> Document:
    """Return the document of a fit and its data."""
    estimation = applied.estimation
    document: Document = {
        "format": _FORMAT,
        "version": VERSION,
        "cov": list(estimation.cov_options),
        "data": _dataset_document(applied.dataset),
        "estimated_on": _dataset_document(estimation.dataset) if applied.is_on_other_data else None,
    }
    if isinstance(applied, AppliedStateSpace):
        return document | {"state_space": _state_space_document(applied)}
    assert isinstance(estimation, VarmaEstimation)
    return document | {"varma": _estimate_document(estimation.estimate)}


def _write_zip(document: Document, file: IO[bytes]) -> None:
    """Write the archive. Each array becomes a .npy member, and {"array": name} in the JSON."""
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:

        def store(value: Any) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            name = f"{len(archive.namelist())}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.ascontiguousarray(value), allow_pickle=False)
            return {"array": name}

        archive.writestr(_DOCUMENT_MEMBER, json.dumps(document, default=store, indent=1))


def read_fit(path: File) -> AppliedModel:
    """Read a fit from a file of any format version. Invalid contents are reported as damage."""
    file, name = _open_archive(path), name_of(path)
    try:
        with file, zipfile.ZipFile(file) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_ARCHIVE_BYTES:
                raise DataError(f"{name} unpacks to over {_MAX_ARCHIVE_BYTES:,} bytes, the limit.")
            text = archive.read(_DOCUMENT_MEMBER)
            head = json.loads(text)  # without the arrays, which a newer format may store otherwise
            if head["format"] != _FORMAT or head["version"] < 1:
                raise ValueError("another format")
            if head["version"] > VERSION:
                raise DataError(
                    f"{name} has format version {head['version']}, and this varma reads up to "
                    f"version {VERSION}. It comes from a newer release: upgrade varma."
                )
            document = json.loads(text, object_hook=partial(_resolve_array, archive))
    except DataError:
        raise
    except Exception as error:  # zipfile, zlib, json and numpy each raise their own types
        raise _damage_error(name, error) from None
    try:
        with quiet(), np.errstate(all="ignore"):
            applied = _read_document(schema.migrated(document))
            # Constructors supply defaults and convert types, which would hide a lost field.
            schema.require_same_layout(document, _document(applied))
            return applied
    except Exception as error:  # a wrong value can fail in any way, also with a DataError
        raise _damage_error(name, error) from None


def _damage_error(name: str, cause: Exception) -> DataError:
    return DataError(
        f"{name} is truncated, damaged or not a saved fit ({type(cause).__name__}: {cause}). "
        "Restore it from a copy, or fit and save again."
    )


def _open_archive(path: File) -> IO[bytes]:
    """Return a seekable binary stream that the caller may close.

    A user's file object is copied, since it may not be seekable and must stay open.
    """
    source = as_path(path, "read")
    try:
        if source is not None:
            return source.open("rb")
        content = read_rest(path, _MAX_ARCHIVE_BYTES)
        if isinstance(content, str):
            raise DataError("it was opened as text. Open it with mode 'rb'.")
        if len(content) > _MAX_ARCHIVE_BYTES:
            raise DataError(f"it holds over {_MAX_ARCHIVE_BYTES:,} bytes, the limit.")
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except DataError as error:
        raise DataError(f"Cannot read {name_of(path)}: {error}") from None
    return io.BytesIO(content)


def _resolve_array(archive: zipfile.ZipFile, node: dict[str, Any]) -> Any:
    """Return the array to which a node {"array": name} points, and any other node as it is."""
    if list(node) != ["array"]:
        return node
    member = io.BytesIO(archive.read(node["array"]))  # reading it whole checks its CRC
    array = np.lib.format.read_array(member, allow_pickle=False)
    if array.dtype.kind not in "bif" or member.read(1):
        raise ValueError("an array holds no numbers, or more than its shape allows")
    return array.astype({"b": bool, "i": np.intp, "f": float}[array.dtype.kind])


def _read_document(document: Document) -> AppliedModel:
    """Rebuild the estimate on its own sample, and apply it to the fit's data if those differ."""
    cov, is_moved = CovarianceOptions.of(*document["cov"]), document["estimated_on"] is not None
    sample = _read_dataset(document["estimated_on" if is_moved else "data"])
    data = _read_dataset(document["data"]).aligned_with(sample) if is_moved else sample
    applied: AppliedModel
    if "state_space" in document:
        estimation = _read_state_space(document["state_space"], sample, cov)
        applied = AppliedStateSpace.of(replace(estimation, model_exog=data.x))
    else:
        estimate = _read_estimate(document["varma"], sample)
        applied = AppliedVarma.of(VarmaEstimation(estimate, sample, cov))
    if is_moved:
        applied = applied.on(data)
    pd.Index(applied.estimation.names)  # fails here, not later, if a name is not valid Unicode
    applied.innovations  # noqa: B018  (fails here, not later, if the parts do not fit together)
    return applied


def _dataset_document(dataset: Dataset) -> Document:
    levels = dataset.levels
    labels = {"names": write_label(levels.names), "index": write_index(levels.index)}
    terms = schema.collect("terms", dataset.terms, exog=write_label(dataset.terms.exog))
    return schema.collect("data", dataset, values=levels.values, terms=terms, **labels)


def _read_dataset(document: Document) -> Dataset:
    """Rebuild the series, with their transforms, regressors and temporal aggregation."""
    names = tuple(map(read_label, document["names"]))
    index = read_index(document["index"], len(document["values"]))
    fields = schema.checked("terms", document["terms"])
    fields["exog"] = read_label(fields["exog"])
    fields["seasonal_series"] = chosen = tuple(fields["seasonal_series"])
    require(list(chosen) == [i for i in range(len(names)) if fields["period"] and i in chosen])
    terms = Terms(**fields)
    check.choice("trend", terms.trend, TRENDS)
    schema.check_flags(terms.in_equation, terms.cointegrated, document["keeps_levels"])
    values, exog = check.frozen(document["values"]), document["exog"]
    schema.check_array("values", values, (len(index), len(names)), nan=True)
    schema.check_array("exog", exog, (len(index), len(terms.exog)), nan=True)
    require(isinstance(terms.exog, tuple) and len(set(names)) == len(names))
    pd.Index(names)  # fails here, not later, if a name is not valid Unicode
    # These two limits are judgements, which keep a damaged file from exhausting the memory.
    require(max(check.count("period", terms.period), check.count("lags", terms.lags)) < 100_000)
    check.affordable("Its regressors", 10 * len(index) * len(terms.names), "")
    differences, period = check.counts("seasonal_diff", document["seasonal_diff"], "(1, 12)")
    aggregated = tuple(
        Aggregate(check.choice("kind", kind, aggregates.KINDS), check.count("span", span, 1))
        for kind, span in document["aggregates"]
    )
    require(len(aggregated) in (0, len(names)))
    require(max(differences * period, differences, *(span for _, span in aggregated)) < len(index))
    levels, codes = Sample(values, names, index), as_codes(document["codes"], names)
    aggregates.require_spacing(levels, aggregated)
    seasonal_diff, keeps_levels = (differences, period), document["keeps_levels"]
    return Dataset(levels, codes, terms, exog, None, seasonal_diff, aggregated, keeps_levels)


def _notes_document(notes: tuple[Note, ...]) -> list[list[str]]:
    return [[note.category.__name__, note.text] for note in notes]


def _read_notes(document: list[list[str]]) -> tuple[Note, ...]:
    """Rebuild the saved warnings. A category that varma does not define becomes VarmaWarning."""
    kinds = VarmaWarning.__subclasses__()
    categories = {kind.__name__: kind for kind in kinds if kind.__module__ == _errors.__name__}
    return tuple(Note(categories.get(name, VarmaWarning), str(text)) for name, text in document)


def _estimate_document(estimate: Estimate) -> Document:
    spec, form = estimate.spec, estimate.spec.form
    seasonal = [form.P, form.Q, form.period] if isinstance(form, Seasonal) else None
    return schema.collect(
        "varma",
        estimate,
        template=schema.collect("template", form, seasonal=seasonal),
        given=spec.presample.given,
        skip=spec.presample.skip,
        regression=spec.regression.pattern,
        reported=spec.regression.reported,
        noise=schema.checked("noise", spec.noise.saved()),
        prior=spec.prior and schema.collect("prior", spec.prior),
        penalty=spec.penalty and schema.collect("penalty", spec.penalty),
        notes=_notes_document(estimate.notes),
        beta=estimate.coefs,
        peaks=[schema.collect("peak", maximum, beta=maximum.coefs) for maximum in estimate.maxima],
        curvature=estimate.hessian and schema.collect("curvature", estimate.hessian()),
        chains=estimate.chains and schema.collect("chains", estimate.chains),
    )


def _read_parametrisation(fields: Document) -> Parametrisation:
    """Rebuild a seasonal, error correction or plain parametrisation from a saved template."""
    schema.check_template(fields)
    seasonal, rank = fields.pop("seasonal"), fields.pop("rank")
    check.require_few_states(check.count("p", fields["p"]) + check.count("q", fields["q"]))
    if seasonal is not None:
        P, Q, period = check.counts("seasonal", seasonal, "(0, 1, 12)")
        return Seasonal(**fields, P=P, Q=Q, period=period)
    if rank is not None:
        return ErrorCorrection(**fields, relations=check.count("rank", rank))
    return Parametrisation(**fields)


def _read_specification(fields: Document, dataset: Dataset) -> Specification:
    """Rebuild the specification, popping its entries from `fields`, the saved estimate."""
    form = _read_parametrisation(schema.checked("template", fields.pop("template")))
    rows, m = dataset.sample.values.shape
    require(form.offset.shape == (sum(form.layout.values()), m, m))
    given, skip, reported = (check.count(n, fields.pop(n)) for n in ("given", "skip", "reported"))
    regression = Regression.of(dataset.terms, m, dataset.origin)
    pattern = fields.pop("regression")
    require(given <= skip < rows and reported <= regression.pattern.shape[1])
    schema.check_array("regression", pattern, regression.pattern.shape, nan=True)
    noise = schema.checked("noise", fields.pop("noise"))
    schema.check_flags(noise["dated"])
    if noise["chosen"] is not None:
        schema.check_array("noise", noise["chosen"], (3, m))
    distribution = NOISES[check.choice("noise", noise["kind"], NOISES)].restored(noise, m)
    if (prior := fields.pop("prior")) is not None:
        prior = Prior(**prior)
        schema.check_array("prior", prior.mean, form.offset.shape)
        require(prior.precision.shape == form.offset.shape and (prior.precision >= 0).all())
    if (penalty := fields.pop("penalty")) is not None:
        penalty = Penalty(**penalty)
        schema.check_array("penalty", penalty.sigma, (m, m))
        require(check.number("strength", penalty.strength) > 0 and np.isfinite(penalty.root).all())
    regression = replace(regression, pattern=pattern, reported=reported)
    presample = ESTIMATORS[fields["method"]].presample(form, dataset)
    presample = replace(presample, skip=skip, given=given)
    observation = Observation.of(dataset)[0]
    return Specification(form, regression, presample, observation, distribution, prior, penalty)


def _read_estimate(document: Document, dataset: Dataset) -> Estimate:
    """Rebuild a VARMA estimate. Files call coefs "beta", maxima "peaks", a Hessian "curvature"."""
    fields = schema.checked("varma", document)
    levels = dataset.levels.values
    if not (np.fmax.reduce(levels) > np.fmin.reduce(levels)).all():
        raise ValueError("a series that it was estimated on is constant or empty")
    spec = _read_specification(fields, dataset)
    fields["notes"] = _read_notes(fields["notes"])
    fields["coefs"] = fields.pop("beta")
    peaks = (schema.checked("peak", peak) for peak in fields.pop("peaks"))
    fields["maxima"] = tuple(Maximum(coefs=peak.pop("beta"), **peak) for peak in peaks)
    if (hessian := fields.pop("curvature")) is not None:
        axes, values = Hessian(**hessian)
        fields["hessian"] = partial(Hessian, axes, values)
        require(axes.shape == 2 * values.shape == (spec.size, spec.size))
    if fields["chains"] is not None:
        fields["chains"] = Chains(**fields["chains"])
    estimate = Estimate(spec, **fields)
    schema.check_estimate(estimate, len(dataset.x))
    return estimate


def _state_space_document(applied: AppliedStateSpace) -> Document:
    """Return the estimate, with the matrices that it has at the dates of the fit's data."""
    estimation, model = applied.estimation, applied.model
    estimate = estimation.estimate
    system = inner(model)
    labels = {name: write_label(getattr(model, name)) for name in ("state_names", "shock_names")}
    initial = {"mean": system.initial_mean, "cov": system.initial_cov, "diffuse": system.diffuse}
    # A file holds no `build` function to compute a covariance from, so every kind is stored.
    others = [replace(estimation, cov_options=CovarianceOptions(kind)) for kind in COVARIANCE_KINDS]
    with quiet():
        covariances = {variant.cov_key: variant.cov for variant in (estimation, *others)}
    return {
        "model": schema.collect("model", model, **labels),
        "initial": initial,
        "params": estimate.params,
        "names": estimate.names,
        "values": [[name, _storable(value)] for name, value in estimate.values.items()],
        "fixed": estimate.fixed,
        "burn": estimate.burn,
        "estimate": schema.collect("estimate", estimate, notes=_notes_document(estimate.notes)),
        "covariances": [[*key, cov] for key, cov in covariances.items()],
    }


def _storable(value: Any) -> Any:
    """Convert an argument of the user's `build` to numbers if possible, and otherwise to text."""
    if value is None or isinstance(value, str | int | float | np.number):
        return value
    try:
        is_scalar = isinstance(value, numbers.Real)
        return float(value) if is_scalar else check.floats("", value, finite=False)
    except ValueError:
        return str(value)


def _read_state_space(
    document: Document, dataset: Dataset, cov: CovarianceOptions
) -> StateSpaceEstimation:
    """Rebuild a state space estimation, which then lacks the user's `build` function."""
    labels = {key: read_label(document["model"][key]) for key in ("state_names", "shock_names")}
    initial, diffuse = document["initial"], document["initial"]["diffuse"]
    model = StateSpace(**document["model"] | labels, init=(initial["mean"], initial["cov"]))
    require(diffuse.shape == model.initial_mean.shape and diffuse.dtype == bool)
    model = wrap(StateSpace, inner(model)._replace(diffuse=diffuse), **vars(model))
    params, names = document["params"], document["names"]
    values, fixed = dict(document["values"]), tuple(document["fixed"])
    burn = check.count("burn", document["burn"])
    counted = counted_rows(dataset.sample.values, burn)
    outcome = document["estimate"] | {"notes": _read_notes(document["estimate"]["notes"])}
    estimate = StateSpaceEstimate(model, params, names, values, fixed, burn, counted, **outcome)
    schema.check_state_space_estimate(estimate, len(counted))
    covariances = {(kind, lags): matrix for kind, lags, matrix in document["covariances"]}
    for matrix in covariances.values():
        require(matrix.shape == (len(names),) * 2 == 2 * params.shape)
    return StateSpaceEstimation(estimate, dataset, cov, covariances)
