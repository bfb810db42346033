"""Time courses of the sources and of the channels."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from quietfield.report.style import PANEL, UNITS, color, panels
from quietfield.report.words import TYPE_NAMES
from quietfield.result import Result


def plot_time_courses(result: Result, columns: int = 3) -> Figure:
    figure, (axes,) = panels(1, 1, 2.9, PANEL * columns)
    times = result.times * 1e3
    axes.axhline(0, color="0.8", linewidth=0.8)
    for index, source in enumerate(result.sources):
        dashes = ("-", "--", ":")[index // 8 % 3] if len(times) > 1 else "o"
        axes.plot(times, source.moment * 1e9, dashes, color=color(index), label=str(index + 1))
        if source.moment_band is not None:
            axes.fill_between(times, *source.moment_band * 1e9, color=color(index), alpha=0.2, linewidth=0)
    if result.sources:
        figure.legend(title="source", loc="outside right upper", frameon=False, ncols=1 + len(result.sources) // 9)
    axes.set(xlabel="time (ms)", ylabel="moment (nAm)")
    return figure


def plot_sensors(result: Result, columns: int = 3) -> Figure:
    sensors, kinds = result.sensors, list(dict.fromkeys(result.sensors.types))
    figure, all_axes = panels(len(kinds), 1, 2.3, PANEL * columns)
    times, noise = sensors.context_times * 1e3, result.run["noise_model"]["window_ms"]
    for axes, kind in zip(all_axes, kinds, strict=True):
        factor, name = UNITS[kind]
        values = sensors.context[np.array(sensors.types) == kind] * factor
        lines = np.stack([np.broadcast_to(times, values.shape), values], axis=2)
        axes.add_collection(LineCollection(list(lines), colors="0.2", linewidths=0.4, alpha=0.5))
        axes.axvspan(*result.times[[0, -1]] * 1e3, color=color(4), alpha=0.3, label="signal window")
        if noise and noise[0] < times[-1] and noise[1] > times[0]:
            axes.axvspan(max(noise[0], times[0]), min(noise[1], times[-1]), color=color(5), alpha=0.25, label="noise window")
        axes.autoscale_view()
        axes.set(xlabel="time (ms)", ylabel=f"{TYPE_NAMES[kind]} ({name})")
    figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure
