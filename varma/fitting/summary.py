"""Compose the text and tables of a fit's `summary`."""

import numbers
from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby, zip_longest

import numpy as np
import pandas as pd

from varma import _polynomials as polynomials
from varma._errors import VarmaError
from varma.data import dates
from varma.data.differencing import CODES
from varma.diagnostics import residual_tests
from varma.diagnostics.hypotheses import ChiSquareTest
from varma.diagnostics.misspecification import misspecifications
from varma.estimation.applied import AppliedModel, AppliedVarma
from varma.estimation.state_space import AppliedStateSpace
from varma.model import echelon
from varma.model.error_correction import ErrorCorrection
from varma.model.parametrisation import Parametrisation
from varma.model.seasonal import Seasonal
from varma.reporting.tables import Summary, Table
from varma.statespace import smoothing

# How much a summary lists unless full=True. Judgements, which keep it to a screen or two.
_MAX_PARAMETERS_SHOWN, _MAX_ROOTS_SHOWN = 60, 3
# Also judgements: the most outliers or shifts listed, and the weight that marks an outlier.
_MAX_DATES_SHOWN, _OUTLIER_WEIGHT = 12, 0.2
# The characters and lines that the pattern of free coefficients may take. A judgement: one screen.
_PATTERN_WIDTH, _PATTERN_LINES = 64, 24
_PATTERN_LEGEND = {"*": "* free", "=": "= tied to others", "c": "c fixed, but not at 0 or 1"}


def compose_summary(
    applied: AppliedModel, table: pd.DataFrame, alpha: float, full: bool
) -> Summary:
    """Compose the summary of a fit. `table` is its `to_frame(alpha)`; `full` omits nothing."""
    estimation, names = applied.estimation, applied.dataset.sample.names
    blocks: list[Table | str]
    if isinstance(applied, AppliedVarma):
        kind, blocks = applied.label, list(_varma_equations(applied))
        blocks += estimation.estimator.description(estimation.estimate, estimation.dataset)
        details = [*_coefficient_pattern(applied, full), _constants_table(applied)]
        roots = list(_roots_table(applied, full))
    else:
        assert isinstance(applied, AppliedStateSpace)
        kind = "State space model"
        blocks = [
            "y[t] = obs_intercept + design x[t] + e[t]",
            "x[t+1] = state_intercept + transition x[t] + selection n[t+1]",
            f"States: {', '.join(map(str, estimation.estimate.model.state_names))}",
        ]
        details, roots = list(_fixed_arguments_table(applied)), []
    if estimation.chains:
        blocks.append(estimation.chains.description)
    if estimation.estimate.imposed:
        blocks.append("The parameters were given, and not estimated.")
    elif applied.is_on_other_data:
        span = dates.span(estimation.dataset.sample.index)
        blocks.append(f"The parameters were estimated on {span}.")
    blocks += [*applied.distribution.description(), *_outlier_line(applied), *_shift_line(applied)]
    blocks += [_overview_table(applied), *details]
    blocks += [*_parameter_table(applied, table, alpha, full), *roots]
    try:
        blocks += list(_residual_tests(applied))
    except VarmaError as error:  # a degenerate fit, whose other notes say more
        blocks.append(f"No diagnostics: {error}")
    found = misspecifications(applied.on_sample()) if isinstance(applied, AppliedVarma) else []
    notes = [*(note.text for note in (*estimation.notes, *found)), estimation.singular_note()]
    series = ", ".join(map(str, names)) if len(names) <= 10 else f"{len(names)} series"
    return Summary(f"{kind} for {series}", [*blocks, *(f"Note: {note}" for note in notes if note)])


def _varma_equations(applied: AppliedVarma) -> Iterator[str]:
    """Yield the model's equations, in the names that its parameters have."""
    form, dataset, estimator = applied.spec.form, applied.dataset, applied.estimation.estimator
    terms, names, p = dataset.terms, dataset.sample.names, form.p
    distribution = f"{applied.distribution.equation},  sigma = chol chol'"
    ma_terms = _lag_terms("ma", "u", form.q)

    if estimator.in_equation:  # the intercept form, with all regressors in the equation
        regressors = terms.names[terms.constant :]
        if terms.seasonal_series:
            regressors = [name for name in regressors if name not in terms.names[terms.seasons]]
            yield "y[t] is the series less its seasonal mean, with the coefficients season2, ..."
        right = ["intercept"] * terms.constant + _lag_terms("ar", "y", p)
        right += ["B x[t]"] if regressors else []
        yield f"y[t] = {' + '.join([*right, 'u[t]', *ma_terms])}"
        divisor = estimator.sigma_divisor
        yield f"{distribution},  divisor {divisor}" if divisor else distribution
        if regressors:
            yield f"Regressors x: {', '.join(regressors)}"
        return

    # The mean-adjusted form, in which w[t] is the deviation of y[t] from its mean path.
    a0 = "a0 " if form.has_a0 else ""
    inputs = ["B x[t]"] if terms.in_equation else []
    after_lags = [*inputs, f"{a0}u[t]", *ma_terms]
    if isinstance(form, Seasonal):
        ar, ma = _seasonal_operator(form, "ar", "-"), _seasonal_operator(form, "ma", "+")
        yield f"{ar}w[t] = {' + '.join([*inputs, f'{ma}u[t]'])}"
    elif isinstance(form, ErrorCorrection):
        right = ["alpha beta' w[t-1]"] if form.rank else []
        yield f"{a0}dw[t] = {' + '.join(right + _lag_terms('gamma', 'dw', p - 1) + after_lags)}"
        yield "dw[t] = w[t] - w[t-1]"
        for j, weights in enumerate(form.beta(form.fill(applied.params)).T, 1):
            pairs = zip(weights, names, strict=True)
            yield f"ec{j} = " + " ".join(f"{beta:+.5g} {name}" for beta, name in pairs if beta)
    else:
        yield f"{a0}w[t] = {' + '.join(_lag_terms('ar', 'w', p) + after_lags)}"

    deviation = "y[t] - mean" if terms.constant else "y[t]"
    if in_mean := terms.names[terms.constant : len(terms.names) - terms.inputs]:
        deviation += " - D d[t]" if terms.in_equation else " - B x[t]"
    yield f"w[t] = {deviation},  {distribution}"

    differences, period = dataset.seasonal_diff
    if differences:
        yield f"y[t] is differenced {'once' if differences == 1 else 'twice'} at lag {period}."
    for name, (kind, span) in zip(names, dataset.aggregates, strict=False):
        if span > 1:
            yield f"{name} is seen as the {kind}{' value' * (kind == 'last')} of {span} periods."
    if in_mean:
        yield f"Regression with {form.stem.split(' of')[0]} errors on: {', '.join(in_mean)}"
    if terms.in_equation:
        listed = ", ".join(terms.names[-terms.inputs :])
        yield f"Regressors in the difference equation (VARMAX): {listed}"


def _seasonal_operator(form: Seasonal, side: str, sign: str) -> str:
    """Write the "ar" or "ma" operator as a product, such as "(I - ar1 L) (I - sar1 L^4) "."""
    product = ""
    for name, step in ((side, 1), (f"s{side}", form.period)):
        terms = ["a0" if name == side and form.has_a0 else "I"]
        for lag in range(1, form.layout[name] + 1):
            terms.append(f"{name}{lag} L" + (f"^{lag * step}" if lag * step > 1 else ""))
        if terms != ["I"]:
            product += f"({f' {sign} '.join(terms)}) "
    return product


def _lag_terms(matrix: str, series: str, order: int) -> list[str]:
    """Write terms such as "ar1 y[t-1]" up to `order`, with dots for the middle of a long sum."""
    terms = [f"{matrix}{lag} {series}[t-{lag}]" for lag in range(1, order + 1)]
    return terms if order <= 3 else [terms[0], "...", terms[-1]]


def _outlier_line(applied: AppliedModel) -> Iterator[str]:
    """Yield a list of any dates that estimation under t errors gives very little weight."""
    z = smoothing.in_standard_deviations(applied.innovations)  # also where other series are missing
    weights = np.nan_to_num(applied.distribution.weights(z), nan=1).min(axis=1)
    if count := min(_MAX_DATES_SHOWN, (weights < _OUTLIER_WEIGHT).sum()):
        index, rows = applied.dataset.sample.index, np.sort(np.argsort(weights)[:count])
        listed = ", ".join(f"{dates.label(index[row])} ({weights[row]:.2g})" for row in rows)
        yield f"Outliers, with the weight that the estimate gives them: {listed}"


def _shift_line(applied: AppliedModel) -> Iterator[str]:
    """Yield a list of the largest level shifts (in standard deviations), in order of date."""
    shifts, sample = applied.shifts, applied.dataset.sample
    if not (count := np.count_nonzero(shifts)):
        return
    assert isinstance(applied, AppliedVarma)
    by_size = np.argsort(-abs(shifts / applied.reduced.scale), axis=None)
    largest = np.sort(by_size[: min(count, _MAX_DATES_SHOWN)])
    listed = ", ".join(
        f"{dates.label(sample.index[row])} {sample.names[i]} {shifts[row, i]:+.3g}"
        for row, i in zip(*np.unravel_index(largest, shifts.shape), strict=True)
    )
    more = f". fit.shifts has all {count}." if count > len(largest) else ""
    yield f"One-off shifts of the level, which do not propagate: {listed}{more}"


def _overview_table(applied: AppliedModel) -> Table:
    """Tabulate the method and sample on the left, and the likelihood and criteria on the right."""
    index, estimation = applied.dataset.sample.index, applied.estimation
    estimator = estimation.estimator
    left = [
        ("Method:", estimator.label),
        ("Sample:", dates.span(index)),
        ("Observations:", f"{applied.counted.sum()} used of {len(index)}"),
    ]
    first, later = np.split(~applied.counted, [applied.skip])
    unused = {"presample": first.sum(), "with missing values": later.sum()}
    if reasons := [f"{count} {reason}" for reason, count in unused.items() if count]:
        left.append(("Not used:", ", ".join(reasons)))
    left.append(("Missing:", f"{np.isnan(applied.y).sum()} of {applied.y.size} values"))
    if estimation.estimate.imposed:
        left.append(("Std errors:", "none"))
    else:
        errors = {
            "hessian": "posterior, by NUTS" if estimation.chains else estimator.standard_errors,
            "opg": "outer product of scores",
            "robust": "robust (sandwich)",
            "hac": f"Newey-West, {estimation.cov_key[1]} lags",
        }[estimation.cov_options.kind]
        left += [("Std errors:", errors), estimator.convergence(estimation.estimate)]
    right = [
        ("Log-likelihood:", f"{applied.loglik:.3f}"),
        *((f"{ic.upper()}:", f"{value:.3f}") for ic, value in applied.criteria.items()),
        ("Parameters:", str(len(applied.params))),
    ]
    pairs = zip_longest(left, right, fillvalue=("", ""))
    return Table((), [(*a, "", *b) for a, b in pairs], "llllr")


def _coefficient_pattern(applied: AppliedVarma, full: bool) -> Iterator[Table | str]:
    """Yield the Kronecker indices and, for a restricted form, tables of the free coefficients."""
    form, names = applied.spec.form, applied.dataset.sample.names
    # A Bayesian VARMA, which is estimated equation by equation, always has the same pattern.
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


def _constants_table(applied: AppliedVarma) -> Table:
    """Tabulate each series' mean, intercept, shock standard deviation and any transform."""
    header = ["", "mean", "std err", "intercept", "std err", "shock std"]
    (mean, intercept), stderr = applied.estimation.constants()
    values = np.transpose([mean, stderr[0], intercept, stderr[1], applied.reduced.scale])
    names = applied.dataset.sample.names
    rows = [[str(name), *map(_five_digits, row)] for name, row in zip(names, values, strict=True)]
    if set(applied.dataset.codes) != {1}:  # code 1 is no transform
        header.append("transform")
        for row, code in zip(rows, applied.dataset.codes, strict=True):
            row.append(CODES[code][0])
    return Table(header, rows, "l" + "r" * (len(header) - 1))


def _fixed_arguments_table(applied: AppliedStateSpace) -> Iterator[Table]:
    """Yield a table of any fixed arguments of the function that builds a state space model."""
    estimate, rows = applied.estimation.estimate, []
    for name in estimate.fixed:
        is_number = isinstance(value := estimate.values[name], numbers.Real)
        rows.append((name, _five_digits(float(value)) if is_number else "(no number)"))
    if rows:
        yield Table(("Fixed", "value"), rows, "lr")


def _parameter_table(
    applied: AppliedModel, table: pd.DataFrame, alpha: float, full: bool
) -> Iterator[Table | str]:
    """Yield the estimates with their z-tests and confidence limits, and a note if abridged."""
    # The error distribution's parameters come last, and get no test against zero.
    untested, total = table.index[len(table) - applied.distribution.size :], len(table)
    if not full and total > _MAX_PARAMETERS_SHOWN and isinstance(applied, AppliedVarma):
        table = _main_parameters(applied, table)
    rows = []
    for name, estimate, stderr, z, p, *limits in table.iloc[:, :6].itertuples():
        test = ("", "") if name in untested else (f"{z:.2f}", f"{p:.3f}")
        cells = [_five_digits(value) for value in (estimate, stderr, *limits)]
        rows.append((name, *cells[:2], *test, *cells[2:]))
    if rows:
        levels = f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"
        yield Table(("", "estimate", "std err", "z", "P>|z|", *levels), rows, "lrrrrrr")
    if len(rows) < total:
        yield f"{len(rows)} of {total} parameters are shown. fit.summary(full=True) has all."


def _main_parameters(applied: AppliedVarma, table: pd.DataFrame) -> pd.DataFrame:
    """Abridge a long table to alpha, beta, own first lags, regressors and error distribution."""
    form, kept = applied.spec.form, np.ones(len(table), dtype=bool)
    entries = np.zeros(form.offset.shape)  # 1 at each coefficient to show
    for name, span in form.spans.items():
        if name not in ("a0", "chol"):
            entries[span][:1] = 1 if name in ("alpha", "beta") else np.eye(form.m)
    kept[: form.size] = form.adjoint(entries) != 0
    # Means and intercepts have a table of their own.
    kept[form.size :] &= ~table.index[form.size :].str.match(r"(mean|intercept)\[")
    of_distribution = table.index[applied.spec.of_regression.stop :]
    table, limit = table[kept], _MAX_PARAMETERS_SHOWN // 2
    if len(table) <= limit:
        return table
    # Cut at the end of a matrix such as ar1, unless the first matrix alone is too long.
    matrix = table.index.str.split("[").str[0]
    kept = (np.arange(len(table)) < limit) & ((matrix != matrix[limit]) | (matrix == matrix[0]))
    if len(of_distribution) <= limit // 2:
        kept |= table.index.isin(of_distribution)
    return table[kept]


def _five_digits(value: float) -> str:
    """Format a number with five significant digits, or in exponent form if it is tiny."""
    return f"{value:#.5g}".rstrip(".") if abs(value) >= 1e-4 or not value else f"{value:.3e}"


def _roots_table(applied: AppliedVarma, full: bool) -> Iterator[Table]:
    """Yield any roots of the AR and MA determinants, with one line for a conjugate pair."""
    rows, is_cut = [], False
    for side, lags in (("AR", applied.reduced.ar), ("MA", -applied.reduced.ma)):
        roots = polynomials.roots(lags)
        roots = roots[roots.imag >= 0]
        # Imposed unit roots would crowd out the estimated ones.
        imposed = (applied.spec.form.unit_roots or 0) if side == "AR" else 0
        shown = roots if full else roots[: _MAX_ROOTS_SHOWN + imposed]
        is_cut |= len(shown) < len(roots)
        rows += [
            (side, _conjugates(z), f"{abs(z):.4f}", _conjugates(1 / z), f"{1 / abs(z):.4f}")
            for z in shown
        ]
    if rows:
        header = "root of determinant", "modulus", "companion eigenvalue", "modulus"
        yield Table(("Smallest roots" if is_cut else "Roots", *header), rows, "lrrrr")


def _conjugates(z: complex) -> str:
    """Write "a +/- bi", or "a" alone if b rounds to zero."""
    return f"{z.real:.4f}" + (f" +/- {abs(z.imag):.4f}i" if abs(z.imag) >= 5e-5 else "")


def _residual_tests(applied: AppliedModel) -> Iterator[Table | str]:
    """Yield tests by series (H: heteroskedasticity), and joint ones of whiteness and normality."""
    lags = residual_tests.ljung_box_lags(applied)
    header = f"Ljung-Box({lags})", "p", "Jarque-Bera", "p", "skew", "kurtosis", "H", "p"
    table = residual_tests.series_tests(applied, lags)
    rows = [(str(name), *(f"{value:.2f}" for value in row)) for name, *row in table.itertuples()]
    is_normal = applied.distribution.is_gaussian
    tested = "Residuals" if is_normal else "Normal scores"
    yield Table((tested, *header), rows, "l" + "r" * len(header))
    for name, span in zip(table.index, applied.dataset.spans, strict=True):
        if span > 1:
            yield f"{name} has a residual every {span} rows, so only such lags of it are tested."
    if not is_normal:
        yield (
            "The tests are of the residuals' normal scores, which are N(0, 1) if the fitted t "
            "distribution is right. The model does not assume normal shocks."
        )
    white = residual_tests.joint_normal_scores(applied)
    with suppress(VarmaError):  # too few rows for this test
        test, lags, caveat = residual_tests.portmanteau_of_fit(applied)
        yield _test_line(f"Portmanteau({lags})", test)
        if caveat:
            yield caveat
    with suppress(VarmaError):
        label = f"Joint normality{'' if is_normal else ' of the scores'} (Mardia)"
        complete, rows = (~np.isnan(white).any(axis=1)).sum(), applied.residual_rows.sum()
        line = _test_line(label, residual_tests.mardia(white))
        yield f"{line}, on the {complete} complete rows" if complete < rows else line


def _test_line(label: str, test: ChiSquareTest) -> str:
    return f"{label}: chi2({test.df}) = {test.statistic:.2f}, p = {test.pvalue:.3f}"
