"""The laws of the shocks, by the names that `fit(noise=...)` takes."""

from varma.models.parts.noise.normal import Noise
from varma.models.parts.noise.student import MultivariateT

__all__ = ["NOISES", "Noise"]

NOISES: dict[str, Noise] = {
    "normal": Noise(),
    "t": MultivariateT("t"),
    "t-garch": MultivariateT("t-garch"),
}
