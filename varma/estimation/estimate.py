"""What every estimator returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from varma._errors import VarmaWarning
from varma._types import Array, Mask
from varma.models.template import Template


class Data(NamedTuple):
    """Series y (rows, m) and regressors x (rows, k).

    The last `inputs` columns of x enter the difference equation, and the others the mean. If
    `constant`, the first column is all ones. `shift` is that of the first, deterministic columns.
    """

    y: Array
    x: Array
    inputs: int
    constant: bool
    shift: Array


class Note(NamedTuple):
    """Something a user must know of an estimate: a warning, and a line in the summary."""

    category: type[VarmaWarning]
    text: str


class Peak(NamedTuple):
    """A distinct end point of the search."""

    loglik: float
    theta: Array
    beta: Array
    starts: int


@dataclass(frozen=True, eq=False)
class Estimate:
    """Parameters, and how they were found."""

    template: Template
    theta: Array
    beta: Array  # (m, k): the coefficients of the regressors
    method: str
    loglik: float
    counted: Mask  # the rows in the log-likelihood
    converged: bool = True
    iterations: int = 0
    notes: tuple[Note, ...] = ()
    peaks: tuple[Peak, ...] = ()
    # The keywords that repeat the estimation, and what it met on the way, by column.
    options: dict[str, Any] = field(default_factory=dict)
    trace: dict[str, Array] | None = None
    criteria: dict[str, Array] | None = None
    long_ar_order: int | None = None
    given: int = 0  # the first rows, which are conditioned on: their shocks are zero

    @property
    def is_textbook(self) -> bool:
        """Whether this is least squares with every term in the equation, and sigma over T - k."""
        return self.method == "ols" and "mean" not in self.options
