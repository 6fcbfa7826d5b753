"""The result of `Fit.identify`: a structural model, with the evidence for it."""

import numpy as np
import pandas as pd

from varma._immutable import Immutable
from varma._types import ComplexArray, MaybeNone
from varma.model.model import Model
from varma.reporting.labelled import as_index
from varma.reporting.tables import Summary, Table
from varma.structural.by_data import ByData
from varma.structural.draws import Draws
from varma.structural.non_gaussian import IndependentShocks
from varma.structural.schemes import Scheme

_SHOWN_CONFIGURATIONS = 8  # in a summary


class IdentifiedShocks(Immutable):
    """The estimate of a structural model.

    Attributes
    ----------
    model
        The structural `Model`. Its coefficients may differ from the fit's, and it need not be
        invertible. ``model.irf(steps, impact)`` gives the responses.
    loglik
        The maximum of the likelihood that identifies the shocks, given the first p rows. For a
        scheme without a likelihood of its own, it is the fit's.
    """

    model: Model
    loglik: float
    _impact: pd.DataFrame
    _params: pd.Series
    _tests: pd.DataFrame
    _configurations: pd.DataFrame | None
    _notes: list[str]

    def __init__(self, scheme: Scheme, draw: Draws) -> None:
        series, shocks = as_index(scheme.applied.dataset.sample.names), as_index(scheme.labels)
        params, configurations = pd.Series(dtype=float), None
        tests = pd.DataFrame(columns=["statistic", "pvalue"], dtype=float)
        subject = ", ".join(
            filter(None, [f"The shocks are of {scheme.size_phrase}", scheme.phrase])
        )
        notes = [f"{subject}. {scheme.volatility_phrase}".strip(), scheme.caveat]
        if isinstance(scheme, ByData):
            loglik, tests = float(scheme.found.loglik[0]), scheme.tests()
            params = pd.Series(scheme.found.of_shocks[0], shocks, name=scheme.parameter)
            notes += [f"The log-likelihood of {scheme.counted.sum()} rows is {loglik:.3f}."]
            notes += scheme.doubts()
        else:
            loglik = scheme.applied.loglik
        if isinstance(scheme, IndependentShocks) and scheme.may_reflect:
            configurations = scheme.root_table()
        self._set(
            model=scheme.model_of(draw),
            loglik=loglik,
            _impact=pd.DataFrame(np.array(draw.impact), series, shocks),
            _params=params,
            _tests=tests.rename_axis("null hypothesis"),
            _configurations=configurations,
            _notes=[note for note in notes if note],
        )

    @property
    def impact(self) -> pd.DataFrame:
        """The impact matrix, series by shocks."""
        return self._impact.copy()

    @property
    def params(self) -> pd.Series:
        """Each shock's relative variance or degrees of freedom; empty for other schemes."""
        return self._params.copy()

    @property
    def tests(self) -> pd.DataFrame:
        """The ``statistic`` and ``pvalue`` of each test of identification, by null hypothesis."""
        return self._tests.copy()

    @property
    def configurations(self) -> pd.DataFrame | MaybeNone:
        """Under ``NonGaussian(invertible=False)``, the MA roots' configurations, the chosen first.

        The columns are the roots ``inside`` the unit circle, the ``loglik``, and the
        ``probability``, which charges ``log(T) / 2`` for each root inside. For other shocks it is
        None.
        """
        return None if self._configurations is None else self._configurations.copy()

    def zeros(self) -> ComplexArray:
        """Return the structural model's MA roots. Some may lie inside the unit circle.

        Returns
        -------
        complex array

        Examples
        --------
        >>> varma.fit(varma.datasets.nile(), order=(0, 1)).identify("cholesky").zeros().shape
        (1,)
        """
        return self.model.zeros()

    def summary(self) -> Summary:
        """Tabulate the impacts, the shocks' parameters and the tests.

        Returns
        -------
        Summary

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "tbilrate"]][1:], p_max=2)
        >>> "relative variance" in fit.identify(varma.VolatilityChange("1985Q1")).summary()
        True
        """
        impact = self._impact
        rows = [[str(name), *(f"{x:.4g}" for x in row)] for name, row in impact.iterrows()]
        if len(self._params):
            rows.append([str(self._params.name), *(f"{x:.4g}" for x in self._params)])
        tables = [
            Table(["impact of the shock", *map(str, impact)], rows, "l" + "r" * impact.shape[1])
        ]
        if len(self._tests):
            rows = [[null, f"{x:.2f}", f"{p:.3f}"] for null, x, p in self._tests.itertuples()]
            tables.append(Table(["null hypothesis", "statistic", "p-value"], rows, "lrr"))
        if self._configurations is not None:
            rows = [
                [", ".join(f"{z:.3g}" for z in inside) or "none", f"{loglik:.2f}", f"{chance:.3f}"]
                for inside, loglik, chance in self._configurations.to_numpy()[
                    :_SHOWN_CONFIGURATIONS
                ]
            ]
            tables.append(
                Table(["MA roots inside the circle", "loglik", "probability"], rows, "lrr")
            )
        return Summary("Structural shocks", [*tables, *self._notes])

    def __repr__(self) -> str:
        return str(self.summary())
