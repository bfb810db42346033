"""Inflated hemispheres, painted triangle by triangle, which needs no display."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from PIL import Image, ImageDraw
from scipy.spatial import KDTree

from quietfield.anatomy.cortex import template_cortex
from quietfield.anatomy.spaces import from_head
from quietfield.base.arrays import Array, unit
from quietfield.head.cortex import Cortex, edge_lengths, vector_areas
from quietfield.head.grid import typical_spacing
from quietfield.report import numbers, words
from quietfield.report.drawing import Drawing, Extent, Label, Markers, Shape, corner_labels
from quietfield.report.overlay import Overlay, overlay_of
from quietfield.report.plate import Plate
from quietfield.report.style import bright
from quietfield.results.findings import Findings

PIXELS_PER_MM = 2.6  # of the inflated surface
OFF_CORTEX = 0.015  # metres; a source that lies further from it is not marked
INFLATION = 0.016  # metres over which a mesh with no inflated surface is smoothed
TEMPLATE_NAME = "inflated template cortex (fsaverage)"


@dataclass(frozen=True)
class View:
    """`sides` are the hemispheres, 0 for left. `across` and `up` point to the picture's right and
    top, and `ends` mark its left and right edges."""

    title: str
    sides: tuple[int, ...]
    across: tuple[int, int, int]
    up: tuple[int, int, int]
    ends: tuple[str, ...] = ()


LEFT = View("left, lateral", (0,), (0, -1, 0), (0, 0, 1))
RIGHT = View("right, lateral", (1,), (0, 1, 0), (0, 0, 1))
ABOVE = View("from above", (0, 1), (1, 0, 0), (0, 1, 0), ("L", "R"))
BELOW = View("from below", (0, 1), (-1, 0, 0), (0, 1, 0), ("R", "L"))
BEHIND = View("from behind", (0, 1), (1, 0, 0), (0, 0, 1), ("L", "R"))
LEFT_MEDIAL = View("left, medial", (0,), (0, 1, 0), (0, 0, 1))
RIGHT_MEDIAL = View("right, medial", (1,), (0, -1, 0), (0, 0, 1))
VIEWS = (LEFT, ABOVE, RIGHT, LEFT_MEDIAL, BELOW, RIGHT_MEDIAL)


def result_plate(result: Findings, time: float | None = None) -> Plate:
    """The map over the window or at a time. A volume's map is read at the template's cortex."""
    to_mni, own, found = from_head(result.frames, "mni"), result._cortex, result._shown_map
    sample = None if time is None else words.sample_at(result, time)
    is_own = own is not None and own.own
    surface = template() if own is None else Inflated(own.moved(to_mni))
    overlay, values = overlay_of(result, to_mni, sample), None
    when = words.window(result)
    if sample is not None and found is not None and found._courses is not None:
        when = f"{numbers.milliseconds(result.times[sample], result.times)} ms"
    title = f"{result.method}, {when}"
    if overlay is not None:
        apart, nearest = KDTree(overlay.points).query(surface.cortex.points)
        values = overlay.values[nearest] * (apart <= 1.5 * typical_spacing(overlay.points))
    elif found is not None and found.threshold is not None:
        title += ": nothing passes the corrected threshold"
    title += "; the subject's inflated cortex" if is_own else f"; {TEMPLATE_NAME}"
    marked = {n: at for n, at in enumerate(result.positions("mni")) if words.is_active(result, n)}
    return surface.plate(title, overlay, values, marked)


@dataclass(frozen=True, eq=False)
class _Picture:
    """One view of the bare cortex. The pixels `covered` lie on triangles with those `nodes`, at the
    barycentric coordinates `shares`, and get that much `light`."""

    extent: Extent
    pixels: Array
    covered: Array
    nodes: Array
    shares: Array
    light: Array


class Inflated:
    """A cortex in MNI305. Each view is computed once, and then serves any number of maps."""

    def __init__(self, cortex: Cortex) -> None:
        self.cortex, smooth = cortex, _smoothed(cortex)
        depth = np.vecdot(cortex.points - smooth, unit(vector_areas(smooth, cortex.triangles)[1]))
        self._depth = depth - np.median(depth)
        self._shape = _side_by_side(cortex, smooth)
        self._normals = unit(vector_areas(self._shape, cortex.triangles)[1])
        self._pictures: dict[View, _Picture] = {}

    def plate(
        self,
        title: str,
        overlay: Overlay | None,
        values: Array | None,
        sources: Mapping[int, Array],
        views: Sequence[View] = VIEWS,
        by_area: bool = False,
    ) -> Plate:
        """`values` are the overlay's at the nodes. `sources` has the places to mark, by index.

        Values are interpolated between nodes, unless they are given `by_area`.
        """
        marked = {}
        for index, place in sources.items():
            apart = np.linalg.norm(self.cortex.points - place, axis=1)
            if apart.min() <= OFF_CORTEX:
                marked[index] = int(apart.argmin())
        drawings = [self._drawing(view, overlay, values, marked, by_area) for view in views]
        return Plate(title, drawings, [] if overlay is None else [overlay.scale], columns=3)

    def _drawing(
        self,
        view: View,
        overlay: Overlay | None,
        values: Array | None,
        marked: dict[int, int],
        by_area: bool,
    ) -> Drawing:
        turn = np.array([view.across, view.up, np.cross(view.across, view.up)])
        places = self._shape @ turn.T  # the third coordinate points at the viewer
        is_shown = np.isin(np.arange(len(places)) >= self.cortex.n_left, view.sides)
        if view not in self._pictures:
            triangles = self.cortex.triangles[is_shown[self.cortex.triangles[:, 0]]]
            self._pictures[view] = _picture(places, triangles, self._depth, self._normals @ turn[2])
        picture = self._pictures[view]
        pixels = picture.pixels.copy()
        if overlay is not None and values is not None:
            shares = (
                np.eye(3, dtype="f4")[picture.shares.argmax(axis=1)] if by_area else picture.shares
            )
            at_pixels = np.einsum("pc,pc->p", shares, values.astype("f4")[picture.nodes])
            shown, tints, _ = overlay.colors(at_pixels)
            pixels.reshape(-1, 3)[picture.covered[shown]] = tints * picture.light[shown, None]
        shapes: list[Shape] = [*corner_labels(picture.extent, view.ends)]
        for index, node in marked.items():
            at, ink = places[node, :2], bright(index)
            in_line = is_shown & (np.linalg.norm(places[:, :2] - at, axis=1) < 4)
            if is_shown[node] and places[in_line, 2].max() - places[node, 2] < 12:  # not hidden
                shapes.append(Markers(at, ink, 4.5, "#000", name="source"))
                shapes.append(Label(at, str(index + 1), ink, offset=(5, 5), halo=True))
        description = f"The inflated cortex: {view.title}"
        return Drawing(picture.extent, description, shapes, pixels, title=view.title)


@cache
def template() -> Inflated:
    return Inflated(template_cortex())


def _smoothed(cortex: Cortex) -> Array:
    """The nodes, after each has been moved many times toward the mean of its neighbours."""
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


def _picture(places: Array, triangles: Array, depth: Array, facing: Array) -> _Picture:
    """Each pixel is painted with its triangle's number, the nearest triangles last."""
    low, high = (own(places[triangles, :2], axis=(0, 1)) for own in (np.min, np.max))
    step, margin = 1 / PIXELS_PER_MM, 8
    low, size = low - margin * step, np.ceil((high - low) / step).astype(int) + 2 * margin + 1
    triangles = triangles[facing[triangles].mean(axis=1) > -0.3]
    triangles = triangles[np.argsort(places[triangles, 2].mean(axis=1))]
    corners = ((places[triangles, :2] - low) / step).astype("f4")
    pen = ImageDraw.Draw(canvas := Image.new("I", (int(size[0]), int(size[1])), -1))
    for number, outline in enumerate(corners.reshape(-1, 6).round().tolist()):
        pen.polygon(outline, number)
    covered = np.flatnonzero(np.asarray(canvas) >= 0)
    painted = np.asarray(canvas).ravel()[covered]
    x = corners[:, :, 0][painted] - (covered % size[0]).astype("f4")[:, None]
    y = corners[:, :, 1][painted] - (covered // size[0]).astype("f4")[:, None]
    one, other = [2, 0, 1], [1, 2, 0]
    shares = np.abs(x[:, one] * y[:, other] - y[:, one] * x[:, other]) + 1e-6
    shares /= (shares @ np.ones(3, "f4"))[:, None]
    nodes = triangles.astype(np.int32)[painted]
    light = 0.55 + 0.45 * np.einsum("pc,pc->p", shares, facing.astype("f4")[nodes]).clip(0, 1)
    grey = 0.68 + 0.14 * np.tanh(np.einsum("pc,pc->p", shares, depth.astype("f4")[nodes]) / 0.001)
    pixels = np.full((size[1], size[0], 3), 255, np.uint8)
    pixels.reshape(-1, 3)[covered] = (255 * grey * light).astype(np.uint8)[:, None]
    (left, bottom), (right, top) = low, low + step * size
    return _Picture((left, right, bottom, top), pixels, covered, nodes, shares, light)
