"""A BIDS data set: its recordings, and their sidecars as the options of a plain job."""

import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

import mne
import numpy as np

from quietfield.api.job import Job
from quietfield.base.errors import InputError
from quietfield.core.warning import warn
from quietfield.read.bids_names import entities, index
from quietfield.read.electrode_files import TEMPLATE, UNKNOWN, own_positions, read_stated
from quietfield.read.events import find_marks
from quietfield.read.files import quiet_mne, reading
from quietfield.read.labels import match, note_references
from quietfield.read.marks import annotate
from quietfield.read.sidecars import inherited
from quietfield.read.tables import read_table
from quietfield.read.types import Data

EMPTY_ROOM = "empty-room"  # as the value of `noise`
FILTERS = {
    "subject": "sub", "session": "ses", "task": "task", "run": "run", "acquisition": "acq",
    "processing": "proc", "datatype": "datatype",
}  # fmt: skip
_ENDINGS = (
    "",
    ".fif",
    ".ds",
    ".con",
    ".sqd",
    ".pdf",
    ".vhdr",
    ".edf",
    ".bdf",
    ".set",
    ".raw",
    ".ave",
    ".kdf",
    ".gdf",
    ".mff",
    ".cnt",
)
_BRAIN = ("eeg", "mag", "grad")


def find(root: Path, filters: Mapping[str, Sequence[str | int]]) -> list[Path]:
    """All MEG and EEG recordings that pass the filters, but for empty rooms and later splits."""
    with reading(root, "a BIDS data set"):
        paths = [p for at in ("", "ses-*/") for p in root.glob(f"sub-*/{at}[me]eg/sub-*_[me]eg*")]
    found = sorted(path for path in paths if _is_recording(path) and _passes(path, filters))
    if not found:
        raise InputError(
            f"{root} has no MEG or EEG recording that passes the filters. Check bids_root and "
            "[bids]."
        )
    return found


def _is_recording(path: Path) -> bool:
    own = entities(path)
    return (
        path.suffix.lower() in _ENDINGS
        and path.stem.endswith(("_meg", "_eeg"))
        and own["sub"] != "emptyroom"
        and own.get("task") != "noise"
        and own.get("split", "1") == "1"
        and own.get("acq") not in ("crosstalk", "calibration")
    )


def _passes(path: Path, filters: Mapping[str, Sequence[str | int]]) -> bool:
    """A number matches whatever its padding, and a label with or without its prefix."""
    own = entities(path) | {"datatype": path.parent.name}

    def fits(key: str, value: str | int) -> bool:
        found, label = own.get(key, ""), str(value).removeprefix(f"{key}-")
        is_number = key == "run" or isinstance(value, int)
        return index(found) == index(label) if is_number else found == label

    return all(any(fits(FILTERS[key], v) for v in values) for key, values in filters.items())


def sidecars(path: Path) -> list[Path]:
    """The files that say how to read a recording."""
    electrodes = _electrode_tables(path)
    systems = (each for table in electrodes for each in inherited(table, "coordsystem.json"))
    return [*inherited(path, "events.tsv"), *inherited(path, "channels.tsv"), *electrodes, *systems]


def completed(job: Job, data: Data, room: Path | None) -> Job:
    """The job with options added from the sidecars. Options that the study sets take precedence."""
    path, typed = Path(job.file), job.typed
    bad = [*job.steps.bad, *_left_out(path, data)]
    if room is not None:
        bad += [name for name, row in _channels(room, data).items() if row["status"] == "bad"]
    options: dict[str, object] = {"bad": tuple(dict.fromkeys(bad))}
    if "events" not in typed and not isinstance(data, mne.Evoked) and names_events(job):
        options["events"] = _events(path)
    is_coregistered = path.parent.name == "meg" and own_positions(data.info)
    if "montage" not in typed and "eeg" in data.get_channel_types() and not is_coregistered:
        options["montage"] = _electrodes(path)
    return job.but(**options, **({"noise": str(room)} if room else {}))


def names_events(job: Job) -> bool:
    return bool({"event", "condition", "minus", "events", "each_event"} & set(job.typed))


def amend(job: Job, data: Data) -> None:
    """Apply to the data those facts from the sidecars that no option can express."""
    path, kinds = Path(job.file), dict(zip(data.ch_names, data.get_channel_types(), strict=True))
    rows = _channels(path, data).items()
    if eeg := [name for name, row in rows if row["type"] == "eeg" and kinds[name] != "eeg"]:
        data.set_channel_types(dict.fromkeys(eeg, "eeg"), on_unit_change="ignore", verbose="error")
        warn("bids_types_not_in_command", channels=eeg)
    stated = {name: row["reference"] for name, row in rows if row["type"] == "eeg"}
    if own := note_references(data.info, stated):
        warn("bids_references_not_in_command", count=len(own))
    if isinstance(data, mne.io.BaseRaw) and not names_events(job) and (table := _events(path)):
        spans = [each for each in find_marks(data, table) if each.is_bad or each.is_cut]
        for each in spans:
            annotate(data, [each.sample], each.name, each.length)
        if spans:
            warn("bids_spans_not_in_command", count=len(spans))


def _channels(path: Path, data: Data) -> dict[str, dict[str, str]]:
    """Type, status and reference from channels.tsv, in lower case, by the data's names."""
    columns = {key: (key,) for key in ("name", "type", "status", "reference")}
    tables = inherited(path, "channels.tsv")
    if not tables:
        return {}
    with reading(tables[0], "a table of channels"):
        table = read_table(tables[0], columns, ["name"])
    if table is None:
        raise InputError(
            f"{tables[0]} has no column 'name'. Add the header row that BIDS asks for."
        )
    rows = {
        row["name"]: {key: _keyword(row.get(key, "")) for key in ("type", "status", "reference")}
        for row in table.rows.values()
    }
    found = match(rows, data.ch_names)
    if lost := [name for name in rows if rows[name]["status"] == "bad" and name not in found]:
        warn("bids_bad_channels_unknown", file=tables[0].name, channels=lost)
    return {data.ch_names[at]: rows[name] for name, at in found.items()}


def _keyword(text: str) -> str:
    return unicodedata.normalize("NFKC", text).lower().rstrip(".")


def _left_out(path: Path, data: Data) -> list[str]:
    """Channels that are bad, or that the recording types as MEG or EEG but the table does not."""
    kinds = dict(zip(data.ch_names, data.get_channel_types(), strict=True))
    return [
        name
        for name, row in _channels(path, data).items()
        if row["status"] == "bad"
        or (kinds[name] in _BRAIN and row["type"][:3] not in ("eeg", "meg", "n/a", ""))
    ]


def _events(path: Path) -> str | None:
    """The nearest events.tsv, unless it is only a header."""
    for table in inherited(path, "events.tsv")[:1]:
        with table.open("rb") as file:
            if len(file.read(2**16).strip().splitlines()) > 1:
                return str(table)
    return None


def _electrode_tables(path: Path) -> list[Path]:
    return inherited(path, "electrodes.tsv", {"space", "acq", "proc"} - set(entities(path)))


def _electrodes(path: Path) -> str | None:
    """The nearest table that has positions. Of several spaces, the subject's own head is best."""
    ranks = {}
    for table in _electrode_tables(path):
        with reading(table, "electrode positions"):
            stated = read_stated(table)
        if sum(bool(np.isfinite(p).all() and p.any()) for p in stated.points.values()) >= 4:
            ranks[str(table)] = -len(table.parts), {TEMPLATE: 1, UNKNOWN: 2}.get(stated.frame, 0)
    return min(ranks, key=ranks.__getitem__, default=None)


def empty_room(file: str, root: str) -> Path | None:
    if Path(file).parent.name != "meg":
        return None
    try:
        import mne_bids
    except ImportError:
        raise InputError(
            "Finding the empty room needs mne-bids. Install quietfield with its extra [study]."
        ) from None
    try:
        with quiet_mne():
            path = mne_bids.get_bids_path_from_fname(file, check=False).update(root=root)
            room = path.find_empty_room()
    except (ValueError, RuntimeError, OSError):  # such as a recording with no date to match
        return None
    return None if room is None else Path(room.fpath)
