"""A group's figures: the brain, the courses over people, and each person's amplitudes."""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from quietfield.anatomy.cortex import template_cortex
from quietfield.base.arrays import Array
from quietfield.report import surface
from quietfield.report.chart import Chart, legend, logarithmic
from quietfield.report.slices import SHOWN_SHARE, Overlay
from quietfield.report.style import DARK, GREY, LIGHT, color
from quietfield.results.group import GroupFindings
from quietfield.results.group_files import on_template


def overlay(group: GroupFindings, to_frame: Array) -> Overlay | None:
    """The mean says where, and t whether: a strong effect is significant nearly everywhere."""
    passed = group.map.values > (group.map.threshold or 0)
    name = "mean current (nAm), the strongest where t passes its corrected threshold"
    found = replace(group.mean_map, name=name, values=1e9 * group.mean_map.values * passed)
    shown = Overlay.of(found, to_frame)
    return shown and replace(shown, low=float(np.quantile(found.values, 1 - SHOWN_SHARE)))


def plot_surface(group: GroupFindings) -> Figure:
    passed = on_template(group, group.map) > (group.map.threshold or 0)
    values, shown = 1e9 * on_template(group, group.mean_map) * passed, overlay(group, np.eye(4))
    if shown is not None and passed.any():  # the scale is that of the cortex alone
        shown = replace(shown, high=values.max(), low=np.quantile(values, 1 - 2 * SHOWN_SHARE))
    figure = surface.draw(
        template_cortex(), shown if passed.any() else None, values, group.positions("mni")
    )
    figure.suptitle("" if passed.any() else "nothing on the cortex passes the corrected threshold")
    return figure


def courses(group: GroupFindings) -> list[Chart]:
    """One for each source."""
    return [partial(_course, group, source) for source in range(len(group.sources) or 1)]


def _course(group: GroupFindings, source: int, axes: Axes) -> None:
    run, found = group._run, group._readings
    axes.axvspan(run.window_ms[0], run.window_ms[1], color=LIGHT, alpha=0.4, linewidth=0)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set(title="No source", xlabel="time (ms)", ylabel="moment (nAm)")
    if not group.sources:
        return
    names, times, entries = [*run.conditions, "difference"], 1e3 * found.times, []
    series = list(np.ndindex(found.courses.shape[:2]))
    series = [each for each in series if each[1] == 2] if len(series) == 6 else series
    for index, (side, which) in enumerate(series):
        mean, margin = 1e9 * found.courses[side, which, :, source]
        label = run.groups[side] if len(run.groups) == 2 else names[which]
        (line,) = axes.plot(times, mean, color=color(index))
        low, high = mean - margin, mean + margin
        axes.fill_between(times, low, high, color=color(index), alpha=0.2, linewidth=0)
        entries.append((line, label[:30]))
    axes.set_title(f"Source {source + 1}")
    legend(axes, entries)


def people(group: GroupFindings) -> list[Chart]:
    """When the effect is, and each person's amplitude of it at each source."""
    shown = (_p_values, _effects) if group.sources else (_p_values,)
    return [partial(draw, group) for draw in shown]


def _p_values(group: GroupFindings, axes: Axes) -> None:
    start, stop = group._run.window_ms
    edges = np.linspace(start, stop, len(group.times) + 1)
    axes.stairs(group.time_p_values, edges, baseline=None, color=color(1), linewidth=2)
    axes.axhline(0.05, color=DARK, linestyle="--", linewidth=0.8)
    axes.set_ylim(1.3, 0.5 / (group._run.test.draws + 1))
    logarithmic(axes, "y")
    axes.set(title="When; dashed: 5 %", xlabel="time (ms)", ylabel="corrected p-value")


def _effects(group: GroupFindings, axes: Axes) -> None:
    amplitudes = 1e9 * group._readings.amplitudes
    sides = np.array([member.group for member in group._run.members])
    effects = amplitudes[:, 0] - amplitudes[:, 1:].sum(axis=1)
    beside = (np.arange(len(sides)) * 0.618 % 1 - 0.5) * 0.25 + (sides - sides.max() / 2) * 0.4
    numbers = np.arange(effects.shape[1]) + 1
    axes.axhline(0, color=GREY, linewidth=0.8)
    for side in np.unique(sides):
        own = sides == side
        places = numbers + beside[own, None]
        axes.plot(places.ravel(), effects[own].ravel(), ".", color=color(side))
    axes.set(title="Each person's effect", xticks=numbers, xlim=(0.4, len(numbers) + 0.6))
    axes.set(xlabel="source", ylabel="mean in the window (nAm)")
