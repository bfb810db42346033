"""A plate is one complete figure: a title, panels, and the keys that explain their colours.

`sheet` lays plates out as a Matplotlib figure, and `html` puts them on a page. Sizes are in points.
"""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from quietfield.base.arrays import Array
from quietfield.report import numbers
from quietfield.report.drawing import Drawing, Label, Lines, Markers, Shape
from quietfield.report.style import FONT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Chart = Callable[["Axes"], None]  # draws on the axes that it is given, with its own title
FULL, HALF, KEY_WIDTH = 510.0, 250.0, 230.0  # a full plate is 180 mm wide
LEGEND_WIDTH = 330.0  # about what a phone can show at a readable size
GAP, LINE, BAR = 2.0, 10.0, 6.0  # between panels; the height of a line of text, and of a colour bar
LETTER = 0.58 * FONT  # the width of a letter, with some to spare


def wrapped(text: str, width: float) -> list[str]:
    """The lines of a text that has to fit in that width."""
    letters = int(width / LETTER)
    return [line for part in text.split("\n") for line in textwrap.wrap(part, letters)]


@dataclass(frozen=True, eq=False)
class Scale:
    """A colour bar. `colors` (n, 3) run evenly from the first of the `ticks` to the last."""

    colors: Array
    ticks: Sequence[float]
    label: str

    def drawing(self, width: float) -> Drawing:
        left, right = 0.15 * width, 0.85 * width
        places = np.interp(self.ticks, (self.ticks[0], self.ticks[-1]), (left, right))
        frame = np.array([[left, -3], [right, -3], [right, -3 - BAR], [left, -3 - BAR], [left, -3]])
        marks = [np.array([[x, -3 - BAR], [x, -5 - BAR]]) for x in places]
        shapes: list[Shape] = [Lines([frame, *marks], width=0.4)]
        for x, value in zip(places, self.ticks, strict=True):
            shapes.append(Label((x, -BAR - LINE), numbers.significant(value)))
        lines = wrapped(self.label, width)
        shapes += [Label((width / 2, -BAR - LINE * n), text) for n, text in enumerate(lines, 2)]
        extent = 0, width, -BAR - LINE * (len(lines) + 1.7), 0
        bar = left, right, -3 - BAR, -3
        return Drawing(extent, f"Colour scale: {self.label}", shapes, self.colors[None], bar)

    def draw(self, axes: Axes, vertical: bool = False) -> None:
        """As Matplotlib's colour bar, which fills the axes."""
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import ListedColormap, Normalize

        colors = ScalarMappable(
            Normalize(self.ticks[0], self.ticks[-1]), ListedColormap(self.colors / 255)
        )
        bar = axes.figure.colorbar(
            colors, axes, orientation="vertical" if vertical else "horizontal"
        )
        bar.set_ticks(self.ticks, labels=[numbers.significant(each) for each in self.ticks])
        bar.set_label(
            "\n".join(wrapped(self.label, KEY_WIDTH / (1 + vertical))), parse_math=False, labelpad=2
        )
        axes.spines["outline"].set_linewidth(0.4)


@dataclass(frozen=True, eq=False)
class Legend:
    """Each entry is a style of marker, whose own points are ignored, and what it stands for."""

    entries: Sequence[tuple[Markers, str]]

    def drawing(self, width: float) -> Drawing:
        shapes: list[Shape] = []
        x, y, widest = 0.0, -0.8 * LINE, 0.0
        for marker, text in self.entries:
            lines = wrapped(text, width - 14)
            needed = 18 + LETTER * max(map(len, lines), default=0)
            if x and x + needed > width:
                x, y = 0.0, y - LINE
            shapes.append(replace(marker, points=np.array([x + 5, y]), name=None))
            shapes += [Label((x + 12, y - LINE * n), t, align="left") for n, t in enumerate(lines)]
            x, y = x + needed, y - LINE * max(len(lines) - 1, 0)
            widest = max(widest, x)
        left = min(widest - width, 0) / 2
        return Drawing((left, left + width, y - 0.7 * LINE, 0), "Legend", shapes)


@dataclass(frozen=True, eq=False)
class Plate:
    """The content is one chart, or drawings in rows of `columns`. The default is one row."""

    title: str
    content: Chart | Sequence[Drawing]
    keys: Sequence[Scale | Legend] = ()
    width: float = FULL
    columns: int | None = None

    @classmethod
    def of(cls, chart: Chart, *keys: Scale | Legend) -> Plate:
        return cls("", chart, keys, HALF)

    def rows(self, width: float) -> list[list[tuple[Drawing, float]]]:
        """The drawings with their widths. All have one height, at which the widest row fits."""
        assert not callable(self.content)
        count = self.columns or len(self.content)
        rows = [self.content[n : n + count] for n in range(0, len(self.content), count)]
        height = (width - GAP * (count - 1)) / max(sum(d.aspect for d in row) for row in rows)
        return [[(each, height * each.aspect) for each in row] for row in rows]


def key_width(key: Scale | Legend, plate_width: float) -> float:
    return min(KEY_WIDTH if isinstance(key, Scale) else LEGEND_WIDTH, plate_width)
