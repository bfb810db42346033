"""Figures of a test of a group's rhythms."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from quietfield.anatomy.cortex import template_cortex
from quietfield.anatomy.spaces import TO_MM
from quietfield.base.arrays import Array, transform
from quietfield.base.errors import InputError, require_choice
from quietfield.group.lattice import STEP, lattice
from quietfield.group.power_effects import RhythmCluster
from quietfield.group.power_person import POWER, TIME_FREQUENCY
from quietfield.oscillations.wavelets import TimeFrequency
from quietfield.report import rhythm_figures, surface
from quietfield.report.chart import Chart
from quietfield.report.group_rhythm_words import title
from quietfield.report.group_words import contrast_formula
from quietfield.report.slices import Overlay
from quietfield.report.style import DARK, GREY, color
from quietfield.results.group_files import map_places
from quietfield.results.group_rhythms import GroupRhythmFindings, unit_of

MOST_EDGES = 60  # that are drawn
MOST_CHARTS = 6  # of people's values


def heading(group: GroupRhythmFindings, measure: str | None, contrast: str | None) -> str:
    run = group._run
    name = list(run.contrasts)[group._index(contrast)]
    if name in run.conditions and min(run.contrasts[name]) < 0:
        name = contrast_formula(run, name)
    effect = f", by {run.effect}" if run.effect else ""
    if run.groups == run.levels and len(run.levels) == 2:
        effect = f", {run.levels[0]} minus {run.levels[1]}"
    return f"{title(group._measures[group._number(measure)])}: {name}{effect}"


def strongest_band(group: GroupRhythmFindings, contrast: str | None) -> str:
    own = list(group._run.measure_p_values.values())[group._index(contrast)]
    return min((m.name for m in group._measures if m.kind == POWER), key=own.__getitem__)


def overlay(group: GroupRhythmFindings, measure: str | None, contrast: str | None) -> Overlay:
    """The effect within the significant clusters, or all of it if there are none."""
    effect, mask = group.effect(measure, contrast), group._mask(measure, contrast)
    shown = "in significant clusters" if mask.any() else "not significant"
    name = f"effect ({unit_of(group, group._measures[group._number(measure)])}), {shown}"
    values = effect * mask if mask.any() else effect
    high = float(np.abs(values).max())
    low = 0.999 * float(np.abs(effect[mask]).min()) if mask.any() else high / 4
    points = lattice().points if group._layout is None else group._layout.centres
    return Overlay(name, transform(TO_MM, points), values, 1e3 * STEP, low, high)


def plot_surface(group: GroupRhythmFindings, band: str | None, contrast: str | None) -> Figure:
    measure = strongest_band(group, contrast) if band is None else band
    if group._measures[group._number(measure)].kind != POWER:
        raise InputError(f"{measure!r} is no band. Use plot_time_frequency or plot_network.")
    shown, sources = overlay(group, measure, contrast), group.positions("mni")
    name = list(group._run.contrasts)[group._index(contrast)]
    sources[[group.clusters[each.cluster].contrast != name for each in group.sources]] = 1.0
    if group._layout is None:
        places = map_places("cortex")
        inside = lattice().between(shown.values != 0, places) > 0.5
        values = lattice().between(group.effect(measure, contrast), places) * inside
    else:
        values = np.append(shown.values, 0)[group._layout.painted]
    figure = surface.draw(template_cortex(), shown, values, sources)
    figure.suptitle(heading(group, measure, contrast), parse_math=False)
    return figure


def plot_time_frequency(
    group: GroupRhythmFindings, area: str | None, contrast: str | None
) -> Figure:
    effect, mask = group.effect(TIME_FREQUENCY, contrast), group._mask(TIME_FREQUENCY, contrast)
    peaks = [each.peak[0] for each in group._clusters_of(TIME_FREQUENCY, contrast)]
    index = [*peaks, int(np.abs(effect).max(axis=(1, 2)).argmax())][0]
    if area is not None:
        require_choice("area", area, group.names)
        index = group.names.index(area)
    unit = unit_of(group, group._measures[group._number(TIME_FREQUENCY)])
    picture = TimeFrequency(effect, group.frequencies, group.times, f"effect ({unit})")
    text = f"{heading(group, TIME_FREQUENCY, contrast)}\n{group.names[index]}"
    figure = rhythm_figures.time_frequency(picture, index, text)
    if mask[index].any() and not mask[index].all() and min(mask.shape[1:]) > 1:
        figure.axes[0].contour(group.times, group.frequencies, mask[index], [0.5], colors="black")
    return figure


def plot_network(group: GroupRhythmFindings, kind: str, contrast: str | None) -> Figure:
    figure = Figure(figsize=(10.5, 3.8), layout="constrained")
    *views, matrix = figure.subplots(1, 3, width_ratios=(0.8, 1.1, 1.2))
    _draw_network(group, kind, contrast, views, matrix)
    figure.suptitle(heading(group, kind, contrast), parse_math=False)
    return figure


def network_panels(group: GroupRhythmFindings, kind: str, contrast: str) -> list[Figure]:
    """The parts of `plot_network` as figures of their own, which wrap on a narrow page."""
    views, matrix = (Figure(figsize=(width, 3.4), layout="constrained") for width in (5.6, 4.4))
    panels = list(views.subplots(1, 2, width_ratios=(0.8, 1.1)))
    _draw_network(group, kind, contrast, panels, matrix.add_subplot())
    return [views, matrix] if group._clusters_of(kind, contrast) else [matrix]


def _draw_network(
    group: GroupRhythmFindings, kind: str, contrast: str | None, views: list[Axes], matrix: Axes
) -> None:
    layout, measure = group._layout, group._measures[group._number(kind)]
    if layout is None or measure.kind in (POWER, TIME_FREQUENCY):
        raise InputError(f"{kind!r} is no kind of connectivity. Choose wpli, envelope or imcoh.")
    effect = group.effect(kind, contrast)
    edges = np.argwhere(group._mask(kind, contrast))
    edges = edges[np.argsort(-np.abs(effect[*edges.T]))[:MOST_EDGES]]
    inks = [color(0 if own > 0 else 1) for own in effect[*edges.T]]
    for axes, centres in zip(
        views, rhythm_figures.draw_outlines(layout.centres, views), strict=True
    ):
        axes.add_collection(LineCollection(list(centres[edges]), colors=inks, lw=0.9, alpha=0.6))
    label = f"effect {unit_of(group, measure)}".strip()
    rhythm_figures.draw_values(effect, layout.separable > 0.5, layout.centres, label, True, matrix)


def people(group: GroupRhythmFindings) -> list[Chart]:
    """Each person's contrast in the strongest clusters."""
    strongest = sorted(group.clusters, key=lambda each: each.p_value)[:MOST_CHARTS]
    return [partial(_people, group, each) for each in group.clusters if each in strongest]


def _people(group: GroupRhythmFindings, cluster: RhythmCluster, axes: Axes) -> None:
    run, measure = group._run, group._measures[group._number(cluster.measure)]
    means: Array = measure.values[:, :, cluster.mask].mean(axis=2) @ run.contrasts[cluster.contrast]
    sides = np.array([member.group for member in run.members])
    for side in range(len(run.groups)):
        own = means[sides == side]
        across = side + np.linspace(-0.25, 0.25, len(own))
        axes.plot(across, own, "o", color=color(side), markersize=4)
        axes.hlines(own.mean(), side - 0.32, side + 0.32, color=DARK)
    if min(run.contrasts[cluster.contrast]) < 0:
        axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set_xticks(range(len(run.groups)), run.groups, parse_math=False)
    unit = " (dB)" * (measure.kind in (POWER, TIME_FREQUENCY))
    axes.set(ylabel=f"mean contrast{unit}", xlim=(-0.6, len(run.groups) - 0.4))
    text = f"Cluster {group.clusters.index(cluster) + 1}: {cluster.measure}"
    axes.set_title(text, parse_math=False)
