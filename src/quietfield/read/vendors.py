"""Vendors' files, with what MNE's readers leave out: time 0, cuts, and files that lie beside."""

import logging
import re
import struct
from pathlib import Path

import mne
import numpy as np

from quietfield.base.arrays import transform
from quietfield.base.errors import InputError
from quietfield.core.warning import warn
from quietfield.read.edf import retype
from quietfield.read.extras import add_extras
from quietfield.read.files import beside, ctf_head_shape, folder_named, named, stated_files
from quietfield.read.labels import note_references
from quietfield.read.marks import CUT, TIME_ZERO, annotate, annotated, drop_rejected
from quietfield.read.tables import as_number, read_lines
from quietfield.read.text import decode
from quietfield.read.types import Found
from quietfield.read.unsupported import not_read


def read_ctf(header: Path) -> Found:
    """Trials that have samples before their trigger get a mark at it, and cuts between them."""
    folder = header.parent.resolve()
    with folder_named(folder, f"{header.stem}.ds", "._*.pos") as (name, moved):
        raw = mne.io.read_raw_ctf(name, preload=moved)
    if (shape := ctf_head_shape(header.parent)) and raw.info["ctf_head_t"] is not None:
        rows = [list(map(as_number, line.split()[-3:])) for line in read_lines(shape)]
        points = np.reshape([row for row in rows if len(row) == 3 and None not in row], (-1, 3))
        add_extras(raw.info, head_points=transform(raw.info["ctf_head_t"]["trans"], points / 100))
    with header.open("rb") as file:
        content = file.read(1320)
    (averaged,), (length,), (before,) = (
        struct.unpack_from(form, content, at)
        for form, at in ((">h", 776), (">i", 1288), (">i", 1316))
    )
    if before > 0 and averaged > 1:  # later trials hold the average's spread
        return [_average(raw, length, before, averaged)]
    starts = np.arange(0, raw.n_times, length)
    if before > 0 and (len(starts) > 1 or before > length / 100):
        annotate(raw, starts + before, TIME_ZERO)
        annotate(raw, starts[1:], CUT)
    else:
        annotate(raw, _clock_gaps(raw, header.with_suffix(".meg4"), length), CUT)
    _mark_bad_trials(raw, folder, length)
    return raw


def _clock_gaps(raw: mne.io.BaseRaw, data: Path, length: int) -> list[int]:
    """Find gaps by the system's clock, since CTF stores a continuous run in trials too."""
    rows = [row for row, name in enumerate(raw.ch_names) if name.startswith("SCLK01")]
    count = min(raw.n_times // length, data.stat().st_size // (4 * length * len(raw.ch_names)))
    if not rows or count < 2 or length < 8:
        return []
    clock = np.memmap(data, ">i4", "r", 8, (count, len(raw.ch_names), length))[:, rows[0]]
    tick = np.abs(np.diff(clock[0, :8].astype(float))).max()
    gaps = np.abs(clock[1:, 0].astype(float) - clock[:-1, -1]) > 2 * tick
    return [int(index + 1) * length for index in np.flatnonzero(gaps & (tick > 0))]


def _mark_bad_trials(raw: mne.io.BaseRaw, folder: Path, length: int) -> None:
    """Mark trials of the class BAD, and move bad segments, which MNE puts in the first trial."""
    notes = raw.annotations
    segments = [i for i, text in enumerate(notes.description) if re.fullmatch(r"bad_\d+", text)]
    moved = [(notes.onset[i], notes.duration[i], notes.description[i]) for i in segments]
    notes.delete(segments)
    sfreq = raw.info["sfreq"]
    for onset, duration, text in moved:
        trial = max(int(text[4:]) - 1, 0) if onset * sfreq < length else 0
        annotate(raw, [onset * sfreq + trial * length], text, duration * sfreq)
    if (classes := folder / "ClassFile.cls").is_file():
        for block in classes.read_text(encoding="latin-1").split("CLASSGROUPID:")[1:]:
            if re.search(r"NAME:\s+bad", block, re.I):
                trials = re.findall(r"\d+", block.partition("TRIAL NUMBER")[2])
                annotate(raw, (int(trial) * length for trial in trials), "BAD_trial", length)


def _average(raw: mne.io.BaseRaw, length: int, before: int, nave: int) -> mne.Evoked:
    tmin = -before / raw.info["sfreq"]
    return mne.EvokedArray(raw.get_data(stop=length), raw.info, tmin, "average", nave)


def read_4d(path: Path) -> Found:
    shape = path.with_name("hs_file")
    return mne.io.read_raw_bti(path, path.with_name("config"), shape if shape.is_file() else None)


def read_mff(path: Path) -> Found:
    """A segment's time 0 is its `evtBegin`. The file counts time in µs."""
    import mffpy  # type: ignore[import-untyped, unused-ignore]

    with folder_named(path, f"{path.stem}.mff", "._*") as (name, moved):
        listed = name / "categories.xml"
        categories = mffpy.XML.from_file(str(listed)).categories if listed.is_file() else {}
        if any(each.get("name") == "Average" for own in categories.values() for each in own):
            averages = mne.read_evokeds_mff(name)
            for average in averages:
                first = categories[average.comment][0]
                average.shift_time((first["beginTime"] - first["evtBegin"]) / 1e6)
            return list(averages)
        raw = mne.io.read_raw_egi(name, preload=moved)
    rate = raw.info["sfreq"] / 1e6
    for category, segments in categories.items():
        for segment in segments:
            begin, zero, end = (segment[key] * rate for key in ("beginTime", "evtBegin", "endTime"))
            for sample, text in ((begin, CUT), (zero, TIME_ZERO), (zero, category)):
                annotate(raw, [sample], text)
            if segment["status"] == "bad":
                annotate(raw, [begin], "BAD_segment", end - begin)
    return raw


def read_brainvision(path: Path) -> Found:
    text, _ = decode(path.read_bytes())

    def stated(key: str) -> str:
        found = re.search(rf"^{key}[ \t]*=(.*)", text, re.M | re.I)
        return found[1].strip() if found else ""

    if stated("DataType").upper().startswith("FREQUENCYDOMAIN"):
        raise InputError(
            f"{path} holds a spectrum, not a recording. Export the data from before the FFT."
        )
    if stated("DataType").upper().endswith("COMPLEX"):
        raise InputError(f"{path} holds complex data. Export the real-valued recording.")
    needs = stated_files(path)
    if (markers := stated("MarkerFile")) and not (
        needs.get(markers) or beside(path, f"{path.stem}.vmrk")
    ):
        warn("marker_file_missing", file=markers.replace("$b", path.stem))
    with named(path, f"{path.stem}.vhdr", needs) as (name, moved):
        raw = mne.io.read_raw_brainvision(name, preload=moved)
        # The reader takes the length from the data file, however much of it is left.
        data = Path(raw.filenames[0])
        ragged = data.stat().st_size % (raw.n_times * len(raw.ch_names))
    binary = stated("DataFormat").upper() == "BINARY"
    if (binary and ragged) or raw.n_times < int(stated("DataPoints") or 0):
        raise InputError(f"{data.name}, the data file of {path}, is truncated. Copy it again.")
    if 0 < (points := int(stated("DataPoints") or 0)) < raw.n_times:
        warn("longer_than_header", file=data.name, excess=raw.n_times / points - 1, is_read=True)
    retype(raw, dict(re.findall(r"^Ch\d+=([^,\n]*),[^,\n]*,[^,\n]*,(.*)", text, re.M)))
    written = re.findall(r"^Ch\d+=([^,\n]*),([^,\n]*),", text.split("[Coordinates]")[0], re.M)
    note_references(raw.info, {name.replace("\\1", ","): own for name, own in written})
    zeros = [event.sample for event in annotated(raw) if event.name == TIME_ZERO]
    if stated("Averaged").upper() == "YES" and len(zeros) == 1:
        return [_average(raw, raw.n_times, zeros[0], int(stated("AveragedSegments") or 1))]
    return raw


def read_neuroscan(path: Path) -> Found:
    """The header may lack the number of samples. Its positions are those of traces on a screen."""
    if kind := {".avg": "a Neuroscan average", ".eeg": "a file of Neuroscan epochs"}.get(
        path.suffix.lower()
    ):
        raise not_read(path, kind)
    with path.open("rb") as file:
        header = file.read(900)
        (channels,), (stated,), (end,) = (
            struct.unpack_from(form, header, at)
            for form, at in (("<H", 370), ("<i", 864), ("<i", 886))
        )
        size = end - file.seek(900 + 75 * channels)
        start = file.read(min(max(size, 0), 2**20) // 4 * 4)
    options = {}
    if size not in (2 * stated * channels, 4 * stated * channels):
        low, high = np.frombuffer(start, "<i2").reshape(-1, 2).std(axis=0)
        options = {
            "data_format": "int32" if high < low / 20 else "int16",
            "recompute_n_samples": path.stat().st_size < 2e9,
        }
    if path.stat().st_size < end:
        raise InputError(f"{path} is truncated: it ends before its events. Copy it again.")
    with named(path, f"{path.stem}.cnt") as (name, moved):
        return mne.io.read_raw_cnt(name, preload=moved, **options).set_montage(None)


def read_curry(path: Path) -> Found:
    """Times count from the trigger, where MNE starts each epoch at 0."""
    if path.suffix.lower() not in (".cdt", ".dat"):  # a header, or the events
        names = (path.stem, f"{path.stem}.cdt", f"{path.stem}.dat")
        path = next(filter(None, (beside(path, name) for name in names)), path)
    # The reader would set up the logging of the whole program, if that had no handler.
    logging.root.addHandler(placeholder := logging.NullHandler())
    try:
        with named(path, path.stem + path.suffix.lower()) as (name, moved):
            data = mne.io.read_raw_curry(name, preload=moved)
            data = data.load_data() if isinstance(data, mne.BaseEpochs) else data
    except NotImplementedError:
        raise not_read(path, "a file of Curry averages", "Export its epochs from Curry.") from None
    finally:
        logging.root.removeHandler(placeholder)
    headers = (beside(path, path.stem + end) for end in (".cdt.dpa", ".cdt.dpo", ".dap"))
    text = next(filter(None, headers)).read_text(encoding="latin-1")

    def stated(key: str) -> float:
        found = re.search(rf"^\s*{key}\s*=\s*(\S+)", text, re.M | re.I)
        return float(found[1]) if found else 0.0

    first = round(stated("Trigger_?Offset_?Usec") / 1e6 * data.info["sfreq"])
    if isinstance(data, mne.BaseEpochs):
        if (accepted := data.metadata["accept"].to_numpy() != 0).any():
            drop_rejected(data, ~accepted, path)
        return data.shift_time(first / data.info["sfreq"], relative=False)
    if first < 0:  # trials with no list of them are read end to end
        starts = np.arange(0, data.n_times, int(stated("Num_?Samples")) or data.n_times)
        annotate(data, starts - first, TIME_ZERO)
        annotate(data, starts[1:], CUT)
    return data
