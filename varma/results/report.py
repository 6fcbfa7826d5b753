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
    description, table = result._description(), result.to_frame(alpha)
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
    return Summary(
        description.title,
        [
            *description.equations,
            _facts(result, description.method),
            *description.tables,
            *[Table(("", "estimate", "std err", "z", "P>|z|", *limits), rows, "lrrrrrr")]
            * bool(rows),
            *diagnostics,
            *(f"Note: {note}" for note in notes if note),
        ],
    )


def _facts(result: "Result", method: str) -> Table:
    sample = result._dataset.sample
    errors = {
        "hessian": "classical" if "likelihood" not in method else "Hessian",
        "opg": "outer product of scores",
        "robust": "robust (sandwich)",
        "hac": f"Newey-West, {result._hac_lags} lags",
    }
    steps = f"{result.iterations} iteration{'s' * (result.iterations != 1)}"
    left = [
        ("Method:", method),
        ("Sample:", f"{dates.label(sample.index[0])} to {dates.label(sample.index[-1])}"),
        ("Rows:", f"{result.n_valid} counted of {len(sample.index)}"),
        ("Missing:", f"{np.isnan(sample.values).sum()} of {sample.values.size} values"),
        ("Std errors:", errors[result.cov_type]),
        (
            "Converged:",
            f"{'yes' if result.converged else 'NO'}, {steps}"
            if result.iterations or not result.converged
            else "yes",
        ),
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
    dataset, template, terms = fit._dataset, fit.template, fit._dataset.terms
    (p, q), names = template.order, dataset.sample.names
    lead = "" if fit.model._is_reduced and not template._free[0].any() else "a0 "
    right = [
        *_lags("ar", "w", p),
        *["B x[t]"] * terms.in_equation,
        f"{lead}u[t]",
        *_lags("ma", "u", q),
    ]
    in_mean = terms.names[: len(terms.names) - terms.inputs]
    removed = ["mean"] * terms.constant + ["B x[t]" if not terms.in_equation else "D d[t]"] * (
        len(in_mean) > terms.constant
    )
    equations = [
        f"{lead}w[t] = {' + '.join(right)}",
        f"{' - '.join(['w[t] = y[t]', *removed])},  u[t] ~ N(0, sigma),  sigma = chol chol'",
    ]
    if len(in_mean) > terms.constant:
        listed = ", ".join(in_mean[terms.constant :])
        equations.append(f"Regression with {template._label.split(', ')[0]} errors on: {listed}")
    if terms.in_equation:
        listed = ", ".join(terms.names[-terms.inputs :])
        equations.append(f"Regressors in the difference equation (VARMAX): {listed}")
    if fit._estimated_on is not dataset:
        index = fit._estimated_on.sample.index
        equations.append(
            f"The parameters were estimated on {dates.label(index[0])} to {dates.label(index[-1])}."
        )

    levels = fit.constants
    header = ["", "mean", "std err", "intercept", "std err", "shock std"]
    spread = np.sqrt(np.diagonal(fit.model.sigma))
    rows = [
        [str(name), *map(number, (*row, sd))]
        for name, row, sd in zip(names, levels.to_numpy(), spread, strict=True)
    ]
    if set(dataset.codes) != {1}:
        header.append("transform")
        rows = [[*row, CODES[code][0]] for row, code in zip(rows, dataset.codes, strict=True)]
    title = f"{template._label} for {', '.join(map(str, names))}"
    return Description(
        title, METHODS[fit.method], equations, [Table(header, rows, "l" + "r" * (len(header) - 1))]
    )


def _lags(matrix: str, series: str, order: int) -> list[str]:
    terms = [f"{matrix}{lag} {series}[t-{lag}]" for lag in range(1, order + 1)]
    return terms if order <= 3 else [terms[0], "...", terms[-1]]
