"""Dipoles, their waveforms and their fields."""

from collections.abc import Sequence
from dataclasses import dataclass

import mne
import numpy as np
from numpy.typing import ArrayLike

from quietfield.base.arrays import Array, span, unit
from quietfield.base.errors import InputError
from quietfield.head.model import Field
from quietfield.prepare.heads.choice import HeadLike
from quietfield.prepare.sensors.channels import removed_directions
from quietfield.read.files import quiet_mne
from quietfield.read.types import Data, MontageLike, Trans
from quietfield.simulate.arrays import SensorArray, array_of


@dataclass(frozen=True, eq=False)
class Dipole:
    """A current dipole: `position` in metres in the head frame, `moment` (3, times) in A·m."""

    position: Array
    moment: Array

    def __post_init__(self) -> None:
        for name in ("position", "moment"):
            object.__setattr__(self, name, np.array(getattr(self, name), dtype=float))
        if self.position.shape != (3,) or self.moment.ndim != 2 or len(self.moment) != 3:
            raise InputError(
                "A dipole needs a position (3,) and a moment (3, times). For one direction, use "
                "Dipole.fixed."
            )

    @classmethod
    def fixed(cls, position: ArrayLike, orientation: ArrayLike, course: ArrayLike) -> "Dipole":
        """A dipole that keeps its direction, with the moment `course` (times,) along it."""
        return cls(
            np.asarray(position), np.outer(unit(np.asarray(orientation, float)), np.asarray(course))
        )


def rotating(
    position: ArrayLike, first: ArrayLike, second: ArrayLike, phase: ArrayLike, size: ArrayLike
) -> Dipole:
    """A dipole that points along `first` at phase 0 and along `second` at phase π/2."""
    moment = np.column_stack([first, second]) @ np.reshape([np.cos(phase), np.sin(phase)], (2, -1))
    return Dipole(np.asarray(position), np.asarray(size) * moment)


def gabor(times: Array, center: float, width: float, frequency: float, phase: float = 0.0) -> Array:
    """A cosine under a Gaussian with standard deviation `width`, scaled to a peak of 1.

    `times`, `center` and `width` are in seconds, `frequency` is in Hz, and `phase` in radians.
    """
    since = np.asarray(times) - center
    pulse = np.exp(-0.5 * (since / width) ** 2) * np.cos(2 * np.pi * frequency * since + phase)
    return np.asarray(pulse / np.abs(pulse).max())


def field(
    sensors: mne.Info | SensorArray,
    dipoles: Sequence[Dipole],
    head: HeadLike = None,
    *,
    trans: Trans = None,
    montage: MontageLike = None,
) -> Array:
    """The dipoles' field, as (channels, times), on an MNE Info or a `SensorArray`.

    `head`, `trans` and `montage` are those of `localize`. EEG has its reference at infinity, and
    channels that are neither MEG nor EEG are zero.
    """
    array = array_of(sensors, head, trans, montage)
    if len({dipole.moment.shape for dipole in dipoles}) != 1:
        raise InputError("Give one dipole or more, all with the same number of samples.")
    positions = np.array([dipole.position for dipole in dipoles])
    if np.linalg.norm(array._head.confine(positions) - positions, axis=1).max() > 0.005:
        raise InputError(
            "A dipole lies outside the brain. Give its position in metres, in the head frame."
        )
    axes, gain = Field.of(array._head).at(positions)
    moments = axes @ np.array([dipole.moment for dipole in dipoles])
    return array._spread(gain.reshape(-1, gain.shape[2]).T @ moments.reshape(-1, moments.shape[2]))


def add_sources(
    data: Data,
    dipoles: Sequence[Dipole],
    head: HeadLike = None,
    *,
    trans: Trans = None,
    montage: MontageLike = None,
) -> Data:
    """A copy of a Raw, Epochs or Evoked with the dipoles' field added, to every trial.

    The moments must have the data's number of samples. Projectors that were applied to the
    data are applied to the field too, and referential EEG is added with the average reference.
    """
    info, array = data.info, array_of(data.info, head, trans, montage)
    added = field(array, dipoles)
    if added.shape[1] != len(data.times):
        raise InputError(
            f"The moments have {added.shape[1]} samples and the data {len(data.times)}. Make "
            "them on data.times."
        )
    names = [info["ch_names"][row] for row in array._rows]
    removed = span(removed_directions(info, names, [p for p in info["projs"] if p["active"]]))
    added[array._rows] -= removed @ (removed.T @ added[array._rows])
    with quiet_mne():
        copy = data.copy() if isinstance(data, mne.Evoked) else data.copy().load_data()
        return copy.apply_function(lambda values: values + added, picks="all", channel_wise=False)
