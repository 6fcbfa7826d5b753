"""The error distributions, by the names that `fit(noise=...)` takes."""

from typing import Literal

from varma.models.parts.noise.normal import Noise
from varma.models.parts.noise.student import MultivariateT

__all__ = ["NOISES", "Noise", "NoiseName"]

NoiseName = Literal["normal", "t", "t-garch"]
NOISES: dict[NoiseName, Noise] = {
    "normal": Noise(),
    "t": MultivariateT("t"),
    "t-garch": MultivariateT("t-garch"),
}
