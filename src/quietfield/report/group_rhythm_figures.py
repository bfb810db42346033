"""Figures of a test of a group's rhythms."""

from collections.abc import Collection
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from quietfield.anatomy.spaces import TO_MM
from quietfield.base.arrays import Array, transform
from quietfield.base.errors import InputError, require_choice
from quietfield.group.lattice import STEP, lattice
from quietfield.group.power_effects import RhythmCluster
from quietfield.group.power_person import POWER, TIME_FREQUENCY
from quietfield.oscillations.wavelets import TimeFrequency
from quietfield.report import numbers, rhythm_figures, surface
from quietfield.report.drawing import Lines, Markers, Shape
from quietfield.report.group_rhythm_words import title
from quietfield.report.group_words import contrast_formula
from quietfield.report.overlay import Overlay
from quietfield.report.plate import Chart, Legend, Plate
from quietfield.report.style import DARK, GREY, color
from quietfield.results.group_files import map_places
from quietfield.results.group_rhythms import GroupRhythmFindings, unit_of

MOST_EDGES = 60  # that are drawn
MOST_SHOWN = 6  # figures of each kind of measure, so that a page stays small
MOST_CHARTS = 6  # of people's values


def heading(group: GroupRhythmFindings, measure: str | None, contrast: str | None) -> str:
    run = group._run
    name = list(run.contrasts)[group._index(contrast)]
    if name in run.conditions and min(run.contrasts[name]) < 0:
        name = contrast_formula(run, name)
    effect = f", by {run.effect}" if run.effect else ""
    if run.groups == run.levels and len(run.levels) == 2:
        effect = f", {run.levels[0]} minus {run.levels[1]}"
    own = group._measures[group._number(measure)]
    when = (
        f", {numbers.span(*run.window_ms)}" if run.window_ms and own.kind != TIME_FREQUENCY else ""
    )
    return f"{title(own)}{when}: {name}{effect}"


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


def surface_plate(group: GroupRhythmFindings, band: str | None, contrast: str | None) -> Plate:
    measure = strongest_band(group, contrast) if band is None else band
    if group._measures[group._number(measure)].kind != POWER:
        raise InputError(f"{measure!r} is not a band. Use plot_time_frequency or plot_network.")
    shown = overlay(group, measure, contrast)
    name = list(group._run.contrasts)[group._index(contrast)]
    sources = {
        index: place
        for index, place in enumerate(group.positions("mni"))
        if group.clusters[group.sources[index].cluster].contrast == name
    }
    if group._layout is None:
        places = map_places("cortex")
        inside = lattice().between(shown.values != 0, places) > 0.5
        values = lattice().between(group.effect(measure, contrast), places) * inside
    else:
        values = np.append(shown.values, 0)[group._layout.painted]
    verdict = "" if group._clusters_of(measure, contrast) else " (not significant)"
    text = f"{heading(group, measure, contrast)}{verdict}; {surface.TEMPLATE_NAME}"
    return surface.template().plate(text, shown, values, sources, by_area=group._layout is not None)


def time_frequency_plate(
    group: GroupRhythmFindings, area: str | None, contrast: str | None
) -> Plate:
    effect, mask = group.effect(TIME_FREQUENCY, contrast), group._mask(TIME_FREQUENCY, contrast)
    peaks = [each.peak[0] for each in group._clusters_of(TIME_FREQUENCY, contrast)]
    index = [*peaks, int(np.abs(effect).max(axis=(1, 2)).argmax())][0]
    if area is not None:
        require_choice("area", area, group.names)
        index = group.names.index(area)
    unit = unit_of(group, group._measures[group._number(TIME_FREQUENCY)])
    picture = TimeFrequency(effect, group.frequencies, group.times, f"effect ({unit})")
    text = f"{heading(group, TIME_FREQUENCY, contrast)}\n{group.names[index]}"
    return rhythm_figures.time_frequency(picture, index, text, mask[index])


def network_plates(group: GroupRhythmFindings, kind: str, contrast: str | None) -> list[Plate]:
    """The strongest edges of the significant clusters, and the effect on all edges."""
    layout, measure = group._layout, group._measures[group._number(kind)]
    if layout is None or measure.kind in (POWER, TIME_FREQUENCY):
        raise InputError(f"{kind!r} is not a kind of connectivity. Choose wpli, envelope or imcoh.")
    effect = group.effect(kind, contrast)
    edges = np.argwhere(group._mask(kind, contrast))
    edges = edges[np.argsort(-np.abs(effect[*edges.T]))[:MOST_EDGES]]
    signs = effect[*edges.T] > 0
    kinds = [
        (edges[signs], color(0), "positive effect"),
        (edges[~signs], color(1), "negative effect"),
    ]

    def lines(places: Array) -> list[Shape]:
        return [
            Lines(list(places[own]), ink, 0.7, opacity=0.7) for own, ink, _ in kinds if len(own)
        ]

    entries = [(Markers(np.zeros(2), ink), text) for own, ink, text in kinds if len(own)]
    subject, label = heading(group, kind, contrast), f"effect {unit_of(group, measure)}".strip()
    shown = f"the {len(edges)} strongest edges of its clusters" if entries else "not significant"
    keys, separable = [Legend(entries)] if entries else [], layout.separable > 0.5
    return [
        rhythm_figures.edges_plate(f"{subject}; {shown}", layout.centres, lines, keys),
        rhythm_figures.matrix_plate(subject, effect, separable, layout.centres, label, True),
    ]


def worth_showing(group: GroupRhythmFindings, kinds: Collection[str]) -> list[tuple[str, str]]:
    """The measures and contrasts of those kinds that have an effect, or else the nearest to one."""
    cases = [
        (own[measure.name], measure.name, contrast)
        for contrast, own in group._run.measure_p_values.items()
        for measure in group._measures
        if measure.kind in kinds and measure.name in own
    ]
    best = sorted(cases)[:MOST_SHOWN]
    chosen = [case for case in best if case[0] <= group._run.test.false_alarm_rate] or best[:1]
    return [case[1:] for case in chosen]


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
    text = f"Cluster {group.clusters.index(cluster) + 1}: {title(measure)}"
    axes.set_title(text, parse_math=False)
