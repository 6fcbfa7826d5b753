"""The part of a summary that shows the model's form: Kronecker indices and free coefficients."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from varma.models import echelon
from varma.models.parametrisation.affine import Parametrisation
from varma.records.varma import AppliedVarma
from varma.results.summary.render import Table

# A line has room for this many characters beside the names, and a screen for this many lines.
_WIDTH, _MOST_LINES = 64, 24
_LEGEND = {"*": "* free", "=": "= tied to others", "c": "c fixed, but not at 0 or 1"}


def described(applied: AppliedVarma, full: bool) -> Iterator[Table | str]:
    """Yield the indices, and a restricted form's matrices.

    One series needs neither, and nor does a prior by equations, whose form is always the same.
    """
    form, names = applied.spec.form, applied.dataset.sample.names
    if form.m == 1 or not applied.estimation.estimator.is_joint:
        return
    indices = f"Kronecker indices: {echelon.indices_of_coprime(form.blocks(applied.params))}."
    matrices, across = list(_matrices(form)), max(1, _WIDTH // (2 * form.m + 1))
    groups = [matrices[first : first + across] for first in range(0, len(matrices), across)]
    if form.is_unrestricted or not matrices:
        yield indices + " All lag coefficients are free." * bool(matrices)
    elif len(groups) * (form.m + 1) > _MOST_LINES and not full:
        yield f"{indices} fit.summary(full=True) shows which coefficients are free."
    else:
        used = "".join(row for _, rows in matrices for row in rows)
        legend = ", ".join(text for symbol, text in _LEGEND.items() if symbol in used)
        yield f"{indices} The coefficients are{f' ({legend})' * bool(legend)}:"
        for group in groups:
            labels, cells = zip(*group, strict=True)
            rows = list(zip(map(str, names), *cells, strict=True))
            yield Table(("Equation", *labels), rows, "l" * (1 + len(group)))
    if form.title.startswith("pruned"):
        yield "The zeros were chosen on these data. The standard errors do not allow for that."


def _matrices(form: Parametrisation) -> Iterator[tuple[str, list[str]]]:
    """Yield each matrix's name and its rows as text. Lags in a row that look alike share one."""
    symbols = np.select([form.free, form.offset == 0, form.offset == 1], ["*", "0", "1"], "c")
    symbols.flat[form.entries[np.bincount(form.owners)[form.owners] > 1]] = "="
    for name, span in form.spans.items():
        is_factor = name in ("alpha", "beta")
        if name == "chol" or (name == "a0" and not form.has_a0) or (is_factor and not form.rank):
            continue
        matrices = symbols[span, :, : form.rank if is_factor else form.m]
        texts = [[" ".join(row) for row in matrix] for matrix in matrices]
        for rows, alike in groupby(enumerate(texts, 1), key=lambda pair: pair[1]):
            first, *later = (f"{name}{lag}" for lag, _ in alike)
            label = f"{first} to {later[-1]}" if later else first
            yield name if is_factor or name == "a0" else label, rows
