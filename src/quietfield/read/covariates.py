"""People's covariates, from a DataFrame or from a table such as BIDS's participants.tsv."""

import math
import numbers
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from quietfield.base.errors import InputError, listing, option
from quietfield.core.warning import warn
from quietfield.read.tables import MISSING, as_number, plain_form, read_columns

# The titles that the column of labels may have, best first, without case and punctuation.
LABEL_TITLES = (
    "participantid", "participant", "subjectid", "subject", "subjid", "subj", "sub", "personid",
    "person", "label", "id", "code", "name",
)  # fmt: skip
Cell = float | str | None  # None is a missing value
Rows = list[tuple[str, dict[str, Cell]]]  # each row's label, and its cells by column


def read_covariates(
    given: Any,
    labels: Sequence[str],
    effect: str | None = None,
    nuisance: Sequence[str] | None = None,
    left_out: Sequence[str] = (),
) -> tuple[dict[str, dict[str, float | str]], str | None]:
    """The values by column and label, and the column that `effect` names, as the table spells it.

    `given` is a DataFrame or a table's path. The columns are `effect` and `nuisance`, which by
    default is all the others. Each column holds only numbers or only text. Everyone in `labels`
    needs a row and every value, except those who are `left_out` already.
    """
    if given is None:
        if effect is not None or nuisance:
            raise InputError(
                f"{option('nuisance' if effect is None else 'effect')} names a column of the "
                f"covariates, but there are none. Give {option('covariates')}."
            )
        return {}, None
    is_file = isinstance(given, str | os.PathLike)
    rows, factors = (_from_file(Path(given)), set[str]()) if is_file else _from_frame(given, labels)
    titles = list(rows[0][1]) if rows else []
    if not titles:
        raise InputError("The covariates have no rows, or no column beside the people's labels.")
    effect = None if effect is None else _column(effect, titles, "effect")
    if nuisance is not None:
        wanted = [nuisance] if isinstance(nuisance, str) else nuisance
        named = {effect, *(_column(name, titles, "nuisance") for name in wanted)}
        titles = [title for title in titles if title in named]
    by_label = _matched(rows, labels, left_out)
    return {
        title: _values(title, {n: row[title] for n, row in by_label.items()}, title in factors)
        for title in titles
    }, effect


def _from_file(path: Path) -> Rows:
    if not path.is_file():
        raise InputError(f"{path} does not exist. Check the path given to {option('covariates')}.")
    table = read_columns(path, LABEL_TITLES)
    if table is None:
        raise InputError(
            f"{path} has no column of people's labels. Give it a first row of titles, with "
            "participant_id above the labels."
        )
    rows = [(label, row) for row in table.rows.values() if (label := row.pop(""))]
    titles = rows[0][1] if rows else {}
    unclear = {title: _with_thousands([row[title] for _, row in rows]) for title in titles}
    return [
        (
            label,
            {title: text if text in unclear[title] else _cell(text) for title, text in row.items()},
        )
        for label, row in rows
    ]


def _with_thousands(cells: Sequence[str]) -> set[str]:
    """Ambiguous cells, such as 1,200 in a column whose other cells are like 950 or 3.25."""
    found: set[str] = set()
    for mark, other in (",.", ".,"):
        marked = {cell for cell in cells if mark in cell}
        is_grouped = all(re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", cell) for cell in marked)
        if is_grouped and any(re.fullmatch(rf"-?(\d{{3}}|\d+[{other}]\d+)", c) for c in cells):
            found |= marked
    return found


def _from_frame(given: Any, labels: Sequence[str]) -> tuple[Rows, set[str]]:
    """The rows, and the columns that are categorical.

    The index holds the labels. If it only counts the rows, a column of labels is used instead.
    Without one, the rows are matched in order to people who were given as a list.
    """
    import pandas as pd

    if not isinstance(given, pd.DataFrame | pd.Series):
        raise InputError(
            "covariates takes a DataFrame that is indexed by people's labels, or the path of a "
            f"table such as participants.tsv; not {type(given).__name__}."
        )
    frame = pd.DataFrame(given).rename(columns=str)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"The covariates have the column {twice!r} twice. Keep one.")
    plain = {re.sub(r"[\W_]", "", title.lower()): title for title in frame.columns}
    label_columns = [plain[title] for title in LABEL_TITLES if title in plain]
    numbered = [str(number + 1) for number in range(len(frame))]
    if label_columns and frame.index.name is None and frame.index.dtype.kind == "i":
        frame = frame.set_index(label_columns[0])
    elif list(frame.index) == list(range(len(frame))) and list(labels) == numbered:
        frame = frame.set_axis(numbered)
    # `set_index(..., drop=False)` leaves the labels among the columns.
    copies = [title for title in frame.columns if list(frame[title]) == list(frame.index)]
    frame = frame.drop(columns=[title for title in copies if title in label_columns])
    factors = {title for title, kind in frame.dtypes.items() if kind == "category"}
    cells = frame.astype(object).where(frame.notna(), None).to_dict("records")
    return [
        (str(label), {title: _cell(value) for title, value in row.items()})
        for label, row in zip(frame.index, cells, strict=False)
    ], factors


def _cell(value: object) -> Cell:
    if isinstance(value, numbers.Real):
        return float(value) if math.isfinite(value) else None
    text = "" if value is None else str(value).strip()
    if text.lower() in (*MISSING, "?", ".", "#div/0!", "#value!"):
        return None
    number = as_number(text)
    return text if number is None else number


def _column(name: str, titles: Sequence[str], key: str) -> str:
    alike = [title for title in titles if plain_form(title) == plain_form(str(name))]
    if name not in titles and len(alike) != 1:
        raise InputError(
            f"The covariates have no column {name!r}. Give {option(key)} one of: "
            f"{listing(titles, 30)}."
        )
    return name if name in titles else alike[0]


def _spellings(label: str) -> tuple[str, ...]:
    """A label's spellings, strictest first. `sub-01`, `SUB_1`, `01` and `1` are one person."""
    plain = re.sub(r"[-_]((ave|epo|raw)(\.fif(\.gz)?)?)$", "", plain_form(label))
    short = re.sub(r"^(participant|subject|subj|sub)[-_]?|\.0$", "", plain)
    short = re.sub(r"(?<!\d)0+(?=\d)", "", short)
    return label, plain, short, re.sub(r"^[sp](?=\d+$)", "", short)


def _matched(
    rows: Rows, labels: Sequence[str], left_out: Sequence[str]
) -> dict[str, dict[str, Cell]]:
    """Each person's row. A lenient spelling counts only if it fits one row and one person."""
    if twice := [name for name, count in Counter(name for name, _ in rows).items() if count > 1]:
        raise InputError(
            f"The covariates have several rows for {listing(twice, 6)}. Give each person one row."
        )
    unused = dict(rows)
    found: dict[str, dict[str, Cell]] = {}
    for level in range(len(_spellings(""))):
        people = {label: _spellings(label)[level] for label in labels if label not in found}
        keys = {name: _spellings(name)[level] for name in unused}
        names = {key: name for name, key in keys.items()}
        among_people, among_rows = Counter(people.values()), Counter(keys.values())
        for label, key in people.items():
            if among_people[key] == among_rows[key] == 1:
                found[label] = unused.pop(names[key])
    needed = [label for label in labels if label not in left_out]
    if lacking := [label for label in needed if label not in found]:
        others = f" These of its labels match nobody: {listing(unused, 8)}." * bool(unused)
        raise InputError(
            f"The table of covariates has no row for {listing(lacking, 8)}.{others} Give each "
            "person a row under their label."
        )
    if unused:
        warn("covariates_unmatched", labels=list(unused))
    return {label: found[label] for label in needed}


def _values(title: str, cells: Mapping[str, Cell], is_factor: bool) -> dict[str, float | str]:
    present = {label: cell for label, cell in cells.items() if cell is not None}
    if missing := [label for label in cells if label not in present]:
        raise InputError(
            f"The covariate {title!r} is missing for {listing(missing, 8)}. Fill it in, leave out "
            f"those people, or name the columns to control for with {option('nuisance')}."
        )
    texts = {label: cell for label, cell in present.items() if isinstance(cell, str)}
    if not texts and not is_factor:
        return present
    with_unit = [text for text in texts.values() if re.fullmatch(r"[-+<>]?\d[\d.,]* ?\D*", text)]
    is_numeric = 2 * len(texts) < len(present) or len(set(with_unit)) > len(present) / 3
    if is_numeric and not is_factor:
        label, text = next(iter(texts.items()))
        raise InputError(
            f"The covariate {title!r} is {text[:60]!r} for {label}, which is not a number. Write "
            "numbers with one decimal mark, and no unit or thousands separator."
        )
    spelt: dict[str, str] = {}  # `F` and `f` are one level, in its first spelling
    names = {
        n: cell if isinstance(cell, str) else f"{title} {cell:g}" for n, cell in present.items()
    }
    return {label: spelt.setdefault(plain_form(name), name) for label, name in names.items()}
