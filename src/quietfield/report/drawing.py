"""Panels without axes: an image with lines, markers and labels, such as a slice or a field map.

A drawing is described once. Matplotlib draws it for Python, and a page gets it as inline SVG,
which takes a small fraction of the time. Positions are in the drawing's own units, with y up.
Line widths, marker sizes and offsets are in points.
"""

from __future__ import annotations

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
from markupsafe import escape

from quietfield.base.arrays import Array
from quietfield.report.style import FONT, data_address

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Extent = tuple[float, float, float, float]  # left, right, bottom, top
TITLE_HEIGHT, HALO = 12.0, 0.6
PATH_UNITS = 10  # to a point
PATH_TRANSFORM = f'transform="scale({1 / PATH_UNITS})"'
_ANCHORS = {"left": "start", "center": "middle", "right": "end"}
# Matplotlib's markers as SVG paths about the current point. 1 is the radius, and 2 the diameter.
_MARKERS = {
    "o": "m-{1},0a{1},{1} 0 1 0 {2},0a{1},{1} 0 1 0-{2},0",
    "s": "m-{1},-{1}h{2}v{2}h-{2}z",
    "^": "m0,-{1}l{1},{2}h-{2}z",
    "D": "m0,-{1}l{1},{1} -{1},{1} -{1},-{1}z",
    "v": "m0,{1}l{1},-{2}h-{2}z",
    "+": "m-{1},0h{2}m-{1},-{1}v{2}",
}


@dataclass(frozen=True, eq=False)
class Lines:
    """Each of the `paths` is (points, 2). A `halo` is a black edge, for use on an image."""

    paths: Sequence[Array]
    color: str = "#000"
    width: float = 0.8
    fill: str = "none"
    opacity: float = 1.0
    dashed: bool = False
    halo: bool = False


@dataclass(frozen=True, eq=False)
class Markers:
    """`points` is (points, 2), and `size` the diameter. `name` becomes the artist's gid."""

    points: Array
    fill: str
    size: float = 4.0
    edge: str = "none"
    edge_width: float = 0.6
    shape: str = "o"
    name: str | None = None


@dataclass(frozen=True, eq=False)
class Label:
    """One line of text, centred vertically on `at` and then moved by `offset`."""

    at: Sequence[float] | Array
    text: str
    color: str = "#000"
    align: Literal["left", "center", "right"] = "center"
    offset: tuple[float, float] = (0.0, 0.0)
    halo: bool = False


Shape = Lines | Markers | Label


def circle(centre: Sequence[float] | Array, radius: float, count: int = 49) -> Array:
    """A closed line, anticlockwise from its rightmost point."""
    angles = np.linspace(0, 2 * np.pi, count)
    return np.asarray(radius * np.column_stack([np.cos(angles), np.sin(angles)]) + centre)


def corner_labels(extent: Extent, texts: Sequence[str], color: str = "#000") -> list[Label]:
    """In the top left, top right, bottom left and bottom right corners, as far as texts go."""
    left, right, bottom, top = extent
    corners = [(left, top), (right, top), (left, bottom), (right, bottom)]
    return [
        Label(
            at, text, color, "right" if n % 2 else "left", (-3 if n % 2 else 3, 7 if n > 1 else -7)
        )
        for n, (at, text) in enumerate(zip(corners, texts, strict=False))
        if text
    ]


@dataclass(frozen=True, eq=False)
class Drawing:
    """`pixels` is RGB with the bottom row first, and covers `image_extent` or else the `extent`.

    `title` stands above the drawing, and `description` is for those who cannot see it.
    """

    extent: Extent
    description: str
    shapes: Sequence[Shape] = ()
    pixels: Array | None = None
    image_extent: Extent | None = None
    title: str = ""

    @property
    def aspect(self) -> float:
        left, right, bottom, top = self.extent
        return (right - left) / (top - bottom)

    def draw(self, axes: Axes, font: float = FONT) -> None:
        if self.pixels is not None:
            covered = self.image_extent or self.extent
            axes.imshow(self.pixels, extent=covered, origin="lower", interpolation="bilinear")
        for order, shape in enumerate(self.shapes, 1):
            _draw_shape(axes, shape, font, 1 + order / 1000)
        axes.set(xlim=self.extent[:2], ylim=self.extent[2:], aspect="equal")
        axes.set_title(self.title, size=font, pad=3, y=1, parse_math=False)
        axes.set_axis_off()

    def svg(self, width: float, kind: str = "panel") -> str:
        """An element `width` points wide. Its origin is the top left corner below the title."""
        left, right, _, top = self.extent
        scale, above = width / (right - left), TITLE_HEIGHT * bool(self.title)

        def placed(points: Sequence[float] | Array) -> Array:
            return np.asarray((np.reshape(points, (-1, 2)) - [left, top]) * [scale, -scale])

        parts = []
        if self.pixels is not None:
            x0, x1, y0, y1 = self.image_extent or self.extent
            ((x, y),) = placed([x0, y1])
            parts.append(
                f'<image x="{x:.2f}" y="{y:.2f}" width="{scale * (x1 - x0):.2f}" '
                f'height="{scale * (y1 - y0):.2f}" preserveAspectRatio="none" '
                f'xlink:href="{_encoded(self.pixels)}"/>'
            )
        for shape in self.shapes:
            if isinstance(shape, Lines):
                parts += _svg_lines(shape, "".join(path_data(placed(p)) for p in shape.paths))
            elif isinstance(shape, Markers):
                parts.append(_svg_markers(shape, placed(shape.points)))
            else:
                parts += _svg_label(shape, *placed(shape.at)[0])
        if self.title and self.pixels is not None:  # no line may run on into the title
            parts = [
                f'<svg width="{width:.1f}" height="{width / self.aspect:.1f}">',
                *parts,
                "</svg>",
            ]
        if self.title:
            parts += _svg_label(Label((), self.title), width / 2, -above / 2)
        return (
            f'<svg class="{kind}" style="--width: {width:.1f}" font-size="{FONT}" role="img" '
            f'viewBox="0 {-above:z.0f} {width:.1f} {width / self.aspect + above:.1f}" '
            f'aria-label="{escape(self.description)}">{"".join(parts)}</svg>'
        )


def path_data(points: Array) -> str:
    """A line as an SVG path in whole `PATH_UNITS`, which is short. NaN breaks the line."""
    pieces = []
    breaks = np.flatnonzero(np.isnan(points[:, 0] + points[:, 1]))
    for number, piece in enumerate(np.split(points, breaks)):
        if len(steps := np.rint(PATH_UNITS * piece[min(number, 1) :]).astype(int)) > 1:
            steps[1:] -= steps[:-1].copy()
            pieces.append(("M%d %dl" + "%d %d " * (len(steps) - 1)) % tuple(steps.ravel().tolist()))
    return "".join(pieces)


def _encoded(pixels: Array) -> str:
    """A colour bar, which is one row, is stored exactly."""
    from PIL import Image

    kind, buffer = "png" if len(pixels) == 1 else "jpeg", io.BytesIO()
    Image.fromarray(pixels[::-1]).save(buffer, kind, quality=90, subsampling=0)
    return data_address(buffer.getvalue(), kind)


def _svg_lines(lines: Lines, path: str) -> Iterator[str]:
    common = f'd="{path}" {PATH_TRANSFORM} stroke-linecap="round" stroke-linejoin="round"'
    if lines.halo:
        width = PATH_UNITS * (lines.width + HALO)
        yield f'<path {common} fill="none" stroke="#000" stroke-width="{width:g}"/>'
    more = f' stroke-dasharray="{2.5 * PATH_UNITS:g}"' * lines.dashed
    yield (
        f'<path {common} fill="{lines.fill}" stroke="{lines.color}" '
        f'stroke-width="{PATH_UNITS * lines.width:g}" opacity="{lines.opacity:g}"{more}/>'
    )


def _svg_markers(markers: Markers, points: Array) -> str:
    outline = _MARKERS[markers.shape].format(0, f"{markers.size / 2:g}", f"{markers.size:g}")
    if markers.shape == "o" and markers.edge == "none":  # a round line cap is much shorter
        path = "".join(f"M{x:.1f} {y:.1f}h.01" for x, y in points.tolist())
        look = f'stroke="{markers.fill}" stroke-width="{markers.size:g}" stroke-linecap="round"'
    else:
        path = "".join(f"M{x:.1f} {y:.1f}{outline}" for x, y in points.tolist())
        look = (
            f'fill="{markers.fill}" stroke="{markers.edge}" stroke-width="{markers.edge_width:g}"'
        )
    return f'<path d="{path}" {look}/>'


def _svg_label(label: Label, x: float, y: float) -> Iterator[str]:
    start = (
        f'<text x="{x + label.offset[0]:.1f}" y="{y - label.offset[1] + 0.35 * FONT:.1f}" '
        f'text-anchor="{_ANCHORS[label.align]}"'
    )
    start += ' font-weight="bold"' * label.halo
    text = escape("".join(c if c.isprintable() else " " for c in label.text))
    if label.halo:
        edge = f'stroke="#000" stroke-width="{2 * HALO}" stroke-linejoin="round"'
        yield f"{start} {edge}>{text}</text>"
    yield f'{start} fill="{label.color}">{text}</text>'


def _draw_shape(axes: Axes, shape: Shape, font: float, zorder: float) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.patheffects import withStroke

    if isinstance(shape, Lines):
        halo = [withStroke(linewidth=shape.width + HALO, foreground="black")] * shape.halo
        lines = LineCollection(
            shape.paths, edgecolors=shape.color, facecolors=shape.fill, linewidths=shape.width,
            linestyles="--" if shape.dashed else "-", alpha=shape.opacity, path_effects=halo,
            zorder=zorder,
        )  # fmt: skip
        axes.add_collection(lines)
    elif isinstance(shape, Markers):
        axes.plot(
            *np.reshape(shape.points, (-1, 2)).T, shape.shape, markersize=shape.size,
            markerfacecolor=shape.fill, markeredgecolor=shape.edge,
            markeredgewidth=shape.edge_width, gid=shape.name, zorder=zorder,
        )  # fmt: skip
    else:
        halo = [withStroke(linewidth=2 * HALO, foreground="black")] * shape.halo
        axes.annotate(
            shape.text, (shape.at[0], shape.at[1]), shape.offset, textcoords="offset points",
            color=shape.color, size=font, ha=shape.align, va="center_baseline", path_effects=halo,
            weight="bold" if shape.halo else "normal", parse_math=False, annotation_clip=False,
            zorder=zorder,
        )  # fmt: skip
