"""Plots that hold a fitted model against its data."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from varma._types import Array
from varma.analysis import diagnostics
from varma.data.sample import Sample
from varma.models import moments
from varma.models.model import Model
from varma.results import canvas
from varma.results.correlations import Correlations, correlogram


def residual_panels(residuals: pd.DataFrame, lags: int, ax: Any) -> canvas.Grid:
    """Series, histogram, Q-Q plot and correlogram, in a row for each column of residuals."""
    axes = canvas.grid(ax, residuals.shape[1], 4, (2.9, 2.1), width_ratios=[2, 1, 1, 1.2])
    x = canvas.times(residuals.index)
    for row, (name, series) in zip(axes, residuals.items(), strict=True):
        line, histogram, quantiles, memory = row
        e, seen = series.to_numpy(), ~series.isna().to_numpy()
        line.plot(x[seen], e[seen], color=canvas.DATA, linewidth=0.6)
        canvas.zero_line(line)
        canvas.time_axis(line, x)
        canvas.title(line, f"{name}: standardised residuals")
        normal_histogram(histogram, e[seen])
        canvas.title(histogram, "Histogram and N(0, 1)")
        expected = ndtri((np.arange(seen.sum()) + 0.5) / seen.sum())
        quantiles.plot(expected, np.sort(e[seen]), ".", color=canvas.DATA, markersize=3)
        quantiles.axline((0, 0), slope=1, color=canvas.MODEL, linewidth=1)
        canvas.title(quantiles, "Normal Q-Q")
        correlogram(
            memory,
            np.arange(1, lags + 1),
            diagnostics.autocorrelations(e[:, None], lags)[1:, 0, 0],
            seen.sum(),
        )
        canvas.title(memory, "Correlogram")
    return axes


def normal_histogram(panel: Any, values: Array) -> None:
    """A histogram under the standard normal density."""
    bins = int(np.clip(np.sqrt(len(values)) * 1.3, 5, 40))
    panel.hist(values, bins=bins, density=True, color=canvas.GUIDE, alpha=0.6)
    grid = np.linspace(-4, 4, 161)
    panel.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color=canvas.MODEL)


def roots(model: Model, ax: Any) -> Any:
    """Inverse poles and zeros, which lie inside the unit circle when they are stable."""
    panel = canvas.grid(ax, 1, 1, (4.2, 4.0))[0, 0]
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 361))
    panel.plot(circle.real, circle.imag, color=canvas.GUIDE, linewidth=0.8)
    poles, zeros = 1 / model.poles(), 1 / model.zeros()
    panel.plot(poles.real, poles.imag, "x", color=canvas.DATA, label="1 / pole")
    panel.plot(zeros.real, zeros.imag, "o", color=canvas.MODEL, fillstyle="none", label="1 / zero")
    canvas.zero_line(panel)
    panel.axvline(0, color=canvas.GUIDE, linewidth=0.7, zorder=1)
    panel.set(aspect="equal", xlabel="real part", ylabel="imaginary part")
    canvas.title(panel, "Inverse roots")
    canvas.legend(panel)
    return panel


def spectra(model: Model, w: Sample, ax: Any) -> canvas.Grid:
    """Each series' spectral density, with its periodogram and a smoothed one."""
    rows, m = w.values.shape
    frequencies = 2 * np.pi * np.arange(1, rows // 2 + 1) / rows
    density = np.einsum("fii->fi", model.spectrum(frequencies)).real
    raw = abs(np.fft.rfft(w.values, axis=0)[1:]) ** 2 / (2 * np.pi * rows)
    window = np.hanning(2 * int(np.sqrt(rows) / 2) + 3)
    axes = canvas.grid(ax, m, 1, (7.0, 2.2), sharex=True)[:, 0]
    for i, panel in enumerate(axes):
        smooth = np.convolve(
            np.pad(raw[:, i], len(window) // 2, "symmetric"), window / window.sum(), "valid"
        )
        panel.semilogy(
            frequencies, raw[:, i], ".", color=canvas.GUIDE, markersize=2, label="periodogram"
        )
        panel.semilogy(frequencies, smooth, color=canvas.DATA, linewidth=0.9, label="smoothed")
        panel.semilogy(frequencies, density[:, i], color=canvas.MODEL, linewidth=1.6, label="model")
        panel.set_ylim(smooth.min() / 30, max(raw[:, i].max(), density[:, i].max()) * 4)
        canvas.title(panel, w.names[i])
    axes[-1].set_xticks(
        np.pi * np.arange(5) / 4, ["0", r"$\pi/4$", r"$\pi/2$", r"$3\pi/4$", r"$\pi$"]
    )
    axes[-1].set_xlabel("frequency", fontsize=9)
    canvas.legend(axes[0])
    return axes


def correlations(model: Model, w: Sample, lags: int, partial: bool, ax: Any) -> canvas.Grid:
    """The sample's auto- and cross-correlations as spikes, and the model's as a line."""
    implied = model.autocorr(lags)
    found = diagnostics.autocorrelations(w.values, lags)
    if partial:
        implied, found = map(moments.partial_correlations, (implied, found))
    axes = Correlations(found, w.names, len(w.values)).plot(ax)
    for (i, j), panel in np.ndenumerate(axes):
        panel.plot(
            implied[:, i, j], ".-", color=canvas.MODEL, linewidth=0.9, markersize=3, label="model"
        )
    canvas.legend(axes[0, 0], inside=True)
    return axes
