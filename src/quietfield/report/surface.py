"""Inflated hemispheres, painted triangle by triangle, which needs no display."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image, ImageDraw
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
View = tuple[str, tuple[int, ...], tuple[int, ...], tuple[int, ...]]
VIEWS: tuple[View, ...] = (
    ("left, lateral", (0,), (0, -1, 0), (0, 0, 1)),
    ("from above", (0, 1), (1, 0, 0), (0, 1, 0)),
    ("right, lateral", (1,), (0, 1, 0), (0, 0, 1)),
    ("left, medial", (0,), (0, 1, 0), (0, 0, 1)),
    ("from below", (0, 1), (-1, 0, 0), (0, 1, 0)),
    ("right, medial", (1,), (0, -1, 0), (0, 0, 1)),
)
PIXELS = 480  # along a view's longer side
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
    elif (shown := result._shown_map) is not None and shown.threshold is not None:
        title = "nothing passes the corrected threshold"
    if time is not None and result.map is not None and result.map._courses is not None:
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
    figure = Figure(figsize=(10.5, 6.6))
    columns = ((0.01, 0.37), (0.39, 0.22), (0.62, 0.37))
    panels = [
        figure.add_axes((left, bottom, width, 0.38))
        for bottom in (0.53, 0.11)
        for left, width in columns
    ]
    paint_views(panels, VIEWS, cortex, overlay, values, dict(enumerate(sources)))
    if overlay is not None:
        draw_scales(figure, overlay)
    return figure


def paint_views(
    panels: Sequence[Axes],
    views: Sequence[View],
    cortex: Cortex,
    overlay: Overlay | None,
    values: Array | None,
    sources: Mapping[int, Array],
) -> None:
    """A view on each of the `panels`. `sources` has the places to mark, by their index."""
    smooth = _smoothed(cortex)
    depth = np.vecdot(cortex.points - smooth, unit(vector_areas(smooth, cortex.triangles)[1]))
    shape, triangles = _side_by_side(cortex, smooth), cortex.triangles
    columns = np.column_stack([depth - np.median(depth), 0 * depth if values is None else values])
    right = triangles[:, 0] >= cortex.n_left
    normals = unit(vector_areas(shape, triangles)[1])
    apart, nodes = KDTree(cortex.points).query(np.reshape(list(sources.values()), (-1, 3)))
    for axes, (title, sides, across, up) in zip(panels, views, strict=True):
        view, own = np.array([across, up, np.cross(across, up)]), np.isin(right, sides)
        at_nodes = np.column_stack([columns, normals @ view[2]])
        _paint(axes, shape @ view.T, triangles[own], at_nodes, overlay)
        axes.set_title(title, fontsize=10, pad=2)
        shown = shape[np.isin(np.arange(len(shape)) >= cortex.n_left, sides)] @ view.T
        for n in np.flatnonzero((apart <= OFF_CORTEX) & np.isin(nodes >= cortex.n_left, sides)):
            _mark(axes, shown, shape[nodes[n]] @ view.T, list(sources)[n])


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


def _colors(depths: Array, values: Array, overlay: Overlay | None) -> Array:
    colors = np.repeat(0.68 + 0.14 * np.tanh(depths / 0.001)[:, None], 3, axis=1)
    for ramp, sign in ((RISE, 1), (FALL, -1)) if overlay is not None else ():
        assert overlay is not None
        shown = sign * values > overlay.low
        height = (sign * values[shown] - overlay.low) / (overlay.high - overlay.low)
        colors[shown] = np.transpose([np.interp(height, (0, 0.5, 1), c / 255) for c in ramp.T])
    return colors


def _paint(
    axes: Axes, places: Array, triangles: Array, at_nodes: Array, overlay: Overlay | None
) -> None:
    """The third coordinate points at the viewer, and the nearest triangles are painted last.

    `at_nodes` has the depth, the value, and the normal's part toward the viewer. Each pixel is
    painted with its triangle's number, and then interpolates those.
    """
    low, high = (own(places[triangles, :2], axis=(0, 1)) for own in (np.min, np.max))
    step = (high - low).max() / PIXELS
    low, (columns, rows) = low - 8 * step, np.ceil((high - low) / step).astype(int) + 17
    triangles = triangles[at_nodes[triangles, 2].mean(axis=1) > -0.3]
    triangles = triangles[np.argsort(places[triangles, 2].mean(axis=1))]
    corners = (places[triangles, :2] - low) / step
    pen = ImageDraw.Draw(canvas := Image.new("I", (int(columns), int(rows)), -1))
    for number, outline in enumerate(corners.reshape(-1, 6).round().tolist()):
        pen.polygon(outline, number)
    y, x = np.nonzero((numbers := np.asarray(canvas)) >= 0)
    apart = corners[numbers[y, x]] - np.column_stack([x, y])[:, None]
    one, other = np.roll(apart, 1, axis=1), np.roll(apart, 2, axis=1)
    shares = np.abs(one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]) + 1e-12
    shares /= shares.sum(axis=1, keepdims=True)
    depths, values, facing = np.einsum("pc,pcn->np", shares, at_nodes[triangles[numbers[y, x]]])
    pixels = np.full((rows, columns, 3), 255, np.uint8)
    light = 0.55 + 0.45 * np.clip(facing, 0, 1)
    pixels[y, x] = 255 * _colors(depths, values, overlay) * light[:, None]
    (left, bottom), (right, top) = low, low + step * np.array([columns, rows])
    axes.imshow(pixels, origin="lower", extent=(left, right, bottom, top))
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
