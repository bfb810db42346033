"""The maps of an ICA: MNE's, or the one in an EEGLAB data set."""

from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError
from quietfield.core.warning import silenced
from quietfield.read.files import quiet_mne, reading
from quietfield.read.formats import read_recording


@dataclass(frozen=True, eq=False)
class Maps:
    """`values` (channels, components) are in SI units, for an activation of 1."""

    info: mne.Info
    values: Array
    first_number: int = 0  # what the program that made the ICA calls its first component


def of_mne(ica: mne.preprocessing.ICA) -> Maps:
    if ica.current_fit == "unfitted":
        raise InputError("This ICA has not been fitted. Call its fit first.")
    values, scaling = np.asarray(ica.get_components()), ica.pre_whitener_
    values = values * scaling if ica.noise_cov is None else np.linalg.pinv(scaling) @ values
    rows = [ica.info["ch_names"].index(name) for name in ica.ch_names]
    return Maps(_uncompensated(mne.pick_info(ica.info, rows)), values)


def _uncompensated(info: mne.Info) -> mne.Info:
    """Remove CTF's compensation from the maps, since an ICA lacks the weights for the lead field.

    Compensation subtracts a uniform field and its first two gradients. With those projected out of
    both, the maps agree with an uncompensated lead field.
    """
    if info.compensation_grade and not info["comps"]:
        for row in mne.pick_types(info, meg=True, ref_meg=False, exclude=()):
            info["chs"][row]["coil_type"] &= 0xFFFF  # the higher bits hold the grade
        with quiet_mne():
            info["projs"].extend(mne.preprocessing.compute_proj_hfc(info, order=3))
    return info


def read_maps(path: Path) -> Maps:
    with reading(path, "an ICA"):
        if path.name.lower().endswith((".fif", ".fif.gz")):
            return of_mne(mne.preprocessing.read_ica(path))
        return _of_eeglab(path)


def _of_eeglab(path: Path) -> Maps:
    from pymatreader import read_mat

    content = (
        read_mat(path, ignore_fields=["data", "icaact"]) if path.suffix.lower() == ".set" else {}
    )
    own = content.get("EEG", content)
    if not np.size(own.get("icaweights", ())):
        raise InputError(
            f"{path} holds no ICA. Give an EEGLAB data set after runica, or MNE's -ica.fif file."
        )
    values = np.asarray(own.get("icawinv", ()), dtype=float)
    if not values.size:
        values = np.linalg.pinv(np.atleast_2d(own["icaweights"]) @ own["icasphere"])
    rows = np.ravel(own.get("icachansind", ())).astype(int) - 1
    with silenced():  # problems with the samples do not affect the maps
        found = read_recording(path)
    assert not isinstance(found, list)
    info = mne.pick_info(found.info, rows if len(rows) else np.arange(len(found.ch_names)))
    return Maps(info, 1e-6 * values.reshape(info["nchan"], -1), first_number=1)
