"""What a summary says."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import zip_longest
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from varma._errors import VarmaError
from varma.data import dates
from varma.data.differencing import CODES
from varma.results.summary import Summary, Table

if TYPE_CHECKING:
    from varma.results.fit import Fit
    from varma.results.result import Result

METHODS = {
    "exact": "exact maximum likelihood",
    "conditional": "conditional maximum likelihood",
    "hrk": "Hannan-Rissanen-Kavalieris (HRK)",
    "ols": "least squares",
    "yule-walker": "Yule-Walker",
    "whittle": "Whittle's recursion",
}


class Description(NamedTuple):
    """The parts of a summary that depend on the kind of model."""

    title: str
    method: str
    equations: Sequence[str]
    tables: Sequence[Table]


def number(value: float) -> str:
    """Five significant digits."""
    return f"{value:#.5g}".rstrip(".") if abs(value) >= 1e-4 or not value else f"{value:.3e}"


def summary(result: "Result", alpha: float) -> Summary:
    """Compose the summary of any fit."""
    description = result._description()
    table = result.to_frame(alpha)
    limits = f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"
    rows = [
        (name, number(estimate), number(stderr), f"{z:.2f}", f"{p:.3f}", number(low), number(high))
        for name, estimate, stderr, z, p, low, high in table.itertuples()
    ]
    notes = [*result.notes, result._singular_note()]
    try:
        diagnostics = list(_diagnostics(result))
    except VarmaError as error:  # a degenerate fit, whose other notes say more
        diagnostics = [f"No diagnostics: {error}"]
    facts = _facts(result, description.method)
    blocks: list[Table | str] = [*description.equations, facts, *description.tables]
    if rows:
        blocks.append(Table(("", "estimate", "std err", "z", "P>|z|", *limits), rows, "lrrrrrr"))
    return Summary(
        description.title, [*blocks, *diagnostics, *(f"Note: {note}" for note in notes if note)]
    )


def _facts(result: "Result", method: str) -> Table:
    sample = result._dataset.sample
    errors = {
        "hessian": "classical" if "likelihood" not in method else "Hessian",
        "opg": "outer product of scores",
        "robust": "robust (sandwich)",
        "hac": f"Newey-West, {result._hac_lags} lags",
    }
    left = [
        ("Method:", method),
        ("Sample:", dates.span(sample.index)),
        ("Rows:", f"{result.n_valid} counted of {len(sample.index)}"),
        ("Missing:", f"{np.isnan(sample.values).sum()} of {sample.values.size} values"),
        ("Std errors:", errors[result.cov_type]),
        result._convergence(),
    ]
    right = [
        ("Log-likelihood:", f"{result.loglik:.3f}"),
        ("AIC:", f"{result.aic:.3f}"),
        ("BIC:", f"{result.bic:.3f}"),
        ("HQIC:", f"{result.hqic:.3f}"),
        ("Parameters:", str(len(result._params))),
    ]
    return Table(
        (), [(*a, "", *b) for a, b in zip_longest(left, right, fillvalue=("", ""))], "llllr"
    )


def _diagnostics(result: "Result") -> Iterator[Table | str]:
    header = f"Ljung-Box({result._box_lags})", "p", "Jarque-Bera", "p", "skew", "kurtosis", "H", "p"
    rows = [
        (str(name), *(f"{value:.2f}" for value in tests))
        for name, *tests in result.diagnostics().itertuples()
    ]
    yield Table(("Residuals", *header), rows, "l" + "r" * len(header))
    joint = {
        f"Portmanteau({result._portmanteau_lags})": result.portmanteau,
        "Joint normality (Mardia)": result.normality_test,
    }
    for label, run in joint.items():
        with suppress(VarmaError):  # too few rows for this test
            test = run()
            yield f"{label}: chi2({test.df}) = {test.statistic:.2f}, p = {test.pvalue:.3f}"


def describe_varma(fit: "Fit") -> Description:
    """The equation with its signs, and both the mean and the intercept."""
    title = f"{fit.template._label} for {', '.join(map(str, fit._dataset.sample.names))}"
    lines = list(_equations(fit))
    if fit._estimated_on is not fit._dataset:
        span = dates.span(fit._estimated_on.sample.index)
        lines.append(f"The parameters were estimated on {span}.")
    return Description(title, METHODS[fit.method], lines, [_constants(fit)])


def _equations(fit: "Fit") -> Iterator[str]:
    template, terms = fit.template, fit._dataset.terms
    p, q = template.order
    in_mean = terms.names[terms.constant : len(terms.names) - terms.inputs]

    lead = "" if fit.model._is_reduced and not template._free[0].any() else "a0 "
    inputs = ["B x[t]"] if terms.in_equation else []
    if fit._estimate.is_textbook:
        further = ["B x[t]"] if len(terms.names) > terms.constant else []
        right = [*["intercept"][: terms.constant], *_lags("ar", "y", p), *further, "u[t]"]
        yield f"y[t] = {' + '.join(right)}"
        yield "u[t] ~ N(0, sigma),  sigma = chol chol', over the rows less the regressors"
        if further:
            yield f"Regressors x: {', '.join(terms.names[terms.constant :])}"
        return
    right = [*_lags("ar", "w", p), *inputs, f"{lead}u[t]", *_lags("ma", "u", q)]
    yield f"{lead}w[t] = {' + '.join(right)}"

    deviation = "y[t] - mean" if terms.constant else "y[t]"
    if in_mean:
        deviation += " - D d[t]" if terms.in_equation else " - B x[t]"
    yield f"w[t] = {deviation},  u[t] ~ N(0, sigma),  sigma = chol chol'"

    if in_mean:
        yield f"Regression with {template._label.split(', ')[0]} errors on: {', '.join(in_mean)}"
    if terms.in_equation:
        listed = ", ".join(terms.names[-terms.inputs :])
        yield f"Regressors in the difference equation (VARMAX): {listed}"


def _constants(fit: "Fit") -> Table:
    header = ["", "mean", "std err", "intercept", "std err", "shock std"]
    table = fit.constants.assign(spread=np.sqrt(np.diagonal(fit.model.sigma)))
    rows = [[str(name), *map(number, values)] for name, *values in table.itertuples()]
    if set(fit._dataset.codes) != {1}:
        header.append("transform")
        for row, code in zip(rows, fit._dataset.codes, strict=True):
            row.append(CODES[code][0])
    return Table(header, rows, "l" + "r" * (len(header) - 1))


def _lags(matrix: str, series: str, order: int) -> list[str]:
    terms = [f"{matrix}{lag} {series}[t-{lag}]" for lag in range(1, order + 1)]
    return terms if order <= 3 else [terms[0], "...", terms[-1]]
