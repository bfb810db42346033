"""Plates as one Matplotlib figure. Sizes are in points, and `top` is measured downward.

The margins are fixed, because a layout engine would draw everything twice.
"""

import math
from collections.abc import Iterator, Sequence
from string import ascii_uppercase

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from quietfield.report import chart
from quietfield.report.drawing import TITLE_HEIGHT
from quietfield.report.plate import BAR, FULL, GAP, LINE, Chart, Plate, Scale, key_width, wrapped
from quietfield.report.style import FONT

LEFT, RIGHT, BELOW, CHART_HEIGHT = 42.0, 10.0, 28.0, 105.0  # a chart's margins, and its axes
SQUARE = 140.0  # the side of a chart with equal axes
BETWEEN, EDGE = 8.0, 2.0  # between plates, and around all of them


def sheet(
    plates: Sequence[Plate], width: float = FULL, lettered: bool = False, tallest: float = math.inf
) -> Figure:
    """The plates in rows, as many side by side as fit. `lettered` names them A, B and so on.

    Rows after the first are left out once the figure would be taller than `tallest`.
    """
    with matplotlib.rc_context(chart.PRINT_STYLE):
        layout = _Layout(Figure())
        letters = iter(ascii_uppercase * lettered * (len(plates) > 1))
        top, count = EDGE, 0
        for row in _rows(plates, width):
            widths = [min(plate.width, width - 2 * EDGE) for plate in row]
            left = (width - sum(widths) - 3 * GAP * (len(row) - 1)) / 2
            bottoms = []
            for plate, own in zip(row, widths, strict=True):
                bottoms.append(layout.add(plate, next(letters, ""), left, top, own))
                left += own + 3 * GAP
            if count and max(bottoms) + EDGE > tallest:
                return sheet(plates[:count], width, lettered)
            top, count = max(bottoms) + BETWEEN, count + len(row)
        return layout.finished(width, top - BETWEEN + EDGE)


def _rows(plates: Sequence[Plate], width: float) -> Iterator[list[Plate]]:
    row: list[Plate] = []
    for plate in plates:
        if row and sum(each.width + 3 * GAP for each in row) + plate.width > width:
            yield row
            row = []
        row.append(plate)
    yield row


class _Layout:
    """Notes where everything belongs, since the figure's height is known only at the end."""

    def __init__(self, figure: Figure) -> None:
        self.figure = figure
        self.boxes: list[tuple[Axes, float, float, float, float]] = []
        self.texts: list[tuple[Text, float, float]] = []

    def add(self, plate: Plate, letter: str, left: float, top: float, width: float) -> float:
        """Returns the plate's lower edge."""
        indent = 12.0 * bool(letter)
        if letter:
            text = self.figure.text(0, 0, letter, weight="bold", size=FONT + 2, va="top")
            self.texts.append((text, left, top))
        if lines := wrapped(plate.title, width - indent):
            title = "\n".join(lines)
            is_first = not self.boxes
            text = self.figure.suptitle(title) if is_first else self.figure.text(0, 0, title)
            text.set(ha="left", va="top", size=FONT, parse_math=False)
            self.texts.append((text, left + indent, top + 1))
            top += LINE * len(lines) + 3
        if callable(plate.content):
            top = self._chart(plate.content, left, top, width)
        else:
            top = self._drawings(plate, left, top, width)
        for key in plate.keys:
            own = key_width(key, width)
            drawing, start = key.drawing(own), left + (width - own) / 2
            if isinstance(key, Scale):
                key.draw(self._axes(start + 0.15 * own, top + 3, 0.7 * own, BAR))
            else:
                drawing.draw(self._axes(start, top, own, own / drawing.aspect))
            top += own / drawing.aspect
        return top

    def _axes(self, left: float, top: float, width: float, height: float) -> Axes:
        axes = self.figure.add_axes((0, 0, 1, 1))
        axes.tick_params(labelsize=FONT - 0.5, length=2.5, width=0.6, pad=2)
        self.boxes.append((axes, left, top, width, height))
        return axes

    def _drawings(self, plate: Plate, left: float, top: float, width: float) -> float:
        for row in plate.rows(width):
            x = left + (width - sum(own + GAP for _, own in row) + GAP) / 2
            top += TITLE_HEIGHT * any(drawing.title for drawing, _ in row)
            height = row[0][1] / row[0][0].aspect
            for drawing, own in row:
                drawing.draw(self._axes(x, top, own, height), FONT - (height < 100))
                x += own + GAP
            top += height + GAP
        return top

    def _chart(self, draw: Chart, left: float, top: float, width: float) -> float:
        across = width - LEFT - RIGHT
        axes = self._axes(left + LEFT, top, across, CHART_HEIGHT)
        axes.locator_params(nbins=5)
        draw(axes)
        lines = wrapped(axes.get_title(), across + 2 * RIGHT)
        axes.title.set(text="\n".join(lines), parse_math=False)
        top += 6 + LINE * len(lines) + chart.legend_height(axes)
        height = SQUARE if axes.get_aspect() == 1 else CHART_HEIGHT
        self.boxes[-1] = axes, left + LEFT, top, across, height
        axes.xaxis.set_label_coords(0.5, -15 / height)
        axes.yaxis.set_label_coords((10 - LEFT) / across, 0.5)
        return top + height + (BELOW if axes.get_xlabel() else BELOW - LINE)

    def finished(self, width: float, height: float) -> Figure:
        self.figure.set_size_inches(width / 72, height / 72)
        for axes, left, top, across, up in self.boxes:
            axes.set_position((left / width, 1 - (top + up) / height, across / width, up / height))
        for text, left, top in self.texts:
            text.set_position((left / width, 1 - top / height))
        return self.figure
