"""A page's charts as SVG. Loading Matplotlib and drawing with it took a fifth of a whole run."""

import io
import math
from dataclasses import dataclass
from html import escape

import numpy as np

from quietfield.base.arrays import Array
from quietfield.noise.samples import runs
from quietfield.report.chart import HEIGHT, Band, Bar, Chart, Line, Mark, Rule, Span
from quietfield.report.style import PANEL, data_address

INCH, POINT = 288, 4  # units, so fine that whole numbers will do
LEFT, RIGHT, BOTTOM, TOP, ROW = 205, 50, 140, 85, 44  # margins, and a row of the legend
LETTER = 19  # the width of a small one, generously
_DASHES = {"--": ' stroke-dasharray="18 10"', ":": ' stroke-dasharray="5 9"'}


@dataclass(frozen=True)
class _Axis:
    """From `ends` in the data to `places` in the picture."""

    ends: tuple[float, float]
    places: tuple[float, float]
    logarithmic: bool

    def __call__(self, values: Array | float) -> Array:
        at, ends = np.asarray(values, float), np.array(self.ends, float)
        if self.logarithmic:
            at, ends = np.log(np.maximum(at, 1e-300)), np.log(ends)
        low, high = ends
        share = np.clip((at - low) / (high - low), -10, 10)
        return np.asarray(np.rint(self.places[0] + share * (self.places[1] - self.places[0])))

    def ticks(self, whole: bool = False) -> list[float]:
        low, high = sorted(self.ends)
        if self.logarithmic:
            powers = range(math.ceil(math.log10(low)), math.floor(math.log10(high)) + 1)
            return [10.0**power for power in powers[:: len(powers) // 6 + 1]]
        least = max((high - low) / (10 if whole and high - low < 10 else 6), 1.0 * whole)
        decade = 10.0 ** math.floor(math.log10(least))
        step = next(n * decade for n in (1, 2, 5, 10) if n * decade >= least)
        return [n * step for n in range(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)]


def tile(chart: Chart) -> dict[str, str | float]:
    """The picture's address, and its width on the page."""
    inches = PANEL * (1.35 if chart.wide else 1)
    width = round(inches * INCH)
    above = TOP if chart.title else 30
    legend, rows = _legend(chart, width - RIGHT, above)
    top = above + ROW * rows
    bottom = max(round(HEIGHT * INCH) - BOTTOM, top + INCH)
    x = _Axis(chart.xlim or _ends(chart, "x"), (LEFT, width - RIGHT), chart.logarithmic == "x")
    y = _Axis(chart.ylim or _ends(chart, "y"), (bottom, top), chart.logarithmic == "y")
    middle, frame = (LEFT + width - RIGHT) // 2, f"M{LEFT} {top}V{bottom}H{width - RIGHT}"
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {bottom + BOTTOM}" '
        'font-family="sans-serif" font-size="38" style="background:#fff">',
        f'<clipPath id="in"><path d="{frame}V{top}z"/></clipPath><g clip-path="url(#in)">',
        *(_mark(mark, x, y) for mark in chart.marks),
        "</g>",
        legend,
    ]
    for value in x.ticks(chart.counts):
        frame += f"M{x(value):.0f} {bottom}v14"
        parts.append(_text(x(value), bottom + 56, _number(value)))
    for value in y.ticks() if chart.ylabel else ():
        frame += f"M{LEFT} {y(value):.0f}h-14"
        parts.append(_text(LEFT - 22, y(value) + 13, _number(value), "end"))
    for number, line in enumerate(reversed(chart.note.splitlines())):
        parts.append(_text(width - RIGHT - 15, bottom - 22 - ROW * number, line, "end", 34))
    parts += [
        f'<path d="{frame}" fill="none" stroke="#000" stroke-width="3"/>',
        _text(middle, 58, chart.title, size=44),
        _text(middle, bottom + 115, chart.xlabel),
        f'<g transform="rotate(-90)">{_text(-(top + bottom) / 2, 42, chart.ylabel)}</g></svg>',
    ]
    image = data_address(io.BytesIO("".join(parts).encode()), "svg+xml")
    return {"image": image, "rem": 5.9 * inches}


def _ends(chart: Chart, axis: str) -> tuple[float, float]:
    """Of all marks, with a margin. Bars stand on the axis."""
    found: list[Array] = []
    for mark in chart.marks:
        if isinstance(mark, Line | Bar):
            found.append(np.ravel(getattr(mark, axis)))
        elif isinstance(mark, Band):
            found += [mark.x] if axis == "x" else [mark.low, mark.high]
        elif isinstance(mark, Span) and axis == "x":
            found.append(np.array([mark.start, mark.stop]))
        elif isinstance(mark, Rule) and mark.upright == (axis == "x"):
            found.append(np.array([mark.at]))
    values = np.concatenate([[], *found])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    margin = 0.05 * (high - low if high - low > 1e-9 * abs(high) else abs(high) or 1)
    stands = low == 0 and any(isinstance(mark, Bar) for mark in chart.marks)
    return low - margin * (not stands), high + margin


def _mark(mark: Mark, x: _Axis, y: _Axis) -> str:
    match mark:
        case Line():
            places, rows, drawn = x(mark.x), np.atleast_2d(y(mark.y)), ""
            if mark.style not in ("o", "."):
                stroke = _stroke(mark.color, mark.width, mark.style, mark.alpha)
                drawn = "".join(f'<path d="{_path(places, row)}"/>' for row in rows)
                drawn = f"<g{stroke}>{drawn}</g>"
            if mark.style[0] in "o.":
                real = np.isfinite(places + rows[0])
                pairs = zip(places[real], rows[0, real], strict=True)
                dots = "".join(f"M{a:.0f} {b:.0f}h0" for a, b in pairs)
                stroke = _stroke(mark.color, 5 if mark.style == "o" else 3.5)
                drawn += f'<path d="{dots}" stroke-linecap="round"{stroke}/>'
            return drawn
        case Band():
            places, low, high = x(mark.x), y(mark.low), y(mark.high)
            outline = "".join(
                _path(np.r_[places[a:b], places[a:b][::-1]], np.r_[low[a:b], high[a:b][::-1]])
                for a, b in runs(np.isfinite(places + low + high))
            )
            return f'<path d="{outline}" fill="{mark.color}" opacity="0.2"/>'
        case Span():
            return _box(x(np.array([mark.start, mark.stop])), y.places, mark.color, mark.alpha)
        case Rule():
            ends = ([x(mark.at)] * 2, y.places) if mark.upright else (x.places, [y(mark.at)] * 2)
            stroke = _stroke(mark.color, mark.width, mark.style)
            return f'<path d="{_path(*map(np.array, ends))}"{stroke}/>'
        case Bar():
            sides, levels = x(np.array(mark.x)), y(np.array(mark.y))
            text = _text(sides[1] + 10, levels.mean() + 11, mark.text, "start", 32)
            return _box(sides, levels, mark.color) + text


def _legend(chart: Chart, right: int, top: int) -> tuple[str, int]:
    """Above the axes, and its number of rows."""
    drawn, at, rows = "", right, 0
    for mark in chart.named:
        size = 85 + LETTER * len(label := str(mark.label))
        at, rows = (at, rows) if at + size <= right else (LEFT, rows + 1)
        level = top + ROW * rows - 22
        if isinstance(mark, Span):
            drawn += _box((at, at + 45), (level - 13, level + 13), mark.color, mark.alpha)
        else:
            drawn += f'<path d="M{at} {level}h45"{_stroke(mark.color, 2, mark.style)}/>'
        drawn += _text(at + 55, level + 11, label, "start", 32)
        at += size
    return drawn, rows


def _path(x: Array, y: Array) -> str:
    """Steps from point to point, which are shorter to write than the points."""
    points, path = np.column_stack([x, y]), ""
    for start, stop in runs(np.isfinite(x + y)):
        steps = np.diff(points[start:stop].astype(int), axis=0, prepend=0).ravel().tolist()
        path += f"M{steps[0]} {steps[1]}l{' '.join(map(str, steps[2:] or [0, 0]))}"
    return path.replace(" -", "-")


def _stroke(color: str, width: float, style: str = "-", alpha: float = 1.0) -> str:
    return (
        f' fill="none" stroke="{color}" stroke-width="{POINT * width:g}" stroke-linejoin="round"'
        f' stroke-opacity="{alpha}"{_DASHES.get(style, "")}'
    )


def _box(
    x: Array | tuple[float, float], y: Array | tuple[float, float], color: str, alpha: float = 1.0
) -> str:
    outline = f"M{x[0]:.0f} {y[0]:.0f}H{max(x[1], x[0] + POINT):.0f}V{y[1]:.0f}H{x[0]:.0f}"
    return f'<path d="{outline}" fill="{color}" opacity="{alpha}"/>'


def _text(
    x: Array | float, y: Array | float, text: str, anchor: str = "middle", size: int = 38
) -> str:
    """Users' names stay text, without the characters that XML forbids."""
    safe = escape("".join(each if each.isprintable() else " " for each in text))
    place = f'x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" font-size="{size}"'
    return f"<text {place}>{safe}</text>" if text else ""


def _number(value: float) -> str:
    return f"{value:z.6g}".replace("-", "−")
