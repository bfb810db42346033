"""A group's figures: the brain, the courses over people, and each person's amplitudes."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from quietfield.anatomy.cortex import template_cortex
from quietfield.base.arrays import Array
from quietfield.report import surface
from quietfield.report.chart import Band, Chart, Line, Mark, Rule, Span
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
    run, found = group._run, group._readings
    names, labels = [*run.conditions, "difference"], ("time (ms)", "moment (nAm)")
    behind: list[Mark] = [Span(run.window_ms[0], run.window_ms[1], LIGHT, 0.4), Rule(0, GREY)]
    series = list(np.ndindex(found.courses.shape[:2]))
    series = [each for each in series if each[1] == 2] if len(series) == 6 else series
    charts = []
    for source in range(len(group.sources)):
        marks: list[Mark] = [*behind]
        for index, (side, which) in enumerate(series):
            mean, margin = 1e9 * found.courses[side, which, :, source]
            label = run.groups[side] if len(run.groups) == 2 else names[which]
            marks.append(Line(1e3 * found.times, mean, color(index), label=label[:30]))
            marks.append(Band(1e3 * found.times, mean - margin, mean + margin, color(index)))
        charts.append(Chart(f"Source {source + 1}", *labels, marks, wide=True))
    return charts or [Chart("No source", *labels, behind, wide=True)]


def people(group: GroupFindings) -> list[Chart]:
    """When the effect is, and each person's amplitude of it at each source."""
    start, stop = group._run.window_ms
    edges = np.linspace(start, stop, len(group.times) + 1).repeat(2)[1:-1]
    when = Chart(
        "When; dashed: 5 %",
        "time (ms)",
        "corrected p-value",
        [Line(edges, np.repeat(group.time_p_values, 2), color(1), width=2), Rule(0.05, DARK, "--")],
        ylim=(1.3, 0.5 / (group._run.test.draws + 1)),
        logarithmic="y",
        wide=True,
    )
    if not group.sources:
        return [when]
    amplitudes = 1e9 * group._readings.amplitudes
    sides = np.array([member.group for member in group._run.members])
    effects = amplitudes[:, 0] - amplitudes[:, 1:].sum(axis=1)
    beside = (np.arange(len(sides)) * 0.618 % 1 - 0.5) * 0.25 + (sides - sides.max() / 2) * 0.4
    places = np.arange(effects.shape[1]) + 1 + beside[:, None]
    marks: list[Mark] = [Rule(0, GREY)]
    for side in np.unique(sides):
        own = sides == side
        marks.append(Line(places[own].ravel(), effects[own].ravel(), color(side), "."))
    labels, ends = ("source", "mean in the window (nAm)"), (0.4, effects.shape[1] + 0.6)
    return [when, Chart("Each person's effect", *labels, marks, ends, counts=True, wide=True)]
