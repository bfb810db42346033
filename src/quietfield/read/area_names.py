"""The table beside a labelled volume, which names its codes."""

import re
from pathlib import Path

from quietfield.base.errors import InputError
from quietfield.read.files import beside
from quietfield.read.tables import as_number, parse_table, read_lines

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
    found = re.match(r'\s*"?(\d{1,9})(?:[.,]0+)?"?([\t,;|]| +)(.*)', line[:500])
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
