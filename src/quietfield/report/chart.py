"""What all charts share: their legends, their style, and their form as SVG on a page."""

import io
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from quietfield.report.drawing import PATH_TRANSFORM, PATH_UNITS, path_data
from quietfield.report.plate import Chart, wrapped
from quietfield.report.style import DARK, FONT, PANEL, panels

HEIGHT, WIDE = 2.9, 1.35 * PANEL  # inches
LEGEND_WIDTH = 54  # letters
TRACES = "traces"  # the gid of a collection of very many lines
TRACE_WIDTH, TRACE_OPACITY = 0.3, 0.5
PRINT_STYLE: dict[Any, Any] = {
    "font.size": FONT,
    "axes.titlesize": FONT,
    "axes.labelsize": FONT,
    "axes.titley": 1.0,  # a fixed position saves measuring all the other text
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
}
_FILE_STYLE = {
    "svg.fonttype": "none",  # text stays text, in any script
    "svg.hashsalt": "quietfield",  # the same chart gives the same bytes
    "pdf.fonttype": 42,  # TrueType, which journals ask for
}
_STYLE_LOCK = threading.Lock()  # Matplotlib's settings are global


def figure(charts: Sequence[Chart], columns: int = 1, width: float | None = None) -> Figure:
    """One panel for each chart, `width` inches wide, in the user's own Matplotlib style."""
    width = width or (2 * PANEL if columns == 1 else WIDE)
    made, all_axes = panels(len(charts), columns, HEIGHT, width)
    for chart, axes in zip(charts, all_axes, strict=True):
        chart(axes)
        axes.title.set_text("\n".join(wrapped(axes.get_title(), 40 * width)))
    return made


def legend(axes: Axes, entries: Sequence[tuple[Artist, str]]) -> None:
    """Above the axes and below their title. The labels may be users' names, and stay text."""
    if not entries:
        return
    labels = ["".join(c if c.isprintable() else " " for c in label) for _, label in entries]
    size = 0.9 * float(axes.xaxis.label.get_fontsize())
    # The labels are set afterwards, since Matplotlib would drop one that starts with "_".
    made = axes.legend(
        [artist for artist, _ in entries], [" "] * len(labels), ncols=_legend_columns(labels),
        fontsize=size, loc="lower left", bbox_to_anchor=(0, 1), frameon=False,
        borderaxespad=0, handlelength=1.5, handletextpad=0.5, columnspacing=1.0,
    )  # fmt: skip
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    axes.set_title(axes.get_title(), pad=6 + legend_height(axes), parse_math=False)


def _legend_columns(labels: Sequence[str]) -> int:
    """One row if all labels fit in it, and otherwise columns as wide as the longest."""
    if sum(len(label) + 5 for label in labels) <= LEGEND_WIDTH:
        return len(labels)
    return max(1, LEGEND_WIDTH // (max(map(len, labels)) + 5))


def legend_height(axes: Axes) -> float:
    """In points; 0 if the axes have no legend."""
    if (key := axes.get_legend()) is None:
        return 0.0
    texts = key.get_texts()
    rows = -(-len(texts) // _legend_columns([text.get_text() for text in texts]))
    return 1.6 * float(texts[0].get_fontsize()) * rows


def logarithmic(axes: Axes, which: Literal["x", "y"]) -> None:
    """With plain numbers, since loading the typesetter for powers takes longer than a chart."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(LogLocator(numticks=5))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


@contextmanager
def file_style() -> Iterator[None]:
    """Pages and saved figures do not depend on the user's own Matplotlib settings."""
    with _STYLE_LOCK, matplotlib.style.context(["default", _FILE_STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def svg(made: Figure) -> str:
    """The figure as an SVG document. Call it within `file_style`.

    Matplotlib takes 25 bytes for a point, so hundreds of channels would add megabytes to a page.
    Such `TRACES` are taken out of the figure, and written as compact paths.
    """
    paths = []
    for axes in made.axes:
        for lines in [each for each in axes.collections if each.get_gid() == TRACES]:
            assert isinstance(lines, LineCollection)
            axes.get_xlim()  # applies the autoscaling that is still due
            for line in lines.get_paths():
                x, y = axes.transData.transform(np.asarray(line.vertices)).T * 72 / made.dpi
                data = path_data(np.column_stack([x, 72 * made.get_figheight() - y]))
                paths.append(f'<path d="{data}"/>')
            lines.remove()
    buffer = io.StringIO()
    made.savefig(buffer, format="svg", dpi=300, metadata={"Date": None, "Creator": None})
    look = f'stroke-width="{PATH_UNITS * TRACE_WIDTH:g}" stroke-opacity="{TRACE_OPACITY}"'
    traces = f'<g {PATH_TRANSFORM} fill="none" stroke="{DARK}" {look}>{"".join(paths)}</g>'
    return buffer.getvalue().replace("</svg>", traces * bool(paths) + "</svg>")
