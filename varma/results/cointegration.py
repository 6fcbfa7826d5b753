"""The part of a fit that concerns its cointegrating relations."""

from typing import Any

import numpy as np
import pandas as pd

from varma._errors import ModelError
from varma._types import Array
from varma.analysis.forecast import forecasting
from varma.models.parametrisation.error_correction import ErrorCorrection
from varma.records.varma import VarmaRecord
from varma.results.plots import panels
from varma.results.result import Result


class Cointegration(Result[VarmaRecord]):
    """Its properties are None for a fit without `rank`."""

    @property
    def rank(self) -> int | None:
        """The number of cointegrating relations."""
        return self._inner.spec.form.rank

    @property
    def alpha(self) -> pd.DataFrame | None:
        """The loadings, series by relation: how fast each series corrects each deviation."""
        return self._block("alpha")

    @property
    def beta(self) -> pd.DataFrame | None:
        """The relations' weights, series by relation. The first rows are I unless you chose."""
        return self._block("beta")

    @property
    def alpha_stderr(self) -> pd.DataFrame | None:
        """The standard errors of `alpha`; zero where it is fixed."""
        return self._block("alpha", stderr=True)

    @property
    def beta_stderr(self) -> pd.DataFrame | None:
        """The standard errors of `beta`; zero where it is fixed."""
        return self._block("beta", stderr=True)

    @property
    def relations(self) -> pd.DataFrame | None:
        """Each relation's deviation from its mean path, date by date. Gaps are imputed."""
        record, beta = self._inner, self.beta
        if beta is None:
            return None
        spec, x = record.spec, record.dataset.x[:, : record.spec.regression.k]
        w = forecasting.impute(record)[0] - x @ spec.beta(record.params)[:, : x.shape[1]].T
        return pd.DataFrame(w @ beta.to_numpy(), record.dataset.sample.index, beta.columns)

    def plot_relations(self, ax: Any = None) -> panels.Grid:
        """A panel for each of `relations`.

        Parameters
        ----------
        ax
            One axes for each relation. By default a new figure.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> y = varma.Model.from_error_correction([-0.5, 0], [1, -1]).simulate(200, rng=0)
        >>> varma.fit(y, order=(1, 0), rank=1).plot_relations().shape
        (1,)
        """
        relations, beta = self.relations, self.beta
        if relations is None or beta is None or not self.rank:
            raise ModelError("This fit has no cointegrating relations. Fit the levels with rank=.")
        axes = panels.each(ax, self.rank)
        x = panels.times(relations.index)
        for panel, (name, values) in zip(axes, relations.items(), strict=True):
            panel.plot(x, values.to_numpy(), color=panels.MODEL, linewidth=1.1)
            panels.title(panel, _heading(beta[name]))
            panels.zero_line(panel)
            panels.time_axis(panel, x)
        if ax is None:
            panels.note(axes, "Cointegrating relations, less their deterministic terms.")
        return axes

    def _block(self, name: str, stderr: bool = False) -> pd.DataFrame | None:
        record, form = self._inner, self._inner.spec.form
        if not isinstance(form, ErrorCorrection):
            return None
        view = getattr(form, name)
        values: Array = view(form.fill(record.params))
        if stderr:
            moving = np.flatnonzero(form.moves(name))
            slopes = view(form.fill(np.eye(form.size)[moving]) - form.offset)
            cov = record.cov[np.ix_(moving, moving)]
            values = np.sqrt(abs(np.einsum("aij,ab,bij->ij", slopes, cov, slopes)))
        columns = [f"ec{j + 1}" for j in range(form.rank)]
        return pd.DataFrame(values, list(record.dataset.sample.names), columns)


def _heading(weights: pd.Series) -> str:
    """A relation written out, as far as a title has room."""
    minus = "\N{MINUS SIGN}"
    terms = [
        f"{minus if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.3g} '}{name}"
        for name, weight in weights.items()
        if weight
    ]
    shown = terms if len(terms) <= 5 else [*terms[:3], "+ ..."]
    return f"{weights.name} = {' '.join(shown).removeprefix('+ ')}"
