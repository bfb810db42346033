"""Marks from a file of their own: a table, or MNE's events or annotations."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError
from quietfield.core.warning import warn
from quietfield.read.files import fif_kind, fif_named, reading
from quietfield.read.marks import Event, from_annotations, mark
from quietfield.read.tables import MISSING, Table, as_number, parse_table, read_lines

_COLUMNS = {
    "onset": ("onset", "time", "onsettime"),
    "latency": ("latency",),
    "sample": ("sample",),
    "duration": ("duration",),
    "name": ("trialtype", "condition", "description", "label", "event", "type", "name"),
    "code": ("value", "code", "id", "eventid", "trigger"),
}
_TIMES = ("onset", "latency", "sample")
_UNNAMED = ("", "n/a", "#n/a")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d:\d\d(\.\d+)?)?")


def read_marks(path: Path, info: mne.Info, first_sample: int, n_times: int) -> list[Event]:
    """For a recording of `n_times` samples, which starts `first_sample` into its acquisition."""
    clock = _Clock(info["sfreq"], info["meas_date"], int(first_sample), int(n_times))
    with reading(path, "a table of events"):
        if kind := fif_kind(path):
            with fif_named(path) as (name, _):
                if kind == "events":
                    return _from_rows(mne.read_events(name).tolist(), clock)
                notes = mne.read_annotations(name)
            return from_annotations(notes, clock.start(notes.orig_time), clock.sfreq)
        lines = read_lines(path)
        if table := parse_table(path, lines, _COLUMNS, [[column] for column in _TIMES]):
            stated = lines[1:2] and re.fullmatch(f"# orig_time : ({_DATE.pattern}).*", lines[1])
            return _from_table(table, clock, clock.start(_date(stated[1]) if stated else None))
        return _from_rows(_bare_rows(path, lines), clock)


@dataclass(frozen=True)
class _Clock:
    sfreq: float
    date: datetime | None
    first_sample: int
    n_times: int

    def start(self, origin: datetime | None) -> float:
        """The time of the first sample, in seconds from `origin`. MNE writes none as 1970."""
        if origin is None or origin.timestamp() == 0:
            return 0.0
        later = (self.date - origin).total_seconds() if self.date else 0.0
        return float(later + self.first_sample / self.sfreq)


def _date(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text).replace(tzinfo=UTC)
    except ValueError:
        raise InputError(f"{text} in the table of events is not a date. Give seconds.") from None


def _bare_rows(path: Path, lines: list[str]) -> list[list[float]]:
    """MNE's text file: a sample, maybe its time, the code before, and the code."""
    rows = []
    for number, line in enumerate(lines, 1):
        if not (cells := line.partition("#")[0].split(maxsplit=4)):
            continue
        row = [value for value in map(as_number, cells) if value is not None]
        if len(row) != len(cells) or len(row) not in (3, 4):
            raise InputError(
                f"{path} has no column 'onset' (in seconds) or 'sample'. Add a header row that "
                "names one, and 'trial_type' or 'value' for the events' names."
            )
        if any(value % 1 or abs(value) > 1e15 for value in (row[0], *row[-2:])):
            raise InputError(
                f"{path}, line {number}: with no header, a row holds MNE's sample and codes, which "
                "are whole numbers. For seconds, add a header such as 'onset duration value'."
            )
        rows.append(row)
    return rows


def _from_rows(rows: list[list[float]], clock: _Clock) -> list[Event]:
    """A row of code 0 says only where the recording starts."""
    rows = [row for row in rows if row[-1]] or rows
    return [Event(int(r[0]) - clock.first_sample, (str(int(r[-1])),), "table") for r in rows]


def _from_table(table: Table, clock: _Clock, start: float) -> list[Event]:
    column = next(column for column in _TIMES if column in table.units)
    samples, rate = _samples(table, column, clock)
    samples -= start * clock.sfreq
    if unit := table.units.get("duration"):
        rate = _rate(unit, clock)
    events, blank = [], []
    for (line, row), sample in zip(table.rows.items(), samples.tolist(), strict=True):
        if np.isnan(sample):
            blank.append(line)
            continue
        if abs(sample) > 50 * clock.n_times:
            raise InputError(
                f"{table.path}, line {line}: {row[column]} is far beyond the end of the recording, "
                f"at {clock.n_times / clock.sfreq:.6g} s. If times are in ms or in samples, title "
                "the column 'onset_ms' or 'sample'."
            )
        name, code = (
            "" if (text := row.get(key, "")).lower() in _UNNAMED else text
            for key in ("name", "code")
        )
        name, code = (name, code) if "name" in row else (code, "")
        event = mark(sample, 0, name, "table", code)
        if "duration" in row and name.lower().startswith(("bad", "edge")):
            length = np.minimum(table.number(line, "duration") * rate, 100.0 * clock.n_times)
            event = mark(sample, float(length), name, "table", code)
        events.append(event)
    is_total = events and events[-1].name.lower().rstrip(":") in ("total", "sum")
    if is_total and abs(events[-1].sample - sum(e.sample for e in events[:-1])) <= len(events):
        events.pop()  # a spreadsheet's row of sums
    if blank:
        warn(
            "rows_without_time",
            file=table.path.name,
            count=len(blank),
            column=column,
            line=blank[0],
        )
    return events


def _rate(unit: str, clock: _Clock) -> float:
    return clock.sfreq / (1e3 if unit.startswith("ms") else 1)


def _samples(table: Table, column: str, clock: _Clock) -> tuple[Array, float]:
    """Each row's sample, and how many samples make the unit of the table's durations."""
    cells, unit = [row[column] for row in table.rows.values()], table.units[column]
    if cells and all(map(_DATE.fullmatch, cells)):  # as MNE saves annotations
        dates = [_date(cell) for cell in cells]
        origin = clock.date if clock.date and dates[0].year > 1970 else _date("1970-01-01")
        seconds = np.array([(date - origin).total_seconds() for date in dates])
        return (seconds - clock.start(origin)) * clock.sfreq, clock.sfreq
    if column == "sample":
        return _numbers(table, column, clock.n_times, True), clock.sfreq
    rate = _rate(unit, clock)
    values = _numbers(table, column, clock.n_times / rate, rate < clock.sfreq)
    last = np.nanmax(values, initial=0)
    if column == "latency" and not unit and 2 * clock.n_times / rate < last <= clock.n_times + 1:
        warn("latency_read_as_samples", file=table.path.name)
        return values - 1, 1.0
    return values * rate, rate


def _numbers(table: Table, column: str, end: float, fine: bool) -> Array:
    """Parse numbers. `10,500` is 10.5, unless the column or a `fine` unit implies 10500."""
    grouped = table.grouped(column)
    if grouped is None:
        return np.array([table.number(line, column) for line in table.rows])
    cells = [row[column] for row in table.rows.values() if row[column].lower() not in MISSING]
    if None in map(as_number, cells) or {",", "."} <= set("".join(cells)):
        return np.array(grouped)
    plain = np.array([table.number(line, column) for line in table.rows])
    ordered = np.any(np.diff(plain) < 0) and not np.any(np.diff(grouped) < 0)
    if column == "sample" and np.any(plain % 1 > 0):
        return np.array(grouped)
    if (fine or ordered) and np.nanmedian(grouped) <= end:
        example = next(cell for cell in cells if not cell.lstrip("-").isdecimal())
        warn("thousands_separator", file=table.path.name, example=example, column=column)
        return np.array(grouped)
    return plain
