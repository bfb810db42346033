"""Time courses of the sources and of the channels."""

from functools import partial

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from quietfield.base.arrays import Array
from quietfield.methods.linear.dics import Rhythm
from quietfield.report.chart import TRACE_OPACITY, TRACE_WIDTH, TRACES, legend
from quietfield.report.plate import Chart, Plate
from quietfield.report.style import DARK, LIGHT, UNITS, color
from quietfield.report.words import TYPE_NAMES
from quietfield.results.findings import Findings


def plates(result: Findings) -> list[Plate]:
    """Those of the sources and of the channels that this result has."""
    courses = [time_courses(result)] if result.sources else []
    return [Plate.of(chart) for chart in courses + ([] if result._rhythm else sensors(result))]


def time_courses(result: Findings) -> Chart:
    """Of each source's moment; for a rhythm, its spectrum."""
    return partial(_spectra, result._rhythm) if result._rhythm else partial(_moments, result)


def _moments(result: Findings, axes: Axes) -> None:
    times, entries = _broken(result.times, result.times * 1e3), []
    axes.axhline(0, color=LIGHT, linewidth=0.8)
    for index, source in enumerate(result.sources):
        dashes = ("-", "--", ":")[index // 8 % 3] if len(times) > 1 else "o"
        moment = _broken(result.times, source.moment * 1e9)
        (line,) = axes.plot(times, moment, dashes, color=color(index), label=str(index + 1))
        entries.append((line, str(index + 1)))
        if source.moment_band is not None and result._converged:
            low, high = _broken(result.times, source.moment_band * 1e9)
            axes.fill_between(times, low, high, color=color(index), alpha=0.2, linewidth=0)
    has_bands = result._converged and any(s.moment_band is not None for s in result.sources)
    axes.set_title("Source time courses" + ", with 95 % credible bands" * has_bands)
    axes.set(xlabel="time (ms)", ylabel="moment (nAm)")
    legend(axes, entries)


def _spectra(rhythm: Rhythm, axes: Axes) -> None:
    axes.axvspan(rhythm.band_hz[0], rhythm.band_hz[1], color=color(4), alpha=0.3, linewidth=0)
    hertz, entries = np.array(rhythm.spectrum_hz or []), []
    spectra = zip(rhythm.spectrum_data or (), rhythm.spectrum_noise or (), strict=False)
    for index, powers in enumerate(spectra):
        data, noise = 10 * np.log10(np.maximum(powers, 1e-300) * 1e18)
        (line,) = axes.plot(hertz, data, color=color(index), label=str(index + 1))
        axes.plot(hertz, noise, ":", color=color(index))
        entries.append((line, str(index + 1)))
    axes.set(
        title="Source spectra (dotted: reference)",
        xlabel="frequency (Hz)",
        ylabel="power (dB nAm²/Hz)",
    )
    legend(axes, entries)


def _broken(times: Array, values: Array) -> Array:
    """NaN in each gap of the times, so that no line is drawn across it."""
    steps = np.diff(times)
    gaps = np.flatnonzero(steps > 1.5 * steps.min(initial=np.inf)) + 1
    return np.insert(values, gaps, np.nan, axis=-1)


def sensors(result: Findings) -> list[Chart]:
    """One for each type of channel."""
    return [partial(_channels, result, kind) for kind in dict.fromkeys(result.sensors.types)]


def _channels(result: Findings, kind: str, axes: Axes) -> None:
    own, noise = result.sensors, result._run.noise_model.window_ms
    times, (start, stop) = own.context_times * 1e3, result.times[[0, -1]] * 1e3
    signal = axes.axvspan(start, stop, color=color(4), alpha=0.3)
    entries: list[tuple[Artist, str]] = [(signal, "fitted window")]
    if noise and noise[0] < times[-1] and noise[1] > times[0]:
        ends = max(noise[0], times[0]), min(noise[1], times[-1])
        entries.append((axes.axvspan(*ends, color=color(5), alpha=0.25), "noise window"))
    factor, unit = UNITS[kind]
    values = _broken(times, own.context[np.array(own.types) == kind] * factor)
    lines = [np.column_stack([_broken(times, times), row]) for row in values]
    axes.add_collection(
        LineCollection(lines, colors=DARK, linewidths=TRACE_WIDTH, alpha=TRACE_OPACITY, gid=TRACES)
    )
    axes.autoscale_view()
    axes.set(title="Measured data", xlabel="time (ms)", ylabel=f"{TYPE_NAMES[kind]} ({unit})")
    legend(axes, entries)
