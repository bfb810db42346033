"""Sources on a brain: slices with coordinate axes, and many sources in three projections."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from quietfield.anatomy.mri import template_brain
from quietfield.base.arrays import Array
from quietfield.base.atomic import PathLike
from quietfield.report import paper, words
from quietfield.report.backdrop import MIDDLE, VIEWS, Backdrop
from quietfield.report.drawing import Drawing, Markers, corner_labels
from quietfield.report.plate import Legend, Plate
from quietfield.report.sheet import sheet
from quietfield.report.slices import MOST_ROWS, Scene
from quietfield.report.style import MARKERS, bright
from quietfield.results.events import EventFindings
from quietfield.results.findings import Findings

SIDE, LEFT, BELOW, ABOVE = 2.8, 0.8, 0.5, 0.35  # inches: a slice and its margins
MOST_LABELS, MOST_CLUSTERS = 20, 6


def plot_sources(result: Findings, mri: PathLike | None) -> Figure:
    """A row of slices through each source, with axes in mm."""
    scene = Scene.of([result], mri)
    points = scene.points[:MOST_ROWS] if result.sources else scene.backdrop.middle[None] - [6, 0, 0]
    row_height, width = SIDE + BELOW + ABOVE, 3 * (SIDE + LEFT) + 0.15
    height = len(points) * row_height + 0.3 + 0.8 * (scene.overlay is not None)
    figure = Figure(figsize=(width, height))
    for row, point in enumerate(points):
        for column, (view, drawing) in enumerate(zip(VIEWS, scene.slices(point), strict=True)):
            left, bottom = LEFT + column * (SIDE + LEFT), height - (row + 1) * row_height + 0.2
            axes = figure.add_axes((left / width, bottom / height, SIDE / width, SIDE / height))
            drawing.draw(axes, font=10)
            across, up = (f"{scene.backdrop.frame} {'xyz'[axis]} (mm)" for axis in view.shown)
            axes.set(xlabel=across, ylabel=up)
            axes.set_axis_on()
            axes.locator_params(nbins=5)
        title = f"{row + 1}: {paper.place(result, row)}" if result.sources else "No source"
        figure.axes[-3].set_title(title, loc="left", size=10, parse_math=False)
    window = words.window(result)
    figure.suptitle(f"{result.method}, {window}", y=1 - 0.1 / height)
    if scene.overlay is not None:
        scene.overlay.scale.draw(figure.add_axes((0.36, 0.65 / height, 0.32, 0.12 / height)))
    return figure


def clusters_plate(events: EventFindings, scene: Scene) -> Plate:
    """All events' sources, coloured by cluster. `scene` is that of all the events."""
    clusters = [number for own in events.clusters() for number in own]
    named = [f"cluster {n}" for n in range(1, MOST_CLUSTERS + 1) if n in clusters]
    window = words.window(events.results[0])
    title = f"The sources of {len(events.results)} events, {window}"
    return _scatter(title, scene.backdrop, scene.points, [f"cluster {n}" for n in clusters], named)


def plot_clusters(events: EventFindings, mri: PathLike | None) -> Figure:
    """The figure's label is the frame of its coordinates."""
    scene = Scene.of(events.results, mri)
    figure = sheet([clusters_plate(events, scene)])
    figure.set_label(scene.backdrop.frame)
    return figure


def template_plate(title: str, points: Array, labels: Sequence[str], counted: bool = True) -> Plate:
    """Points (n, 3), in MNI152 and mm, on the template. Equal labels share a marker.

    With `counted`, the legend gives the number of points that have each label.
    """
    backdrop = Backdrop.around("MNI152", template_brain(), MIDDLE, points)
    named = [label for label, _ in Counter(labels).most_common(MOST_LABELS)]
    named = named if counted else list(dict.fromkeys(labels))[:MOST_LABELS]
    return _scatter(title, backdrop, points, labels, named, counted)


def _scatter(
    title: str,
    backdrop: Backdrop,
    points: Array,
    labels: Sequence[str],
    named: list[str],
    counted: bool = True,
) -> Plate:
    """Every point is shown in every view, whatever its depth."""
    styles = np.array([named.index(label) if label in named else -1 for label in labels], int)
    used = [style for style in (*range(len(named)), -1) if style in styles]

    def markers(style: int, shown: Sequence[int]) -> Markers:
        own = points[styles == style][:, shown]
        if style < 0:
            return Markers(own, "#e6e6e6", 3, "#000", 0.4)
        return Markers(own, bright(style), 4.5, "#000", 0.4, MARKERS[style % 5])

    drawings = []
    for view in VIEWS:
        extent, grey = backdrop.extent(view), backdrop.silhouette(view).astype(np.uint8)
        shapes = [markers(style, view.shown) for style in reversed(used)]
        drawings.append(
            Drawing(
                extent,
                f"All sources in the {view.title} view",
                [*shapes, *corner_labels(extent, [*view.ends, view.title], "#fff")],
                np.repeat(grey[..., None], 3, axis=2),
            )
        )
    entries = [
        (
            markers(style, [0, 1]),
            [*named, "others"][style] + f" ({np.sum(styles == style)})" * counted,
        )
        for style in used
    ]
    title += f"; {backdrop.name}. Every view shows all sources, whatever their depth"
    return Plate(title, drawings, [Legend(entries)] if entries else [])
