"""Refuses data that are not fields or potentials, and warns if the head has moved."""

import re
from collections.abc import Callable

import mne
import numpy as np

from quietfield.base.arrays import Array, transform
from quietfield.base.errors import InputError
from quietfield.core.warning import warn
from quietfield.read.files import quiet_mne
from quietfield.read.types import Data

MOVED = 0.005  # metres
_EEG_STEPS = (2e-4, 0.02)  # volts from sample to sample; larger ones show a wrong unit
GRAND = re.compile(r"grand[\s_-]*(av|mean)", re.I)
_PROBES = 9  # times at which the head's position is read


def require_field(data: object) -> None:
    if not isinstance(data, mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked):
        hint = " Pick one from the list." if isinstance(data, list) else " Read the file with MNE."
        raise InputError(f"Expected an MNE Raw, Epochs or Evoked, not {type(data).__name__}.{hint}")
    if isinstance(data, mne.Evoked) and data.kind != "average":
        raise InputError(
            "This is a standard error, which has no sign: it is neither a field nor a sample of "
            "noise. Give the average, or the epochs."
        )
    kinds = data.get_channel_types()
    if kinds.count("csd") > sum(map(kinds.count, ("eeg", "mag", "grad"))):
        raise InputError(
            "The data are a Laplacian (current source density), not potentials. Give the EEG from "
            "before that step."
        )


def real(values: Array) -> Array:
    if np.iscomplexobj(values):
        raise InputError("The data are complex. Give the real-valued recording.")
    return np.asarray(values, dtype=float)


def is_grand(data: object) -> bool:
    return bool(GRAND.search(str(getattr(data, "comment", ""))))


def check_recording(data: Data, fetch: Callable[..., Array], n_times: int) -> None:
    info = data.info
    _check_size(info, fetch, n_times)
    if info.get("maxshield"):
        warn("active_shielding")
    if not len(mne.pick_types(info, meg=True, ref_meg=False)) or info["dev_head_t"] is None:
        return
    aligned = any(step["max_info"].get("sss_info") for step in info["proc_history"])
    if is_grand(data):
        warn("grand_average_meg")
    # Maxwell filtering writes the positions that it has already compensated into these channels.
    if aligned and "CHPI001" in info["ch_names"]:
        return
    distances = _coil_distances(info, info["dev_head_t"]["trans"], fetch, n_times)
    if aligned and len(distances) and info["dev_ctf_t"] and info["ctf_head_t"]:
        # The header may now hold a destination. CTF's own transforms still say where the head was.
        recorded = info["ctf_head_t"]["trans"] @ info["dev_ctf_t"]["trans"]
        distances = min(distances, _coil_distances(info, recorded, fetch, n_times), key=np.median)
    distances = distances if len(distances) or aligned else _chpi_distances(info, fetch, n_times)
    if len(distances) and (far := np.quantile(distances, 0.75)) > MOVED:
        warn("head_moved", distance_mm=distances.max() * 1e3, error_mm=far * 1e3)


def _check_size(info: mne.Info, fetch: Callable[..., Array], n_times: int) -> None:
    rows = mne.pick_types(info, eeg=True)
    if len(rows) < 4 or n_times < 3 or len(mne.pick_types(info, meg=True)):
        return
    steps = np.diff(fetch(rows, n_times // 2, min(n_times, n_times // 2 + 128), 0)[0])
    size = np.median(np.abs(steps - np.median(steps, axis=0)))
    if _EEG_STEPS[0] < size < _EEG_STEPS[1]:
        warn("eeg_steps_too_large", step_uv=size * 1e6)


def _probe(
    info: mne.Info, pattern: str, fetch: Callable[..., Array], n_times: int
) -> tuple[list[str], Array]:
    """The channels of that name, and their values at a few times at which they were written."""
    names = sorted(name for name in info["ch_names"] if re.match(pattern, name))
    if not names:
        return [], np.zeros((0, 0))
    rows = np.array([info["ch_names"].index(name) for name in names])
    times = np.linspace(0, n_times - 1, _PROBES).astype(int)
    values = np.hstack([fetch(rows, at, at + 1)[:, :, 0].T for at in times])
    return names, values[:, np.isfinite(values).all(axis=0) & values.all(axis=0)]


def _coil_distances(
    info: mne.Info, to_head: Array, fetch: Callable[..., Array], n_times: int
) -> Array:
    """How far CTF's three head coils lie from the head frame's axes, which they define."""
    names, values = _probe(info, "HLC00[123][123]", fetch, n_times)
    if len(names) != 9 or not values.size:
        return np.zeros(0)
    with quiet_mne():
        coils = mne.io.RawArray(values, mne.create_info(names, 1.0))
        places = mne.chpi.extract_chpi_locs_ctf(coils)["rrs"]  # left, nasion, right
    places = transform(to_head, places.reshape(-1, 3)).reshape(-1, 3, 3)
    off = places * [[0, 1, 1], [1, 0, 1], [0, 1, 1]]
    return np.asarray(np.linalg.norm(off, axis=2).max(axis=1))


def _chpi_distances(info: mne.Info, fetch: Callable[..., Array], n_times: int) -> Array:
    """Neuromag stores a rotation and a translation: how far they move a point in the brain."""
    names, values = _probe(info, "CHPI00[1-6]", fetch, n_times)
    if len(names) != 6:
        return np.zeros(0)
    point = np.array([0, 0, 0.06])
    in_device = transform(np.linalg.inv(info["dev_head_t"]["trans"]), point[None])[0]
    axis, shift = values[:3].T, values[3:].T  # the rotation is a unit quaternion's vector part
    scalar = np.sqrt(np.maximum(1 - np.sum(axis**2, axis=1, keepdims=True), 0))
    turn = 2 * np.cross(axis, in_device)
    moved = in_device + scalar * turn + np.cross(axis, turn) + shift
    return np.asarray(np.linalg.norm(moved - point, axis=1))
