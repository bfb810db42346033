"""A group's figures: the effects on the cortex, the sources' waveforms, and people's effects."""

from functools import partial
from textwrap import shorten

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from quietfield.anatomy.cortex import template_cortex
from quietfield.base.arrays import Array
from quietfield.base.errors import InputError
from quietfield.core.estimate import SourceMap
from quietfield.group.effects import Cluster, peak_t
from quietfield.group.waveforms import interpolation
from quietfield.head.grid import typical_spacing
from quietfield.report import surface
from quietfield.report.chart import Chart, legend, logarithmic
from quietfield.report.group_words import p_text
from quietfield.report.slices import RISE, Overlay
from quietfield.report.style import DARK, GREY, LIGHT, color
from quietfield.results.group import GroupFindings
from quietfield.results.group_files import on_template
from quietfield.results.group_rows import person_effects

LOWEST_SHOWN = 0.3  # of a map's largest value
MOST_ROWS = 6  # of the figure for a paper, or one for each contrast if those are more
DISTINCT_TIMES = 0.04  # seconds between two rows of one contrast
ROW_HEIGHT, WIDTH = 2.5, 11.0  # inches
BEHIND: surface.View = ("L   from behind   R", (0, 1), (1, 0, 0), (0, 0, 1))
BELOW: surface.View = ("R   from below   L", *surface.VIEWS[4][1:])
ABOVE: surface.View = ("L   from above   R", *surface.VIEWS[1][1:])


def _overlay(found: SourceMap, values: Array, name: str = "") -> Overlay | None:
    """For `values` in nAm at the map's positions."""
    if not (high := float(values.max())) > 0:
        return None
    name = name or found.name.replace("A·m", "nAm")
    step = max(1e3 * typical_spacing(found.positions), 3.0)
    return Overlay(name, 1e3 * found.positions, values, step, LOWEST_SHOWN * high, high)


def _significant(group: GroupFindings, contrast: str | None) -> Array:
    """Which of the window's bins a cluster of that contrast covers."""
    times = [time for cluster in group._clusters_of(contrast) for time in cluster.times]
    return np.isin(group.times, times)


def _shown_series(group: GroupFindings) -> Array:
    """(contrasts, points, bins) in nAm, and zero outside the clusters' times."""
    maps = {name: group.maps(name)[1] for name in group._run.contrasts}
    return np.array(
        [
            1e9
            * _significant(group, n)
            * (own.values[:, None] if own.series is None else own.series)
            for n, own in maps.items()
        ],
        np.float32,
    )


def moving_map(group: GroupFindings) -> tuple[Overlay | None, Array | None]:
    """The viewer's overlay and its series. Each bin is scaled, so that late effects show too."""
    series = _shown_series(group)
    if not series.any():
        return None, None
    in_bin = series.max(axis=1, keepdims=True)
    series /= np.maximum(np.maximum(in_bin, 0.5 * in_bin.max(axis=2, keepdims=True)), 1e-30)
    name = (
        "effect's current at the times of a cluster, as a share of its largest value at that time, "
        "or of half the contrast's largest if that is more"
    )
    return _overlay(group.mean_map, series.max(axis=(0, 2)), name), series


def overall_map(group: GroupFindings) -> Overlay | None:
    name = "the effect's current (nAm), largest over the times of the clusters"
    return _overlay(group.mean_map, _shown_series(group).max(axis=(0, 2)), name)


def _on_cortex(
    group: GroupFindings, contrast: str | None, index: int | None
) -> tuple[Overlay | None, Array]:
    """The map in that bin, or over the clusters' times, and its values at the template's nodes."""
    found = group.maps(contrast)[1]
    values = found.values if index is None or found.series is None else found.series[:, index]
    at_nodes = 1e9 * on_template(group, SourceMap("", found.positions, values))
    return _overlay(found, at_nodes), at_nodes


def plot_surface(group: GroupFindings, time: float | None, contrast: str | None) -> Figure:
    index = None if time is None else _bin_of(group, time)
    significant = _significant(group, contrast)
    overlay, values = _on_cortex(group, contrast, index)
    title = list(group._run.contrasts)[group._index(contrast)]
    if index is not None:
        title += f", {1e3 * group.times[index]:z.0f} ms"
        title += "" if significant[index] else ": no significant cluster covers this time"
    elif significant.any():
        first, last = 1e3 * np.array([each.interval for each in group._clusters_of(contrast)]).T
        title += f", over the clusters from {first.min():z.0f} to {last.max():z.0f} ms"
    else:
        title += ": no significant cluster"
        overlay = None
    figure = surface.draw(template_cortex(), overlay, values, group.positions("mni"))
    figure.suptitle(title, parse_math=False)
    return figure


def _bin_of(group: GroupFindings, time: float) -> int:
    first, last = np.divide(group._run.window_ms, 1e3)
    if not isinstance(time, int | float | np.number) or not first - 1e-9 <= time <= last + 1e-9:
        raise InputError(
            f"The time {time!r} is outside the window, {first:g} to {last:g} s. Give seconds "
            "within it."
        )
    if group.mean_map.series is None:
        raise InputError("This group was stored with one map for all times. Run it again.")
    return int(np.abs(group.times - time).argmin())


def _episodes(group: GroupFindings) -> list[tuple[Cluster, int | None, float]]:
    """The strongest moments of each contrast: a cluster, the index of a source, and the time."""
    episodes = []
    for name in group._run.contrasts:
        candidates: list[tuple[float, Cluster, int | None, float]] = []
        for cluster in group._clusters_of(name):
            for index, source in zip(cluster.source_indices, cluster.sources, strict=True):
                time = float(cluster.times[np.abs(source.moment).argmax()])
                candidates.append((peak_t(source), cluster, index, time))
            if not cluster.sources:
                candidates.append((0.0, cluster, None, cluster.peak_time))
        chosen: list[tuple[Cluster, int | None, float]] = []
        for _, cluster, number, time in sorted(candidates, key=lambda each: -each[0]):
            if all(abs(time - other) >= DISTINCT_TIMES for _, _, other in chosen):
                chosen.append((cluster, number, time))
        most = max(MOST_ROWS // len(group._run.contrasts), 1)
        episodes += sorted(chosen[:most], key=lambda each: each[2])
    return episodes


def plot_clusters(group: GroupFindings) -> Figure:
    episodes = _episodes(group)
    figure = Figure(figsize=(WIDTH, ROW_HEIGHT * max(len(episodes), 1)))
    if not episodes:
        figure.text(0.5, 0.5, "no significant cluster", ha="center")
    for row, (cluster, source, time) in enumerate(episodes):

        def panel(left: float, bottom: float, width: float, height: float, row: int = row) -> Axes:
            count = len(episodes)
            return figure.add_axes(
                (left, (count - 1 - row + bottom) / count, width, height / count)
            )

        overlay, values = _on_cortex(
            group, cluster.contrast, int(np.abs(group.times - time).argmin())
        )
        places = group.positions("mni")
        marked = {index: places[index] for index in cluster.source_indices}
        _, y, z = template_cortex().points[values.argmax()]
        views = (
            surface.VIEWS[0],
            BEHIND if y < -0.04 else BELOW if z < 0.01 else ABOVE,
            surface.VIEWS[2],
        )
        brains = [panel(x, 0.22, w, 0.56) for x, w in ((0.01, 0.21), (0.225, 0.15), (0.38, 0.21))]
        surface.paint_views(brains, views, template_cortex(), overlay, values, marked)
        title = (
            f"{chr(ord('A') + row)}   {shorten(cluster.contrast, 44, placeholder='…')} at "
            f"{1e3 * time:z.0f} ms (cluster {p_text(group, cluster.p_value)})"
        )
        figure.text(
            0.01, 1 - (row + 0.09) / len(episodes), title, weight="bold", size=11, parse_math=False
        )
        if overlay is not None:
            ramp = LinearSegmentedColormap.from_list("map", RISE / 255)
            scale = ScalarMappable(Normalize(overlay.low, overlay.high), ramp)
            bar = figure.colorbar(scale, panel(0.2, 0.15, 0.2, 0.04), orientation="horizontal")
            bar.set_ticks(
                [overlay.low, overlay.high],
                labels=[f"{v:.2g}" for v in (overlay.low, overlay.high)],
            )
            bar.set_label(overlay.name, labelpad=-9, size=8)
        if source is not None:
            axes = panel(0.67, 0.19, 0.32, 0.55)
            axes.spines[["top", "right"]].set_visible(False)
            _waveforms(group, source, [cluster], axes)
            axes.axvline(1e3 * time, color=DARK, linewidth=0.6, linestyle=":")
    return figure


def effect_courses(group: GroupFindings) -> Array:
    """(contrasts, sources, bins) in nAm: the mean, or the first level less the last."""
    found = group._readings
    means = found.courses[:, -len(group._run.contrasts) :, 0]
    effect = means[0] - means[-1] if len(means) > 1 else means[0]
    is_numeric = group._run.effect is not None and group._run.levels != group._run.groups
    return np.asarray(1e9 * effect / (1 + is_numeric) @ interpolation(found.times, group.times))


def courses(group: GroupFindings) -> list[Chart]:
    """One for each source."""
    return [
        partial(_waveforms, group, index, [c for c in group.clusters if index in c.source_indices])
        for index in range(len(group.sources) or 1)
    ]


def _waveforms(group: GroupFindings, source: int, clusters: list[Cluster], axes: Axes) -> None:
    """The conditions' means; or with a tested covariate, one contrast at each of its levels."""
    run, found = group._run, group._readings
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set(title="No source", xlabel="time (ms)", ylabel="moment (nAm)")
    if not group.sources:
        return
    for first, last in {cluster.interval for cluster in clusters}:
        axes.axvspan(1e3 * first, 1e3 * last, color=LIGHT, alpha=0.4, linewidth=0)
    title = f"Source {source + 1}: {shorten(group.places()[source].name, 38, placeholder='…')}"
    names = [*run.conditions, *["difference"] * (len(run.conditions) == 2)]
    lines = list(zip(names, found.courses[0], strict=False))
    if run.effect is not None:
        name = clusters[0].contrast if clusters else None
        own = found.courses[:, group._index(name) - len(run.contrasts)]
        lines = list(zip(run.levels, own, strict=True))
    entries = []
    times = 1e3 * found.times
    for index, (label, values) in enumerate(lines):
        mean, margin = 1e9 * values[:, source]
        (line,) = axes.plot(times, mean, color=color(index), linewidth=1.3)
        axes.fill_between(times, mean - margin, mean + margin, color=color(index), alpha=0.15, lw=0)
        entries.append((line, label[:30]))
    axes.margins(x=0)
    axes.set_title(title)
    legend(axes, entries)
    axes.title.set(parse_math=False, size=9)


def people(group: GroupFindings) -> list[Chart]:
    """When the clusters are, and each person's effect at each source."""
    shown = (_p_values, _effects) if group.sources else (_p_values,)
    return [partial(draw, group) for draw in shown]


def _p_values(group: GroupFindings, axes: Axes) -> None:
    run = group._run
    edges = np.linspace(*run.window_ms, len(group.times) + 1)
    axes.stairs(group.time_p_values, edges, baseline=None, color=color(1), linewidth=2)
    axes.axhline(run.test.false_alarm_rate, color=DARK, linestyle="--", linewidth=0.8)
    axes.set_ylim(1.3, 0.5 / (run.test.draws + 1))
    logarithmic(axes, "y")
    title = (
        "Each time's p-value" if run.cluster_threshold is None else "The best cluster at each time"
    )
    axes.set(title=title, xlabel="time (ms)", ylabel="corrected p-value")


def _effects(group: GroupFindings, axes: Axes) -> None:
    effects = 1e9 * person_effects(group)
    sides = np.array([member.group for member in group._run.members])
    width = 0.8 / (sides.max() + 1)
    beside = width * ((np.arange(len(sides)) * 0.618 % 1 - 0.5) * 0.6 + sides - sides.max() / 2)
    numbers = np.arange(effects.shape[1]) + 1
    axes.axhline(0, color=GREY, linewidth=0.8)
    entries = []
    for side in np.unique(sides):
        places = numbers + beside[sides == side, None]
        (dots,) = axes.plot(places.ravel(), effects[sides == side].ravel(), ".", color=color(side))
        entries.append((dots, group._run.groups[side][:30]))
    axes.set(title="Each person's effect", xticks=numbers, xlim=(0.4, len(numbers) + 0.6))
    axes.set(xlabel="source", ylabel="mean in its first cluster (nAm)")
    legend(axes, entries if len(entries) > 1 else [])
