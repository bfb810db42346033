"""Charts, as a Matplotlib figure for Python or as SVG images for a page."""

import io
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from quietfield.report.style import PANEL, data_address, panels

Chart = Callable[[Axes], None]  # draws on the axes that it is given
HEIGHT, WIDE = 2.9, 1.35 * PANEL  # inches
LEFT, RIGHT, BOTTOM, TOP = 0.75, 0.2, 0.5, 0.3  # a page's margins about the axes, in inches
LEGEND_ROW, LEGEND_WIDTH = 13, 60  # in points, and in letters
REM_PER_INCH = 5.9
_PAGE_STYLE = {
    "svg.fonttype": "none",  # the browser draws the text, in any script
    "svg.hashsalt": "quietfield",  # the same chart gives the same bytes
    "font.size": 9,
    "axes.titley": 1.0,  # a fixed place saves measuring all the other text
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_STYLE_LOCK = threading.Lock()  # Matplotlib's settings are global


def figure(charts: Sequence[Chart], columns: int = 1, width: float | None = None) -> Figure:
    """One panel for each chart, `width` inches wide."""
    width = width or (2 * PANEL if columns == 1 else WIDE)
    made, all_axes = panels(len(charts), columns, HEIGHT, width)
    for chart, axes in zip(charts, all_axes, strict=True):
        chart(axes)
    return made


def legend(axes: Axes, entries: Sequence[tuple[Artist, str]]) -> None:
    """Above the axes and below their title. The labels may be users' names, and stay text."""
    if not entries:
        return
    labels = ["".join(c if c.isprintable() else " " for c in label) for _, label in entries]
    columns, rows = _legend_shape(labels)
    # The labels are set afterwards, since Matplotlib would drop one that starts with "_".
    made = axes.legend(
        [artist for artist, _ in entries], [" "] * len(labels), ncols=columns, fontsize=8,
        loc="lower left", bbox_to_anchor=(0, 1), frameon=False, borderaxespad=0, handlelength=1.5,
        columnspacing=1.2,
    )  # fmt: skip
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    axes.set_title(axes.get_title(), pad=6 + LEGEND_ROW * rows)


def _legend_shape(labels: Sequence[str]) -> tuple[int, int]:
    """The numbers of columns and of rows."""
    columns = max(1, LEGEND_WIDTH // (max(map(len, labels), default=0) + 6))
    return columns, -(-len(labels) // columns)


def logarithmic(axes: Axes, which: Literal["x", "y"]) -> None:
    """With plain numbers, since loading the typesetter of powers takes longer than a chart."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(LogLocator(numticks=5))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


@contextmanager
def page_style() -> Iterator[None]:
    """What is drawn for a page does not depend on the user's own Matplotlib settings."""
    with _STYLE_LOCK, matplotlib.style.context(["default", _PAGE_STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def svg(made: Figure) -> str:
    """The figure as the address of an image. Call it within `page_style`."""
    buffer = io.BytesIO()
    made.savefig(buffer, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return data_address(buffer, "svg+xml")


def tiles(charts: Sequence[Chart], width: float = WIDE) -> list[dict[str, Any]]:
    """An image for each chart, so that they wrap on a narrow screen, with its width on the page."""
    with page_style():
        return [{"image": svg(_tile(each, width)), "rem": REM_PER_INCH * width} for each in charts]


def _tile(chart: Chart, width: float) -> Figure:
    """The margins are fixed, since a layout engine would draw everything twice."""
    made = Figure(figsize=(width, HEIGHT))
    axes = made.add_axes((0, 0, 1, 1))
    axes.locator_params(nbins=5)
    chart(axes)
    key = axes.get_legend()
    _, rows = _legend_shape([text.get_text() for text in key.get_texts()] if key else [])
    across, up = width - LEFT - RIGHT, HEIGHT - BOTTOM - TOP
    height = HEIGHT + rows * LEGEND_ROW / 72
    made.set_figheight(height)
    axes.set_position((LEFT / width, BOTTOM / height, across / width, up / height))
    axes.xaxis.set_label_coords(0.5, -0.28 / up)
    axes.yaxis.set_label_coords((0.18 - LEFT) / across, 0.5)
    return made
