"""Describes the sensors that filters were made for, and checks other data against them."""

from collections.abc import Sequence
from dataclasses import dataclass

import mne
import numpy as np

from quietfield.base.arrays import Array, unit
from quietfield.base.errors import InputError, listing
from quietfield.core.warning import warn
from quietfield.prepare.sensors.channels import removed_directions, rows_of
from quietfield.prepare.sensors.places import moves, places_of
from quietfield.read.labels import bipolar_pairs, match


@dataclass(frozen=True, eq=False)
class Layout:
    """Sensor geometry. `places` (channels, 2, 3) has each sensor and a point on its normal.

    Positions are in the head frame, and NaN where the recording has none.
    """

    kinds: tuple[str, ...]
    places: Array
    maxwell: bool

    @classmethod
    def of(cls, info: mne.Info, names: Sequence[str]) -> "Layout":
        rows = rows_of(info, names)
        own, types = [info["ch_names"][row] for row in rows], info.get_channel_types(rows)
        is_eeg = np.array(types) == "eeg"
        pairs = bipolar_pairs(info, [name for name, eeg in zip(own, is_eeg, strict=True) if eeg])
        kinds = ("bipolar eeg" if n in pairs else kind for n, kind in zip(own, types, strict=True))
        steps = info.get("proc_history") or []
        maxwell = any(step.get("max_info", {}).get("sss_info") for step in steps)
        return cls(tuple(kinds), places_of(info, names), maxwell and not is_eeg.all())

    def distance(self, other: "Layout") -> float:
        """The largest displacement of a sensor that has a position in both layouts, in metres."""
        return float(np.nan_to_num(np.linalg.norm(self.places - other.places, axis=2)).max())

    def compare(self, other: "Layout", names: Sequence[str]) -> None:
        changed = [i for i, kind in enumerate(self.kinds) if kind != other.kinds[i]]
        if changed:
            raise InputError(
                f"The filters were made for {self.kinds[changed[0]]} channels, but "
                f"{listing((names[i] for i in changed), 4)} are {other.kinds[changed[0]]} here. "
                "Localize on data that were prepared alike."
            )
        is_eeg = np.array([kind.endswith("eeg") for kind in self.kinds])
        for eeg, distance in moves(self.places, other.places, is_eeg).items():
            warn("filters_other_placement", eeg=eeg, distance_mm=distance)
        if self.maxwell != other.maxwell:
            warn("filters_other_maxwell")


def lacking_channels(info: mne.Info, names: Sequence[str]) -> list[str]:
    """The channels among `names` that a recording does not have, or marks as bad."""
    found = match(names, info["ch_names"])
    return [n for n in names if n not in found or info["ch_names"][found[n]] in info["bads"]]


def foreign_projectors(info: mne.Info, names: Sequence[str], weights: Array) -> list[str]:
    """The applied projectors that would change the filters' output."""
    foreign = []
    for projector in (each for each in info["projs"] if each["active"]):
        vectors = unit(removed_directions(info, names, [projector])[:, 1:].T)
        passed = np.linalg.norm(weights @ vectors.T, axis=0)
        if np.any(passed > 1e-3 * np.linalg.norm(np.abs(weights) @ np.abs(vectors.T), axis=0)):
            foreign.append(projector["desc"])
    return foreign
