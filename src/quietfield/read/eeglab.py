"""EEGLAB's data sets and ERPLAB's averages, with what MNE's reader leaves out."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError
from quietfield.core.warning import warn
from quietfield.read.extras import add_extras
from quietfield.read.files import beside, link_or_copy, named
from quietfield.read.marks import drop_rejected, warn_of_outside
from quietfield.read.matlab import Struct, by_field, from_axes, head_montage, items
from quietfield.read.types import Data

LONGEST_EPOCH = 30.0  # seconds; a longer data set of one trial is a continuous recording
_NOT_FIELDS = {
    "type", "latency", "duration", "urevent", "epoch", "onset", "description", "ch_names",
}  # fmt: skip
_NOSE_AXES = {"+X": "als", "+Y": "ras", "-X": "prs", "-Y": "lps"}  # by chaninfo.nosedir
_REJECTION = re.compile(r"(ica)?rej(manual|thresh|const|jp|kurt|freq|global)")
_ARTIFACT_BITS = 0xFF  # of ERPLAB's flags; the higher bits are the user's own


def read_eeglab(path: Path, eeglab: dict[str, Any]) -> Data:
    """Epochs, without those that are marked for rejection, or a continuous recording."""
    stored = eeglab.pop("data")
    with _with_usual_names(path, stored if isinstance(stored, str) else None) as (name, moved):
        if eeglab["trials"] > 1:
            data = mne.read_epochs_eeglab(name, *_at_time_zero(eeglab))
        else:
            data = mne.io.read_raw_eeglab(name, preload=moved, verbose="error")
            warn_of_outside(_count_outside(eeglab), path)
    if isinstance(stored, str):
        _check_length(_data_file(path, stored), eeglab)
    if _is_one_epoch(eeglab):
        events, codes = _at_time_zero(eeglab)
        data = mne.EpochsArray(data.get_data()[None], data.info, events, eeglab["xmin"], codes)
    _place_electrodes(data.info, eeglab)
    _add_fields(data, eeglab)
    if isinstance(data, mne.BaseEpochs):
        drop_rejected(data, _rejected(data, eeglab), path)
    told = " ".join(str(eeglab.get(key, "")) for key in ("ref", "history"))
    if re.search(r"\bcsd\b|laplacian|currentsourcedensity", told, re.I):
        warn("laplacian_in_history", file=path.name)
    return data


def read_erplab(path: Path, erp: Struct) -> list[mne.Evoked]:
    """An average for each bin, named by the bin's description."""
    if (kind := str(erp.get("datatype", "ERP")).upper()) == "CSD" or "FFT" in kind:
        holds = "a Laplacian (current source density)" if kind == "CSD" else "spectra"
        raise InputError(
            f"{path} holds {holds}, not potentials. Give the ERPLAB set from before that step."
        )
    descriptions, channels = items(erp["bindescr"]), by_field(erp["chanlocs"])
    names = [str(label) for label in channels["labels"]]
    kinds = [str(kind).strip().lower() for kind in channels.get("type", [""] * len(names))]
    types = [kind if kind in ("eog", "ecg", "emg", "misc") else "eeg" for kind in kinds]
    info = mne.create_info(names, float(erp["srate"]), types)
    _place_electrodes(info, erp)
    values = 1e-6 * np.reshape(erp["bindata"], (len(names), -1, len(descriptions)))
    accepted = by_field(erp.get("ntrials")).get("accepted", [])
    averages = []
    for index, description in enumerate(descriptions):
        data = values[:, :, index]
        # A bin that was computed from others may state no trials. An empty bin is all zeros.
        count = max(int(accepted[index]), 1) if index < len(accepted) else 1
        name = str(description).strip() if np.size(description) else f"B{index + 1}"
        averages.append(mne.EvokedArray(data, info, erp["xmin"], name, count * bool(data.any())))
        add_extras(averages[-1].info, bin=index + 1)
    return averages


def _is_one_epoch(eeglab: Struct) -> bool:
    """An average or a single trial. A continuous recording starts at time 0."""
    first = float(eeglab.get("xmin", 0)) * eeglab["srate"]
    has_time_zero = first < -0.5 or (first > 0.5 and bool(by_field(eeglab.get("epoch"))))
    is_short = eeglab["pnts"] <= LONGEST_EPOCH * eeglab["srate"]
    return bool(eeglab["trials"] <= 1 and has_time_zero and is_short)


def _rejected(epochs: mne.BaseEpochs, eeglab: Struct) -> Array:
    """Which epochs EEGLAB's `reject` marks, or ERPLAB's flags on the event at time 0."""
    marks = by_field(eeglab.get("reject"))
    rows = [own for key, own in marks.items() if _REJECTION.fullmatch(key)]
    if epochs.metadata is not None and {"bini", "flag"} <= set(epochs.metadata):
        rows.append(epochs.metadata["flag"].fillna(0).to_numpy(int) & _ARTIFACT_BITS)
    whole = [np.nan_to_num(np.asarray(own, float)) for own in rows if len(own) == len(epochs)]
    return np.asarray(np.reshape(whole, (-1, len(epochs))).any(axis=0))


def _add_fields(data: Data, eeglab: Struct) -> None:
    """The events' own fields, which MNE drops: as annotations' extras, or as epochs' metadata."""
    events = by_field(eeglab.get("event"))
    samples = np.array([_first(latency) - 1 for latency in events.get("latency", [])])
    columns = {
        key: own
        for key, own in events.items()
        if key not in _NOT_FIELDS and len(own) == len(samples)
    }
    kinds = np.array([_name(kind) for kind in events.get("type", [])])
    if not columns or len(kinds) != len(samples):
        return

    def fields(sample: float, kind: str | None) -> dict[str, Any]:
        own = np.flatnonzero((np.abs(samples - sample) <= 0.6) & (kind is None or kinds == kind))
        cells = (
            (key, _cell(own_cells[i])) for i in own[::-1] for key, own_cells in columns.items()
        )
        return {key: cell for key, cell in cells if cell is not None}

    if isinstance(data, mne.io.BaseRaw):
        notes, rate = data.annotations, data.info["sfreq"]
        marks = zip(notes.onset, notes.description, strict=True)
        notes.extras = [fields(onset * rate, _name(text)) for onset, text in marks]
    elif isinstance(data, mne.BaseEpochs):
        from pandas import DataFrame

        zeros = data.selection * len(data.times) - round(data.tmin * data.info["sfreq"])
        data.metadata = DataFrame([fields(sample, None) for sample in zeros])


def _cell(value: Any) -> Any:
    """MNE keeps only numbers and text, so several values, such as bins, become `[1, 2]`."""
    parts = items(value)
    if not parts or any(isinstance(part, dict | list) or np.ndim(part) for part in parts):
        return None
    plain = np.array(parts).tolist()
    return plain[0] if len(plain) == 1 else f"[{', '.join(map(_name, plain))}]"


def _name(value: Any) -> str:
    return str(value).removesuffix(".0")


def _first(value: Any) -> float:
    """NaN for an empty array."""
    return float(np.append(value, np.nan)[0])


def _count_outside(eeglab: Struct) -> int:
    """MNE would also count the cuts that EEGLAB puts half a sample beyond each end."""
    latencies = map(_first, by_field(eeglab.get("event")).get("latency", []))
    return sum(bool(at < 0 or at > eeglab["pnts"] + 1) for at in latencies)


def _data_file(path: Path, stored: str) -> Path:
    if found := beside(path, stored) or beside(path, f"{path.stem}.fdt"):
        return found
    raise InputError(
        f"{path} keeps its data in {stored}, which is missing. Put both in one folder."
    )


def _check_length(data: Path, eeglab: Struct) -> None:
    """MNE reads only as many samples as the header states."""
    stated = 4 * int(eeglab["nbchan"]) * int(eeglab["pnts"]) * int(eeglab["trials"])
    if data.suffix.lower() == ".fdt" and (excess := data.stat().st_size - stated) > 0:
        warn("longer_than_header", file=data.name, excess=excess / stated, is_read=False)


@contextmanager
def _with_usual_names(path: Path, stored: str | None) -> Iterator[tuple[Path, bool]]:
    """MNE requires lower-case file endings, also in the name that the header holds."""
    data = stored and _data_file(path, stored)
    if not (stored and data) or stored.endswith((".fdt", ".dat")):
        with named(path, f"{path.stem}.set", [stored] if stored else []) as found:
            yield found
        return
    from scipy.io import loadmat, savemat

    content = {key: value for key, value in loadmat(path).items() if not key.startswith("__")}
    (content["EEG"][0, 0] if "EEG" in content else content)["data"] = "data.fdt"
    with tempfile.TemporaryDirectory() as folder:
        savemat(Path(folder) / "data.set", content, appendmat=False, long_field_names=True)
        link_or_copy(data, Path(folder) / "data.fdt")
        yield Path(folder) / "data.set", True


def _at_time_zero(eeglab: Struct) -> tuple[Array, dict[str, int]]:
    """An epoch lists all events that it holds. Its own are those nearest to its time 0."""
    epochs, names = by_field(eeglab.get("epoch")), ["unknown"] * int(eeglab["trials"])
    if len(names) == 1:  # EEGLAB keeps no list for a single epoch
        events = by_field(eeglab.get("event"))
        samples = np.array([_first(latency) - 1 for latency in events.get("latency", [])])
        latencies = 1e3 * (eeglab["xmin"] + samples / eeglab["srate"])
        epochs = {"eventtype": [events.get("type", [])], "eventlatency": [latencies]}
    for index, own in enumerate(map(items, epochs.get("eventtype", []))):
        times = items(epochs["eventlatency"][index]) if "eventlatency" in epochs else 0
        away = np.abs(np.broadcast_to(np.array(times, float).ravel(), len(own)))
        near = away <= away.min(initial=np.inf) + 500 / eeglab["srate"]
        kinds = [_name(own[i]) for i in np.flatnonzero(near)]
        names[index] = "/".join(dict.fromkeys(kinds)) or "unknown"
    codes = {name: code for code, name in enumerate(dict.fromkeys(names), 1)}
    rows = [[i * int(eeglab["pnts"]), 0, codes[name]] for i, name in enumerate(names)]
    return np.array(rows), codes


def _place_electrodes(info: mne.Info, eeglab: Struct) -> None:
    """Place the electrodes by the stated nose direction and the fiducials, which MNE ignores."""
    about = own if isinstance(own := eeglab.get("chaninfo"), dict) else {}
    axes = from_axes(_NOSE_AXES.get(str(about.get("nosedir")).upper(), "als"))

    def places(listed: dict[str, list[Any]]) -> Array:
        columns = [list(map(_first, listed.get(axis, []))) for axis in "XYZ"]
        return np.asarray(np.array(columns, float).T @ axes)

    points, others = places(by_field(eeglab.get("chanlocs"))), by_field(about.get("nodatchans"))
    placed = np.isfinite(points).all(axis=1) & points.any(axis=1)
    if len(points) != info["nchan"] or not placed.any():
        return
    # No unit is stated, so use the one of m, dm, cm and mm that gives a radius under 25 cm.
    radius = np.mean(np.linalg.norm(points[placed], axis=1))
    scale = 0.1 ** np.searchsorted([0.25, 2.5, 25], radius, "right")
    marks = {
        str(name): place * scale
        for key in ("labels", "description")
        for name, place in zip(others.get(key, []), places(others), strict=False)
    }
    rows = mne.pick_types(info, eeg=True, exclude=())
    electrodes = {info["ch_names"][row]: points[row] * scale for row in rows}
    info.set_montage(head_montage(electrodes, marks), on_missing="ignore")
