"""Open a saved fit."""

from typing import Any

from varma._files import File
from varma.models.immutable import wrap
from varma.records.varma import VarmaRecord
from varma.results.fit import Fit
from varma.results.statespace_fit import StateSpaceFit
from varma.storage import documents


def load(path: File) -> Any:
    """Read a `Fit` or `StateSpaceFit` that its ``save`` wrote, in this or any earlier release.

    Loading runs no code from the file.

    Parameters
    ----------
    path
        The file's name, or a binary file object, which is read from its position and stays open.

    Returns
    -------
    Fit or StateSpaceFit

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     varma.fit(varma.datasets.nile(), order=(1, 0)).save(f"{folder}/nile.varma")
    ...     fit = varma.load(f"{folder}/nile.varma")
    >>> fit.model.order
    (1, 0)
    """
    record = documents.load(path)
    return wrap(Fit, record) if isinstance(record, VarmaRecord) else wrap(StateSpaceFit, record)
