"""Convert the arguments of `fit` into starting values and a form (a `Parametrisation`)."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ModelError, VarmaWarning, warn
from varma._immutable import inner
from varma._types import Array, BySeries
from varma.data import dates
from varma.data.dataset import Dataset
from varma.data.differencing import CODES
from varma.data.sample import Sample
from varma.estimation.estimator import Needs, Start
from varma.estimation.least_squares import static_coefficients
from varma.estimation.likelihood.maximise import Starts
from varma.estimation.subspace import degree_form
from varma.fitting import cointegration, forms
from varma.fitting.fit import Fit
from varma.fitting.rank import rank_table
from varma.model import echelon, restrictions
from varma.model.model import Model, locate, model_of, reordered
from varma.model.parametrisation import Bilinear, Parametrisation, require_few_parameters
from varma.model.specification import Specification
from varma.model.template import Template

Search = Literal["auto", "hrk", "thorough"]
RankRule = Literal["auto"]


class UserStart(Start):
    """The argument `starts` of `fit`: a rule, a number of starts, a Model, a Fit, or params."""

    def __init__(self, starts: Any) -> None:
        self._starts = starts
        self.brings_form = isinstance(starts, Model | Fit | pd.Series | np.ndarray)

    def needs(self) -> Needs:
        """Return the features that an estimator must support to use these starts."""
        rule = self._starts if np.isscalar(self._starts) else None
        if rule == "auto":
            return {}
        is_single = self.brings_form or rule in ("hrk", 1)
        return dict.fromkeys(["starts"] if is_single else ["starts", "multi-start"], self._starts)

    def form(self, sample: Sample) -> Parametrisation | None:
        """Return the form of a Fit or the orders of a Model; None for a rule or a number."""
        starts = self._starts
        if isinstance(starts, pd.Series | np.ndarray):
            raise ArgumentError(
                "starts has parameters but no form. Add order=, kronecker= or a template."
            )
        if isinstance(starts, Model):
            return echelon.unrestricted(starts.n_series, *starts.order)
        if not isinstance(starts, Fit):
            return None
        form = inner(starts).spec.form
        if _series_positions(starts, sample) != list(range(form.m)) and not form.is_unrestricted:
            raise ArgumentError(
                "The template of starts is for the series in the order "
                f"{check.listing(starts.data)}. Put the columns of y in that order."
            )
        return form

    def warn_of_other_transform(self, dataset: Dataset) -> None:
        """Warn if the start is a fit to these same data, but after another transform."""
        if not isinstance(self._starts, Fit):
            return
        old = inner(self._starts).dataset
        is_same_data = np.array_equal(old.levels.values, dataset.levels.values, equal_nan=True)
        if is_same_data and old.codes != dataset.codes:
            warn(
                "starts is a fit to these data with another transform, which this fit does not "
                f"take over. Pass transform={[CODES[code][0] for code in old.codes]} to keep it.",
                VarmaWarning,
            )

    def for_search(self, spec: Specification, dataset: Dataset) -> Starts:
        """Return the argument `starts` of `estimate_ml`: a rule, a count, or (theta, coefs).

        `theta` has the lag, covariance and error-distribution parameters, and `coefs` (m, k) those
        of the regressors, NaN if unknown. A model outside the form gives way to the nearest in it.
        """
        starts = self._starts
        if isinstance(starts, str):
            return check.choice("starts", starts, get_args(Search))
        if isinstance(starts, pd.Series | np.ndarray):
            params = _starting_params(starts, spec, dataset)
            return spec.theta(params), spec.coefs(params)
        if not isinstance(starts, Model | Fit):
            return check.count("starts (or 'auto', 'hrk', 'thorough', a Model or a Fit)", starts, 1)
        model = _starting_model(starts, dataset.sample)
        if (theta := locate(spec.form, model)) is None:
            theta = restrictions.nearest(spec.form, inner(model))[0]
        if isinstance(starts, Fit):
            previous, noise = inner(starts).estimation.estimate, inner(starts).spec.noise
            if (type(noise), noise.kind) == (type(spec.noise), spec.noise.kind):
                theta = np.append(theta, previous.theta[previous.spec.form.size :])
            if _has_same_regression(starts, spec, dataset):
                return theta, previous.coefs[_series_positions(starts, dataset.sample)]
        has_mean = dataset.terms.names == ["mean"] and spec.form.rank is None and model.mean.any()
        return theta, model.mean[:, None] if has_mean else spec.regression.pattern

    def first_shocks(self, spec: Specification, dataset: Dataset) -> Array | None:
        """Return the starting model's residuals (T, m) for HRK; None if there is no such model."""
        starts = self._starts
        if isinstance(starts, pd.Series | np.ndarray):
            starts = model_of(spec.form.blocks(_starting_params(starts, spec, dataset)))
        if not isinstance(starts, Model | Fit):
            return None
        y, model = dataset.sample.values, _starting_model(starts, dataset.sample).invertible()
        w = y - dataset.x @ static_coefficients(y, dataset.x).T
        return inner(model).reduced().residuals(w, len(model.ar))


def _has_same_regression(starts: Fit, spec: Specification, dataset: Dataset) -> bool:
    """Return whether a fit's regression coefficients mean the same in this model and dataset."""
    previous, terms = inner(starts).estimation, dataset.terms
    if inner(starts).dataset.terms != terms:
        return False
    elapsed = dates.rows_between(previous.dataset.levels.index, dataset.levels.index)
    if elapsed and len(terms.shift) >= 2:  # a trend or seasons would start elsewhere
        return False
    return spec.form.rank is None or previous.names == spec.names(dataset.sample.names, terms.names)


def _starting_params(starts: pd.Series | Array, spec: Specification, dataset: Dataset) -> Array:
    """Return starting params. A Series is matched by name, and lags that it lacks start at 0."""
    names = spec.names(dataset.sample.names, dataset.terms.names)
    if not isinstance(starts, pd.Series):
        if np.shape(starts) != (len(names),):
            raise ArgumentError(
                f"starts has the shape {np.shape(starts)}, but there are {len(names)} parameters."
            )
        return check.floats("starts", starts, error=ArgumentError)
    chol_names = [names[i] for i in np.flatnonzero(spec.form.params_in("chol"))]
    if absent := [name for name in chol_names if name not in starts.index]:
        raise ArgumentError(
            f"starts lacks {check.listing(absent, 5)}. Give the params of a fit to the same series "
            "in the same order, or that fit itself."
        )
    params = starts.reindex(names).to_numpy(float, copy=True)
    params[: spec.form.size] = np.nan_to_num(params[: spec.form.size])
    return params


def _starting_model(starts: Model | Fit, sample: Sample) -> Model:
    """Return the model to start from, with its series in the order of the sample's."""
    if isinstance(starts, Fit):
        return reordered(starts.model, _series_positions(starts, sample))
    if starts.n_series != len(sample.names):
        raise ModelError(f"starts has {starts.n_series} series, but y has {len(sample.names)}.")
    return starts


def _series_positions(starts: Fit, sample: Sample) -> list[int]:
    """Return the position in the fit of each series: by name, or in order if no name has moved."""
    fitted, names = inner(starts).dataset.sample.names, sample.names
    if len(fitted) != len(names):
        raise ModelError(f"starts has {len(fitted)} series, but y has {len(names)}.")
    if set(fitted) == set(names):
        return [fitted.index(name) for name in names]
    if any(name in fitted and fitted.index(name) != i for i, name in enumerate(names)):
        raise ArgumentError(
            f"starts is a fit to {check.listing(fitted)}, but y has {check.listing(names)}. Use "
            "the same series, or pass starts.model to match them by position."
        )
    return list(range(len(names)))


class Structure(NamedTuple):
    """The keywords of `fit` that give the orders, the seasonal factors and the cointegration."""

    template: Template | None
    order: Sequence[int] | None
    kronecker: BySeries | None
    seasons: tuple[int, ...]  # (P, D, Q, s)
    rank: int | str | None  # the cointegrating rank, or "auto"
    relations: object  # known or restricted cointegrating vectors
    degree: int | None = None

    @property
    def has_orders(self) -> bool:
        """Whether a template, orders, Kronecker indices or a degree give the regular lags."""
        keywords = self.template, self.order, self.kronecker, self.degree
        return any(keyword is not None for keyword in keywords)

    @property
    def is_empty(self) -> bool:
        """Whether no keyword gives lags or cointegration. Seasonal differences do not count."""
        has_factors = self.seasons[0] + self.seasons[2] > 0
        return not (self.has_orders or has_factors) and self.rank is None and self.relations is None

    def is_cointegrated(self, starts: object) -> bool:
        """Return whether rank=, relations=, or the template (perhaps of `starts`) has a rank."""
        template = self.template if self.has_orders else getattr(starts, "template", None)
        has_rank = isinstance(template, Template) and inner(template).rank is not None
        return has_rank or self.rank is not None or self.relations is not None

    def form(self, dataset: Dataset, start: UserStart) -> Parametrisation:
        """Return the form given by the keywords or else by `start`; rank="auto" runs rank_test."""
        form = forms.as_form(dataset.sample, self.template, self.order, self.kronecker)
        if self.degree is not None:
            if form is not None:
                raise ArgumentError("Give only one of template, order, kronecker and degree.")
            if dataset.terms.cointegrated:
                raise ArgumentError(
                    "degree= is for stationary series. With a rank, use order= or kronecker=."
                )
            if max(dataset.spans) > 1:
                raise ArgumentError(
                    "degree= takes its form from a subspace estimate, which an aggregate does not "
                    "allow. Use order= or kronecker=."
                )
            form = degree_form(dataset, check.count("degree", self.degree))
        form = forms.with_seasons(form or start.form(dataset.sample), self.seasons)
        if form is not None:
            require_few_parameters(form.size)
        if not dataset.terms.cointegrated:
            assert form is not None
            return form
        form, rank = cointegration.levels_form(dataset, form), self.rank
        if isinstance(rank, str):
            check.choice("rank, unless it is a number,", rank, get_args(RankRule))
            if isinstance(form, Bilinear) or self.relations is not None:
                raise ArgumentError(
                    "rank='auto' goes with order= or kronecker=, and without relations=."
                )
            rank = rank_table(form, dataset).rank
        rank = None if rank is None else check.count("rank", rank)
        return cointegration.with_relations(form, dataset.sample, rank, self.relations)
