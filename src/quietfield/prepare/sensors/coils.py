"""MEG coils in the head frame, and CTF's compensation."""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import mne
import numpy as np

from quietfield.base.arrays import Array, transform, unit
from quietfield.base.errors import InputError, in_python, listing, option
from quietfield.head.meg import Coil
from quietfield.prepare.sensors.channels import compensation_grade
from quietfield.read.files import quiet_mne

_ACCURATE = 2


@cache
def _definitions() -> dict[int, Array]:
    """For each coil type, rows of weight, point and normal, from MNE's table."""
    text = (files("mne") / "data" / "coil_def.dat").read_text()
    lines = iter(line.split() for line in text.splitlines() if line.strip() and line[0] != "#")
    found = {}
    for header in lines:
        rows = [next(lines) for _ in range(int(header[3]))]
        if int(header[2]) == _ACCURATE:
            found[int(header[1])] = np.array(rows, dtype=float)
    return found


def device_to_head(info: mne.Info) -> Array:
    if info["dev_head_t"] is None:
        raise InputError(
            "The recording has no head position (no device-to-head transform), as with an empty "
            "room. It can serve as noise; to localize in it, "
            + in_python("set info['dev_head_t'] or ")
            + f"give a forward model ({option('head')})."
        )
    return np.asarray(info["dev_head_t"]["trans"], dtype=float)


def stand_ins(info: mne.Info, names: Sequence[str]) -> mne.Info | None:
    """The Info with point coils in place of custom ones from `mne.use_coil_def`, or None."""
    rows = [i for i, c in enumerate(info["chs"]) if c["ch_name"] in names and not _is_known(c)]
    if not rows:
        return None
    try:
        by_mne(mne.pick_info(info, rows), np.zeros(3), np.full((1, 3), 0.001))
    except RuntimeError:
        return None
    info = info.copy()
    for row in rows:
        info["chs"][row]["coil_type"] = mne.io.constants.FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    return info


def by_mne(info: mne.Info, center: Array, points: Array) -> mne.Forward:
    """MNE's own MEG lead field in a sphere."""
    with quiet_mne():
        space = mne.setup_volume_source_space(pos={"rr": points, "nn": unit(points + 1)})
        return mne.make_forward_solution(
            info, None, space, mne.make_sphere_model(center, None), eeg=False
        )


def _is_known(channel: Any) -> bool:
    return channel["coil_type"] & 0xFFFF in _definitions()


def read_coils(info: mne.Info, names: Sequence[str]) -> tuple[list[Coil], Array]:
    """The channels' coils, then any reference coils, and the matrix from coils to channels."""
    if not names:
        return [], np.zeros((0, 0))
    references, mixing = _compensation(info, names)
    channels = {channel["ch_name"]: channel for channel in info["chs"]}
    chosen = [channels[name] for name in (*names, *references)]
    unknown = [c for c in chosen if not _is_known(c)]
    if unknown:
        raise InputError(
            f"Unknown coil type {listing(sorted({int(c['coil_type']) & 0xFFFF for c in unknown}))} "
            f"on {listing((c['ch_name'] for c in unknown), 4)}. Correct the type, mark those "
            "channels bad, or give a forward model."
        )
    to_head = device_to_head(info)
    frames = np.array([channel["loc"] for channel in chosen]).reshape(-1, 4, 3)
    placed = np.isfinite(frames).all(axis=(1, 2)) & frames[:, 3].any(axis=1)
    lost = [c["ch_name"] for c, is_placed in zip(chosen, placed, strict=True) if not is_placed]
    if lost:
        raise InputError(f"No sensor position or direction for: {listing(lost)}. Mark them bad.")
    if (reach := np.abs(frames[:, 0]).max()) > 2:
        raise InputError(
            f"Sensor positions reach {reach:.0f} m: they are probably in mm. Convert them."
        )
    kinds = np.array([channel["coil_type"] & 0xFFFF for channel in chosen])
    coils: dict[int, Coil] = {}
    for kind in np.unique(kinds):
        rows, own = _definitions()[kind], np.flatnonzero(kinds == kind)
        points = transform(to_head, frames[own, :1] + rows[:, 1:4] @ frames[own, 1:])
        normals = unit(rows[:, 4:]) @ frames[own, 1:] @ to_head[:3, :3].T
        coils |= {int(n): Coil(points[i], normals[i], rows[:, 0]) for i, n in enumerate(own)}
    return [coils[number] for number in range(len(chosen))], mixing


def _compensation(info: mne.Info, names: Sequence[str]) -> tuple[list[str], Array]:
    grade = compensation_grade(info)
    if not grade:
        return [], np.eye(len(names))
    index = {name: i for i, name in enumerate(info["ch_names"])}
    matrix = grade_change(info, 0, grade)[[index[name] for name in names]]
    references = [n for n, i in index.items() if n not in names and matrix[:, i].any()]
    return references, matrix[:, [index[name] for name in (*names, *references)]]


def grade_change(info: mne.Info, start: int, end: int) -> Array:
    """The matrix that changes the compensation grade, found by regrading an identity matrix."""
    identity, info = np.eye(len(info["chs"])), info.copy()
    info["projs"].clear()  # MNE refuses to regrade projected data
    try:
        with quiet_mne():
            probe = mne.io.RawArray(identity.copy(), info).apply_gradient_compensation(start)
            probe[:] = identity
            return np.asarray(probe.apply_gradient_compensation(end).get_data())
    except (ValueError, RuntimeError, IndexError) as error:
        raise InputError(
            f"CTF compensation grade {start} cannot be related to grade {end}: {error}. Keep the "
            "reference channels, and give data and noise one grade."
        ) from error
