"""The estimators, registered under the keys by which an estimate and a saved file name them."""

from varma.estimation.bayes.estimators import Bridges, ByEquation, PosteriorMode
from varma.estimation.estimator import ESTIMATORS
from varma.estimation.likelihood_estimators import Johansen, MaximumLikelihood, PenalisedLikelihood
from varma.estimation.regression_estimators import Autoregression, Hrk, LeastSquares
from varma.estimation.subspace import Cca

__all__ = ["ESTIMATORS"]

# Where two estimators serve the same call of `varma.fit`, the earlier is used.
ESTIMATORS.update(
    {
        "exact": MaximumLikelihood("exact"),
        "conditional": MaximumLikelihood("conditional"),
        "exact penalised": PenalisedLikelihood("exact"),
        "conditional penalised": PenalisedLikelihood("conditional"),
        "johansen": Johansen(),
        "hrk": Hrk(),
        "cca": Cca(),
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
