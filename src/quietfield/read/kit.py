"""KIT's files: their trigger lines, and the markers and head points that lie beside them."""

import struct
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import mne
import numpy as np

from quietfield.base.errors import InputError
from quietfield.core.warning import warn
from quietfield.read.files import kit_coregistration, link_or_copy
from quietfield.read.types import Found

_CONTINUOUS, _EPOCHS = 1, 3
_LINES, _HIGH = 8, 1.0  # MNE's trigger lines, and its threshold in volts


def read_kit(path: Path) -> Found:
    with path.open("rb") as file:
        file.seek(16 * 8)  # the directory's entry for the acquisition
        file.seek(int.from_bytes(file.read(4), "little"))
        kind, sfreq, length, before, _, count = struct.unpack("<id4i", file.read(28))
    if kind not in (_CONTINUOUS, _EPOCHS):
        raise InputError(
            f"{path} holds a KIT average, which cannot be read. Export its epochs, or the "
            "continuous data."
        )
    with _coregistration(path) as files:
        if kind == _CONTINUOUS:
            return mne.io.read_raw_kit(path, slope=_slope(path), **files)
        events = np.array([[index * length, 0, 1] for index in range(count)])
        epochs = mne.read_epochs_kit(path, events, **files)
    return epochs.shift_time(-before / sfreq, relative=False)


def _slope(path: Path) -> str:
    """An event is where a line leaves its resting level, which may be low or high."""
    raw = mne.io.read_raw_kit(path, stim=None, verbose="error")
    if not len(rows := mne.pick_types(raw.info, misc=True, ref_meg=False, exclude=())[:_LINES]):
        return "-"
    starts = np.linspace(0, raw.n_times - 1, 200).astype(int)
    rests_high = np.median([raw.get_data(rows, at, at + 1)[:, 0] for at in starts], axis=0) > _HIGH
    if rests_high.any() and not rests_high.all():  # only the lines that are in use count
        used = np.ptp(1 * (raw.get_data(rows) > _HIGH), axis=1) > 0
        if len(set(rests_high[used])) > 1:
            warn(
                "kit_lines_both_ways", channels=[raw.ch_names[r] for r in rows[used & ~rests_high]]
            )
        rests_high &= used
    return "-" if rests_high.any() else "+"


@contextmanager
def _coregistration(path: Path) -> Iterator[dict[str, Path]]:
    """BIDS allows any ending, but MNE tells FastSCAN's files from Isotrak's by theirs."""
    files = kit_coregistration(path)
    with tempfile.TemporaryDirectory() as folder:
        for key in {"elp", "hsp"} & set(files):
            with files[key].open("rb") as file:
                start = file.read(256)
            is_isotrak = len(start.split(b"\n")[0].split()) == 2 and start[:1].isdigit()
            ending = "mat" if start.startswith(b"MATLAB") else key if is_isotrak else "txt"
            link_or_copy(files[key], link := Path(folder) / f"{key}.{ending}")
            files[key] = link
        yield files
