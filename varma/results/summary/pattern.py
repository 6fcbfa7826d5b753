"""The part of a summary that shows the model's form: Kronecker indices and free coefficients."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from varma.estimation.applied import AppliedVarma
from varma.model import echelon
from varma.model.parametrisation import Parametrisation
from varma.reporting.tables import Table

# The room for the pattern: characters beside the series' names, and lines. A judgement: one screen.
_PATTERN_WIDTH, _PATTERN_LINES = 64, 24
_PATTERN_LEGEND = {"*": "* free", "=": "= tied to others", "c": "c fixed, but not at 0 or 1"}


def coefficient_pattern(applied: AppliedVarma, full: bool) -> Iterator[Table | str]:
    """Yield the Kronecker indices and, for a restricted form, tables of the free coefficients.

    Nothing is yielded for a single series, or for a Bayesian VARMA that is estimated equation by
    equation, whose form is always the same.
    """
    form, names = applied.spec.form, applied.dataset.sample.names
    if form.m == 1 or not applied.estimation.estimator.is_joint:
        return
    indices = f"Kronecker indices: {echelon.indices_of_coprime(form.blocks(applied.params))}."
    matrices = list(_symbol_matrices(form))
    across = max(1, _PATTERN_WIDTH // (2 * form.m + 1))  # matrices side by side
    groups = [matrices[first : first + across] for first in range(0, len(matrices), across)]
    if form.is_unrestricted or not matrices:
        yield indices + " All lag coefficients are free." * bool(matrices)
    elif len(groups) * (form.m + 1) > _PATTERN_LINES and not full:
        yield f"{indices} fit.summary(full=True) shows which coefficients are free."
    else:
        used = "".join(row for _, rows in matrices for row in rows)
        legend = ", ".join(text for symbol, text in _PATTERN_LEGEND.items() if symbol in used)
        yield f"{indices} The coefficients are{f' ({legend})' * bool(legend)}:"
        for group in groups:
            labels, cells = zip(*group, strict=True)
            rows = list(zip(map(str, names), *cells, strict=True))
            yield Table(("Equation", *labels), rows, "l" * (1 + len(group)))
    if form.title.startswith("pruned"):
        yield "The zeros were chosen on these data. The standard errors do not allow for that."


def _symbol_matrices(form: Parametrisation) -> Iterator[tuple[str, list[str]]]:
    """Yield each matrix's name and rows of symbols, merging consecutive lags of one pattern."""
    symbols = np.select([form.free, form.offset == 0, form.offset == 1], ["*", "0", "1"], "c")
    # Entries that depend on the same parameter are tied.
    symbols.flat[form.entries[np.bincount(form.owners)[form.owners] > 1]] = "="
    for name, span in form.spans.items():
        is_alpha_or_beta = name in ("alpha", "beta")
        is_absent = (name == "a0" and not form.has_a0) or (is_alpha_or_beta and not form.rank)
        if name == "chol" or is_absent:
            continue
        matrices = symbols[span, :, : form.rank if is_alpha_or_beta else form.m]
        texts = [[" ".join(row) for row in matrix] for matrix in matrices]
        for rows, alike in groupby(enumerate(texts, 1), key=lambda pair: pair[1]):
            first, *later = (f"{name}{lag}" for lag, _ in alike)
            label = f"{first} to {later[-1]}" if later else first
            yield name if is_alpha_or_beta or name == "a0" else label, rows
