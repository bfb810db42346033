"""What the readers of MATLAB structures share."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import mne
import numpy as np

from quietfield.base.arrays import Array

Struct: TypeAlias = Mapping[str, Any]

_DIRECTIONS = dict(zip("raslpi", np.vstack([np.eye(3), -np.eye(3)]), strict=True))
_FIDUCIALS = {
    "lpa": r"lpa|fidt9|left( peri.*| pre.*| ?ear)?",
    "nasion": r"nas(ion)?|(fid)?nz",
    "rpa": r"rpa|fidt10|right( peri.*| pre.*| ?ear)?",
}


def items(value: Any) -> list[Any]:
    """MATLAB's array of one item is read as that item."""
    return list(value) if isinstance(value, list) or np.ndim(value) else [value]


def by_field(array: Any) -> dict[str, list[Any]]:
    """An array of structures as a list of values for each field. Anything else has no fields."""
    if isinstance(array, list) and array and isinstance(array[0], dict):
        return {key: [each[key] for each in array] for key in array[0]}
    return {key: items(own) for key, own in array.items()} if isinstance(array, dict) else {}


def from_axes(code: str) -> Array:
    """The matrix, to go on the right, from axes such as `als` to right, anterior, superior."""
    return np.array([_DIRECTIONS[letter] for letter in code])


def head_montage(places: dict[str, Array], marks: dict[str, Array]) -> mne.channels.DigMontage:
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
