"""FieldTrip's structures."""

import re
from importlib.resources import files
from pathlib import Path

import mne
import numpy as np

from quietfield.base.arrays import Array, transform
from quietfield.base.errors import InputError
from quietfield.core.warning import warn
from quietfield.read.matlab import Struct, from_axes, head_montage, items
from quietfield.read.types import Data, Found

_METRES = {"m": 1.0, "dm": 0.1, "cm": 1e-2, "mm": 1e-3}
_VOLTS = {"uv": 1e-6, "µv": 1e-6, "μv": 1e-6, "mv": 1e-3}
_NOSE_ALONG_X = ("ctf", "4d", "bti", "eeglab", "eeglab-hj", "yokogawa", "ricoh", "asa")
_TEMPLATES = ("mni", "mni152", "mni305", "spm", "fsaverage")
_MEG_TYPES = {"megplanar": "grad", "refmag": "ref_meg", "refgrad": "ref_meg"}
_OTHER_TYPES = {"EOG": "eog", "ECG": "ecg", "EMG": "emg", "STI": "stim"}


def read_fieldtrip(path: Path, content: Struct) -> Found | None:
    """The averages or the trials among a MATLAB file's variables, if there are any."""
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
    return None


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
    """Convert from the unit that the header states, unless the values are already in volts."""
    header = struct.get("hdr")
    if isinstance(header, dict) and {"label", "chanunit"} <= set(header):
        units = dict(zip(items(header["label"]), items(header["chanunit"]), strict=False))
        scales = np.array([_VOLTS.get(str(units.get(name)).lower(), 1) for name in info.ch_names])
        values = values.astype(np.result_type(values, float), copy=False)
        if (scales < 1).any() and np.nanmedian(np.abs(values[..., scales < 1, :100])) > 1e-3:
            values *= scales[:, None]
    return values


def _info(struct: Struct, times: Array) -> mne.Info:
    """MEG channels get no position: the structure does not hold that of the head."""
    names = [str(name) for name in items(struct["label"])]
    grad, elec = (s if isinstance(s := struct.get(key), dict) else {} for key in ("grad", "elec"))
    sensors = items(grad.get("label", []))
    kinds = items(grad.get("chantype", ["megmag"] * len(sensors)))
    meg = {name: _MEG_TYPES.get(kind, "mag") for name, kind in zip(sensors, kinds, strict=True)}
    electrodes = items(elec.get("label", []))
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
    labels = [str(label) for label in items(elec["label"])]
    listed = (
        np.reshape(elec[key], (-1, 3)) for key in ("chanpos", "elecpos", "pnt") if key in elec
    )
    points = next(each for each in listed if len(each) == len(labels))
    if isinstance(fid := elec.get("fid"), dict) and "label" in fid:
        labels += items(fid["label"])
        points = np.vstack([points, fid["pos" if "pos" in fid else "pnt"]])
    size = np.nanmedian(np.linalg.norm(points - np.nanmean(points, axis=0), axis=1))
    guess = min(_METRES.values(), key=lambda scale: abs(np.log(size * scale / 0.085)))
    points = points * _METRES.get(str(elec.get("unit")), guess)
    system = str(elec.get("coordsys", "")).lower()
    if system in _TEMPLATES:
        to_mri = mne.read_trans(files("mne") / "data" / "fsaverage" / "fsaverage-trans.fif")
        points = transform(np.linalg.inv(to_mri["trans"]), points)
    elif system in _NOSE_ALONG_X or re.fullmatch("[raslpi]{3}", system):
        points = points @ from_axes("als" if system in _NOSE_ALONG_X else system)
    places = dict(zip(labels, points, strict=True))
    return head_montage({name: places[name] for name in items(elec["label"])}, places)
