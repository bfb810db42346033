"""Inflated hemispheres, painted triangle by triangle, which needs no display."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from quietfield.anatomy.cortex import template_cortex
from quietfield.anatomy.spaces import from_head
from quietfield.base.arrays import Array, unit
from quietfield.base.errors import InputError
from quietfield.head.cortex import Cortex, edge_lengths, vector_areas
from quietfield.head.grid import typical_spacing
from quietfield.report.brain import HALO, draw_scales
from quietfield.report.slices import FALL, RISE, Overlay, overlay_of
from quietfield.report.style import bright
from quietfield.results.findings import Findings

# A view's title, its hemispheres, and the directions to the right and to the top of its picture.
VIEWS = (
    ("left, lateral", (0,), (0, -1, 0), (0, 0, 1)),
    ("from above", (0, 1), (1, 0, 0), (0, 1, 0)),
    ("right, lateral", (1,), (0, 1, 0), (0, 0, 1)),
    ("left, medial", (0,), (0, 1, 0), (0, 0, 1)),
    ("from below", (0, 1), (-1, 0, 0), (0, 1, 0)),
    ("right, medial", (1,), (0, -1, 0), (0, 0, 1)),
)
OFF_CORTEX = 0.015  # metres; a source that lies further from it is not marked
INFLATION = 0.016  # metres over which a mesh with no inflated surface is smoothed


def plot_surface(result: Findings, time: float | None) -> Figure:
    """A volume's map is read at the template's cortex."""
    to_mni = from_head(result.frames, "mni")
    cortex = template_cortex() if result._cortex is None else result._cortex.moved(to_mni)
    overlay, values, title = overlay_of(result, to_mni, _sample(result, time)), None, ""
    if overlay is not None:
        apart, nearest = KDTree(overlay.points).query(cortex.points)
        values = overlay.values[nearest] * (apart <= 1.5 * typical_spacing(overlay.points))
    elif result.map is not None and result.map.threshold is not None:
        title = "nothing passes the corrected threshold"
    if time is not None and result.map is not None and result.map.series is not None:
        title = f"{time * 1e3:z.0f} ms" + f": {title}" * bool(title)
    figure = draw(cortex, overlay, values, result.positions("mni"))
    figure.suptitle(title)
    return figure


def _sample(result: Findings, time: float | None) -> int | None:
    if time is None:
        return None
    times, slack = result.times, 1 / result._run.settings.sfreq_hz
    if not isinstance(time, int | float | np.number) or not np.abs(times - time).min() <= slack:
        raise InputError(
            f"The time {time!r} is outside the window, {times[0]:g} to {times[-1]:g} s. Give "
            "seconds within it."
        )
    return int(np.abs(times - time).argmin())


def draw(cortex: Cortex, overlay: Overlay | None, values: Array | None, sources: Array) -> Figure:
    """`values` are the overlay's at the nodes. The cortex and the sources are in MNI305."""
    smooth = _smoothed(cortex)
    depth = np.vecdot(cortex.points - smooth, unit(vector_areas(smooth, cortex.triangles)[1]))
    shape, triangles = _side_by_side(cortex, smooth), cortex.triangles
    columns = np.column_stack([depth - np.median(depth), 0 * depth if values is None else values])
    right = triangles[:, 0] >= cortex.n_left
    corners, columns = _quartered(shape[triangles]), _quartered(columns[triangles]).mean(axis=1)
    normals = np.tile(unit(vector_areas(shape, triangles)[1])[triangles].mean(axis=1), (4, 1))
    colors, right = _colors(columns[:, 0], columns[:, 1], overlay), np.tile(right, 4)
    apart, nodes = KDTree(cortex.points).query(np.reshape(sources, (-1, 3)))
    figure = Figure(figsize=(10.5, 6.6))
    for index, (title, sides, across, up) in enumerate(VIEWS):
        left, width = ((0.01, 0.37), (0.39, 0.22), (0.62, 0.37))[index % 3]
        axes = figure.add_axes((left, 0.53 - 0.42 * (index // 3), width, 0.38))
        view, own = np.array([across, up, np.cross(across, up)]), np.isin(right, sides)
        _paint(axes, corners[own] @ view.T, normals[own] @ view.T, colors[own])
        axes.set_title(title, fontsize=10, pad=2)
        shown = shape[np.isin(np.arange(len(shape)) >= cortex.n_left, sides)] @ view.T
        for number in np.flatnonzero(
            (apart <= OFF_CORTEX) & np.isin(nodes >= cortex.n_left, sides)
        ):
            _mark(axes, shown, shape[nodes[number]] @ view.T, int(number))
    if overlay is not None:
        draw_scales(figure, overlay)
    return figure


def _smoothed(cortex: Cortex) -> Array:
    """Each node moves toward its neighbours' mean, again and again."""
    graph = edge_lengths(cortex.points, cortex.triangles)
    steps, points = int(np.clip(2 * (INFLATION / graph.data.mean()) ** 2, 4, 400)), cortex.points
    graph.data[:] = 1
    counts = graph.sum(axis=1)[:, None]
    for _ in range(steps):
        points = (graph @ points + points) / (counts + 1)
    return np.asarray(points)


def _side_by_side(cortex: Cortex, smooth: Array) -> Array:
    """The inflated hemispheres in mm, with a small gap between them."""
    shape = 1e3 * smooth if cortex.inflated is None else np.array(cortex.inflated)
    for own, sign in zip(cortex.hemispheres, (-1, 1), strict=True):
        shape[own] -= shape[own].mean(axis=0)
        shape[own, 0] += sign * (2 - np.min(sign * shape[own, 0]))
    return shape


def _quartered(corners: Array) -> Array:
    """(4·triangles, 3, n): the values at the corners, once each triangle is cut into four."""
    middles = (corners + np.roll(corners, -1, axis=1)) / 2
    outer = [np.stack([corners[:, i], middles[:, i], middles[:, i - 1]], axis=1) for i in range(3)]
    return np.concatenate([*outer, middles])


def _colors(depths: Array, values: Array, overlay: Overlay | None) -> Array:
    colors = np.repeat(0.68 + 0.14 * np.tanh(depths / 0.001)[:, None], 3, axis=1)
    for ramp, sign in ((RISE, 1), (FALL, -1)) if overlay is not None else ():
        assert overlay is not None
        shown = sign * values > overlay.low
        height = (sign * values[shown] - overlay.low) / (overlay.high - overlay.low)
        colors[shown] = np.transpose([np.interp(height, (0, 0.5, 1), c / 255) for c in ramp.T])
    return colors


def _paint(axes: Axes, corners: Array, normals: Array, colors: Array) -> None:
    """The third coordinate points at the viewer, and the nearest triangles are painted last."""
    facing = np.flatnonzero(normals[:, 2] > -0.3)
    order = facing[np.argsort(corners[facing, :, 2].mean(axis=1))]
    lit = colors[order] * (0.55 + 0.45 * np.clip(normals[order, 2:], 0, 1))
    faces: Sequence[Array] = corners[order, :, :2]  # type: ignore[assignment]
    axes.add_collection(PolyCollection(faces, facecolors=lit, antialiased=False, rasterized=True))
    axes.margins(0.02)
    axes.autoscale_view()
    axes.set_aspect("equal")
    axes.set_axis_off()


def _mark(axes: Axes, nodes: Array, place: Array, index: int) -> None:
    """Where no other part of the cortex hides it."""
    in_line = np.linalg.norm(nodes[:, :2] - place[:2], axis=1) < 4
    if nodes[in_line, 2].max() - place[2] < 12:
        ink = bright(index)
        axes.plot(*place[:2], "o", color=ink, markeredgecolor="black", markersize=6, gid="source")
        axes.text(
            place[0] + 4, place[1] + 4, str(index + 1), color=ink, weight="bold", path_effects=HALO
        )
