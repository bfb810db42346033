"""EEGLAB's and FieldTrip's structures."""

import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeAlias

import mne
import numpy as np

from quietfield.base.arrays import Array, transform
from quietfield.base.errors import InputError
from quietfield.core.doubts import warn
from quietfield.read.files import beside, named
from quietfield.read.marks import warn_of_outside
from quietfield.read.types import Data, Found

Struct: TypeAlias = Mapping[str, Any]

_FIDUCIALS = {
    "lpa": r"lpa|fidt9|left( peri.*| pre.*| ?ear)?",
    "nasion": r"nas(ion)?|(fid)?nz",
    "rpa": r"rpa|fidt10|right( peri.*| pre.*| ?ear)?",
}
_EEGLABS_OWN = (
    "type",
    "latency",
    "duration",
    "urevent",
    "epoch",
    "onset",
    "description",
    "ch_names",
)
_METRES = {"m": 1.0, "dm": 0.1, "cm": 1e-2, "mm": 1e-3}
_VOLTS = {"uv": 1e-6, "µv": 1e-6, "μv": 1e-6, "mv": 1e-3}
_NOSE_ALONG_X = ("ctf", "4d", "bti", "eeglab", "eeglab-hj", "yokogawa", "ricoh", "asa")
_TEMPLATES = ("mni", "mni152", "mni305", "spm", "fsaverage")
_DIRECTIONS = dict(zip("raslpi", np.vstack([np.eye(3), -np.eye(3)]), strict=True))
_MEG_TYPES = {"megplanar": "grad", "refmag": "ref_meg", "refgrad": "ref_meg"}
_OTHER_TYPES = {"EOG": "eog", "ECG": "ecg", "EMG": "emg", "STI": "stim"}


def read_matlab(path: Path) -> Found:
    from pymatreader import read_mat

    content = read_mat(path, ignore_fields=["previous"])
    if "nbchan" in (eeglab := content.get("EEG", content)):
        return _read_eeglab(path, eeglab)
    structs = {
        key: value
        for key, value in content.items()
        if isinstance(value, dict) and {"label", "time"} <= set(value) and "topo" not in value
    }
    if averages := [_average(key, each) for key, each in structs.items() if _is_average(each)]:
        return averages
    if trials := [key for key, each in structs.items() if "trial" in each]:
        if len(trials) > 1:
            warn("several_trial_sets", file=path.name, first=trials[0])
        return _trials(structs[trials[0]])
    raise InputError(
        f"{path} holds neither an EEGLAB data set nor FieldTrip's trials or average of channels. "
        "Export one."
    )


def _items(value: Any) -> list[Any]:
    """MATLAB's array of one item is read as that item."""
    return list(value) if isinstance(value, list) or np.ndim(value) else [value]


def _axes(code: str) -> Array:
    """The matrix, to go on the right, from axes such as `als` to right, anterior, superior."""
    return np.array([_DIRECTIONS[letter] for letter in code])


def _montage(places: dict[str, Array], marks: dict[str, Array]) -> mne.channels.DigMontage:
    """Three fiducials among `marks` give the head frame. Without them, `places` lie in it."""
    found = {
        key: place
        for key, pattern in _FIDUCIALS.items()
        for name, place in marks.items()
        if re.fullmatch(pattern, name, re.I) and np.isfinite(place).all() and place.any()
    }
    if len(found) < 3:
        return mne.channels.make_dig_montage(places, coord_frame="head")
    return mne.channels.transform_to_head(mne.channels.make_dig_montage(places, **found))


def _read_eeglab(path: Path, eeglab: dict[str, Any]) -> Data:
    stored = eeglab.pop("data")
    stored = stored if isinstance(stored, str) else None
    with _eeglab_named(path, stored) as (name, moved):
        if eeglab["trials"] > 1:
            data = mne.read_epochs_eeglab(name, *_at_time_zero(eeglab))
        else:
            data = mne.io.read_raw_eeglab(name, preload=moved, verbose="error")
            warn_of_outside(_count_outside(eeglab), path)
    _place_fiducials(data, eeglab)
    _add_fields(data, eeglab)
    told = " ".join(str(eeglab.get(key, "")) for key in ("ref", "history"))
    if re.search(r"\bcsd\b|laplacian|currentsourcedensity", told, re.I):
        warn("laplacian_in_history", file=path.name)
    return data


def _add_fields(data: Data, eeglab: Struct) -> None:
    """The events' own fields, which MNE drops: as annotations' extras, or as epochs' metadata."""
    events = eeglab.get("event")
    if isinstance(events, list):
        events = {key: [event[key] for event in events] for key in events[0]} if events else None
    if not isinstance(events, dict) or "latency" not in events:
        return
    samples = np.array([np.append(at, np.nan)[0] - 1 for at in _items(events["latency"])], float)
    columns = {key: _items(own) for key, own in events.items() if key not in _EEGLABS_OWN}
    columns = {key: own for key, own in columns.items() if len(own) == len(samples)}
    kinds = np.array([re.sub(r"\.0$", "", str(kind)) for kind in _items(events.get("type", ""))])
    if not columns or len(kinds) != len(samples):
        return

    def fields(sample: float, kind: str | None) -> dict[str, Any]:
        own = np.flatnonzero((np.abs(samples - sample) <= 0.6) & (kind is None or kinds == kind))
        cells = ((key, column[index]) for index in own[::-1] for key, column in columns.items())
        return {
            k: np.ravel(v)[0].item()
            for k, v in cells
            if np.size(v) == 1 and not isinstance(v, dict | list)
        }

    if isinstance(data, mne.io.BaseRaw):
        notes, rate = data.annotations, data.info["sfreq"]
        names = (re.sub(r"\.0$", "", str(text)) for text in notes.description)
        notes.extras = [
            fields(onset * rate, name) for onset, name in zip(notes.onset, names, strict=True)
        ]
    elif isinstance(data, mne.BaseEpochs):
        from pandas import DataFrame

        zeros = data.selection * len(data.times) - round(data.tmin * data.info["sfreq"])
        data.metadata = DataFrame([fields(sample, None) for sample in zeros])


def _count_outside(eeglab: Struct) -> int:
    """MNE would also count the cuts that EEGLAB puts half a sample beyond each end."""
    events = eeglab.get("event")
    listed = _items(events.get("latency", [])) if isinstance(events, dict) else []
    return sum(bool(np.size(at) == 1 and (at < 0 or at > eeglab["pnts"] + 1)) for at in listed)


@contextmanager
def _eeglab_named(path: Path, stored: str | None) -> Iterator[tuple[Path, bool]]:
    """MNE insists on endings in small letters, also in the name that the header holds."""
    data = stored and (beside(path, stored) or beside(path, f"{path.stem}.fdt"))
    if stored and not data:
        raise InputError(f"{path} keeps its data in {stored}, which is missing. Put it beside it.")
    if not (stored and data) or stored.endswith((".fdt", ".dat")):
        with named(path, f"{path.stem}.set", [stored] if stored else []) as found:
            yield found
        return
    from scipy.io import loadmat, savemat

    content = {key: value for key, value in loadmat(path).items() if not key.startswith("__")}
    (content["EEG"][0, 0] if "EEG" in content else content)["data"] = "data.fdt"
    with tempfile.TemporaryDirectory() as folder:
        savemat(Path(folder) / "data.set", content, appendmat=False, long_field_names=True)
        (Path(folder) / "data.fdt").symlink_to(data.absolute())
        yield Path(folder) / "data.set", True


def _at_time_zero(eeglab: Struct) -> tuple[Array, dict[str, int]]:
    """An epoch lists all events that it holds. Its own are those nearest to its time 0."""
    epochs, names = eeglab.get("epoch"), ["unknown"] * int(eeglab["trials"])
    if isinstance(epochs, list):
        epochs = {key: [epoch[key] for epoch in epochs] for key in epochs[0]} if epochs else None
    if isinstance(epochs, dict) and "eventtype" in epochs:
        for index, own in enumerate(map(_items, epochs["eventtype"])):
            times = _items(epochs["eventlatency"][index]) if "eventlatency" in epochs else 0
            away = np.abs(np.broadcast_to(np.array(times, float).ravel(), len(own)))
            near = away <= away.min(initial=np.inf) + 500 / eeglab["srate"]
            kinds = [re.sub(r"\.0$", "", str(own[i])) for i in np.flatnonzero(near)]
            names[index] = "/".join(dict.fromkeys(kinds)) or "unknown"
    codes = {name: code for code, name in enumerate(dict.fromkeys(names), 1)}
    events = [[i * int(eeglab["pnts"]), 0, codes[name]] for i, name in enumerate(names)]
    return np.array(events), codes


def _place_fiducials(data: Data, eeglab: Struct) -> None:
    """MNE turns and scales the electrodes, but not the fiducials that are listed apart."""

    def places(struct: Struct) -> Array:
        columns = [[np.append(v, np.nan)[0] for v in _items(struct[axis])] for axis in "XYZ"]
        return np.asarray(np.array(columns, float).T @ _axes("als"))

    info = eeglab.get("chaninfo")
    others = info.get("nodatchans") if isinstance(info, dict) else None
    channels = eeglab.get("chanlocs")
    if not all(isinstance(each, dict) and "X" in each for each in (others, channels)):
        return
    assert others is not None and channels is not None
    own = np.array([channel["loc"][:3] for channel in data.info["chs"]])
    placed = np.isfinite(own).all(axis=1) & own.any(axis=1)
    if not placed.any():
        return
    scale = np.linalg.norm(own[placed]) / np.linalg.norm(places(channels)[placed])
    marks = {
        str(name): place * scale
        for key in ("labels", "description")
        for name, place in zip(_items(others.get(key, [])), places(others), strict=False)
    }
    kept = {data.ch_names[row]: own[row] for row in mne.pick_types(data.info, eeg=True, exclude=())}
    data.set_montage(_montage(kept, marks), on_missing="ignore")


def _is_average(struct: Struct) -> bool:
    return "avg" in struct and "trial" not in struct


def _average(name: str, struct: Struct) -> mne.Evoked:
    info, times = _info(struct, struct["time"]), struct["time"]
    nave = max(1, round(float(np.max(struct.get("dof", 1)))))
    return mne.EvokedArray(_in_volts(struct["avg"], struct, info), info, times[0], name, nave)


def _trials(struct: Struct) -> Data:
    """Trials may each have a time axis of their own. What they share is kept."""
    trials = struct["trial"]
    trials = [trials] if not isinstance(trials, list) and trials.ndim < 3 else trials
    axes = struct["time"] if np.ndim(struct["time"][0]) else [struct["time"]] * len(trials)
    info = _info(struct, axes[0])
    if len(trials) == 1 and abs(axes[0][0]) * info["sfreq"] < 1.5:
        return mne.io.RawArray(_in_volts(trials[0], struct, info), info)
    first = max(axis[0] for axis in axes)
    skipped = [round((first - axis[0]) * info["sfreq"]) for axis in axes]
    length = min(len(axis) - skip for axis, skip in zip(axes, skipped, strict=True))
    if length < 2:
        raise InputError("The trials share no times. Give them one time axis (ft_redefinetrial).")
    if any(len(axis) > length for axis in axes):
        warn("trials_other_times", samples=length)
    if isinstance(trials, list):
        trials = np.array([t[:, n : n + length] for t, n in zip(trials, skipped, strict=True)])
    codes = np.reshape(struct.get("trialinfo", np.ones(len(trials))), (len(trials), -1))
    events = np.array([[index * length, 0, 1] for index in range(len(trials))])
    if codes.size and codes.dtype != object:
        events[:, 2] = np.nan_to_num(codes[:, 0])
    return mne.EpochsArray(_in_volts(trials, struct, info), info, events, first, proj=False)


def _in_volts(values: Array, struct: Struct, info: mne.Info) -> Array:
    """The header says what unit the channels were read in. Values that are volts now stay."""
    header = struct.get("hdr")
    if isinstance(header, dict) and {"label", "chanunit"} <= set(header):
        units = dict(zip(_items(header["label"]), _items(header["chanunit"]), strict=False))
        scales = np.array([_VOLTS.get(str(units.get(name)).lower(), 1) for name in info.ch_names])
        values = values.astype(np.result_type(values, float), copy=False)
        if (scales < 1).any() and np.nanmedian(np.abs(values[..., scales < 1, :100])) > 1e-3:
            values *= scales[:, None]
    return values


def _info(struct: Struct, times: Array) -> mne.Info:
    """MEG channels get no position: the structure does not hold that of the head."""
    names = [str(name) for name in _items(struct["label"])]
    grad, elec = (s if isinstance(s := struct.get(key), dict) else {} for key in ("grad", "elec"))
    sensors = _items(grad.get("label", []))
    kinds = _items(grad.get("chantype", ["megmag"] * len(sensors)))
    meg = {name: _MEG_TYPES.get(kind, "mag") for name, kind in zip(sensors, kinds, strict=True)}
    electrodes = _items(elec.get("label", []))
    rest = "misc" if meg else "eeg"
    types = [
        meg.get(name) or _OTHER_TYPES.get(name[:3], "eeg" if name in electrodes else rest)
        for name in names
    ]
    sfreq = (len(times) - 1) / float(times[-1] - times[0])
    info = mne.create_info(names, round(sfreq, 6), types)
    info["dev_head_t"] = None
    return info.set_montage(_electrodes(elec), on_missing="ignore") if electrodes else info


def _electrodes(elec: Struct) -> mne.channels.DigMontage:
    labels = [str(label) for label in _items(elec["label"])]
    listed = (
        np.reshape(elec[key], (-1, 3)) for key in ("chanpos", "elecpos", "pnt") if key in elec
    )
    points = next(each for each in listed if len(each) == len(labels))
    if isinstance(fid := elec.get("fid"), dict) and "label" in fid:
        labels += _items(fid["label"])
        points = np.vstack([points, fid["pos" if "pos" in fid else "pnt"]])
    size = np.nanmedian(np.linalg.norm(points - np.nanmean(points, axis=0), axis=1))
    guess = min(_METRES.values(), key=lambda scale: abs(np.log(size * scale / 0.085)))
    points = points * _METRES.get(str(elec.get("unit")), guess)
    system = str(elec.get("coordsys", "")).lower()
    if system in _TEMPLATES:
        to_mri = mne.read_trans(files("mne") / "data" / "fsaverage" / "fsaverage-trans.fif")
        points = transform(np.linalg.inv(to_mri["trans"]), points)
    elif system in _NOSE_ALONG_X or re.fullmatch("[raslpi]{3}", system):
        points = points @ _axes("als" if system in _NOSE_ALONG_X else system)
    places = dict(zip(labels, points, strict=True))
    return _montage({name: places[name] for name in _items(elec["label"])}, places)
