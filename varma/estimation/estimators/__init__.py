"""The estimators, registered under the keys by which an estimate and a saved file name them."""

from varma.estimation.estimators.base import ESTIMATORS, Estimator
from varma.estimation.estimators.likelihood import Johansen, MaximumLikelihood, PenalisedLikelihood
from varma.estimation.estimators.regressions import Autoregression, Hrk, LeastSquares
from varma.estimation.estimators.shrinkage import Bridges, ByEquation, PosteriorMode

__all__ = ["ESTIMATORS", "Estimator"]

# Where two estimators serve the same call of `varma.fit`, the earlier is used.
ESTIMATORS.update(
    {
        "exact": MaximumLikelihood("exact"),
        "conditional": MaximumLikelihood("conditional"),
        "exact penalised": PenalisedLikelihood("exact"),
        "conditional penalised": PenalisedLikelihood("conditional"),
        "johansen": Johansen(),
        "hrk": Hrk(),
        "textbook": LeastSquares(),
        "ols": Autoregression("ols", "least squares"),
        "yule-walker": Autoregression("yule-walker", "Yule-Walker"),
        "whittle": Autoregression("whittle", "Whittle's recursion"),
        "exact mode": PosteriorMode("exact"),
        "conditional mode": PosteriorMode("conditional"),
        "minnesota": ByEquation(),
        "bridge": Bridges(),
    }
)
