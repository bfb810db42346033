"""Time courses of the sources and of the channels."""

import numpy as np

from quietfield.base.arrays import Array
from quietfield.methods.dics import Rhythm
from quietfield.report.chart import Band, Chart, Line, Mark, Rule, Span
from quietfield.report.style import DARK, LIGHT, UNITS, color
from quietfield.report.words import TYPE_NAMES
from quietfield.results.findings import Findings


def time_courses(result: Findings) -> Chart:
    """Of each source's moment; for a rhythm, its spectrum."""
    if result._rhythm:
        return _spectra(result._rhythm)
    times = _broken(result.times, result.times * 1e3)
    marks: list[Mark] = [Rule(0, LIGHT)]
    for index, source in enumerate(result.sources):
        dashes = ("-", "--", ":")[index // 8 % 3] if len(times) > 1 else "o"
        moment = _broken(result.times, source.moment * 1e9)
        marks.append(Line(times, moment, color(index), dashes, label=str(index + 1)))
        if source.moment_band is not None and result._converged:
            low, high = _broken(result.times, source.moment_band * 1e9)
            marks.append(Band(times, low, high, color(index)))
    return Chart("Sources", "time (ms)", "moment (nAm)", marks, wide=True)


def _spectra(rhythm: Rhythm) -> Chart:
    marks: list[Mark] = [Span(rhythm.band_hz[0], rhythm.band_hz[1], color(4))]
    sides = zip(rhythm.spectrum_data or (), rhythm.spectrum_noise or (), strict=False)
    for index, (data, noise) in enumerate(sides):
        for power, dashes, label in ((data, "-", str(index + 1)), (noise, ":", None)):
            levels = 10 * np.log10(np.maximum(power, 1e-300) * 1e18)
            hertz = np.array(rhythm.spectrum_hz or [])
            marks.append(Line(hertz, levels, color(index), dashes, label=label))
    return Chart("Sources; dotted: noise", "frequency (Hz)", "power (dB nAm²/Hz)", marks, wide=True)


def _broken(times: Array, values: Array) -> Array:
    """NaN in each gap of the times, so that no line is drawn across it."""
    steps = np.diff(times)
    gaps = np.flatnonzero(steps > 1.5 * steps.min(initial=np.inf)) + 1
    return np.insert(values, gaps, np.nan, axis=-1)


def sensors(result: Findings) -> list[Chart]:
    """One for each type."""
    own, noise, charts = result.sensors, result._run.noise_model.window_ms, []
    times, (start, stop) = own.context_times * 1e3, result.times[[0, -1]] * 1e3
    spans = [Span(start, stop, color(4), label="signal window")]
    if noise and noise[0] < times[-1] and noise[1] > times[0]:
        ends = max(noise[0], times[0]), min(noise[1], times[-1])
        spans.append(Span(*ends, color(5), 0.25, "noise window"))
    for kind in dict.fromkeys(own.types):
        factor, name = UNITS[kind]
        values = _broken(times, own.context[np.array(own.types) == kind] * factor)
        marks: list[Mark] = [*spans, Line(_broken(times, times), values, DARK, "-", 0.4, 0.5)]
        charts.append(Chart("", "time (ms)", f"{TYPE_NAMES[kind]} ({name})", marks, wide=True))
    return charts
