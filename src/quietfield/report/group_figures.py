"""A group's figures: the effects on the cortex, the sources' waveforms, and people's effects."""

from dataclasses import replace
from functools import partial
from textwrap import shorten

import numpy as np
from matplotlib.axes import Axes

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError
from quietfield.core.estimate import SourceMap
from quietfield.group.effects import Cluster, peak_t
from quietfield.group.waveforms import interpolation
from quietfield.head.grid import typical_spacing
from quietfield.report import numbers, surface
from quietfield.report.chart import legend, logarithmic
from quietfield.report.group_words import p_text
from quietfield.report.overlay import Overlay, in_reader_units
from quietfield.report.plate import HALF, Chart, Plate
from quietfield.report.style import DARK, GREY, LIGHT, color
from quietfield.report.viewer import Contrast
from quietfield.results.group import GroupFindings
from quietfield.results.group_files import on_template
from quietfield.results.group_rows import person_effects

LOWEST_SHOWN = 0.3  # of a map's largest value
MOST_ROWS = 4  # effects that are drawn, or one for each contrast if those are more
DISTINCT_TIMES = 0.04  # seconds between two effects of one contrast that are both drawn

Moment = tuple[Cluster, int | None, float]  # a cluster, the index of one of its sources, and a time


def _overlay(found: SourceMap, values: Array, when: str) -> Overlay | None:
    """For `values` in nAm at the map's positions."""
    if not (high := float(values.max())) > 0:
        return None
    name, step = in_reader_units(found.name)[0], max(1e3 * typical_spacing(found.positions), 3.0)
    return Overlay(name, 1e3 * found.positions, values, step, LOWEST_SHOWN * high, high, when)


def _significant(group: GroupFindings, contrast: str | None) -> Array:
    """Which of the window's bins a cluster of that contrast covers."""
    times = [time for cluster in group._clusters_of(contrast) for time in cluster.times]
    return np.isin(group.times, times)


def significant_map(group: GroupFindings) -> tuple[Overlay | None, Array | None]:
    """The effects' largest current, and its series (contrasts, points, bins) in nAm.

    The series are zero at the times that no significant cluster covers.
    """
    layers = []
    for name in group._run.contrasts:
        found = group.maps(name)[1]
        values = found.values[:, None] if found.series is None else found.series
        layers.append(np.float32(1e9) * _significant(group, name) * values)
    series = np.array(layers, np.float32)
    when = "largest in the significant clusters" + " of any contrast" * (len(layers) > 1)
    overlay = _overlay(group.mean_map, series.max(axis=(0, 2)), when)
    return overlay, None if overlay is None else series


def _on_cortex(
    group: GroupFindings, contrast: str | None, index: int | None
) -> tuple[Overlay | None, Array]:
    """The map in that bin, or over the clusters' times, and its values at the template's nodes."""
    found = group.maps(contrast)[1]
    values, when = found.values, "RMS over the clusters' times"
    if index is not None and found.series is not None:
        values, when = found.series[:, index], f"at {_time(group, index)}"
    at_nodes = 1e9 * on_template(group, SourceMap("", found.positions, values))
    return _overlay(found, at_nodes, when), at_nodes


def _time(group: GroupFindings, index: int) -> str:
    return f"{numbers.milliseconds(group.times[index], group.times)} ms"


def surface_plate(group: GroupFindings, time: float | None, contrast: str | None) -> Plate:
    index = None if time is None else _bin_of(group, time)
    significant = _significant(group, contrast)
    overlay, values = _on_cortex(group, contrast, index)
    title = list(group._run.contrasts)[group._index(contrast)]
    if index is not None:
        title += f", {_time(group, index)}"
        title += "" if significant[index] else ": no significant cluster covers this time"
    elif significant.any():
        first, last = 1e3 * np.array([each.interval for each in group._clusters_of(contrast)]).T
        title += f", over the clusters from {numbers.span(first.min(), last.max())}"
    else:
        title += ": no significant cluster"
        overlay = None
    title += f"; {surface.TEMPLATE_NAME}"
    return surface.template().plate(title, overlay, values, dict(enumerate(group.positions("mni"))))


def _bin_of(group: GroupFindings, time: float) -> int:
    first, last = np.divide(group._run.window_ms, 1e3)
    if not isinstance(time, int | float | np.number) or not first - 1e-9 <= time <= last + 1e-9:
        raise InputError(
            f"The time {time!r} is outside the window, {first:g} to {last:g} s. Give seconds "
            "within it."
        )
    if group.mean_map.series is None:
        raise InputError("This group was stored with one map for all times. Run it again.")
    return _nearest_bin(group, time)


def _moments(group: GroupFindings, contrast: str) -> list[Moment]:
    """When each source is strongest in each of the contrast's clusters, the clearest first."""
    found: list[tuple[float, Moment]] = []
    for cluster in group._clusters_of(contrast):
        for index, source in zip(cluster.source_indices, cluster.sources, strict=True):
            time = float(cluster.times[np.abs(source.moment).argmax()])
            found.append((peak_t(source), (cluster, index, time)))
        if not cluster.sources:
            found.append((0.0, (cluster, None, cluster.peak_time)))
    return [moment for _, moment in sorted(found, key=lambda each: -each[0])]


def _nearest_bin(group: GroupFindings, time: float) -> int:
    return int(np.abs(group.times - time).argmin())


def shown_effects(group: GroupFindings) -> list[Moment]:
    """The clearest effects, which are drawn.

    One contrast's effects are in order of time. Of several contrasts, the clearest effect of each
    comes first, so that a figure with little room shows them all.
    """
    contrasts, ranked = group._run.contrasts, list[tuple[float, Moment]]()
    for name in contrasts:
        chosen: list[Moment] = []
        for moment in _moments(group, name):
            if all(abs(moment[2] - other[2]) >= DISTINCT_TIMES for other in chosen):
                chosen.append(moment)
        for rank, moment in enumerate(chosen[: max(MOST_ROWS // len(contrasts), 1)]):
            ranked.append((rank if len(contrasts) > 1 else moment[2], moment))
    ranked.sort(key=lambda each: each[0])
    return [moment for _, moment in ranked]


def effect_plates(group: GroupFindings) -> list[Plate]:
    """For each of the `shown_effects`, its map on the cortex and the waveforms of its source."""
    return [plate for moment in shown_effects(group) for plate in _effect(group, *moment)]


def _effect(group: GroupFindings, cluster: Cluster, source: int | None, time: float) -> list[Plate]:
    index, cortex = _nearest_bin(group, time), surface.template()
    overlay, values = _on_cortex(group, cluster.contrast, index)
    marked = {number: group.positions("mni")[number] for number in cluster.source_indices}
    _, y, z = cortex.cortex.points[values.argmax()]
    middle = surface.BEHIND if y < -0.04 else surface.BELOW if z < 0.01 else surface.ABOVE
    title = (
        f"{cluster.contrast} at {_time(group, index)} (cluster {p_text(group, cluster.p_value)}); "
        + surface.TEMPLATE_NAME
    )
    on_cortex = cortex.plate(title, overlay, values, marked, (surface.LEFT, middle, surface.RIGHT))

    def waveforms(axes: Axes) -> None:
        if source is None:
            _p_values(group, axes)
        else:
            _waveforms(group, source, [cluster], axes)
        axes.axvline(1e3 * time, color=DARK, linewidth=0.6, linestyle=":")

    return [replace(on_cortex, width=HALF), Plate.of(waveforms)]


def viewer_contrasts(group: GroupFindings) -> list[Contrast]:
    """Each opens at its clearest effect, at the time that the table of clusters gives."""
    found = []
    for name, own in zip(group._run.contrasts, effect_courses(group), strict=True):
        moments, peaks = _moments(group, name), np.abs(own).argmax(axis=1).tolist()
        for _, source, time in reversed(moments):
            if source is not None:
                peaks[source] = _nearest_bin(group, time)
        first = _nearest_bin(group, moments[0][2]) if moments else [*peaks, 0][0]
        found.append(Contrast(name, own, first, peaks))
    return found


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
    title = f"Source {source + 1}: {shorten(group.places()[source].name, 80, placeholder='…')}"
    names = [*run.conditions, *["difference"] * (len(run.conditions) == 2)]
    lines = list(zip(names, found.courses[0], strict=False))
    if run.effect is not None:
        name = clusters[0].contrast if clusters else None
        own = found.courses[:, group._index(name) - len(run.contrasts)]
        lines = list(zip(run.levels, own, strict=True))
        title += f"\n{list(run.contrasts)[group._index(name)]}"
    entries = []
    times = 1e3 * found.times
    for index, (label, values) in enumerate(lines):
        mean, margin = 1e9 * values[:, source]
        (line,) = axes.plot(times, mean, color=color(index), linewidth=1.1)
        axes.fill_between(times, mean - margin, mean + margin, color=color(index), alpha=0.15, lw=0)
        entries.append((line, label[:30]))
    axes.margins(x=0)
    axes.set_title(title)
    legend(axes, entries)


def evidence(group: GroupFindings) -> list[Chart]:
    """The p-values over time, and each person's effect at each source."""
    shown = (_p_values, _effects) if group.sources else (_p_values,)
    return [partial(draw, group) for draw in shown]


def _p_values(group: GroupFindings, axes: Axes) -> None:
    run = group._run
    edges = np.linspace(*run.window_ms, len(group.times) + 1)
    axes.stairs(group.time_p_values, edges, baseline=None, color=color(1), linewidth=1.3)
    axes.axhline(run.test.false_alarm_rate, color=DARK, linestyle="--", linewidth=0.8)
    axes.set_ylim(1.3, 0.5 / (run.test.draws + 1))
    logarithmic(axes, "y")
    title = "Each time's p-value" if run.cluster_threshold is None else "Smallest cluster p-value"
    title += f" (dashed: {run.test.false_alarm_rate:g})"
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
    axes.set(
        title="Each person's effect (first cluster)",
        xticks=numbers,
        xlim=(0.4, len(numbers) + 0.6),
    )
    axes.set(xlabel="source", ylabel="mean effect (nAm)")
    legend(axes, entries if len(entries) > 1 else [])
