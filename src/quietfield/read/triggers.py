"""Events on trigger channels."""

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.read.files import quiet_mne
from quietfield.read.marks import Event

_SUMS = ("STI101", "STI 014")  # each adds up the single lines that are stored beside it
_CODE_BITS = 2**16 - 1
_SETTLING = 0.001  # seconds in which the bits of one code all rise


def from_triggers(raw: mne.io.BaseRaw) -> list[Event]:
    names = [raw.ch_names[row] for row in mne.pick_types(raw.info, stim=True, exclude=())]
    names = [name for name in _SUMS if name in raw.ch_names][:1] or names
    if not names:
        return []
    with quiet_mne():
        lines = raw.get_data([raw.ch_names.index(name) for name in names])
    settling = max(1, int(_SETTLING * raw.info["sfreq"]))
    return [
        event
        for name, line in zip(names, lines, strict=True)
        for event in _rises(*_levels(_codes(line, name), settling), name)
    ]


def _codes(line: Array, name: str) -> Array:
    """BioSemi keeps the amplifier's state above bit 15, and Neuromag can store it as a sign."""
    codes: Array = np.rint(np.nan_to_num(line.real)).astype(np.int64)
    if name.lower() == "status" or codes.min() < -(2**14):
        return codes & _CODE_BITS
    return np.abs(codes)


def _levels(codes: Array, settling: int) -> tuple[Array, Array]:
    """Where each level starts, and its code. A step on the way to a level is that level's start."""
    starts = np.flatnonzero(np.diff(codes, prepend=codes[0] - 1))
    values, lengths = codes[starts], np.diff(starts, append=len(codes))
    held = lengths > settling
    # The next level that is held, and the last one.
    index = np.arange(len(starts))
    ahead = np.minimum.accumulate(np.where(held, index, index[-1])[::-1])[::-1]
    before, after = values[np.maximum(index - 1, 0)], values[ahead]
    on_the_way = ((values & ~(before | after)) == 0) | ((before < values) & (values < after))
    step = ~held & held[ahead] & on_the_way & (starts[ahead] - starts <= 2 * settling)
    step &= (values != 0) & (after != 0)
    values = np.where(step, after, values)
    changed = np.diff(values, prepend=values[0] - 1) != 0
    return starts[changed], values[changed]


def _rises(starts: Array, values: Array, origin: str) -> list[Event]:
    """An event is where a bit rises. If other bits stay high, the new bits alone are a code too."""
    events = []
    codes = [*values.tolist(), int(values[-1])]
    for index in (np.flatnonzero(values[1:] & ~values[:-1]) + 1).tolist():
        before, code, after = codes[index - 1 : index + 2]
        stay = before and before & code & after == before and after != code
        labels = (str(code), str(code - before)) if stay else (str(code),)
        events.append(Event(int(starts[index]), labels, origin))
    return events
