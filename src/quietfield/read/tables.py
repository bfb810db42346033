"""Text tables, as people and spreadsheets save them, and as we write them."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from quietfield.base.errors import InputError
from quietfield.core.warning import warn
from quietfield.read.text import decode

MAX_TEXT_BYTES = 20 * 10**6
MAX_LINES = 200_000
HEADER_LINES = 100  # the header must lie within this many lines
MISSING = ("", "n/a", "na", "nan", "null", "#n/a", "-")
# A spreadsheet's error values start with # too, and so do colours.
_COMMENT = re.compile(r"```|#(?!(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|[0-9a-fA-F]{6})$)")
_DELIMITERS = "\t;,| "
_LONGEST_HEADER = 5_000  # characters
_LINES_IN_A_CELL = 20

Row = tuple[int, list[str]]  # a line's number, and its cells


@dataclass(frozen=True)
class Table:
    """`rows` maps a line's number to its cells by column. `units` are those in the header."""

    path: Path
    rows: dict[int, dict[str, str]]
    units: dict[str, str]

    def number(self, line: int, column: str) -> float:
        """NaN for an empty cell. A decimal comma is read as a point."""
        text = self.rows[line][column]
        value = math.nan if text.lower() in MISSING else as_number(text)
        if value is None:
            raise InputError(
                f"{self.path}, line {line}: {text[:60]!r} in column {column} is not a number. "
                "Write numbers with one decimal mark, and no unit or thousands separator."
            )
        return value

    def grouped(self, column: str) -> list[float] | None:
        """The column's numbers, if all can be read as having one thousands separator."""
        cells = [row[column] for row in self.rows.values()]
        for separator in ", .'’\u202f":
            mark = "," if separator == "." else "[.]" if separator == "," else "[.,]"
            form = re.compile(rf"-?(0|[1-9]\d{{0,2}}([{separator}]\d{{3}}){{0,4}})({mark}\d+)?")
            if any(separator in cell for cell in cells) and all(
                form.fullmatch(cell) or cell.lower() in MISSING for cell in cells
            ):
                values = [as_number(cell.replace(separator, "")) for cell in cells]
                return [math.nan if value is None else value for value in values]
        return None


def as_number(text: str) -> float | None:
    plain = text.replace("−", "-").replace(",", ".")
    known = len(plain) < 60 and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?0?\d{1,2})?", plain)
    return float(plain) if known else None


def plain_form(label: str) -> str:
    """A name or number normalised for comparison: without case, spaces or differences of format."""
    text = unicodedata.normalize("NFKC", label[:200])
    number = as_number(text)
    return "".join(text.split()).casefold().rstrip(".") if number is None else str(number)


def read_text(path: Path) -> str:
    with path.open("rb") as file:
        content = file.read(MAX_TEXT_BYTES + 1)
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(
            f"{path} is larger than {MAX_TEXT_BYTES / 1e6:.0f} MB, the limit for a text file. "
            "Check that it is the right file."
        )
    if content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is in a spreadsheet's own format. Save it as CSV or TSV.")
    text, encoding = decode(content)
    if not encoding.startswith("utf"):
        warn("table_not_utf8", file=path.name)
    for unseen in "\ufeff\u200b\x1a\0":
        text = text.replace(unseen, "")
    # In pieces, since a long run of accents takes quadratic time.
    pieces = [text] if text.isascii() else re.findall(r"(?s).{1,200}[^\0-\x7f]{0,200}", text)
    text = "".join(unicodedata.normalize("NFC", piece) for piece in pieces).replace("\xa0", " ")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_lines(path: Path) -> list[str]:
    lines = read_text(path).split("\n", MAX_LINES)
    if len(lines) > MAX_LINES and lines.pop().strip():
        raise InputError(
            f"{path} has more than {MAX_LINES:,} lines, the limit for a table. Check that it is "
            "the right file."
        )
    return lines


def read_table(
    path: Path,
    columns: Mapping[str, Sequence[str]],
    required: Sequence[str],
    headless: bool = False,
) -> Table | None:
    """The table under the first row that names the `required` columns, or None.

    `columns` gives each column's accepted titles, best first. A `headless` table may have no
    such row, if it holds just the required columns: a label, then numbers.
    """
    return parse_table(path, read_lines(path), columns, [required], headless)


def parse_table(
    path: Path,
    lines: list[str],
    columns: Mapping[str, Sequence[str]],
    choices: Sequence[Sequence[str]],
    headless: bool = False,
) -> Table | None:
    """As `read_table`, with several choices of required columns.

    The delimiter is the one that splits a row into those titles. `csv.Sniffer`, which pandas uses
    too, finds none in a table that has lines of metadata above it.
    """
    start = [line[:_LONGEST_HEADER] for line in lines[:HEADER_LINES]]
    splits = {delimiter: dict(_split(start, delimiter)) for delimiter in _DELIMITERS}
    for delimiter, number, cells in _headers(splits):
        titles = [_title(cell) for cell in cells]
        places = _places([title for title, _ in titles], columns)
        if any(all(column in places for column in required) for required in choices):
            if _COMMENT.match(splits[delimiter][number][0]) and len(places) < min(2, len(cells)):
                continue  # a remark that happens to hold a title
            body = (row for row in _body(lines, delimiter, number + 1) if row[1] != cells)
            units = {column: titles[place][1] for column, place in places.items()}
            return _table(path, body, places, len(cells), units)
    for delimiter, split in splits.items() if headless else ():
        rows = {n: row for n, row in split.items() if not _COMMENT.match(row[0])}
        places = {column: place for place, column in enumerate(choices[0])}
        full = [
            n
            for n, row in rows.items()
            if len(row) == len(places) and None not in map(as_number, row[1:])
        ]
        if len(full) > max(3, len(rows) / 2):
            return _table(path, _body(lines, delimiter, full[0]), places, len(places), {})
    return None


def read_columns(path: Path, key_titles: Sequence[str]) -> Table | None:
    """Every titled column of the table that has a column with one of the `key_titles`, or None.

    That column gets the title "", and the others keep theirs as they are written.
    """
    lines = read_lines(path)
    start = [line[:_LONGEST_HEADER] for line in lines[:HEADER_LINES]]
    splits = {delimiter: dict(_split(start, delimiter)) for delimiter in _DELIMITERS}
    for delimiter, number, cells in _headers(splits):
        key = _places([_title(cell)[0] for cell in cells], {"": key_titles})
        body = [row for row in _body(lines, delimiter, number + 1) if row[1] != cells]
        # A line of prose above the table may hold such a word too, but has another width.
        if key and len(cells) > 1 and any(len(row) == len(cells) for _, row in body[-3:]):
            titled = [(cell, n) for n, cell in enumerate(cells) if cell and n != key[""]]
            if len(dict(titled)) < len(titled):
                twice = next(cell for cell, _ in titled if cells.count(cell) > 1)
                raise InputError(f"{path} has the column {twice!r} twice. Keep one.")
            return _table(path, body, key | dict(titled), len(cells), {})
    return None


def _headers(splits: dict[str, dict[int, list[str]]]) -> Iterator[tuple[str, int, list[str]]]:
    """The rows that may be a header: none that is left unsplit, and comments last."""
    for commented in (False, True):
        for delimiter, rows in splits.items():
            for number, cells in rows.items():
                widest = max(len(splits[other].get(number, ())) for other in _DELIMITERS[:-1])
                if len(cells) >= widest and bool(_COMMENT.match(cells[0])) == commented:
                    below = next((row for n, row in rows.items() if n > number), cells)
                    # A lone # is the title of the rows' numbers, or NumPy's mark of a header.
                    untitled = cells[0] == "#" and len(below) < len(cells)
                    yield delimiter, number, cells[untitled:]


def _body(lines: list[str], delimiter: str, first: int) -> Iterator[Row]:
    return (row for row in _split(lines, delimiter, first) if not _COMMENT.match(row[1][0]))


def _split(lines: list[str], delimiter: str, first: int = 1) -> Iterator[Row]:
    index = first - 1
    while index < len(lines):
        cells, used = lines[index].split(delimiter), 1
        if '"' in lines[index]:
            cells, used = _quoted(lines[index : index + _LINES_IN_A_CELL], delimiter)
        cells = [cell.strip() for cell in cells if delimiter != " " or cell.strip()]
        if any(cells):
            yield index + 1, cells
        index += used


def _quoted(lines: list[str], delimiter: str) -> tuple[list[str], int]:
    """The first row's cells, and its number of lines. A stray quotation mark joins no rows."""
    ended = (line + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    with suppress(csv.Error):
        cells, used = next(reader), reader.line_num
        whole = sum(line.count(delimiter) >= len(cells) - 1 for line in lines[:used])
        if whole < 2 and sum(line.count('"') for line in lines[:used]) % 2 == 0:
            return [cell.replace("\n", " ") for cell in cells], used
    return [re.sub(r'^\s*"(.*)"$', r"\1", cell) for cell in lines[0].split(delimiter)], 1


def _title(cell: str) -> tuple[str, str]:
    """`X (mm)` is the title `x` with the unit `mm`."""
    text = cell[:60].lower()
    match = re.fullmatch(r"(.+?)[\s_/(\[]+(?:in )?(mm|cm|m|ms|msec|s|sec|seconds)[)\]]?", text)
    title, unit = match.groups() if match else (text, "")
    return re.sub(r"[\W_]", "", title), unit


def _places(titles: list[str], columns: Mapping[str, Sequence[str]]) -> dict[str, int]:
    found = {column: [t for t in accepted if t in titles] for column, accepted in columns.items()}
    return {column: titles.index(names[0]) for column, names in found.items() if names}


def _table(
    path: Path,
    body: Iterable[Row],
    places: dict[str, int],
    width: int,
    units: dict[str, str],
) -> Table:
    rows = {}
    for number, cells in body:
        if any(cells[width:]):
            raise InputError(
                f"{path}, line {number}: {len(cells)} cells, but the table has {width} columns. "
                "With decimal commas, separate the cells by semicolons or tabs."
            )
        rows[number] = {column: cells[i] if i < len(cells) else "" for column, i in places.items()}
    return Table(path, rows, units)


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> None:
    """Write tab-separated UTF-8, in which no text can be read as a formula or break a row."""
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter="\t", lineterminator="\n").writerow(map(_cell, columns))
        write_rows(file, columns, rows)


def write_rows(file: IO[str], columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> None:
    writer = csv.writer(file, delimiter="\t", lineterminator="\n")
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)


def _cell(value: object) -> str:
    if value is None:
        return "n/a"
    if isinstance(value, float | np.floating):
        return str(round(float(value), 6) if abs(float(value)) > 1e-3 else value)
    if not (text := str(value)).isprintable():
        text = re.sub(r"[\x00-\x1f\x85\u2028\u2029]", " ", text)
    negative = text.startswith("-") and as_number(text) is not None
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) and not negative else text
