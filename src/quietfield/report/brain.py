"""Figures of sources on a brain."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from quietfield.anatomy.mri import template_brain
from quietfield.base.arrays import Array
from quietfield.base.atomic import PathLike
from quietfield.report.slices import MIDDLE, VIEWS, Backdrop, Overlay, Panel, Scene, View
from quietfield.report.style import MARKERS, bright
from quietfield.report.words import place
from quietfield.results.findings import Findings

SIDE, LEFT, BELOW, ABOVE = 2.8, 0.8, 0.5, 0.35  # inches: a slice and its margins
HALO = [withStroke(linewidth=3, foreground="black")]
MOST_LABELS = 12


def _sheet(rows: int, key: float) -> tuple[Figure, list[list[Axes]]]:
    """Rows of three views, over `key` inches of room."""
    width, height = 3 * (SIDE + LEFT) + 0.15, rows * (SIDE + BELOW + ABOVE) + key
    figure = Figure(figsize=(width, height))

    def add(row: int, column: int) -> Axes:
        left = LEFT + column * (SIDE + LEFT)
        bottom = height - (row + 1) * (SIDE + BELOW + ABOVE) + BELOW
        return figure.add_axes((left / width, bottom / height, SIDE / width, SIDE / height))

    return figure, [[add(row, column) for column in range(3)] for row in range(rows)]


def _show(axes: Axes, backdrop: Backdrop, view: View, pixels: Array) -> None:
    extent = backdrop.extent(view)
    axes.imshow(
        pixels, "gray", extent=extent, origin="lower", vmin=0, vmax=255, interpolation="bilinear"
    )
    across, up = (f"{backdrop.frame} {'xyz'[axis]} (mm)" for axis in view.shown)
    axes.set(xlim=extent[:2], ylim=extent[2:], xlabel=across, ylabel=up)
    axes.locator_params(nbins=5)
    for text, at, side in zip(view.ends, (0.02, 0.98), ("left", "right"), strict=True):
        axes.text(at, 0.98, text, transform=axes.transAxes, ha=side, va="top", color="white")


def plot_sources(result: Findings, mri: PathLike | None) -> Figure:
    """A row of slices through each source."""
    scene = Scene.of([result], mri)
    rows = scene.rows(result.positions())
    figure, all_axes = _sheet(len(rows), 0 if scene.overlay is None else 0.7)
    for index, (row, own) in enumerate(zip(rows, all_axes, strict=True)):
        for panel, axes in zip(row, own, strict=True):
            _show(axes, scene.backdrop, panel.view, panel.pixels)
            _mark(axes, panel)
        title = f"{index + 1}: {place(result, index)}" if result.sources else "No source"
        own[0].set_title(title, loc="left", parse_math=False)
    if scene.overlay is not None:
        draw_scales(figure, scene.overlay)
    return figure


def _mark(axes: Axes, panel: Panel) -> None:
    axes.text(0.02, 0.02, panel.title, transform=axes.transAxes, color="white")
    axes.plot(*panel.dots.T, ".", color="white", markeredgecolor="black", markeredgewidth=0.4)
    for mark in panel.marks:
        ink = bright(mark.style)
        if mark.outline is not None:
            axes.plot(*mark.outline.T, color=ink, linewidth=1.2, path_effects=HALO)
        axes.plot(*np.transpose([mark.place, mark.tip]), color=ink, path_effects=HALO)
        axes.plot(*mark.place, "o", color=ink, markeredgecolor="black", markersize=5, gid="source")
        x, y = mark.label_place
        axes.text(
            x, y, mark.label, color=ink, ha="center", va="center", weight="bold", path_effects=HALO
        )


def draw_scales(figure: Figure, overlay: Overlay) -> None:
    height = figure.get_figheight()
    for index, (colors, low, high) in enumerate(overlay.scales):
        left = 0.52 + 0.36 * (index - len(overlay.scales) / 2)
        axes = figure.add_axes((left, 0.5 / height, 0.32, 0.12 / height))
        ramp = LinearSegmentedColormap.from_list("map", colors / 255)
        axes.imshow(np.arange(64)[None], ramp, extent=(low, high, 0, 1), aspect="auto")
        axes.set(yticks=[], xlabel=overlay.name)
        axes.set_xticks([low, high], [f"{low:.3g}", f"{high:.3g}"])


def plot_clusters(
    results: Sequence[Findings], clusters: Sequence[Sequence[int]], mri: PathLike | None = None
) -> Figure:
    scene, numbers = Scene.of(results, mri), [number for own in clusters for number in own]
    sizes = Counter(numbers)
    named = [f"cluster {n}" for n in range(1, 7) if sizes[n] > 1]
    return _scatter(scene.backdrop, scene.points, [f"cluster {n}" for n in numbers], named)


def plot_group(points: Array, labels: Sequence[str]) -> Figure:
    """Points (n, 3), in MNI152 and metres, on the template. Equal labels share a marker."""
    in_mm = 1e3 * np.reshape(points, (-1, 3))
    backdrop = Backdrop.around("MNI152", template_brain(), MIDDLE, in_mm)
    named = [label for label, _ in Counter(labels).most_common(MOST_LABELS)]
    return _scatter(backdrop, in_mm, labels, named)


def _scatter(backdrop: Backdrop, points: Array, labels: Sequence[str], named: list[str]) -> Figure:
    """Every point is shown in every view, whatever its depth. The figure's label is the frame."""
    styles = np.array([named.index(label) if label in named else -1 for label in labels], int)
    used = [style for style in (*range(len(named)), -1) if style in styles]
    figure, (all_axes,) = _sheet(1, 0.15 + 0.22 * -(-len(used) // 2))
    figure.set_label(backdrop.frame)
    for axes, view in zip(all_axes, VIEWS, strict=True):
        _show(axes, backdrop, view, backdrop.silhouette(view))
        axes.set_title(view.title)
        for style in used:
            marker, ink = (
                (".", "0.9") if style < 0 else (MARKERS[style % len(MARKERS)], bright(style))
            )
            own = points[styles == style][:, view.shown]
            axes.plot(*own.T, marker, color=ink, markeredgecolor="black", markeredgewidth=0.5)
    if used:
        texts = [f"{[*named, 'others'][style]} ({np.sum(styles == style)})" for style in used]
        key = figure.legend(all_axes[0].lines, texts, loc="lower center", ncols=2, frameon=False)
        for text in key.get_texts():
            text.set_parse_math(False)
    return figure
