"""Diagnostic plots, which compare a fit with its data. `ax` is None for a new figure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from varma._types import Array
from varma.data.sample import Sample
from varma.diagnostics import residual_tests
from varma.model import moments
from varma.model.model import Model
from varma.reporting import panels


def residual_panels(residuals: pd.DataFrame, kind: str, lags: int, ax: Any) -> panels.Grid:
    """Plot each residual series' path (headed `kind`), histogram, Q-Q plot and correlogram."""
    m, headings = residuals.shape[1], [kind, "Histogram", "Normal Q-Q", "Correlogram"]
    axes = panels.packed_grid(ax, m, 4, (2.9, 1.7), width_ratios=[2.8, 1, 1, 1.2])
    x = panels.time_positions(residuals.index)
    for row, (name, series) in zip(axes, residuals.items(), strict=True):
        line, histogram, quantiles, acf_panel = row
        e, seen = series.to_numpy(), ~series.isna().to_numpy()
        line.plot(x[seen], e[seen], color=panels.DATA, linewidth=0.6)
        panels.zero_line(line)
        panels.time_axis(line, x)
        normal_histogram(histogram, e[seen])
        expected = scipy.special.ndtri((np.arange(seen.sum()) + 0.5) / seen.sum())
        quantiles.plot(expected, np.sort(e[seen]), ".", color=panels.DATA, markersize=2)
        quantiles.axline((0, 0), slope=1, color=panels.MODEL, linewidth=1)
        acf = residual_tests.autocorrelations(e[:, None], lags)[1:, 0, 0]
        _correlogram(acf_panel, np.arange(1, lags + 1), acf, seen.sum())
        if not panels.is_dense(m, 4):
            for panel, heading in zip(row, [f"{name}: {kind.lower()}", *headings[1:]], strict=True):
                panels.set_title(panel, heading)
    if panels.is_dense(m, 4):
        # Only the last row has tick labels, so each column needs common limits.
        for column in axes.T:
            limits = np.array([panel.get_xlim() for panel in column])
            for panel in column:
                panel.set_xlim(limits.min(), limits.max())
        panels.label_edges(axes, list(residuals.columns), headings, same_y=False)
    for panel, label in zip(axes[-1, 2:], ("normal quantile", "lag"), strict=True):
        panel.set_xlabel(label, fontsize=8)
    return axes


def normal_histogram(panel: Any, values: Array) -> None:
    """Draw a histogram of the values, with the standard normal density."""
    bins = int(np.clip(np.sqrt(len(values)) * 1.3, 5, 40))
    panel.hist(values, bins, density=True, histtype="stepfilled", color=panels.GUIDE, alpha=0.6)
    grid = np.linspace(-4, 4, 161)
    panel.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color=panels.MODEL)


# The models of a chart, each with its label. They are drawn beside any that `ax` already has.
Models = Sequence[tuple[Any, Model]]
_ROOT_MARKERS = ("x", "o"), ("+", "s"), ("1", "D"), ("2", "^")  # of AR and MA roots, by model


def roots_chart(models: Models, ax: Any) -> Any:
    """Plot the inverse AR and MA roots: inside the unit circle if stationary and invertible."""
    axes = panels.grid(ax, 1, 1, (4.2, 4.0))
    panel = axes[0, 0]
    for label, model in models:
        layer = panels.new_layer(axes, label)
        if not layer.number:
            circle = np.exp(1j * np.linspace(0, 2 * np.pi, 361))
            panel.plot(circle.real, circle.imag, color=panels.GUIDE, linewidth=0.8)
            panels.zero_line(panel)
            panel.axvline(0, color=panels.GUIDE, linewidth=0.7, zorder=1)
        sides = ("AR", "MA"), (model.poles(), model.zeros()), _ROOT_MARKERS[layer.number % 4]
        for side, roots, marker in zip(*sides, strict=True):
            style = {"label": f"{layer.label}: {side}" * bool(len(roots)), "color": layer.colour}
            panel.plot((1 / roots).real, (1 / roots).imag, marker, fillstyle="none", **style)
    panel.set(aspect="equal", xlabel="real part", ylabel="imaginary part")
    panel.locator_params(nbins=5)
    panels.set_title(panel, "Inverse roots (companion eigenvalues)")
    if panel.get_legend_handles_labels()[1]:  # white noise has no roots
        panels.legend(axes, ax is None)
    return panel


def spectra_chart(models: Models, w: Sample, ax: Any) -> panels.Grid:
    """Plot the models' spectral densities, with raw and smoothed periodograms of demeaned w."""
    rows, m = w.values.shape
    omega = 2 * np.pi * np.arange(1, rows // 2 + 1) / rows
    densities = [np.einsum("fii->if", model.spectrum(omega)).real for _, model in models]
    axes = panels.panel_list(ax, m)
    for (label, _), density in zip(models, densities, strict=True):
        if not (layer := panels.new_layer(axes, label, w.names)).number:
            _periodograms(axes, w, omega)
        for panel, values in zip(axes, density, strict=True):
            panel.semilogy(
                omega, values, layer.line, color=layer.colour, linewidth=1.6, label=layer.label
            )
            panel.set_ylim(top=max(panel.get_ylim()[1], 4 * values.max()))
            panel.minorticks_off()
    panels.x_label(axes, "frequency, radians")
    panels.legend(axes, ax is None)
    return axes


def _periodograms(axes: panels.Grid, w: Sample, omega: Array) -> None:
    """Draw each series' raw and smoothed periodogram at the Fourier frequencies omega."""
    rows = len(w.values)
    raw = abs(np.fft.rfft(w.values, axis=0)[1:]) ** 2 / (2 * np.pi * rows)
    window = np.hanning(2 * int(np.sqrt(rows) / 2) + 3)  # about sqrt(rows) frequencies wide
    ticks = ["0", r"$\pi/4$", r"$\pi/2$", r"$3\pi/4$", r"$\pi$"]
    for i, panel in enumerate(axes):
        padded = np.pad(raw[:, i], len(window) // 2, "symmetric")
        smooth = np.convolve(padded, window / window.sum(), "valid")
        panel.semilogy(omega, raw[:, i], ".", color=panels.GUIDE, markersize=2, label="periodogram")
        panel.semilogy(omega, smooth, color=panels.DATA, linewidth=0.9, label="smoothed")
        panel.set_ylim(smooth.min() / 30, raw[:, i].max() * 4)
        panel.set_xticks(np.pi * np.arange(5) / 4, ticks)
        panels.set_title(panel, w.names[i])


def correlations_chart(models: Models, w: Sample, lags: int, partial: bool, ax: Any) -> panels.Grid:
    """Plot the (`partial`) autocorrelations of demeaned w as spikes, and the models' as lines."""
    values = [residual_tests.autocorrelations(w.values, lags)]
    values += [model.autocorr(lags) for _, model in models]
    observed, *implied = map(moments.partial_correlations, values) if partial else values
    m = len(w.names)
    axes = _correlation_grid(ax, m)
    for (label, _), lines in zip(models, implied, strict=True):
        if not (layer := panels.new_layer(axes, label, w.names)).number:
            correlograms(observed, w.names, len(w.values), axes)
        style = {"color": layer.colour, "linewidth": min(1.2, 12 / m), "label": layer.label}
        for (i, j), panel in np.ndenumerate(axes):
            panel.plot(lines[:, i, j], layer.line, **style)
    panels.legend(axes, ax is None)
    return axes


def singular_values_chart(values: pd.Series, degree: int, ax: Any) -> Any:
    """Plot a subspace estimate's canonical correlations, and mark the first `degree`."""
    panel = panels.grid(ax, 1, 1, (5.0, 2.8))[0, 0]
    for part, colour, label in (
        (values.iloc[:degree], panels.MODEL, "in the state"),
        (values.iloc[degree:], panels.GUIDE, "left out"),
    ):
        if len(part):
            panel.bar(part.index, part, color=colour, label=label)
    panel.set_ylim(0, 1)
    panels.time_axis(panel, values.index.to_numpy())
    panels.set_title(panel, "Canonical correlations of the past and the future")
    panels.legend(np.array([panel]), False)
    return panel


def _correlation_grid(ax: Any, m: int) -> panels.Grid:
    return panels.packed_grid(ax, m, m, (2.9 if m > 1 else 5.0, 1.8), sharex=True, sharey=True)


def correlograms(values: Array, names: Any, rows: int, ax: Any) -> panels.Grid:
    """Plot correlations (lags + 1, m, m) of `rows` observations."""
    m = len(names)
    axes, is_dense = _correlation_grid(ax, m), panels.is_dense(m, m)
    for (i, j), panel in np.ndenumerate(axes):
        _correlogram(panel, np.arange(len(values)), values[:, i, j], rows, min(1.2, 7 / m))
        if not is_dense:
            panels.set_title(panel, names[i] if i == j else f"{names[i]}, lagged {names[j]}")
    if is_dense:
        panels.label_edges(axes, list(names), [f"lagged {name}" for name in names], same_y=True)
    panels.x_label(axes, "lag")
    return axes


def _correlogram(panel: Any, lags: Any, values: Array, rows: int, thickness: float = 1.2) -> None:
    """Draw correlations as spikes, over the 95% band for white noise of `rows` observations."""
    limit = 1.96 / np.sqrt(rows)
    panel.axhspan(-limit, limit, color=panels.GUIDE, alpha=0.25, linewidth=0)
    panel.vlines(lags, 0, values, color=panels.DATA, linewidth=thickness, label="sample")
    panels.zero_line(panel)
    panels.time_axis(panel, lags)
    panel.margins(x=0.03)


def volatility_chart(residuals: pd.DataFrame, std: pd.DataFrame, ax: Any) -> panels.Grid:
    """Plot residuals in a band of two standard deviations, marking any that are off the scale."""
    axes = panels.panel_list(ax, residuals.shape[1])
    x = panels.time_positions(residuals.index)
    widths = 2 * std.to_numpy().T
    for panel, (name, series), width in zip(axes, residuals.items(), widths, strict=True):
        u, limit = series.to_numpy(), 1.6 * np.nanmax(width)
        panels.shade_band(panel, x, -width, width, 0.25, "two standard deviations")
        panel.plot(x, u, color=panels.DATA, linewidth=0.5, label="residual")
        beyond = abs(u) > limit
        edge = 0.95 * limit * np.sign(u[beyond])
        panel.plot(x[beyond], edge, "x", color="C3", markersize=4, label="off the scale")
        panel.set_ylim(-limit, limit)
        panels.set_title(panel, name)
        panels.time_axis(panel, x)
    panels.legend(axes, ax is None)
    return axes


def relations_chart(relations: pd.DataFrame, beta: pd.DataFrame, ax: Any) -> panels.Grid:
    """Plot each cointegrating relation over time, with its column of beta in the title."""
    axes, x = panels.panel_list(ax, relations.shape[1]), panels.time_positions(relations.index)
    for panel, (name, series) in zip(axes, relations.items(), strict=True):
        panel.plot(x, series.to_numpy(), color=panels.MODEL, linewidth=1.1)
        panels.set_title(panel, f"{name} = {_linear_combination(beta[name])}")
        panels.zero_line(panel)
        panels.time_axis(panel, x)
    if ax is None:
        panels.add_caption(axes, "Cointegrating relations, less their deterministic terms.")
    return axes


def _linear_combination(weights: pd.Series) -> str:
    """Write out a weighted sum of series, abridged if it has more terms than fit in a title."""
    minus = "\N{MINUS SIGN}"
    terms = [
        f"{minus if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.3g} '}{name}"
        for name, weight in weights[weights != 0].items()
    ]
    shown = terms if len(terms) <= 5 else [*terms[:3], "+ ..."]
    return " ".join(shown).removeprefix("+ ")
