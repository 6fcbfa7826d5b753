"""What a summary says."""

import numbers
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import zip_longest

import numpy as np
import pandas as pd

from varma._errors import VarmaError
from varma.analysis.testing import diagnostics, scores, whiteness
from varma.analysis.testing.hypotheses import ChiSquareTest
from varma.data import dates
from varma.data.differencing import CODES
from varma.models import polynomials as poly
from varma.models.parametrisation.error_correction import ErrorCorrection
from varma.models.parametrisation.seasonal import Seasonal
from varma.models.statespace import filtering
from varma.records.base import AppliedModel
from varma.records.statespace import AppliedStateSpace
from varma.records.varma import AppliedVarma
from varma.results.summary import pattern
from varma.results.summary.render import Summary, Table

# What fits a screen or two.
_MOST_PARAMETERS, _MOST_ROOTS = 60, 3


def number(value: float) -> str:
    """Five significant digits."""
    return f"{value:#.5g}".rstrip(".") if abs(value) >= 1e-4 or not value else f"{value:.3e}"


def summary(applied: AppliedModel, table: pd.DataFrame, alpha: float, full: bool) -> Summary:
    """Compose the summary of any fit, around its table of parameters."""
    limits = f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"
    shown = table if full else _shown(applied, table)
    untested, rows = table.index[len(table) - applied.distribution.size :], []
    for name, estimate, stderr, z, p, low, high in shown.iloc[:, :6].itertuples():
        test = ("", "") if name in untested else (f"{z:.2f}", f"{p:.3f}")
        rows.append((name, number(estimate), number(stderr), *test, number(low), number(high)))
    tables: list[Table | str]
    if isinstance(applied, AppliedVarma):
        kind, equations = applied.label, list(_equations(applied))
        tables = [*pattern.described(applied, full), _constants(applied)]
        equations += applied.estimation.estimator.description(
            applied.estimation.estimate, applied.estimation.dataset
        )
    else:
        assert isinstance(applied, AppliedStateSpace)
        kind, equations, tables = "State space model", _system(applied), list(_fixed(applied))
    if applied.estimation.chains:
        equations.append(applied.estimation.chains.description)
    if applied.estimation.estimate.imposed:
        equations.append("The parameters were given, and not estimated.")
    elif applied.is_moved:
        span = dates.span(applied.estimation.dataset.sample.index)
        equations.append(f"The parameters were estimated on {span}.")
    equations += [*applied.distribution.description(), *_outliers(applied), *_shifts(applied)]
    blocks: list[Table | str] = [*equations, _facts(applied), *tables]
    if rows:
        blocks.append(Table(("", "estimate", "std err", "z", "P>|z|", *limits), rows, "lrrrrrr"))
    if len(rows) < len(table):
        blocks.append(
            f"{len(rows)} of {len(table)} parameters are shown. fit.summary(full=True) has all."
        )
    if isinstance(applied, AppliedVarma):
        blocks += _roots(applied, full)
    try:
        blocks += list(_diagnostics(applied))
    except VarmaError as error:  # a degenerate fit, whose other notes say more
        blocks.append(f"No diagnostics: {error}")
    notes = [*(note.text for note in applied.estimation.notes), applied.estimation.singular_note()]
    names = applied.dataset.sample.names
    title = (
        f"{kind} for {', '.join(map(str, names)) if len(names) <= 10 else f'{len(names)} series'}"
    )
    return Summary(title, [*blocks, *(f"Note: {note}" for note in notes if note)])


def _shown(applied: AppliedModel, table: pd.DataFrame) -> pd.DataFrame:
    """All parameters that fit a screen or two. Of a long or wide VAR, the own first lags."""
    if len(table) <= _MOST_PARAMETERS or not isinstance(applied, AppliedVarma):
        return table
    form, kept = applied.spec.form, np.ones(len(table), dtype=bool)
    shown = np.zeros(form.offset.shape)
    for name, span in form.spans.items():
        shown[span][:1] = (
            1 if name in ("alpha", "beta") else np.eye(form.m) * (name not in ("a0", "chol"))
        )
    kept[: form.size] = form.pull_back(shown) != 0
    # Means and intercepts have a table of their own.
    kept[form.size :] &= ~table.index[form.size :].str.match(r"(mean|intercept)\[")
    shown_rows = table[kept]
    if len(shown_rows) > _MOST_PARAMETERS // 2:
        return _first_blocks(shown_rows, table.index[applied.spec.of_regression.stop :])
    return shown_rows


def _first_blocks(table: pd.DataFrame, always: Sequence[str]) -> pd.DataFrame:
    """As many whole blocks, such as ar1, as half the limit holds; of a larger one, its start."""
    blocks, room = table.index.str.split("[").str[0], _MOST_PARAMETERS // 2
    kept = (np.arange(len(table)) < room) & ((blocks != blocks[room]) | (blocks == blocks[0]))
    return table[kept | table.index.isin(always if len(always) <= room // 2 else [])]


def _roots(applied: AppliedVarma, full: bool) -> Iterator[Table]:
    """The roots of the determinants, and their inverses. A conjugate pair takes one line."""
    rows, is_cut = [], False
    for side, lags in (("AR", applied.reduced.ar), ("MA", -applied.reduced.ma)):
        roots = poly.roots(lags)
        roots = roots[roots.imag >= 0]
        # Imposed unit roots would crowd out the estimated ones.
        most = (
            len(roots)
            if full
            else _MOST_ROOTS + (side == "AR") * (applied.spec.form.unit_roots or 0)
        )
        is_cut |= len(roots) > most
        rows += [
            (side, _complex(z), f"{abs(z):.4f}", _complex(1 / z), f"{1 / abs(z):.4f}")
            for z in roots[:most]
        ]
    if rows:
        header = "root of determinant", "modulus", "companion eigenvalue", "modulus"
        yield Table(("Smallest roots" if is_cut else "Roots", *header), rows, "lrrrr")


def _complex(z: complex) -> str:
    return f"{z.real:.4f}" + (f" +/- {abs(z.imag):.4f}i" if abs(z.imag) >= 5e-5 else "")


def _outliers(applied: AppliedModel) -> Iterator[str]:
    z = filtering.in_standard_deviations(applied.innovations)  # also where other series are missing
    weights = np.nan_to_num(applied.distribution.weights(z), nan=1).min(axis=1)
    rows = np.sort(np.argsort(weights)[: min(12, (weights < 0.2).sum())])
    if len(rows):
        index = applied.dataset.sample.index
        listed = ", ".join(f"{dates.label(index[row])} ({weights[row]:.2g})" for row in rows)
        yield f"Outliers, with the weight that the estimate gives them: {listed}"


def _shifts(applied: AppliedModel) -> Iterator[str]:
    """The largest, for the size of their series' shocks, by date."""
    shifts, sample = applied.shifts, applied.dataset.sample
    if not (count := np.count_nonzero(shifts)):
        return
    assert isinstance(applied, AppliedVarma)
    largest = np.sort(np.argsort(-abs(shifts / applied.reduced.scale), axis=None)[: min(count, 12)])
    listed = ", ".join(
        f"{dates.label(sample.index[row])} {sample.names[i]} {shifts[row, i]:+.3g}"
        for row, i in zip(*np.unravel_index(largest, shifts.shape), strict=True)
    )
    more = f". fit.shifts has all {count}." if count > len(largest) else ""
    yield f"One-off shifts of the level, which do not propagate: {listed}{more}"


def _facts(applied: AppliedModel) -> Table:
    index, estimator = applied.dataset.sample.index, applied.estimation.estimator
    loglik, size, counted = applied.loglik, len(applied.params), int(applied.counted.sum())
    errors = {
        "hessian": "posterior, by NUTS" if applied.estimation.chains else estimator.standard_errors,
        "opg": "outer product of scores",
        "robust": "robust (sandwich)",
        "hac": f"Newey-West, {applied.estimation.cov_key[1]} lags",
    }
    left = [
        ("Method:", estimator.label),
        ("Sample:", dates.span(index)),
        ("Observations:", f"{counted} used of {len(index)}"),
        *_unused(applied),
        ("Missing:", f"{np.isnan(applied.y).sum()} of {applied.y.size} values"),
        (
            "Std errors:",
            "none"
            if applied.estimation.estimate.imposed
            else errors[applied.estimation.cov_options.kind],
        ),
        *(
            []
            if applied.estimation.estimate.imposed
            else [estimator.convergence(applied.estimation.estimate)]
        ),
    ]
    right = [
        ("Log-likelihood:", f"{loglik:.3f}"),
        *((f"{ic.upper()}:", f"{value:.3f}") for ic, value in applied.criteria.items()),
        ("Parameters:", str(size)),
    ]
    pairs = zip_longest(left, right, fillvalue=("", ""))
    return Table((), [(*a, "", *b) for a, b in pairs], "llllr")


def _unused(applied: AppliedModel) -> Iterator[tuple[str, str]]:
    """Why the log-likelihood counts fewer rows than the sample has."""
    first, later = np.split(~applied.counted, [applied.skip])
    counts = {"presample": first.sum(), "with missing values": later.sum()}
    if reasons := [f"{count} {reason}" for reason, count in counts.items() if count]:
        yield "Not used:", ", ".join(reasons)


def _diagnostics(applied: AppliedModel) -> Iterator[Table | str]:
    names, counted = applied.dataset.sample.names, int(applied.counted.sum())
    lags = diagnostics.box_lags(counted)
    header = f"Ljung-Box({lags})", "p", "Jarque-Bera", "p", "skew", "kurtosis", "H", "p"
    rows = [
        (str(name), *(f"{value:.2f}" for value in diagnostics.series_tests(e, lags)))
        for name, e in zip(names, scores.marginal(applied).T, strict=True)
    ]
    is_normal = applied.distribution.is_gaussian
    yield Table(
        ("Residuals" if is_normal else "Normal scores", *header), rows, "l" + "r" * len(header)
    )
    if not is_normal:
        yield (
            "The tests are of the residuals' normal scores, which are N(0, 1) if the fitted t "
            "distribution is right. The model does not assume normal shocks."
        )
    white, spent = scores.joint(applied), applied.estimation.dynamic_parameters
    lags = diagnostics.portmanteau_lags(counted, len(names), spent)
    with suppress(VarmaError):  # too few rows for this test
        test = diagnostics.portmanteau(white, lags, spent)
        yield _test_line(f"Portmanteau({lags})", test)
        if doubt := whiteness.caveat(applied, counted, test.df):
            yield doubt
    with suppress(VarmaError):
        label = f"Joint normality{'' if is_normal else ' of the scores'} (Mardia)"
        yield _test_line(label, diagnostics.mardia(white))


def _test_line(label: str, test: ChiSquareTest) -> str:
    return f"{label}: chi2({test.df}) = {test.statistic:.2f}, p = {test.pvalue:.3f}"


def _system(applied: AppliedStateSpace) -> list[str]:
    return [
        "y[t] = obs_intercept + design x[t] + e[t]",
        "x[t+1] = state_intercept + transition x[t] + selection n[t+1]",
        f"States: {', '.join(map(str, applied.estimation.estimate.model.state_names))}",
    ]


def _fixed(applied: AppliedStateSpace) -> Iterator[Table]:
    values = {
        name: applied.estimation.estimate.values[name] for name in applied.estimation.estimate.fixed
    }
    rows = [
        (name, number(float(value)) if isinstance(value, numbers.Real) else "(no number)")
        for name, value in values.items()
    ]
    if rows:
        yield Table(("Fixed", "value"), rows, "lr")


def _equations(applied: AppliedVarma) -> Iterator[str]:
    form, terms = applied.spec.form, applied.dataset.terms
    p, q = form.p, form.q
    distribution = f"{applied.distribution.equation},  sigma = chol chol'"
    in_mean = terms.names[terms.constant : len(terms.names) - terms.inputs]

    lead = "a0 " if form.has_a0 else ""
    inputs = ["B x[t]"] if terms.in_equation else []
    if applied.estimation.estimator.in_equation:
        further = ["B x[t]"] if len(terms.names) > terms.constant else []
        right = [
            *["intercept"][: terms.constant],
            *_lags("ar", "y", p),
            *further,
            "u[t]",
            *_lags("ma", "u", q),
        ]
        yield f"y[t] = {' + '.join(right)}"
        divisor = applied.estimation.estimator.sigma_divisor
        yield f"{distribution},  divisor {divisor}" if divisor else distribution
        if further:
            yield f"Regressors x: {', '.join(terms.names[terms.constant :])}"
        return
    noise = [*inputs, f"{lead}u[t]", *_lags("ma", "u", q)]
    if isinstance(form, Seasonal):
        ar, ma = (_factors(form, side, sign) for side, sign in (("ar", "-"), ("ma", "+")))
        yield f"{ar}w[t] = {' + '.join([*inputs, f'{ma}u[t]'])}"
    elif isinstance(form, ErrorCorrection):
        right = [*["alpha beta' w[t-1]"][: form.rank], *_lags("gamma", "dw", p - 1), *noise]
        yield f"{lead}dw[t] = {' + '.join(right)}"
        yield "dw[t] = w[t] - w[t-1]"
        for j, weights in enumerate(form.beta(form.fill(applied.params)).T):
            pairs = zip(weights, applied.dataset.sample.names, strict=True)
            yield f"ec{j + 1} = " + " ".join(
                f"{weight:+.5g} {name}" for weight, name in pairs if weight
            )
    else:
        yield f"{lead}w[t] = {' + '.join([*_lags('ar', 'w', p), *noise])}"

    deviation = "y[t] - mean" if terms.constant else "y[t]"
    if in_mean:
        deviation += " - D d[t]" if terms.in_equation else " - B x[t]"
    yield f"w[t] = {deviation},  {distribution}"

    if count := applied.dataset.seasonal_diff[0]:
        times = "once" if count == 1 else "twice"
        yield f"y[t] is differenced {times} at lag {applied.dataset.seasonal_diff[1]}."
    for name, (kind, span) in zip(
        applied.dataset.sample.names, applied.dataset.aggregates, strict=False
    ):
        if span > 1:
            yield f"{name} is seen as the {kind}{' value' * (kind == 'last')} of {span} periods."
    if in_mean:
        yield f"Regression with {form.stem.split(' of')[0]} errors on: {', '.join(in_mean)}"
    if terms.in_equation:
        listed = ", ".join(terms.names[-terms.inputs :])
        yield f"Regressors in the difference equation (VARMAX): {listed}"


def _constants(applied: AppliedVarma) -> Table:
    header = ["", "mean", "std err", "intercept", "std err", "shock std"]
    (mean, intercept), stderr = applied.estimation.constants()
    columns = np.transpose([mean, stderr[0], intercept, stderr[1], applied.reduced.scale])
    names = applied.dataset.sample.names
    rows = [[str(name), *map(number, row)] for name, row in zip(names, columns, strict=True)]
    if set(applied.dataset.codes) != {1}:
        header.append("transform")
        for row, code in zip(rows, applied.dataset.codes, strict=True):
            row.append(CODES[code][0])
    return Table(header, rows, "l" + "r" * (len(header) - 1))


def _factors(form: Seasonal, side: str, sign: str) -> str:
    found = ""
    for name, step in ((side, 1), (f"s{side}", form.period)):
        lead = "a0" if name == side and form.has_a0 else "I"
        powers = [
            "L" if lag * step == 1 else f"L^{lag * step}" for lag in range(1, form.layout[name] + 1)
        ]
        terms = [f"{name}{lag} {power}" for lag, power in enumerate(powers, 1)]
        if terms or lead != "I":
            found += f"({f' {sign} '.join([lead, *terms])}) "
    return found


def _lags(matrix: str, series: str, order: int) -> list[str]:
    terms = [f"{matrix}{lag} {series}[t-{lag}]" for lag in range(1, order + 1)]
    return terms if order <= 3 else [terms[0], "...", terms[-1]]
