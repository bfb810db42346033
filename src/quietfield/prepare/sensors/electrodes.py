"""Where each EEG channel's electrodes are."""

from collections.abc import Sequence
from dataclasses import dataclass

import mne
import numpy as np

from quietfield.anatomy.head_points import HeadPoints
from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, listing, option
from quietfield.core.warning import warn
from quietfield.read.electrode_files import own_fiducials
from quietfield.read.electrode_files import own_positions as own_positions
from quietfield.read.extras import extras
from quietfield.read.labels import bipolar_pairs, electrode, template
from quietfield.read.montages import (
    STANDARD_SHARE,
    Montage,
    corrected_positions,
    read_montage,
    real_fiducials,
)
from quietfield.read.types import MontageLike, Trans


@dataclass(frozen=True, eq=False)
class Electrodes:
    """For each channel its electrode's position, or two (anode, cathode) if it is bipolar.

    `montage` is where they came from, if they are not the recording's own, unchanged positions.
    """

    places: dict[str, Array]
    montage: Montage | None = None

    def layout(self, names: Sequence[str]) -> tuple[Array, Array]:
        """The distinct positions, and the matrix that turns their potentials into the channels."""
        stacked = np.vstack([np.zeros((0, 3)), *(self.places[name] for name in names)])
        points, columns = np.unique(stacked, axis=0, return_inverse=True)
        mixing, column = np.zeros((len(names), len(points))), iter(columns.ravel())
        for row, name in enumerate(names):
            for sign in (1, -1)[: len(self.places[name])]:
                mixing[row, next(column)] += sign
        return points, mixing


def is_tied(head: object, trans: Trans) -> bool:
    """Whether the user gave their own geometry, so that the electrodes must not be moved."""
    return not (head is None or isinstance(head, str)) or trans not in (None, "fsaverage")


def locate(
    info: mne.Info, names: Sequence[str], montage: MontageLike, tied: bool = False
) -> Electrodes:
    """Positions from the montage, else from the recording, else from the template by label."""
    pairs = bipolar_pairs(info, names)
    keys = {name: pairs.get(name, (_anode(name),)) for name in names}
    own, guessed = own_positions(info), False
    source = None if montage is None else read_montage(montage, tied)
    if source is not None:
        known = source.places
    elif len(set(own) & set(names)) >= min(4, len(names)):
        known = {_anode(name): place for name, place in own.items()}
        source = _own_montage(info, known, tied)
        if source is None:
            keys |= {name: (name,) for name in names if name in own and name not in pairs}
        else:
            known, own = dict(source.places), {}
        known |= own | _cathodes(info, known, {key for pair in pairs.values() for key in pair})
    else:
        source, known, guessed = Montage(template()), template(), True

    found = [name for name in names if all(key in known for key in keys[name])]
    if len(found) < (STANDARD_SHARE * len(names) if guessed else min(4, len(names))):
        unnamed = f"The points of {montage} have no names. " * bool(source and source.unnamed)
        raise InputError(
            f"No electrode positions for: {listing(n for n in names if n not in found)}. {unnamed}"
            f"Use {option('montage')} with a standard montage or a file that has these names."
        )
    if guessed:
        warn("electrodes_standard")
    if len(found) < len(names):
        warn("channels_without_position", channels=[n for n in names if n not in found])
    return Electrodes(
        {name: np.array([known[key] for key in keys[name]]) for name in found}, source
    )


def _own_montage(info: mne.Info, places: dict[str, Array], tied: bool) -> Montage | None:
    """The recording's positions in the head frame, if they are not there already."""
    if (reach := np.abs(list(places.values())).max()) > 0.5:
        raise InputError(
            f"The electrode positions reach {reach:.0f} m. They are probably in mm or cm: "
            f"convert them to metres, or use {option('montage')}."
        )
    has_meg = bool({"mag", "grad"} & set(info.get_channel_types()))
    return corrected_positions(places, own_fiducials(info), tied or has_meg)


def _anode(name: str) -> str:
    return electrode(electrode(name).split("-")[0])


def _cathodes(info: mne.Info, known: dict[str, Array], wanted: set[str]) -> dict[str, Array]:
    """Find the cathodes of bipolar channels, for which MNE keeps only the anode's position.

    The template, warped onto the known electrodes, gives each cathode's approximate position. The
    cathode is a digitised electrode near that position that belongs to no channel.
    """
    missing = [key for key in sorted(wanted) if key not in known and key in template()]
    shared = [key for key in known if key in template()] if missing else []
    if len(shared) < 6:
        return {}
    standard = np.array([[*template()[key], 1] for key in shared + missing])
    warp = np.linalg.lstsq(standard[: len(shared)], np.array([known[key] for key in shared]))[0]
    claimed = np.array(list(known.values()))
    free = [
        point["r"]
        for point in info["dig"] or ()
        if point["kind"] == mne.io.constants.FIFF.FIFFV_POINT_EEG
        and np.linalg.norm(claimed - point["r"], axis=1).min() > 1e-4
    ]
    found = {}
    for key, guess in zip(missing, standard[len(shared) :] @ warp, strict=True):
        near = [place for place in free if np.linalg.norm(place - guess) < 0.025]
        found[key] = min(
            near, key=lambda place: float(np.linalg.norm(place - guess)), default=guess
        )
    return found


def head_points(info: mne.Info, electrodes: Electrodes | None, has_meg: bool) -> HeadPoints:
    """The points that show the head's shape, in the head frame. Made-up fiducials become None."""
    constants = mne.io.constants.FIFF
    points = [p for p in info["dig"] or () if np.isfinite(p["r"]).all()]

    def of_kind(kind: int) -> Array:
        return np.array(
            [p["r"] for p in points if p["kind"] == kind and p["r"].any()], float
        ).reshape(-1, 3)

    shape = np.vstack([of_kind(constants.FIFFV_POINT_EXTRA), extras(info).head_points])
    sets = [shape, np.vstack([shape, of_kind(constants.FIFFV_POINT_EEG)])]
    fiducials = real_fiducials(np.array(list(own_fiducials(info).values())), sets[1])
    if electrodes is not None:
        placed = electrodes.layout(list(electrodes.places))[0]
        sets.append(placed)
        if electrodes.montage is not None and not has_meg:
            everywhere = np.array(list(electrodes.montage.places.values()))
            return HeadPoints(electrodes.montage.fiducials, (placed, everywhere))
    if (reach := max((np.abs(p["r"]).max() for p in points), default=0)) > 1:
        raise InputError(
            f"The digitised head points reach {reach:.0f} m. They are probably in mm or cm: "
            "convert them to metres."
        )
    return HeadPoints(fiducials, tuple(sets))
