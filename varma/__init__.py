"""Multivariate ARMA models: exact likelihoods, echelon forms and Kalman filtering.

The public names are those in ``__all__``. The subpackages are private. `varma.sktime` is public
too, and is imported on first use.
"""

import varma._kernels  # noqa: F401  (first, to say how to build them if they are missing)

# isort: split
import typing as _typing
from importlib import import_module as _import_module
from importlib.metadata import version as _version

from varma import datasets, transforms
from varma._errors import (
    ArgumentError,
    ArgumentTypeError,
    ConvergenceWarning,
    DataError,
    DateWarning,
    ForecastWarning,
    IdentificationWarning,
    InvertibilityWarning,
    ModelError,
    NotStationaryError,
    RepairWarning,
    ResamplingWarning,
    SmallSampleWarning,
    TemplateWarning,
    UnitRootWarning,
    VarmaError,
    VarmaWarning,
)
from varma._linalg import solve_lyapunov
from varma.data.aggregates import join_frequencies
from varma.diagnostics.correlations import Correlations, autocorr, partial_autocorr, portmanteau
from varma.diagnostics.hypotheses import BootstrapTest, ChiSquareTest
from varma.estimation.minnesota import Minnesota
from varma.fitting.cointegration import Relations
from varma.fitting.density import LogDensity
from varma.fitting.fit import Fit
from varma.fitting.fit_state_space import StateSpaceFit, fit_state_space
from varma.fitting.fit_varma import fit
from varma.fitting.loading import load
from varma.fitting.rank import RankTest, rank_test
from varma.fitting.regressions import cca, fit_ar, hrk
from varma.fitting.selection import Selection, select_form, select_kronecker, select_order
from varma.forecasting.forecasts import Forecast, Paths
from varma.forecasting.nowcasts import News
from varma.forecasting.prediction import Prediction
from varma.forecasting.scenarios import Condition
from varma.model.model import Model
from varma.model.template import Likelihood, Template
from varma.reporting.labelled import LabelledArray
from varma.reporting.tables import Summary
from varma.statespace.smoothing import Filtered, Smoothed
from varma.statespace.state_space import StateSpace
from varma.structural.decomposition import HistoricalDecomposition, Shocks
from varma.structural.identified_shocks import IdentifiedShocks
from varma.structural.instrument import Instrument
from varma.structural.non_gaussian import NonGaussian
from varma.structural.responses import Responses
from varma.structural.restrictions import Restrictions, Signs
from varma.structural.schemes import MaxShare
from varma.structural.volatility_change import VolatilityChange

__version__ = _version("varma")

__all__ = [
    "ArgumentError",
    "ArgumentTypeError",
    "Backtest",
    "BootstrapTest",
    "ChiSquareTest",
    "Condition",
    "ConvergenceWarning",
    "Correlations",
    "DataError",
    "DateWarning",
    "Filtered",
    "Fit",
    "Forecast",
    "ForecastWarning",
    "HistoricalDecomposition",
    "IdentificationWarning",
    "IdentifiedShocks",
    "Instrument",
    "InvertibilityWarning",
    "LabelledArray",
    "Likelihood",
    "LogDensity",
    "MaxShare",
    "Minnesota",
    "Model",
    "ModelError",
    "MonteCarlo",
    "News",
    "NonGaussian",
    "NotStationaryError",
    "Paths",
    "Prediction",
    "RankTest",
    "Relations",
    "RepairWarning",
    "ResamplingWarning",
    "Responses",
    "Restrictions",
    "Selection",
    "Shocks",
    "Signs",
    "SmallSampleWarning",
    "Smoothed",
    "StateSpace",
    "StateSpaceFit",
    "Summary",
    "Template",
    "TemplateWarning",
    "UnitRootWarning",
    "VarmaError",
    "VarmaWarning",
    "VolatilityChange",
    "autocorr",
    "backtest",
    "cca",
    "compare",
    "datasets",
    "fit",
    "fit_ar",
    "fit_state_space",
    "hrk",
    "join_frequencies",
    "load",
    "lr_test",
    "monte_carlo",
    "partial_autocorr",
    "portmanteau",
    "rank_test",
    "read_fred",
    "read_table",
    "select_form",
    "select_kronecker",
    "select_order",
    "solve_lyapunov",
    "transforms",
]

# The readers, the studies and the adapter are imported on first use, since no fit needs them.
_ON_FIRST_USE = {
    "varma.io.readers.fred": ("read_fred",),
    "varma.io.readers.table": ("read_table",),
    "varma.studies.backtest": ("Backtest", "backtest"),
    "varma.studies.comparison": ("compare", "lr_test"),
    "varma.studies.monte_carlo": ("MonteCarlo", "monte_carlo"),
}

# A type checker that saw `__getattr__` would accept any misspelt name.
if _typing.TYPE_CHECKING:
    from varma import sktime as sktime
    from varma.io.readers.fred import read_fred
    from varma.io.readers.table import read_table
    from varma.studies.backtest import Backtest, backtest
    from varma.studies.comparison import compare, lr_test
    from varma.studies.monte_carlo import MonteCarlo, monte_carlo
else:

    def __getattr__(name: str) -> object:
        if name == "sktime":
            return _import_module("varma.sktime")
        for module, names in _ON_FIRST_USE.items():
            if name in names:
                return getattr(_import_module(module), name)
        raise AttributeError(f"module 'varma' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
