"""Channel names as different files spell them."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cache

import mne

from quietfield.base.arrays import Array
from quietfield.read.extras import add_extras, extras

_OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
_REFERENCE = re.compile(r"[-_ ](ref|le|ar|avg|ave|av|car|avr|gnd)\d?$")
_NOT_BRAIN = re.compile(r"eog|ecg|ekg|emg|^(resp|photic|ergo|status|trig|gsr|spo2|pulse|loc$|roc$)")


def match(names: Iterable[str], others: Sequence[str]) -> dict[str, int]:
    """Each name's index among `others`, matched exactly or else ignoring case and spacing."""
    exact = {name: index for index, name in enumerate(others)}
    names = list(names)
    found = {name: exact[name] for name in names if name in exact}
    if len(found) == len(names):
        return found
    loose: dict[str, list[int]] = {}
    for index, name in enumerate(others):
        loose.setdefault(electrode(name), []).append(index)
    taken = set(found.values())
    for name in names:
        candidates = loose.get(electrode(name), [])
        if name not in found and len(candidates) == 1 and candidates[0] not in taken:
            found[name] = candidates[0]
            taken.add(candidates[0])
    return found


@cache
def electrode(name: str) -> str:
    """An electrode's key: `FP1`, `Fp1.` and `EEG Fp1-REF` are all `fp1`, and `T3` is `t7`.

    CTF's serial number is dropped.
    """
    key = _REFERENCE.sub("", name.casefold().strip().rstrip("."))
    key = re.sub(r"^eeg[-_ ]*(?=[a-z])|(?<=^[a-z]{3}\d\d)-\d{3,4}$|[\s.]", "", key)
    return _OLD_NAMES.get(key, key)


def is_not_brain(name: str) -> bool:
    return bool(_NOT_BRAIN.search(electrode(name)))


@cache
def template() -> dict[str, Array]:
    """The 10–5 system on a standard head, in the head frame."""
    montage = mne.channels.transform_to_head(mne.channels.make_standard_montage("colin27_1005"))
    return {electrode(name): place for name, place in montage.get_positions()["ch_pos"].items()}


def note_references(info: mne.Info, stated: Mapping[str, str]) -> dict[str, str]:
    """Keep each EEG channel's reference, unless all have the same.

    Channels that state none, or the commonest one if that is no electrode, share a reference.
    """
    eeg = {info["ch_names"][row] for row in mne.pick_types(info, eeg=True, exclude=())}
    own = {name: electrode(text) for name, text in stated.items() if name in eeg}
    own = {name: key * (key != "n/a") for name, key in own.items() if not is_not_brain(name)}
    counts, electrodes = Counter(own.values()), {*template(), *map(electrode, info["ch_names"])}
    common = {""} | {key for key, _ in counts.most_common(1) if key not in electrodes}
    own = {name: key for name, key in own.items() if key not in common and len(counts) > 1}
    if own:
        add_extras(info, references=own)
    return own


def bipolar_pairs(info: mne.Info, names: Sequence[str]) -> dict[str, tuple[str, str]]:
    """Anode and cathode of each EEG channel that does not use the common reference."""
    marked = {
        c["ch_name"]
        for c in info["chs"]
        if c["coil_type"] == mne.io.constants.FIFF.FIFFV_COIL_EEG_BIPOLAR
    }
    split = {name: parts for name in names if len(parts := electrode(name).split("-")) == 2}
    anodes = {parts[0] for parts in split.values()}
    pairs = {
        name: (electrode(first), electrode(second))
        for name, (first, second) in split.items()
        if name in marked or second in anodes or electrode(second) in template()
    }
    stated = extras(info).references
    pairs |= {n: (electrode(n), stated[n]) for n in names if n in stated and n not in pairs}
    if len(pairs) == len(names) and len({cathode for _, cathode in pairs.values()}) == 1:
        return {}
    # A marked channel whose name tells nothing has electrodes that cannot be placed.
    return {name: (f"{name} anode", f"{name} cathode") for name in marked & set(names)} | pairs
