"""Load a saved fit."""

from typing import cast

from varma._files import File
from varma._immutable import wrap
from varma.estimation.applied import AppliedVarma
from varma.fitting.fit import Fit
from varma.fitting.fit_state_space import StateSpaceFit
from varma.io.storage import documents


def load(path: File) -> Fit:
    """Read a `Fit` or `StateSpaceFit` that its ``save`` wrote, in this or any earlier release.

    Loading runs no code from the file.

    Parameters
    ----------
    path
        A file name, or a binary file object, which is read from its position and stays open.

    Returns
    -------
    Fit or StateSpaceFit
        A type checker cannot know which, and assumes a `Fit`. For a state space fit, write
        ``typing.cast(varma.StateSpaceFit, varma.load(path))``.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     varma.fit(varma.datasets.nile(), order=(1, 0)).save(f"{folder}/nile.varma")
    ...     fit = varma.load(f"{folder}/nile.varma")
    >>> fit.model.order
    (1, 0)
    """
    applied = documents.read_fit(path)
    kind = Fit if isinstance(applied, AppliedVarma) else StateSpaceFit
    # A union as return type would make users test isinstance before each method that only Fit has.
    return cast(Fit, wrap(kind, applied))
