"""A group's figures: the brain, the courses over people, and each person's amplitudes."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from quietfield.anatomy.cortex import template_cortex
from quietfield.base.arrays import Array
from quietfield.report import surface
from quietfield.report.slices import SHOWN_SHARE, Overlay
from quietfield.report.style import PANEL, Sheet, color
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


def plot_courses(sheet: Sheet, group: GroupFindings) -> Figure:
    run, found = group._run, group._readings
    names = [*run.conditions, "difference"]
    for source, axes in enumerate(sheet.panels(max(len(group.sources), 1), 2, 3.0, 1.35 * PANEL)):
        axes.axvspan(*run.window_ms, color="0.92")
        axes.axhline(0, color="0.7", linewidth=0.8)
        axes.set(
            title=f"Source {source + 1}" if group.sources else "No source",
            xlabel="time (ms)",
            ylabel="moment (nAm)",
        )
        if not group.sources:
            break
        series = list(np.ndindex(found.courses.shape[:2]))
        series = [each for each in series if each[1] == 2] if len(series) == 6 else series
        for index, (side, which) in enumerate(series):
            mean, margin = 1e9 * found.courses[side, which, :, source]
            label = run.groups[side] if len(run.groups) == 2 else names[which]
            axes.plot(1e3 * found.times, mean, color=color(index), label=label)
            axes.fill_between(
                1e3 * found.times,
                mean - margin,
                mean + margin,
                color=color(index),
                alpha=0.2,
                linewidth=0,
            )
        lines = axes.lines[1:]
        for text in axes.legend(
            lines, [str(line.get_label())[:30] for line in lines], fontsize=8
        ).get_texts():
            text.set_parse_math(False)
    return sheet.figures[0]


def plot_people(sheet: Sheet, group: GroupFindings) -> None:
    """When the effect is, and each person's amplitude of it at each source."""
    (axes,) = sheet.panels(1, 1, 3.0, 1.35 * PANEL)
    edges = np.linspace(*group._run.window_ms, len(group.times) + 1)
    axes.stairs(group.time_p_values, edges, baseline=None, color=color(1), linewidth=2)
    axes.axhline(0.05, color="0.2", linestyle="--", linewidth=0.8)
    axes.set(
        title="When; dashed: 5 %", xlabel="time (ms)", ylabel="corrected p-value", yscale="log"
    )
    axes.set_ylim(1.3, 0.5 / (group._run.test.draws + 1))
    if not group.sources:
        return
    (axes,) = sheet.panels(1, 1, 3.0, 1.35 * PANEL)
    amplitudes, sides = (
        1e9 * group._readings.amplitudes,
        np.array([m.group for m in group._run.members]),
    )
    effects = amplitudes[:, 0] - amplitudes[:, 1:].sum(axis=1)
    beside = (np.arange(len(sides)) * 0.618 % 1 - 0.5) * 0.25 + (sides - sides.max() / 2) * 0.4
    for side in np.unique(sides):
        places = np.arange(effects.shape[1]) + 1 + beside[sides == side, None]
        axes.plot(places.ravel(), effects[sides == side].ravel(), ".", color=color(side))
    axes.axhline(0, color="0.7", linewidth=0.8)
    axes.set(title="Each person's effect", xlabel="source", ylabel="mean in the window (nAm)")
    axes.set(xticks=np.arange(effects.shape[1]) + 1, xlim=(0.4, effects.shape[1] + 0.6))
