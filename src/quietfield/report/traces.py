"""Time courses of the sources and of the channels."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from quietfield.base.arrays import Array
from quietfield.methods.dics import Rhythm
from quietfield.report.style import PANEL, UNITS, Sheet, color
from quietfield.report.words import TYPE_NAMES
from quietfield.results.findings import Findings


def plot_time_courses(sheet: Sheet, result: Findings) -> Figure:
    """Of each source's moment; for a rhythm, its spectrum."""
    (axes,) = sheet.panels(1, 1, 3.0, 2 * PANEL)
    if result._rhythm:
        _spectra(axes, result._rhythm)
    else:
        _courses(axes, result)
    if result.sources:
        axes.legend(ncols=5, fontsize=8, framealpha=0.6, handlelength=1.2, columnspacing=0.8)
    return sheet.figures[0]


def _spectra(axes: Axes, rhythm: Rhythm) -> None:
    axes.axvspan(*rhythm.band_hz, color=color(4), alpha=0.3)
    sides = zip(rhythm.spectrum_data or (), rhythm.spectrum_noise or (), strict=False)
    for index, (data, noise) in enumerate(sides):
        for power, dashes, label in ((data, "-", str(index + 1)), (noise, ":", None)):
            levels = 10 * np.log10(np.maximum(power, 1e-300) * 1e18)
            axes.plot(rhythm.spectrum_hz or [], levels, dashes, color=color(index), label=label)
    axes.set(title="Sources; dotted: noise", xlabel="frequency (Hz)", ylabel="power (dB nAm²/Hz)")


def _broken(times: Array, values: Array) -> Array:
    """NaN in each gap of the times, so that no line is drawn across it."""
    steps = np.diff(times)
    gaps = np.flatnonzero(steps > 1.5 * steps.min(initial=np.inf)) + 1
    return np.insert(values, gaps, np.nan, axis=-1)


def _courses(axes: Axes, result: Findings) -> None:
    times = _broken(result.times, result.times * 1e3)
    axes.axhline(0, color="0.8", linewidth=0.8)
    for index, source in enumerate(result.sources):
        dashes = ("-", "--", ":")[index // 8 % 3] if len(times) > 1 else "o"
        moment = _broken(result.times, source.moment * 1e9)
        axes.plot(times, moment, dashes, color=color(index), label=str(index + 1))
        if source.moment_band is not None and result._converged:
            band = _broken(result.times, source.moment_band * 1e9)
            axes.fill_between(times, *band, color=color(index), alpha=0.2, linewidth=0)
    axes.set(title="Sources", xlabel="time (ms)", ylabel="moment (nAm)")


def plot_sensors(sheet: Sheet, result: Findings) -> Figure:
    sensors, kinds = result.sensors, list(dict.fromkeys(result.sensors.types))
    all_axes = sheet.panels(len(kinds), 1, 3.0, 2 * PANEL)
    times, noise = sensors.context_times * 1e3, result._run.noise_model.window_ms
    for axes, kind in zip(all_axes, kinds, strict=True):
        factor, name = UNITS[kind]
        values = sensors.context[np.array(sensors.types) == kind] * factor
        lines = _broken(times, np.stack([np.broadcast_to(times, values.shape), values], axis=1))
        axes.add_collection(LineCollection(list(lines.mT), colors="0.2", linewidths=0.4, alpha=0.5))
        axes.axvspan(*result.times[[0, -1]] * 1e3, color=color(4), alpha=0.3, label="signal window")
        if noise and noise[0] < times[-1] and noise[1] > times[0]:
            axes.axvspan(
                max(noise[0], times[0]),
                min(noise[1], times[-1]),
                color=color(5),
                alpha=0.25,
                label="noise window",
            )
        axes.autoscale_view()
        axes.set(xlabel="time (ms)", ylabel=f"{TYPE_NAMES[kind]} ({name})")
        axes.legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 0.98), fontsize=8, frameon=False)
    return sheet.figures[0]
