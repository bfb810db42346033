"""The positions of a recording's sensors in the head frame, and their distance from another's."""

from collections.abc import Sequence

import mne
import numpy as np

from quietfield.base.arrays import Array, transform
from quietfield.core.warning import warn
from quietfield.prepare.sensors.channels import rows_of, types_of
from quietfield.read.labels import match

COILS_MOVED, ELECTRODES_MOVED = 0.005, 0.010  # metres
LEVER = 0.03  # along a coil's normal, so that a turn of 10° counts as a move of 5 mm


def places_of(info: mne.Info, names: Sequence[str], in_device: bool = False) -> Array:
    """(channels, 2, 3) in the head frame: each sensor, and a point on its normal; else NaN."""
    is_eeg = types_of(info, names) == "eeg"
    loc = np.array([info["chs"][row]["loc"] for row in rows_of(info, names)], dtype=float)
    places = np.stack([loc[:, :3], loc[:, :3] + LEVER * loc[:, 9:]], axis=1)
    places[is_eeg, 1] = places[is_eeg, 0]
    places[~is_eeg] = transform(np.eye(4) if in_device else _to_head(info), places[~is_eeg])
    places[~loc[:, :3].any(axis=1)] = np.nan
    return places


def moves(here: Array, there: Array, is_eeg: Array) -> dict[bool, float]:
    """The largest move in mm, of electrodes (True) and of coils (False), if it matters."""
    apart = np.nan_to_num(np.linalg.norm(here - there, axis=2)).max(axis=1)
    largest = {eeg: float(apart[is_eeg == eeg].max(initial=0)) for eeg in (False, True)}
    limits = {False: COILS_MOVED, True: ELECTRODES_MOVED}
    return {eeg: 1e3 * far for eeg, far in largest.items() if far > limits[eeg]}


def check_comparison(first: mne.Info, second: mne.Info, names: Sequence[str]) -> None:
    """Warn if the sensors moved between two recordings, so that shared fields do not cancel."""
    names = list(match(names, second["ch_names"]))
    if not names:
        return
    is_eeg = types_of(first, names) == "eeg"
    own = moves(places_of(first, names, True), places_of(second, names, True), is_eeg)
    for eeg, distance in own.items():
        warn("conditions_other_sensors", eeg=eeg, distance_mm=distance)
    change = (_to_head(first) - _to_head(second))[:3]
    moved = np.linalg.norm(0.1 * change[:, :3] + change[:, 3:], axis=0).max()
    if not is_eeg.all() and moved > COILS_MOVED:
        warn("conditions_other_head_positions", distance_mm=moved * 1e3)


def _to_head(info: mne.Info) -> Array:
    """An empty room has no head, and so no other head position."""
    trans = info["dev_head_t"]
    if trans is None or (not info["dig"] and np.array_equal(trans["trans"], np.eye(4))):
        return np.full((4, 4), np.nan)
    return np.asarray(trans["trans"])
