"""GDF 1 and 2, by their specification.

MNE's reader shifts the labels when a channel is left out, counts events at the wrong rate, knows
few units, and fails on a third header.
"""

import struct
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError
from quietfield.base.limits import require_memory
from quietfield.read import edf
from quietfield.read.marks import annotate, warn_of_outside
from quietfield.read.text import decode

_TYPES = {1: "i1", 2: "u1", 3: "<i2", 4: "<u2", 5: "<i4", 6: "<u4", 7: "<i8", 8: "<u8"}
_TYPES |= {16: "<f4", 17: "<f8", 279: "V3"}  # the last is an integer of 24 bits
_VOLT, _POWERS = 4256, {0: 0, 3: 3, 16: -1, 17: -2, 18: -3, 19: -6, 20: -9, 21: -12}
_TRIAL, _REJECTED, _END = 0x300, 0x3FF, 0x8000


@dataclass(frozen=True, eq=False)
class _Header:
    """A stored value is `gains` times itself plus `offsets`, in SI units if it is a voltage."""

    version: float
    size: int
    records: int
    seconds: float
    labels: list[str]
    samples: list[int]
    record: np.dtype[np.void]
    gains: Array
    offsets: Array
    bands: Array
    event_names: dict[int, str]


def read_gdf(path: Path) -> mne.io.BaseRaw:
    """The channels at the EEG's rate, in memory."""
    header = _header(path)
    if path.stat().st_size < (end := header.size + header.records * header.record.itemsize):
        raise edf.truncated(path, header.records)
    content = np.memmap(path, header.record, "r", header.size, (header.records,))

    def read(rows: list[int]) -> mne.io.BaseRaw:
        count, names = header.samples[rows[0]], [header.labels[row] for row in rows]
        require_memory(len(rows) * count * header.records, "The recording", "Convert it to FIF.")
        values = np.empty((len(rows), count * header.records))
        for place, row in enumerate(rows):
            values[place] = _numbers(content[str(row)]) * header.gains[row] + header.offsets[row]
        types = ["stim" if name.lower() in edf.TRIGGERS else "eeg" for name in names]
        return mne.io.RawArray(values, mne.create_info(names, count / header.seconds, types))

    others = edf.at_other_rates(header.labels, header.samples)
    rows = [row for row, label in enumerate(header.labels) if label not in others]
    raw = read(rows)
    edf.leave_out(raw, others, lambda label: read([header.labels.index(label)]))
    edf.note_band(raw.info, dict(zip(header.labels, header.bands.T.tolist(), strict=True)))
    with path.open("rb") as file:
        file.seek(end)
        _add_events(raw, file.read(), header, path)
    return raw


def _numbers(stored: Array) -> Array:
    if stored.dtype.kind != "V":
        return stored.astype(float).ravel()
    parts = np.frombuffer(stored.tobytes(), np.uint8).reshape(-1, 3)
    return np.asarray(parts[:, :2] @ [1.0, 256] + 65536.0 * parts[:, 2].view(np.int8))


def _header(path: Path) -> _Header:
    with path.open("rb") as file:
        start = file.read(256)
        is_old = (version := float(start[4:8])) < 1.9
        (size,) = struct.unpack_from("<q" if is_old else "<H", start, 184)
        records, above, below, count = struct.unpack_from("<q2IH", start, 236)
        size *= 1 if is_old else 256
        if path.stat().st_size < max(size, 256 * (count + 1)):
            raise InputError(f"{path} is truncated: it ends within its header. Copy it again.")
        rest, third = file.read(256 * count), file.read(max(size - 256 * (count + 1), 0))

    def column(offset: int, kind: str) -> Array:
        return np.frombuffer(rest, kind, count, offset * count)

    samples, kinds = column(216, "<u4").tolist(), column(220, "<u4").tolist()
    if unknown := set(kinds) - set(_TYPES):
        raise InputError(
            f"{path} has samples of GDF's type {min(unknown)}. Export it as EDF or FIF."
        )
    record = np.dtype([(str(n), _TYPES[kinds[n]], (samples[n],)) for n in range(count)])
    low, high = column(104, "<f8"), column(112, "<f8")
    least, most = (column(at, "<i8" if is_old else "<f8").astype(float) for at in (120, 128))
    gains = np.divide(high - low, most - least, out=np.ones(count), where=most != least)
    units = np.array(
        [edf.volts(text.decode("latin-1")) for text in column(96, "S8" if is_old else "S6")]
    )
    bands = np.zeros((2, count))
    if not is_old:
        for row, code in enumerate(column(102, "<u2").tolist()):
            units[row] = 10.0 ** _POWERS[code - _VOLT] if code - _VOLT in _POWERS else units[row]
        bands = np.array([column(208, "<f4"), column(204, "<f4")])
    return _Header(
        version, size,
        records if records >= 0 else (path.stat().st_size - size) // record.itemsize,
        above / below if version < 2.21 else struct.unpack_from("<d", start, 244)[0],
        [text.split(b"\0")[0].decode("latin-1").strip() for text in column(0, "S16")],
        samples, record, gains * units, (low - least * gains) * units, bands, _event_names(third),
    )  # fmt: skip


def _event_names(third: bytes) -> dict[int, str]:
    """The third header has fields of a tag, a length and a value. Tag 1 names the codes from 0."""
    while len(third) >= 4 and third[0]:
        end = 4 + int.from_bytes(third[1:4], "little")
        if third[0] == 1:
            texts = decode(third[4:end])[0].split("\0")
            return {code: text for code, text in enumerate(texts[:256]) if code and text}
        third = third[end:]
    return {}


def _add_events(raw: mne.io.BaseRaw, table: bytes, header: _Header, path: Path) -> None:
    """A rejected trial lasts as long as it says, or until its own end, or until the next trial."""
    if len(table) < 8 or not table[0] & 1:
        return
    rate, count = int.from_bytes(table[1:4], "little"), int.from_bytes(table[4:8], "little")
    if header.version >= 1.94:
        count, (rate,) = rate, struct.unpack_from("<f", table, 4)
    if len(table) < 8 + count * (12 if table[0] & 2 else 6):
        raise InputError(f"{path} is truncated: it ends within its events. Copy it again.")
    ratio = raw.info["sfreq"] / (rate if rate > 0 else max(header.samples) / header.seconds)
    onsets = (np.frombuffer(table, "<u4", count, 8) - 1.0) * ratio
    codes, inside = np.frombuffer(table, "<u2", count, 8 + 4 * count), onsets < raw.n_times
    lengths = np.frombuffer(table, "<u4", count, 8 + 8 * count) if table[0] & 2 else np.zeros(count)
    warn_of_outside(int(np.sum(~inside)), path)
    onsets, codes, lengths = onsets[inside], codes[inside], ratio * lengths[inside]
    names = [header.event_names.get(code, str(code)) for code in codes.tolist()]
    raw.annotations.append(onsets / raw.info["sfreq"], lengths / raw.info["sfreq"], names)
    ends = onsets[np.isin(codes, (_TRIAL, _REJECTED + _END))]
    for onset, length in np.c_[onsets, lengths][codes == _REJECTED]:
        until = ends[ends > onset].min(initial=raw.n_times)
        annotate(raw, [onset], "BAD_rejected_trial", length if length > 1 else until - onset)
