"""EDF and BDF, whose channels each have a rate and a unit, and whose records may pause."""

import operator
import re
import statistics
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError
from quietfield.base.limits import require_memory
from quietfield.core.warning import warn
from quietfield.read.extras import add_extras
from quietfield.read.files import named, reading
from quietfield.read.labels import electrode, is_not_brain, template
from quietfield.read.marks import CUT, annotate
from quietfield.read.text import decode
from quietfield.read.triggers import from_triggers

_NOTES = ("EDF Annotations", "BDF Annotations")
TRIGGERS = ("status", "trigger")
_NOTE = re.compile(rb"([-+]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\0]*)\0")
_JOINED = re.compile(rb"(?<=\x14\x14)(?=[-+]\d+\.?\d*[\x14\x15])")  # as Nihon Kohden writes notes
_PREFIXES = {"k": 1e3, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_MICRO = ("\u03bc", "\u00c2\u00b5", "\u00ce\u00bc", "\u00b5", "\x83\xca")  # in several encodings
_KNOWN_TO_MNE = ("uV", "mV", "\u00b5V", "\x83\xcaV")
_PER_AREA = re.compile(r"v\s*/\s*[cm]?m\W?[2²]", re.I)
_EDGE = re.compile(r"([hl]p)\s*[:=]\s*(\d*[.,]?\d+)\s*(k|s?)")

Note = tuple[bytes, bytes, bytes]


@dataclass(frozen=True)
class _Header:
    """`samples` counts each channel's samples in a record of `seconds`, `width` bytes each."""

    labels: list[str]
    units: list[str]
    samples: list[int]
    records: int = 0
    seconds: float = 1.0
    width: int = 0
    may_pause: bool = False
    filters: Sequence[str] = ()

    @property
    def size(self) -> int:
        return 256 * (len(self.labels) + 1)


def read_edf(path: Path, ending: str) -> mne.io.BaseRaw:
    """Read only the channels at the EEG's rate, since MNE misreads pieces of mixed-rate files."""
    header = _header(path, ending)
    _check_length(path, header)
    others = at_other_rates(header.labels, header.samples)
    units = dict(zip(header.labels, header.units, strict=True))
    usual = path.name if path.suffix.lower() == ending else path.stem + ending
    with named(path, usual) as (name, moved):
        raw = _open(name, header, exclude=others, preload=moved)
        texts = raw.annotations.description
        if header.may_pause or any(re.match(r"\+\d+\.?\d*($|\x15)", text) for text in texts):
            _close_pauses(path, header, raw)
        encoded = {text for text in raw.annotations.description if not text.isascii()}
        raw.annotations.rename({text: decode(text.encode("latin-1"))[0] for text in encoded})
        leave_out(raw, others, lambda label: _open(name, header, include=[label]))
    factors = {n: volts(units[n]) for n in raw.ch_names if units.get(n, "uV") not in _KNOWN_TO_MNE}
    for factor in set(factors.values()) - {1.0}:
        require_memory(len(raw.ch_names) * raw.n_times, "The recording", "Convert it to FIF.")
        rows = [raw.ch_names.index(label) for label, own in factors.items() if own == factor]
        raw.load_data().apply_function(partial(operator.mul, factor), rows)
    retype(raw, units)
    note_band(raw.info, dict(zip(header.labels, map(_band, header.filters), strict=True)))
    return raw


def _check_length(path: Path, header: _Header) -> None:
    """MNE reads all whole records, whatever the header says. There, -1 records means unknown."""
    record = sum(header.samples) * header.width
    excess = path.stat().st_size - header.size - header.records * record
    if excess < 0:
        raise truncated(path, header.records)
    if excess and header.records >= 0:
        share = excess / (max(header.records, 1) * record)
        warn("longer_than_header", file=path.name, excess=share, is_read=excess >= record)


def _band(text: str) -> tuple[float, float]:
    """The edges in Hz of a filter such as `HP:0.1Hz LP:75Hz`, with 0 for one that is not stated."""
    edges = {"hp": 0.0, "lp": 0.0}
    for kind, number, unit in _EDGE.findall(text.lower()):
        value = float(number.replace(",", "."))
        if unit == "s":  # a time constant
            value = value and 1 / (2 * np.pi * value)
        edges[kind] = value * (1e3 if unit == "k" else 1)
    return edges["hp"], edges["lp"]


def note_band(info: mne.Info, bands: Mapping[str, Sequence[float]]) -> None:
    """Record the filter that most EEG channels state. MNE takes the narrowest of all channels."""
    names = _eeg_among([name for name in info["ch_names"] if name in bands])
    if names:
        low = statistics.median_low(bands[name][0] if bands[name][0] > 0 else 0 for name in names)
        high = statistics.median_high(bands[n][1] if bands[n][1] > 0 else np.inf for n in names)
        add_extras(info, band=(float(low), float(high)) if low < high else (0.0, np.inf))


def _eeg_among(labels: Sequence[str]) -> Sequence[str]:
    standard = [label for label in labels if electrode(label).split("-")[0] in template()]
    eeg = standard if len(standard) >= 4 else [label for label in labels if not is_not_brain(label)]
    return eeg or labels


def truncated(path: Path, records: int) -> InputError:
    return InputError(
        f"{path} is truncated: it lacks some of its {records} records. Copy it again."
    )


def volts(unit: str) -> float:
    """The volts in one such unit, or 1 if it is not a voltage."""
    unit = re.sub("|".join(_MICRO), "u", unit.strip(" \0")).lower()
    return _PREFIXES.get(unit[:-1], 1.0) if unit.endswith("v") else 1.0


def leave_out(
    raw: mne.io.BaseRaw, others: list[str], read: Callable[[str], mne.io.BaseRaw]
) -> None:
    """Warn about channels at other rates, and keep the events of those that are trigger lines."""
    for line in (read(label) for label in others if label.lower() in TRIGGERS):
        ratio, events = raw.info["sfreq"] / line.info["sfreq"], from_triggers(line)
        for code in {event.name for event in events}:
            annotate(raw, (e.sample * ratio for e in events if e.name == code), code)
    if lost := [label for label in others if electrode(label) in template()]:
        warn("channels_other_rate", channels=lost)
    add_extras(raw.info, unread=others)


def as_opened(raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
    """A recording that the user opened with MNE, loaded whole if MNE would misread its pieces."""
    path = Path(raw.filenames[0] or "")
    ending = path.suffix.lower()
    if "temp" in raw.info or ending not in (".edf", ".bdf", ".gdf", ".nedf") or not path.is_file():
        return raw
    with reading(path, "a recording"):
        header = None if ending == ".nedf" else _header(path, ending)
        if header and header.may_pause and len(_resumed(_starts(_notes(path, header)), header)):
            warn("edf_pauses_misread", file=path.name)
        if raw.preload or (header and not at_other_rates(header.labels, header.samples)):
            return raw
        require_memory(len(raw.ch_names) * raw.n_times, "The recording", "Crop it.")
        return raw.copy().load_data()


def retype(raw: mne.io.BaseRaw, units: dict[str, str]) -> None:
    """A channel whose unit is a voltage over an area holds a Laplacian, not a potential."""
    fiff = mne.io.constants.FIFF
    for channel in raw.info["chs"]:
        if _PER_AREA.search(units.get(channel["ch_name"], "")):
            channel.update(
                kind=fiff.FIFFV_EEG_CH, coil_type=fiff.FIFFV_COIL_EEG_CSD, unit=fiff.FIFF_UNIT_V_M2
            )


def _open(path: Path, header: _Header, **options: object) -> mne.io.BaseRaw:
    """Latin-1 keeps each byte of the annotations, which `read_edf` decodes.

    MNE's warning about annotations outside the data is wrong where a pause has shifted them.
    """
    verbose = "error" if header.may_pause else None
    return mne.io.read_raw(path, encoding="latin1", verbose=verbose, **options)


def _header(path: Path, ending: str) -> _Header:
    with path.open("rb") as file:
        start = file.read(256)
        binary = ending == ".gdf"
        count = int.from_bytes(start[252:254], "little") if binary else _whole(start[252:256])
        rest = file.read(256 * count)
    if len(rest) < 256 * count:
        raise InputError(f"{path} is truncated: it ends within its header. Copy it again.")

    def fields(offset: int, size: int) -> list[bytes]:
        return [rest[offset * count + size * index :][:size] for index in range(count)]

    labels = [field.decode("latin-1").strip(" \0") for field in fields(0, 16)]
    if binary:
        return _Header(labels, [""] * count, [int.from_bytes(f, "little") for f in fields(216, 4)])
    return _Header(
        labels,
        [field.strip().decode("latin-1") for field in fields(96, 8)],
        [_whole(field) for field in fields(216, 8)],
        records=_whole(start[236:244]),
        seconds=float(start[244:252].strip(b" \0")) or 1.0,
        width=2 if ending == ".edf" else 3,
        may_pause=start[195:197] == b"+D",
        filters=[field.decode("latin-1") for field in fields(136, 80)],
    )


def _whole(field: bytes) -> int:
    return int(field.strip(b" \0"))


def at_other_rates(labels: Sequence[str], samples: Sequence[int]) -> list[str]:
    rates = {name: count for name, count in zip(labels, samples, strict=True) if name not in _NOTES}
    if len(set(rates.values())) < 2:
        return []
    usual = Counter(rates[label] for label in _eeg_among(list(rates))).most_common(1)[0][0]
    return [label for label, count in rates.items() if count != usual]


def _close_pauses(path: Path, header: _Header, raw: mne.io.BaseRaw) -> None:
    """Remove the pauses from the annotations' times, and mark each pause as a cut."""
    records = _notes(path, header)
    if not len(starts := _starts(records)):
        return
    sfreq, length = raw.info["sfreq"], raw.n_times // len(records)
    resumed = _resumed(starts, header)

    def place(time: float) -> tuple[float, bool]:
        """The sample at that time, or else the next one, and whether there is none at it."""
        record = max(int(np.searchsorted(starts, time + 0.5 / sfreq)) - 1, 0)
        within = float((time - starts[record]) * sfreq)
        return record * length + min(within, length), within > length

    kept, lost = [], 0
    for onset, duration, texts in (note for notes in records for note in notes):
        first, paused = place(float(onset))
        last, _ = place(float(onset) + float(duration or 0))
        for text in filter(None, texts.decode("latin-1").split("\x14")):
            if paused and not text.lower().startswith("bad"):
                lost += 1
            else:
                kept.append((first / sfreq, (last - first) / sfreq, text.split("@@")[0]))
    raw.set_annotations(mne.Annotations(*zip(*kept, strict=True)) if kept else None, verbose=False)
    annotate(raw, resumed * length, CUT)
    if len(resumed):
        warn("edf_paused", file=path.name, time_s=resumed[0] * length / sfreq)
    if lost:
        warn("edf_notes_left_out", file=path.name, count=lost)


def _starts(records: list[list[Note]]) -> Array:
    return np.array([float(notes[0][0]) for notes in records] if all(records) else [])


def _resumed(starts: Array, header: _Header) -> Array:
    """The records that do not continue the previous one, to within a sample."""
    return (
        np.flatnonzero(np.abs(np.diff(starts) / header.seconds - 1) * max(header.samples) > 1) + 1
    )


def _notes(path: Path, header: _Header) -> list[list[Note]]:
    """Onset, duration and texts of the notes in each record. The first is the record's own time."""
    edges = header.width * np.cumsum([0, *header.samples])
    count = (path.stat().st_size - header.size) // edges[-1]
    content = np.memmap(path, np.uint8, "r", header.size, (count, edges[-1]))
    parts = [slice(*edges[i : i + 2]) for i, label in enumerate(header.labels) if label in _NOTES]
    return [
        _NOTE.findall(_JOINED.sub(b"\0", b"".join(row[part].tobytes() + b"\0" for part in parts)))
        for row in content
    ]
