"""Pages from templates, and plates as the figures of a page."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from markupsafe import Markup, escape

from quietfield.base.version import __version__
from quietfield.report.plate import FULL, Plate, key_width
from quietfield.report.style import data_address

if TYPE_CHECKING:
    from jinja2 import Environment
    from matplotlib.figure import Figure


CROWDED = 9  # columns, beyond which a printed table has smaller type
_WHOLE = ' class="whole"'  # a title of one word is not broken at its hyphen
_WORDS = re.compile(r"[^\W\d]{6}|[^\W\d]{3} [^\W\d]{3}|.{28}")


@dataclass(frozen=True)
class Parent:
    """The page that lists this one. `label` tells this page from the others there.

    Without a label, the browser shows the name of the page's folder, so that the file has none.
    """

    title: str
    link: str
    label: str | None


_parent: ContextVar[Parent | None] = ContextVar("parent", default=None)


@contextmanager
def listed_in(parent: Parent) -> Iterator[None]:
    """The pages that are written meanwhile show their label, and link back to the parent."""
    token = _parent.set(parent)
    try:
        yield
    finally:
        _parent.reset(token)


@cache
def static(*names: str) -> Markup:
    """The text of the package's own scripts or style sheet."""
    folder = files("quietfield.report") / "static"
    return Markup("\n".join((folder / name).read_text("utf-8") for name in names))


@cache
def _templates() -> Environment:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    made = Environment(
        loader=PackageLoader("quietfield.report"), autoescape=True, undefined=StrictUndefined,
        trim_blocks=True, lstrip_blocks=True,
    )  # fmt: skip
    made.globals.update(version=__version__, static=static, grid=grid, figures=figures)
    return made


def fill(template: str, **values: Any) -> str:
    """A page from a template. Every value is escaped, so names stay text."""
    return _templates().get_template(template).render(parent=_parent.get(), **values)


def link(address: str, text: str) -> Markup:
    return Markup('<a href="{}">{}</a>').format(quote(address), text)


def grid(table: Mapping[str, Sequence[str]]) -> Markup:
    """A table from its columns, or nothing if it has no rows. Columns of words may wrap."""
    if not any(table.values()):
        return Markup()
    kinds = [' class="text"' * any(map(_WORDS.search, cells)) for cells in table.values()]
    titles = list(map(escape, table))
    head = "".join(
        f"<th{kind if ' ' in title or kind else _WHOLE}>{title}</th>"
        for title, kind in zip(titles, kinds, strict=True)
    )
    rows = []
    for row in zip(*table.values(), strict=True):
        cells = zip(titles, kinds, map(escape, row), strict=True)
        rows.append("".join(f'<td data-title="{t}"{kind}>{cell}</td>' for t, kind, cell in cells))
    return Markup(
        f'<div class="scroll{" crowded" * (len(table) > CROWDED)}"><table><thead><tr>{head}</tr>'
        f"</thead><tbody><tr>{'</tr><tr>'.join(rows)}</tr></tbody></table></div>"
    )


def figures(plates: list[Plate], look: str = "") -> Markup:
    """Side by side, as far as they fit. `look` is a class of the style sheet."""
    return Markup(f'<div class="plates {look}">{"".join(map(figure, plates))}</div>' * bool(plates))


def figure(plate: Plate) -> Markup:
    """A figure element, which `static/figures.js` can save as one file."""
    if callable(plate.content):
        from quietfield.report.chart import file_style
        from quietfield.report.sheet import sheet

        with file_style():
            made = sheet([Plate("", plate.content, width=plate.width)], plate.width)
            axes = made.axes[0]
            panels = _image(made, " ".join((axes.get_title() or axes.get_ylabel()).split()))
    else:
        rows = plate.rows(plate.width)
        panels = "".join(drawing.svg(width) for row in rows for drawing, width in row)
    widths = [key_width(key, plate.width) for key in plate.keys]
    keys = (key.drawing(w).svg(w, "key") for key, w in zip(plate.keys, widths, strict=True))
    return _element(plate.title, panels, "".join(keys), plate.width)


def matplotlib_figure(made: Figure, description: str) -> Markup:
    """For a figure that has its own layout. Its filled contours become images, to save room."""
    from matplotlib.contour import ContourSet

    from quietfield.report.chart import file_style

    for contours in made.findobj(ContourSet):
        contours.set_rasterized(True)
    with file_style():
        return _element("", _image(made, description), "", 72 * float(made.get_figwidth()))


def _image(made: Figure, description: str) -> str:
    from quietfield.report import chart

    address = data_address(chart.svg(made).encode(), "svg+xml")
    return (
        f'<img class="panel" style="--width: {72 * made.get_figwidth():.1f}" src="{address}" '
        f'alt="{escape(description)}">'
    )


def _element(title: str, panels: str, keys: str, width: float) -> Markup:
    return Markup(
        f'<figure class="plate{" full" * (width == FULL)}" style="--plate: {width:.1f}">'
        f"<figcaption><span>{escape(title)}</span></figcaption>"
        f'<div class="panels">{panels}</div>{keys}</figure>'
    )
