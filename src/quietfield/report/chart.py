"""What a chart shows, apart from how it is drawn: `svg.py` for pages, `figure` for Python."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from quietfield.base.arrays import Array
from quietfield.report.style import PANEL, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

HEIGHT = 2.9  # inches


@dataclass(frozen=True, eq=False)
class Line:
    """`y` may have a row for each of several lines, and NaN breaks one. `style` is Matplotlib's."""

    x: Array
    y: Array
    color: str
    style: str = "-"
    width: float = 1.5
    alpha: float = 1.0
    label: str | None = None


@dataclass(frozen=True, eq=False)
class Band:
    x: Array
    low: Array
    high: Array
    color: str


@dataclass(frozen=True)
class Span:
    """A stretch of the horizontal axis."""

    start: float
    stop: float
    color: str
    alpha: float = 0.3
    label: str | None = None


@dataclass(frozen=True)
class Rule:
    at: float
    color: str
    style: str = "-"
    width: float = 0.8
    upright: bool = False


@dataclass(frozen=True)
class Bar:
    """`text` stands to its right."""

    x: tuple[float, float]
    y: tuple[float, float]
    color: str
    text: str = ""


Mark = Line | Band | Span | Rule | Bar


@dataclass(frozen=True, eq=False)
class Chart:
    """Limits that are None follow the marks. With no `ylabel`, that axis has no numbers."""

    title: str
    xlabel: str
    ylabel: str
    marks: Sequence[Mark] = field(default_factory=list)
    xlim: tuple[float, float] | None = None
    ylim: tuple[float, float] | None = None
    logarithmic: str = ""  # the axis, if any
    counts: bool = False  # the horizontal axis has whole numbers
    note: str = ""
    wide: bool = False

    @property
    def named(self) -> list[Line | Span]:
        return [mark for mark in self.marks if isinstance(mark, Line | Span) and mark.label]


def figure(charts: Sequence[Chart], columns: int = 1) -> Figure:
    width = PANEL * (1 if not charts[0].wide else 2 if columns == 1 else 1.35)
    made, all_axes = panels(len(charts), columns, HEIGHT, width)
    for chart, axes in zip(charts, all_axes, strict=True):
        _draw(chart, axes)
    return made


def _draw(chart: Chart, axes: Axes) -> None:
    from matplotlib.ticker import MaxNLocator

    drawn = {id(mark): _mark(mark, axes) for mark in chart.marks}
    axes.set(title=chart.title, xlabel=chart.xlabel, ylabel=chart.ylabel)
    for text in (axes.title, axes.xaxis.label, axes.yaxis.label, *axes.texts):
        text.set_parse_math(False)  # a name may hold dollar signs
    axes.set(**{f"{axis}scale": "log" for axis in chart.logarithmic})
    axes.set(**{key: ends for key in ("xlim", "ylim") if (ends := getattr(chart, key))})
    if chart.counts:
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    if not chart.ylabel:
        axes.set_yticks([])
    if chart.note:
        axes.text(0.97, 0.04, chart.note, transform=axes.transAxes, ha="right", fontsize=9)
    if named := chart.named:
        handles, labels = [drawn[id(mark)] for mark in named], [str(mark.label) for mark in named]
        legend = axes.legend(handles, labels, ncols=5, fontsize=8, framealpha=0.6, handlelength=1.2)
        for text in legend.get_texts():
            text.set_parse_math(False)


def _mark(mark: Mark, axes: Axes) -> Any:
    match mark:
        case Line():
            look: dict[str, Any] = {"linewidth": mark.width, "alpha": mark.alpha, "markersize": 4}
            look |= {"color": mark.color, "label": mark.label}
            return axes.plot(mark.x, np.transpose(mark.y), mark.style, **look)[0]
        case Band():
            ends = mark.low, mark.high
            return axes.fill_between(mark.x, *ends, color=mark.color, alpha=0.2, linewidth=0)
        case Span():
            return axes.axvspan(mark.start, mark.stop, color=mark.color, alpha=mark.alpha)
        case Rule():
            rule = axes.axvline if mark.upright else axes.axhline
            return rule(mark.at, color=mark.color, linestyle=mark.style, linewidth=mark.width)
        case Bar():
            (left, right), (low, high) = mark.x, mark.y
            if mark.text:
                axes.text(right, (low + high) / 2, f" {mark.text}", va="center", fontsize=8)
            return axes.bar(left, high - low, right - left, low, align="edge", color=mark.color)
