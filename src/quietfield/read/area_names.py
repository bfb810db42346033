"""The names of an atlas's codes: the table beside a labelled volume, and FreeSurfer's .annot."""

import re
from pathlib import Path

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError
from quietfield.read.files import beside, reading
from quietfield.read.tables import as_number, parse_table, read_lines
from quietfield.read.text import decode

ENDINGS = (".tsv", ".csv", ".txt", ".nii.txt", ".lut", ".ctab")
_COLUMNS = {
    "code": ("index", "id", "code", "value", "no", "number", "roilabel", "roiid"),
    "name": ("name", "labelname", "roiname", "label", "area", "region"),
}


def table_beside(volume: Path) -> Path | None:
    stem = re.sub(r"(?i)\.(nii(\.gz)?|mg[zh]|img|hdr)$", "", volume.name)
    found = (beside(volume, stem + ending) for ending in ENDINGS)
    return next((path for path in found if path and path.is_file()), None)


def read_names(path: Path) -> dict[int, str]:
    """From columns `index` and `name`, or from rows that start with a code, as FreeSurfer's do."""
    lines = read_lines(path)
    if table := parse_table(path, lines, _COLUMNS, [["code", "name"]]):
        pairs = [(n, table.number(n, "code"), row["name"]) for n, row in table.rows.items()]
    else:
        pairs = [(n, *row) for n, line in enumerate(lines, 1) if (row := _plain_row(line))]
    names: dict[int, str] = {}
    for line, code, name in pairs:
        if not float(code).is_integer() or names.setdefault(int(code), name) != name:
            raise InputError(
                f"{path}, line {line}: each area needs a whole number of its own. Correct it."
            )
    if not any(names.values()):
        raise InputError(
            f"{path} names no area. Give it a row for each, with the code and then the name."
        )
    return {code: name for code, name in names.items() if name}


def _plain_row(line: str) -> tuple[float, str] | None:
    """The code, and the words between it and any further numbers."""
    found = re.match(r'\s*"?(\d{1,9}(?:\.\d{3})?)(?:[.,]0+)?"?([\t,;|]| +)(.*)', line[:500])
    if found is None:
        return None
    mark, rest = found[2], found[3].strip()
    if quoted := re.search(r'"((?:[^"]|"")*[^\W\d](?:[^"]|"")*)"', rest):
        return float(found[1]), quoted[1].replace('""', '"').strip()
    cells = [cell.strip() for cell in (rest.split() if " " in mark else rest.split(mark))]
    words = [index for index, cell in enumerate(cells) if cell and as_number(cell) is None]
    if not words:
        return None
    if " " not in mark:
        return float(found[1]), cells[words[0]]
    is_colour = len(cells) - words[-1] > 3
    return float(found[1]), " ".join(cells[words[0] : words[-1] + 1 if is_colour else None])


def read_annot(path: Path) -> tuple[Array, list[str]]:
    """Each vertex's index into the names, or -1 if it has no area.

    The file stores each vertex's area as a colour. nibabel matches names to colours by their
    position, which is wrong for a colour table that skips a number.
    """
    with reading(path, "an .annot file"), path.open("rb") as file:

        def take(size: int) -> bytes:
            if not 0 <= size <= path.stat().st_size - file.tell():
                raise ValueError("it is cut short")
            return file.read(size)

        def numbers(count: int = 1) -> list[int]:
            return list(np.frombuffer(take(4 * count), ">i4").tolist())

        def text() -> str:
            return decode(take(*numbers()).rstrip(b"\0"))[0]

        vertices, colours = np.reshape(numbers(2 * numbers()[0]), (-1, 2)).T
        _, count = numbers(2)
        is_numbered = count < 0  # then it is the version of the table
        numbers(int(is_numbered))
        text()
        names: dict[int, list[str]] = {}
        for _ in range(numbers()[0] if is_numbered else count):
            numbers(int(is_numbered))
            name = text()
            red, green, blue, _ = numbers(4)
            names.setdefault(red + 256 * green + 65536 * blue, []).append(name)
        indices = {colour: index for index, colour in enumerate(names) if colour}
        labels = np.full(len(vertices), -1)
        labels[vertices] = [indices.get(colour, -1) for colour in colours.tolist()]
    return labels, [" or ".join(alike) for alike in names.values()]
