"""What a user may pass as `starts`."""

from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ModelError
from varma._types import Array
from varma.data import dates
from varma.data.dataset import Dataset
from varma.data.sample import Sample
from varma.estimation.estimators.base import Start
from varma.estimation.likelihood.ml import Starts
from varma.estimation.regression.least_squares import static_coefficients
from varma.models.immutable import inner
from varma.models.model import Model, locate, model_of, reordered
from varma.models.parametrisation import forms, restrictions
from varma.models.parametrisation.affine import Parametrisation
from varma.models.parts.specification import Specification
from varma.results.fit import Fit

Search = Literal["auto", "hrk", "thorough"]


class UserStart(Start):
    """The argument `starts` of `fit`."""

    def __init__(self, starts: Any) -> None:
        self._starts = starts
        self.is_auto = isinstance(starts, str) and starts == "auto"
        self.brings_form = isinstance(starts, Model | Fit | pd.Series | np.ndarray)

    def form(self, sample: Sample) -> Parametrisation | None:
        """The structure that it brings with it, if any."""
        return _form(self._starts, sample)

    def for_search(self, spec: Specification, dataset: Dataset) -> Starts:
        return _for_search(self._starts, spec, dataset)

    def first_noise(self, spec: Specification, dataset: Dataset) -> Array | None:
        return _first_noise(self._starts, spec, dataset)


def _form(starts: Any, sample: Sample) -> Parametrisation | None:
    if isinstance(starts, pd.Series | np.ndarray):
        raise ArgumentError("Parameters as starts need their structure: an order or a template.")
    if not isinstance(starts, Fit):
        return (
            forms.unrestricted(starts.n_series, *starts.order)
            if isinstance(starts, Model)
            else None
        )
    form = inner(starts).spec.form
    if _order_of(starts, sample) != list(range(form.m)) and not form.is_unrestricted:
        raise ArgumentError(
            "The template of starts is for the series in the order "
            f"{check.listing(starts.data)}. Put the columns of y in that order."
        )
    return form


def _for_search(starts: Any, spec: Specification, dataset: Dataset) -> Starts:
    if isinstance(starts, str):
        return check.choice("starts", starts, get_args(Search))
    if isinstance(starts, pd.Series | np.ndarray):
        params = _params(starts, spec, dataset)
        return spec.theta(params), spec.coefs(params)
    if not isinstance(starts, Model | Fit):
        return check.count("starts (or 'auto', 'hrk', 'thorough', a Model or a Fit)", starts, 1)
    model = _model(starts, dataset.sample)
    if (theta := locate(spec.form, model)) is None:
        theta = restrictions.nearest(spec.form, inner(model))[0]
    if isinstance(starts, Fit) and _has_noise_of(starts, spec):
        theta = np.append(theta, inner(starts).estimate.theta[inner(starts).spec.form.size :])
    if isinstance(starts, Fit) and (record := inner(starts)).dataset.terms == dataset.terms:
        elapsed = dates.rows_between(record.estimated_on.levels.index, dataset.levels.index)
        is_alike = spec.form.rank is None or record.names == spec.names(
            dataset.sample.names, dataset.terms.names
        )
        if is_alike and (not elapsed or len(dataset.terms.shift) < 2):
            return theta, record.estimate.coefs[_order_of(starts, dataset.sample)]
    has_mean = dataset.terms.names == ["mean"] and spec.form.rank is None and model.mean.any()
    return theta, model.mean[:, None] if has_mean else spec.regression.pattern


def _has_noise_of(starts: Fit, spec: Specification) -> bool:
    noise = inner(starts).spec.noise
    return (type(noise), noise.kind) == (type(spec.noise), spec.noise.kind)


def _first_noise(starts: Any, spec: Specification, dataset: Dataset) -> Array | None:
    """The residuals of a model, if one is given."""
    if isinstance(starts, pd.Series | np.ndarray):
        starts = model_of(spec.form.blocks(_params(starts, spec, dataset)))
    if isinstance(starts, Model | Fit):
        y, model = dataset.sample.values, _model(starts, dataset.sample).invertible()
        w = y - dataset.x @ static_coefficients(y, dataset.x).T
        return inner(model).reduced().residuals(w, len(model.ar))
    if starts not in ("auto", "hrk", 1):
        raise ArgumentError(
            f"method='hrk' does not search, so starts={starts!r} cannot act. Give a Model or a "
            "Fit, or use method='exact'."
        )
    return None


def _params(starts: Any, spec: Specification, dataset: Dataset) -> Array:
    """A Series is matched by name. Coefficients that it lacks start at zero."""
    names = spec.names(dataset.sample.names, dataset.terms.names)
    if not isinstance(starts, pd.Series):
        if np.shape(starts) != (len(names),):
            raise ArgumentError(
                f"starts has the shape {np.shape(starts)}, but there are {len(names)} parameters."
            )
        return check.floats("starts", starts, error=ArgumentError)
    of_sigma = [names[i] for i in np.flatnonzero(spec.form.moves("chol"))]
    if absent := [name for name in of_sigma if name not in starts.index]:
        raise ArgumentError(
            f"starts lacks {check.listing(absent, 5)}. Give the params of a fit to the same series "
            "in the same order, or that fit itself."
        )
    params = starts.reindex(names).to_numpy(float, copy=True)
    params[: spec.form.size] = np.nan_to_num(params[: spec.form.size])
    return params


def _model(starts: Model | Fit, sample: Sample) -> Model:
    """The model to start from, with its series in the order of the sample's."""
    if isinstance(starts, Fit):
        return reordered(starts.model, _order_of(starts, sample))
    if starts.n_series != len(sample.names):
        raise ModelError(f"starts has {starts.n_series} series, but y has {len(sample.names)}.")
    return starts


def _order_of(starts: Fit, sample: Sample) -> list[int]:
    """Where each series stands in the fit: by name, or by position if no name has moved."""
    theirs, ours = inner(starts).dataset.sample.names, sample.names
    if len(theirs) != len(ours):
        raise ModelError(f"starts has {len(theirs)} series, but y has {len(ours)}.")
    if set(theirs) == set(ours):
        return [theirs.index(name) for name in ours]
    if any(name in theirs and theirs.index(name) != i for i, name in enumerate(ours)):
        raise ArgumentError(
            f"starts is a fit to {check.listing(theirs)}, but y has {check.listing(ours)}. Use the "
            "same series, or pass starts.model to match them by position."
        )
    return list(range(len(ours)))
